"""The latest numbers of each machine, arranged as tables; and which backend is fastest."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from statistics import geometric_mean
from typing import NamedTuple

from accelplug.bench.runs import Run
from accelplug.bench.suite import grid
from accelplug.bench.suite.grid import Key
from accelplug.bench.suite.measurement import Point
from accelplug.bench.suite.problems import least_bytes

_LEVEL = 1.1  # A smaller ratio is within the spread of most measurements.


class Column(NamedTuple):
    machine: str
    backend: str


class Cell(NamedTuple):
    """It is `old` if its machine has had a later run, which did not measure it."""

    point: Point
    run: Run
    old: bool


class Table(NamedTuple):
    """A row has a cell or None for each column. If it is `ranked`, the least value wins."""

    title: str
    rows: dict[str, list[Cell | None]]
    spell: Callable[[float], str]
    ranked: bool = False


def rate(seconds: float) -> str:
    value = 1 / seconds
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def duration(seconds: float) -> str:
    if seconds >= 0.9995:
        return f"{seconds:.2f} s"
    return f"{1e3 * seconds:.3g} ms" if seconds >= 9.995e-4 else f"{1e6 * seconds:.3g} µs"


def megabytes(count: float) -> str:
    return f"{count / 1e6:.0f} MB"


def spelled(benchmark: str, value: float) -> str:
    return (megabytes if benchmark == grid.MEMORY else duration)(value)


class Figures:
    """Of these runs, which are oldest first.

    Attributes:
        latest: Each machine's latest run.
        devices: What each column's backend last said of itself.
    """

    def __init__(self, runs: Sequence[Run]) -> None:
        self.runs, self.latest = runs, {run.machine: run for run in runs}
        self._cells: dict[tuple[str, Key], Cell] = {}
        devices: dict[Column, str] = {}
        for run in runs:
            old = run is not self.latest[run.machine]
            self._cells |= {(run.machine, k): Cell(p, run, old) for k, p in run.points.items()}
            devices |= {Column(run.machine, name): text for name, text in run.devices.items()}
        self.devices = {c: devices[c] for name in self.latest for c in devices if c.machine == name}
        self.columns = list(self.devices)
        self.methods = self._values("method", (grid.STEPS, grid.MEMORY))

    def _values(self, axis: str, benchmarks: Iterable[str]) -> list[str]:
        keys = (key for _, key in self._cells if key.benchmark in benchmarks)
        return list(dict.fromkeys(key.named[axis] for key in keys))

    def cell(self, column: Column, benchmark: str, **named: object) -> Cell | None:
        named["backend"] = column.backend
        key = Key(benchmark, tuple(named[axis] for axis in grid.AXES[benchmark]))
        return self._cells.get((column.machine, key))

    def settings(self) -> list[tuple[str, str]]:
        """The problems and dtypes that steps were timed on."""
        keys = [key.named for _, key in self._cells if key.benchmark == grid.STEPS]
        timed = {(key["problem"], key["dtype"]) for key in keys}
        return [(p, dtype) for p in grid.PROBLEMS for dtype in grid.DTYPES if (p, dtype) in timed]

    def bandwidth(self, column: Column) -> float | None:
        """Bytes a second. Backends that share a memory get the best that any of them reached."""
        machine = column.machine
        on_host = {name for run in self.runs if run.machine == machine for name in run.on_host}
        sharing = on_host if column.backend in on_host else {column.backend}
        cells = (self.cell(Column(machine, name), grid.BANDWIDTH) for name in sharing)
        return max((1e9 / cell.point.value for cell in cells if cell), default=None)

    def steps(self, problem: str, entries: int, dtype: str) -> Table:
        rows = self._rows(
            grid.STEPS, "method", self.methods, problem=problem, entries=entries, dtype=dtype
        )
        return Table(f"Steps per second at {entries:,} entries", rows, rate, True)

    def shares(self, problem: str, dtype: str) -> Table:
        """Each column at its largest size."""
        limits, rows = [*map(self.bandwidth, self.columns)], dict[str, list[Cell | None]]()
        for entries in (n for n in grid.SIZES if n >= grid.MOST_ON_A_CPU):
            read = least_bytes(problem, entries, dtype)
            for method, cells in self.steps(problem, entries, dtype).rows.items():
                for j, (cell, limit) in enumerate(zip(cells, limits, strict=True)):
                    if cell and limit:
                        share = cell._replace(point=Point(read / cell.point.value / limit))
                        rows.setdefault(method, [None] * len(cells))[j] = share
        return Table("Share of the memory bandwidth at the largest size", rows, "{:.0%}".format)

    def memory(self) -> Table:
        rows = self._rows(grid.MEMORY, "method", self.methods)
        return Table("Peak memory of a solve with vectors of 8 MB", rows, megabytes)

    def solves(self) -> Table:
        """With the cold start."""
        cold = self._rows(grid.COLD_START, "cache", grid.CACHES)
        rows = self._rows(grid.SOLVE, "problem", grid.SOLVES)
        rows |= {f"a script, cache {cache}": cells for cache, cells in cold.items()}
        return Table("Time to a solution with auto", rows, duration, True)

    def _rows(
        self, benchmark: str, axis: str, names: Iterable[str], **fixed: object
    ) -> dict[str, list[Cell | None]]:
        rows = {
            name: [self.cell(column, benchmark, **fixed, **{axis: name}) for column in self.columns]
            for name in names
        }
        return {name: cells for name, cells in rows.items() if any(cells)}


def advice(run: Run, problem: str, dtype: str) -> list[str]:
    """Name the fastest backend at each size in `run`, and the crossovers, if it timed several."""
    figures = Figures([run])
    times = {n: _mean_times(figures, problem, n, dtype) for n in grid.SIZES}
    times = {n: found for n, found in times.items() if len(found) > 1}
    lines, crossings = [], []
    for entries, found in times.items():
        (first, least), (second, more), *_ = found.items()
        verdict = f"{first} is fastest: {more / least:.1f} times {second}"
        level = f"{first} and {second} are level"
        lines.append(f"At {entries:,} entries, {verdict if more > _LEVEL * least else level}.")
    for (low, below), (high, above) in pairwise(times.items()):
        a, b = next(iter(below)), next(iter(above))
        if a != b and a in above and b in below:
            behind, ahead = math.log(below[b] / below[a]), math.log(above[a] / above[b])
            size = low * (high / low) ** (behind / ((behind + ahead) or 1))
            crossings.append(f"{b} overtakes {a} near {float(f'{size:.1g}'):,.0f} entries")
    if len(times) > 1:
        lines.append(f"Crossover: {'; '.join(crossings) or 'none within these sizes'}.")
    return lines


def _mean_times(figures: Figures, problem: str, entries: int, dtype: str) -> dict[str, float]:
    """Least first, over the methods that were timed on each backend that has this size."""
    rows = [*figures.steps(problem, entries, dtype).rows.values()]
    present = [j for j in range(len(figures.columns)) if any(cells[j] for cells in rows)]
    whole = [cells for cells in rows if all(cells[j] for j in present)]
    means = {
        figures.columns[j].backend: geometric_mean(c.point.value for r in whole if (c := r[j]))
        for j in (present if whole else ())
    }
    return dict(sorted(means.items(), key=lambda pair: pair[1]))
