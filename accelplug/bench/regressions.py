"""Compare a new run with the last code that was measured on its machine."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from accelplug.bench.figures import spelled
from accelplug.bench.runs import Run
from accelplug.bench.suite import grid
from accelplug.bench.suite.grid import Key
from accelplug.bench.suite.measurement import Point

# On a shared machine, the best of three measurements of the same code may differ by a third.
_FACTOR = 1.5
# If the code is the same, or other work was seen, only this much is not the machine's doing. If
# both are so, nothing is.
_GROSS_FACTOR = 5
_REPEATS = 2  # Each in a new process.
_BASELINE_RUNS = 5  # Their median is safe from two odd ones.
_LEAST_BYTES = 8e6  # One vector. A peak of less is within the allocator's noise.


class Regression(NamedTuple):
    key: Key
    before: Run
    after: Run

    def __str__(self) -> str:
        old, new = self.before.points[self.key], self.after.points[self.key]
        kind, worse = self.key.benchmark, "large" if self.key.benchmark == grid.MEMORY else "slow"
        changes = _changes(self.before, self.after)
        changes += ["its loop is no longer compiled"] * (old.compiled and not new.compiled)
        was, now = spelled(kind, old.value), spelled(kind, new.value)
        return (
            f"Regression: {self.key}: {_ratio(self.key, old, new):.1f} times as {worse}. The "
            f"{grid.TITLES[kind]} went from {was} to {now} "
            f"({'; '.join(changes) or 'neither the source nor a version has changed'})."
        )


def baselines(run: Run, history: Sequence[Run], keys: Iterable[Key]) -> dict[Key, Run]:
    """For each key, the run with the median value among the latest of one code.

    A run on a loaded machine serves only if there is no other.
    """
    alike = [each for each in history if each.time <= run.time and _is_comparable(each, run)]
    found = {}
    for key in keys:
        having = [each for each in alike if key in each.points]
        having = ([each for each in having if not each.loaded] or having)[-_BASELINE_RUNS:]
        if having and key.benchmark != grid.BANDWIDTH:
            same = [each for each in having[:-1] if _is_same_code(each, having[-1])] + having[-1:]
            found[key] = sorted(same, key=lambda each: each.points[key].value)[len(same) // 2]
    return found


def confirmed(
    run: Run, before: dict[Key, Run], measure: Callable[[list[Key]], dict[Key, Point]]
) -> tuple[Run, list[Regression]]:
    """The run with the best measurement of each point, and what was worse in all of them."""
    points = dict(run.points)
    suspects = [k for k in points if k in before and _is_worse(k, points[k], before[k], run)]
    for _ in range(_REPEATS):
        again = measure(suspects) if suspects else {}
        points |= {key: point for key, point in again.items() if point.value < points[key].value}
        suspects = [key for key, point in again.items() if _is_worse(key, point, before[key], run)]
    run = replace(run, points=points)
    return run, [Regression(key, before[key], run) for key in suspects]


def _is_comparable(old: Run, new: Run) -> bool:
    """A CI service may give one name's runs to processors of several kinds."""
    first, second = ((run.machine, run.hardware.cpu, run.hardware.num_cpu) for run in (old, new))
    return first == second and old.threads in (None, new.threads)


def _is_worse(key: Key, new: Point, before: Run, run: Run) -> bool:
    old = before.points[key]
    machine = new.reference / old.reference if new.reference and old.reference else 1
    same = _is_same_code(before, run)
    if same and run.loaded:
        return False
    return _ratio(key, old, new) / max(machine, 1) > (
        _GROSS_FACTOR if same or run.loaded else _FACTOR
    )


def _ratio(key: Key, old: Point, new: Point) -> float:
    return new.value / (max(old.value, _LEAST_BYTES) if key.benchmark == grid.MEMORY else old.value)


def _is_same_code(old: Run, new: Run) -> bool:
    recorded = all(package.digest for run in (old, new) for package in run.packages.values())
    return recorded and not _changes(old, new)


def _changes(old: Run, new: Run) -> list[str]:
    was, now = (run.packages | run.environment for run in (old, new))
    return [
        f"{name} {was[name]} is now {now[name]}"
        if str(was[name]) != str(now[name])
        else f"the source of {name} has changed"
        for name in now
        if was.get(name, now[name]) != now[name]
    ]
