"""What a run records of its environment: the hardware, its load, and the code that is measured."""

import hashlib
import json
import platform
import re
import subprocess
import sys
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module, metadata
from pathlib import Path

import numpy as np

from accelplug.bench.runs import LONGEST_NAME, Hardware, Package
from accelplug.bench.suite.grid import MOST_ON_A_CPU
from accelplug.bench.suite.measurement import seconds
from accelplug.contracts.backend import kernels_setting
from accelplug.registry.plugins import Entry

_SPIN_SECONDS = 0.3  # That spans many of the scheduler's turns.
_CACHED = 10**5  # Entries, for a measurement that has no size.
_LEAST_SHARE = 0.8  # An idle machine gives over 0.9, and one busy core of four leaves this.
_REFERENCE_ENTRIES, _REFERENCE_LAPS = 10**7, 3  # A lap reads so many, in some milliseconds.
_LIBRARIES = ("numpy", "scipy", "numba", "array-api-compat")  # A backend describes its own.


def this_hardware() -> Hardware:
    found: dict[str, str] = import_module("asv.machine").Machine.get_defaults()
    ram = f"{int(found['ram']) / 2**30:.0f} GiB" if found["ram"].isdecimal() else "unknown"
    cpu = " ".join(found["cpu"].split()) or found["arch"]
    return Hardware(cpu, found["num_cpu"], ram, platform.system(), found["arch"])


def default_name(hardware: Hardware) -> str:
    """After its processor: a host's name is private, and changes with each container."""
    words = re.sub(r"\((R|TM)\)", "", f"{hardware.cpu} x{hardware.num_cpu}")
    return re.sub(r"\W+", "-", words)[-LONGEST_NAME:].strip("-")


def is_loaded(threads: int) -> bool:
    """Whether other work takes time from so many busy threads. One try in two must be clear."""
    block = bytes(1 << 20)

    def spin(_: int) -> float:
        began, used = time.perf_counter(), time.thread_time()
        while (spent := time.perf_counter() - began) < _SPIN_SECONDS:
            hashlib.sha256(block)  # It releases the interpreter's lock.
        return (time.thread_time() - used) / spent

    with ThreadPoolExecutor(threads) as pool:
        return all(np.mean([*pool.map(spin, range(threads))]) < _LEAST_SHARE for _ in range(2))


def reference_seconds(entries: int | None) -> float:
    """For sums over an array of about this size, which slow down when the machine does."""
    array = np.ones(min(entries or _CACHED, MOST_ON_A_CPU))
    repeats = range(_REFERENCE_ENTRIES // array.size)
    return min(seconds(lambda: [array.sum() for _ in repeats]) for _ in range(_REFERENCE_LAPS))


def packages(entries: Iterable[Entry]) -> dict[str, Package]:
    """accelplug, and the distributions that have registered these methods and backends."""
    modules = {"accelplug": "accelplug"} | {each.origin: each.cls.__module__ for each in entries}
    return {name: _package(name, module.partition(".")[0]) for name, module in modules.items()}


def libraries() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found | {"ACCELPLUG_KERNELS": kernels_setting()}


def _package(name: str, top: str) -> Package:
    module, digest = sys.modules[top], hashlib.sha256()
    folders = [*map(Path, getattr(module, "__path__", ()))]
    sources = [path for folder in folders for path in sorted(folder.rglob("*.py"))]
    sources = sources or [Path(path) for path in [getattr(module, "__file__", None)] if path]
    for path in filter(Path.is_file, sources):
        digest.update(path.read_bytes())
    version, commit = str(getattr(module, "__version__", "unknown")), None
    with suppress(metadata.PackageNotFoundError, ValueError):
        distribution = metadata.distribution(name)
        version = distribution.version
        origin = json.loads(distribution.read_text("direct_url.json") or "{}")  # PEP 610
        commit = origin.get("vcs_info", {}).get("commit_id")
    if sources and not commit:
        commit = _checked_out(sources[0], folders[0] if folders else sources[0])
    return Package(version, commit, digest.hexdigest()[:16])


def _checked_out(source: Path, whole: Path) -> str | None:
    """None unless git tracks the source: an environment may lie inside another's repository."""

    def git(*words: str | Path) -> str:
        return subprocess.check_output(
            ["git", *words], cwd=source.parent, text=True, stderr=subprocess.DEVNULL
        ).strip()

    with suppress(OSError, subprocess.CalledProcessError):
        git("ls-files", "--error-unmatch", source)
        return git("rev-parse", "HEAD") + "-dirty" * bool(git("status", "--porcelain", whole))
    return None
