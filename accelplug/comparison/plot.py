"""Draw comparisons with Matplotlib."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from accelplug.files.atomic import check_writable, open_atomically

_PANELS = {"gap": "f(x) − f*", "distance": "‖x − x*‖", "gradient": "gradient norm"}


def new_figure(rows: int) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("Plots need Matplotlib; install accelplug[plot].") from None
    return Figure(figsize=(12, 3.7 * rows), layout="constrained")


def check_plot_path(path: Path) -> None:
    formats = new_figure(1).canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"Cannot tell how to write {path}; end its name in .png, .svg or .pdf.")
    check_writable(path)


def save_figure(figure: Any, path: str | os.PathLike[str]) -> None:
    path = Path(path)
    check_plot_path(path)
    with open_atomically(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=90)


def _positive(values: list[float]) -> Any:
    array = np.array(values)
    return np.where((array > 0) & (array < 1e100), array, np.nan)


def draw(figure: Any, comparison: Any) -> None:
    """The three panels of a `Comparison`, on a figure or a subfigure."""
    figure.suptitle(comparison.title, parse_math=False)
    rows = [row for row in comparison.rows if row.result]
    legend = {}
    for axes, (quantity, label) in zip(figure.subplots(1, 3), _PANELS.items(), strict=True):
        axes.set(xlabel="step", ylabel=label, yscale="log")
        axes.grid(alpha=0.25)
        for i, row in enumerate(rows):
            # Methods can coincide, so later lines are thinner.
            style = {"color": f"C{i}", "linewidth": 2.8 - 1.8 * i / max(len(rows) - 1, 1)}
            [legend[row.method]] = axes.plot(_positive(row.curves[quantity]), **style)
        low, high = axes.get_ylim()
        for i, row in enumerate(rows):
            if quantity in row.bounds:
                bound = _positive(row.bounds[quantity])
                steps = np.flatnonzero(np.isfinite(bound))
                axes.plot(
                    steps, bound[steps], "--" if len(steps) > 1 else "v", color=f"C{i}", linewidth=1
                )
                [legend["upper bound"]] = axes.plot([], "--", color="grey", linewidth=1)
                high = max([high, *bound[steps[:1]]])
        if quantity in comparison.lower_bounds:
            bound = _positive(comparison.lower_bounds[quantity])
            [legend["lower bound"]] = axes.plot(bound, "k:")
            low = max(low / 1e3, float(np.nanmin([low, *bound])) / 1.2)
        axes.set_ylim(low, high)
    figure.legend(
        legend.values(),
        legend,
        loc="outside lower center",
        ncols=min(max(len(legend), 1), 8),
        frameon=False,
    )
