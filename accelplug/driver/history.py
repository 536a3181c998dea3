"""The value and optimality at every iterate."""

import math
from typing import Any

import numpy as np

from accelplug.contracts.backend import Backend
from accelplug.numerics.oracle import RunOracle


class History:
    """Measures each iterate on its device, and fetches the numbers in batches."""

    def __init__(self, backend: Backend, rows: list[tuple[float, float]]) -> None:
        self.backend, self.rows = backend, rows
        self._pending: list[Any] = []

    def record(self, problem: RunOracle) -> None:
        f, x = problem.f, problem.state.x
        smooth, penalty = f.measure(x, gradient=False).value, f.penalty(x)
        _, square = problem.residual(x, f.gradient(x))
        self._pending += [math.nan if smooth is None else smooth, penalty, square]

    def amend(self, problem: RunOracle) -> None:
        """The latest iterate has been moved."""
        self.flush()
        self.rows.pop()
        self.record(problem)

    def flush(self, extra: Any = 0.0) -> float:
        """Fetch what is pending. `extra` shares the transfer, and is returned."""
        fetched, *numbers = self.backend.fetch([extra, *self._pending])
        self._pending = []
        for *parts, square in np.reshape(numbers, (-1, 3)).tolist():
            self.rows.append((sum(parts), math.sqrt(square)))
        return fetched

    def arrays(self) -> dict[str, Any]:
        self.flush()
        fun, optimality = np.array(self.rows).reshape(-1, 2).T
        return {"fun": fun, "optimality": optimality}
