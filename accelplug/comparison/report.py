"""The outcome of a comparison, as a table, JSON or a plot."""

import math
import os
from dataclasses import dataclass, field
from typing import Any

from accelplug.comparison.plot import draw, new_figure, save_figure
from accelplug.contracts.result import Result


@dataclass(frozen=True)
class Row:
    """One method's run.

    Attributes:
        method: Its name.
        result: What `minimize` returned; None if the method does not suit the problem.
        reason: Why it does not.
        seconds: The time of a warm run without any recording.
        curves: "gap", "distance" and "gradient" at each step from 0.
        bounds: The method's upper bounds on those, where it has them.
    """

    method: str
    result: Result | None = None
    reason: str | None = None
    seconds: float = math.nan
    curves: dict[str, list[float]] = field(default_factory=dict)
    bounds: dict[str, list[float]] = field(default_factory=dict)


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns. Printing it gives the table.

    Attributes:
        title: The problem.
        rows: One for each method, with `method`, `result`, `reason`, `seconds`, `curves` and
            `bounds`. The last two map "gap", "distance" and "gradient" to a value for each step.
        lower_bounds: What no method can beat, where that is known.
    """

    title: str
    rows: list[Row]
    lower_bounds: dict[str, list[float]]

    def __repr__(self) -> str:
        width = max(len("method"), *(len(row.method) for row in self.rows))
        layout = f"{{:{width}}}  {{:10}} {{:>6}} {{:>9}} {{:>9}} {{:>9}} {{:>10}}"
        lines = [
            self.title,
            layout.format("method", "status", "steps", "gradients", "time", "gap", "optimality"),
        ]
        for row in self.rows:
            if (result := row.result) is None:
                lines.append(f"{row.method:{width}}  not run: {row.reason}")
                continue
            gap = row.curves["gap"][-1] if row.curves["gap"] else math.nan
            cells = (f"{1e3 * row.seconds:.1f} ms", f"{gap:.1e}", f"{result.optimality:.1e}")
            lines.append(layout.format(row.method, result.status, result.nit, result.njev, *cells))
            lines += [f"{'':{width}}  help at {assist}" for assist in result.assists]
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the solutions, as plain lists and numbers."""
        methods = [
            {"method": row.method, "reason": row.reason}
            if row.result is None
            else scalar_fields(row.result)
            | {
                "method": row.method,
                "seconds": row.seconds,
                "history": row.curves,
                "bounds": row.bounds,
            }
            for row in self.rows
        ]
        return {"problem": self.title, "methods": methods, "lower_bounds": self.lower_bounds}

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the gap, distance and gradient norm, save to `path`, and return the figure."""
        figure = new_figure(rows=1)
        draw(figure, self)
        if path is not None:
            save_figure(figure, path)
        return figure


def scalar_fields(result: Result) -> dict[str, Any]:
    names = "fun success status message nit nfev njev optimality gap_bound method backend kernels"
    return {name: getattr(result, name) for name in names.split()} | {
        "assists": list(result.assists)
    }
