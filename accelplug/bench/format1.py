"""Read a history of format 1: a list of runs in `runs.json`, and their numbers in asv's files."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

from accelplug.bench import runs
from accelplug.bench.suite import grid

_RESULTS = "results/*/[!.]*.json"
_MACHINE = "machine.json"
_OTHERS = ("results/benchmarks.json", "asv.conf.json", "asv.log", "machines.json", "outcomes.jsonl")


def result_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob(_RESULTS) if path.name != _MACHINE)


def remove(folder: Path) -> None:
    """Its files hold the interpreter's path, and the folder may be published."""
    for path in [*folder.glob(_RESULTS), *(folder / name for name in _OTHERS)]:
        path.unlink(missing_ok=True)
    for path in [*folder.glob("results/*"), folder / "results"]:
        with suppress(OSError):  # Something else is there.
            path.rmdir()


def listed(stored: Any) -> dict[str, Any]:
    """The runs that `runs.json` lists, by name. From format 2 it holds only the version."""
    return {run["name"]: run for run in stored["runs"]} if runs.check_version(stored) == 1 else {}


def converted(results: Any, entries: dict[str, Any]) -> runs.Run:
    """From one of asv's files. One that was copied in from another machine has no entry."""
    entry, machine = entries.get(results["commit_hash"], {}), results["params"]
    points = [*_points(results)]
    backends = (grid.Key(p["benchmark"], p["parameters"]).named["backend"] for p in points)
    package = {"version": entry.get("label", "unknown"), "commit": None, "digest": None}
    return runs.from_json(
        {
            "version": runs.VERSION,
            "name": results["commit_hash"],
            "time": entry.get("time") or results["date"] / 1000,
            "machine": machine["machine"].strip("-"),
            "hardware": machine,
            "packages": {"accelplug": package},
            "libraries": {},
            "threads": None,
            "devices": entry.get("devices") or dict.fromkeys(backends, "not recorded"),
            "on_host": entry.get("on_host", []),
            "loaded": False,
            "points": points,
        }
    )


def _points(results: Any) -> Iterator[dict[str, Any]]:
    nothing = dict.fromkeys(("spread", "kernels", "reference"))
    for benchmark, row in results["results"].items():
        columns = dict(zip(results["result_columns"], row, strict=False))
        if columns.get("result") is None:
            continue
        axes = [[*map(_parameter, axis)] for axis in columns["params"]]
        for parameters, value in zip(product(*axes), columns["result"], strict=True):
            if value is not None and math.isfinite(value):
                yield {"benchmark": benchmark, "parameters": parameters, "value": value} | nothing


def _parameter(text: str) -> Any:
    """From its `repr`."""
    if text.isdecimal():
        return int(text)
    return "linear system" if text == "'poisson'" else text[1:-1]
