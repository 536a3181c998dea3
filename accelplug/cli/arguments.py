"""Conversions and checks of arguments that several commands share."""

from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

from accelplug.files.dataset import ReadOptions
from accelplug.registry.selection import normalised, open_backend


def build_read_options(args: Namespace, **settings: Any) -> ReadOptions:
    flags = {f.name: getattr(args, f.name) for f in fields(ReadOptions) if hasattr(args, f.name)}
    return ReadOptions(**flags, **settings)


def build_run_settings(args: Namespace) -> dict[str, Any]:
    if args.backend is not None and normalised(args.backend) != "auto":
        open_backend(args.backend)
    names = ("backend", "tol", "max_iter", "max_time", "precond", "L", "mu")
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def check_distinct_paths(*paths: Path | str | None) -> None:
    """Raise if an output would overwrite another path. The first two paths are inputs."""
    resolved = [Path(path).resolve() if path else None for path in paths]
    for i in range(2, len(paths)):
        if resolved[i] and resolved[i] in resolved[:i]:
            raise ValueError(f"{paths[i]} would overwrite another of the files; rename it.")
