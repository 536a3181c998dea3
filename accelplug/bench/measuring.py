"""Select the keys that work on this machine, and have workers measure them.

asv's own runner starts a process for each number, which then spends most of its time on loading
and compiling. It also keeps nothing but the number.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tqdm import tqdm

import accelplug as ap
from accelplug.bench.suite import grid
from accelplug.bench.suite.grid import MOST_ON_A_CPU, Grid, Key
from accelplug.bench.suite.measurement import Point, Unsuitable
from accelplug.bench.suite.problems import opened
from accelplug.bench.worker import CRASHED, FORKS
from accelplug.registry.plugins import Entry, find_method, registry
from accelplug.registry.selection import normalised

_LINE_EVERY = 15  # Seconds, where a bar cannot be redrawn.


@dataclass(frozen=True)
class Choice:
    """What will be measured.

    Attributes:
        entries: The registry's, for its methods and backends.
        devices: What each chosen backend says of itself.
        on_host: The array library of each backend that shares the processor's memory.
        absent: Why each other backend is left out.
    """

    keys: list[Key]
    entries: list[Entry]
    devices: dict[str, str]
    on_host: dict[str, str]
    absent: dict[str, str]


def choose(methods: list[str], backends: list[str], full: bool) -> Choice:
    """An empty list stands for all. A backend that was asked for must work."""
    methods = ["auto" if m.lower() == "auto" else find_method(m).cls.name for m in methods]
    methods = list(dict.fromkeys(methods)) or [*ap.list_methods(), "auto"]
    working, absent = {}, {}
    for name in [*map(normalised, backends)] or ap.list_backends():
        if name == "auto":
            raise ValueError("auto is not a backend; leave out --backend to measure all that work.")
        try:
            working[name] = opened(name)
        except Exception as error:  # One broken library must not hide the others.
            absent[name] = str(error) if isinstance(error, Unsuitable) else repr(error)
    if absent and (backends or not working):
        reasons = " ".join(f"{name}: {reason}" for name, reason in absent.items())
        raise ValueError(f"Nothing was measured. {reasons}")
    on_host = {name: each.xp.__name__ for name, each in working.items() if not each.asynchronous}
    keys = [
        key
        for key in Grid(methods, [*working], full).combinations()
        if key.named.get("entries", 0) <= MOST_ON_A_CPU or key.named["backend"] not in on_host
    ]
    entries = [find_method(name) for name in methods if name != "auto"]
    entries += [e for e in registry().backends.values() if e.cls in map(type, working.values())]
    devices = {name: each.describe() for name, each in working.items()}
    return Choice(keys, entries, devices, on_host, absent)


class Omission(NamedTuple):
    """`state` is "refused" by the method, "skipped" for the machine's sake, or "failed"."""

    state: str
    reason: str


class Outcomes(NamedTuple):
    points: dict[Key, Point]
    omissions: dict[Key, Omission]


def measured(keys: Sequence[Key], libraries: Mapping[str, str]) -> Outcomes:
    """`libraries` has the module of each backend that is safe to import before a fork."""
    found, terminal = Outcomes({}, {}), sys.stderr.isatty()
    total, done, began, printed = sum(map(_weight, keys)), 0, time.monotonic(), 0.0
    with tqdm(total=total, bar_format="{desc} |{bar}|", disable=not terminal, leave=False) as bar:
        for count, (key, outcome) in enumerate(_outcomes(keys, libraries), 1):
            if isinstance(outcome, Point):
                found.points[key] = outcome
            else:
                found.omissions[key] = outcome
            bar.n = done = done + _weight(key)
            spent = time.monotonic() - began
            left = tqdm.format_interval(spent * (total / done - 1))
            bar.set_description_str(line := f"{count} of {len(keys)} measurements, {left} left")
            if not terminal and spent >= printed + _LINE_EVERY:
                print(line, file=sys.stderr, flush=True)
                printed = spent
    return found


def _weight(key: Key) -> int:
    """About how long it takes."""
    large = key.named.get("entries", 0) >= grid.MOST_ON_A_CPU
    return {grid.SOLVE: 3, grid.COLD_START: 6}.get(key.benchmark, 3 if large else 1)


def _order(key: Key) -> tuple[object, ...]:
    """As in `grid.AXES`, and so that the methods share each problem's data."""
    others = (value for axis, value in key.named.items() if axis != "method")
    return [*grid.AXES].index(key.benchmark), *others


def _outcomes(
    keys: Sequence[Key], libraries: Mapping[str, str]
) -> Iterator[tuple[Key, Point | Omission]]:
    """A worker that crashes loses one key, and another takes the rest."""
    for backend in dict.fromkeys(key.named["backend"] for key in keys):
        waiting = sorted((key for key in keys if key.named["backend"] == backend), key=_order)
        while waiting:
            alone = waiting[0].benchmark == grid.MEMORY and not FORKS
            for outcome in _from_a_worker(waiting[: 1 if alone else None], libraries.get(backend)):
                yield waiting.pop(0), outcome


def _from_a_worker(keys: Sequence[Key], library: str | None) -> Iterator[Point | Omission]:
    env = {name: value for name, value in os.environ.items() if name != "ACCELPLUG_BACKEND"}
    # With -P it does not look in the current folder, and so imports what this process has.
    flags = ["-P"] if os.path.abspath(sys.path[0]) != os.getcwd() else []
    command = [sys.executable, *flags, "-m", "accelplug.bench.worker"]
    with tempfile.TemporaryFile() as request, tempfile.TemporaryFile() as log:
        request.write(json.dumps([library, keys]).encode())
        request.seek(0)
        with subprocess.Popen(
            command, stdin=request, stdout=subprocess.PIPE, stderr=log, env=env
        ) as worker:
            assert worker.stdout is not None
            try:
                for _ in keys:
                    if not (line := worker.stdout.readline()):
                        log.seek(0)
                        last = log.read().decode(errors="replace").strip().rpartition("\n")[2]
                        yield Omission("failed", f"{CRASHED} Exit status {worker.wait()}. {last}")
                        return
                    state, detail = json.loads(line)
                    yield Point(*detail) if state == "measured" else Omission(state, detail)
            finally:
                worker.kill()
