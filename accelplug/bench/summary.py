"""What `accelplug bench` prints of a run."""

from collections import Counter
from collections.abc import Mapping

from accelplug.bench.figures import Cell, Figures, Table, advice
from accelplug.bench.measuring import Omission
from accelplug.bench.runs import Run
from accelplug.bench.suite import grid


def summary(run: Run) -> str:
    figures, width = Figures([run]), max(map(len, run.devices))
    devices = (f"{name:{width}}  {text}" for name, text in run.devices.items())
    blocks = [[f"{run.machine}: {run.hardware}", run.code, *devices]]
    for i, (problem, dtype) in enumerate(figures.settings()):
        for entries in (
            n for n in grid.SIZES if n >= grid.MOST_ON_A_CPU or (n, i) == (grid.SIZES[0], 0)
        ):
            title = f"Steps per second: {problem}, {entries:,} entries, {dtype}"
            blocks.append(_lines(figures.steps(problem, entries, dtype)._replace(title=title), run))
        blocks.append([] if i else advice(run, problem, dtype))
    blocks.append(_lines(figures.solves(), run))
    if figures.settings():
        blocks.append(
            [
                "Entries are those stored in the matrix. * marks a compiled loop, and ± how much "
                "slower\nthe median lap was than the best."
            ]
        )
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _lines(table: Table, run: Run) -> list[str]:
    def spelled(cell: Cell | None) -> str:
        if cell is None:
            return f"{'-':8}"
        spread = "" if cell.point.spread is None else f"±{cell.point.spread:.0%}"
        return f"{table.spell(cell.point.value)}{'*' if cell.point.compiled else ' '} {spread:5}"

    if not table.rows:
        return []
    rows = {name: [*map(spelled, cells)] for name, cells in table.rows.items()}
    rows = {"": [name + 7 * " " for name in run.devices]} | rows
    left, width = max(map(len, rows)), max(len(text) for row in rows.values() for text in row)
    lines = (
        f"{name:{left}}" + "".join(f"  {c:>{width}}" for c in row) for name, row in rows.items()
    )
    return [table.title, *map(str.rstrip, lines)]


def omissions(omitted: Mapping[grid.Key, Omission]) -> list[str]:
    """One line for each method or backend, and reason why it lacks a number."""
    counts = Counter((key.parameters[0], *omission) for key, omission in omitted.items())
    return [
        f"{who}, {n} {'failed' if state == 'failed' else 'skipped'}: {reason}"
        for (who, state, reason), n in counts.items()
    ]
