"""One page that needs no network, and answers which backend to use, with its SVG charts."""

import io
import time
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from accelplug.bench.figures import Cell, Column, Figures, Table, advice
from accelplug.bench.runs import Run
from accelplug.bench.site import commits
from accelplug.bench.suite import grid

_ACROSS = 4
_MARKERS, _DASHES = "osD^v", ("-", "--", ":", "-.")
_FADED = 0.3


def page(runs: Sequence[Run]) -> str:
    """Render `page.html.jinja`. All text from `runs` is escaped."""
    environment = Environment(
        loader=PackageLoader("accelplug.bench", ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["date"] = _format_date
    return environment.get_template("page.html.jinja").render(
        figures=Figures(runs),
        commits=commits(runs),
        grid=grid,
        Counter=Counter,
        advice=advice,
        chart=chart,
        find_best_indices=_find_best_indices,
        find_comparison_runs=_find_comparison_runs,
        get_nonempty_columns=_get_nonempty_columns,
        get_step_tables=_get_step_tables,
    )


def _format_date(run: Run) -> str:
    return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(run.time))


def _find_comparison_runs(figures: Figures, problem: str, dtype: str) -> Iterator[Run]:
    """Yield, for each machine with several backends, its latest run that timed these steps."""
    timed = {r.machine: r for r in figures.runs if (problem, dtype) in Figures([r]).settings()}
    for machine, count in Counter(column.machine for column in figures.columns).items():
        if count > 1 and machine in timed:
            yield timed[machine]


def _get_step_tables(figures: Figures, problem: str, dtype: str) -> list[Table]:
    tables = [figures.steps(problem, entries, dtype) for entries in grid.SIZES]
    return [*tables, figures.shares(problem, dtype)]


def _get_nonempty_columns(figures: Figures, table: Table) -> dict[int, Column]:
    """Return the columns in which `table` has a cell, by index."""
    rows = table.rows.values()
    return {j: column for j, column in enumerate(figures.columns) if any(row[j] for row in rows)}


def _find_best_indices(cells: Sequence[Cell | None]) -> list[int]:
    """Return the index of the least value of each machine that has several, none of them old."""
    indices = []
    for machine in {cell.run.machine for cell in cells if cell}:
        local = {j: cell for j, cell in enumerate(cells) if cell and cell.run.machine == machine}
        if len(local) > 1 and not any(cell.old for cell in local.values()):
            indices.append(min(local, key=lambda j: local[j].point.value))
    return indices


def chart(figures: Figures, problem: str, dtype: str) -> str:
    """Plot throughput against size as SVG: a panel for each method, a line for each backend."""
    salt = problem + dtype  # The charts of one page must not share their names for markers.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": salt, "text.parse_math": False}
    with rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The browser's fonts draw the text.
        text, unsigned = io.StringIO(), dict.fromkeys(("Creator", "Date", "Format", "Type"))
        _drawn(figures, problem, dtype).savefig(text, format="svg", metadata=unsigned)
    return "<svg" + text.getvalue().partition("<svg")[2]


def _drawn(figures: Figures, problem: str, dtype: str) -> Figure:
    """A backend has one colour, and a machine one kind of line."""
    tables = {n: rows for n in grid.SIZES if (rows := figures.steps(problem, n, dtype).rows)}
    methods = [m for m in figures.methods if any(m in rows for rows in tables.values())]
    backends, machines = [*dict.fromkeys(c.backend for c in figures.columns)], [*figures.latest]
    across = min(_ACROSS, len(methods))
    down = -(-len(methods) // across)
    figure = Figure(figsize=(2.6 + 2.3 * across, 0.8 + 1.9 * down), layout="constrained")
    panels = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).ravel()
    legend = {}
    for method, panel in zip(methods, panels, strict=False):
        for j, (machine, backend) in enumerate(figures.columns):
            cells = {
                n: c for n, rows in tables.items() if method in rows and (c := rows[method][j])
            }
            b, m = backends.index(backend), machines.index(machine)
            style: Any = {"color": f"C{b}", "marker": _MARKERS[b % 5], "linestyle": _DASHES[m % 4]}
            rates = [1 / cell.point.value for cell in cells.values()]
            alpha = _FADED if any(cell.old for cell in cells.values()) else 1
            panel.plot([*cells], rates, markersize=4, alpha=alpha, **style)
            if cells:
                name = f"{backend}, {machine[:24]}" if len(machines) > 1 else backend
                legend[j] = Line2D([], [], markersize=4, **style), name
        panel.set(xscale="log", yscale="log", title=method)
        panel.set_xticks([*tables], [f"1e{len(str(n)) - 1}" for n in tables])
        panel.yaxis.set_major_formatter("{x:,.10g}")
        panel.minorticks_off()
        panel.tick_params(labelbottom=True)
        panel.grid(color="0.9")
    for panel in panels[len(methods) :]:
        panel.remove()
    figure.supxlabel("entries", fontsize="medium")
    figure.supylabel("steps per second", fontsize="medium")
    lines, names = zip(*(legend[j] for j in sorted(legend)), strict=True)
    figure.legend(lines, names, loc="outside right upper", frameon=False)
    return figure
