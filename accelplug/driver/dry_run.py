"""Learn what a stranger's method can take, by trying it on a stand-in for f.

Steps are pure, so this leaves no trace, and it never calls the user's function.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from accelplug.common.arrays import Array, inner, random_like
from accelplug.contracts.method import Method
from accelplug.contracts.objective import Objective
from accelplug.core.loop import Carry, advance
from accelplug.numerics.evaluator import Evaluator
from accelplug.numerics.oracle import RunOracle, Start, StepRule

_STEPS = 3  # The first step is often special, and a mean of the iterates lags by one more.
_FACTOR = 4  # It scales a number and its root without rounding.
_DISTANCE = 2.0**30  # To its minimiser, in sizes of x: so far that any projection shows.


class _Sphere(Objective):
    """f(x) = (c/2)‖x − centre‖²."""

    has_L = True

    def __init__(self, real: Objective, c: float, centre: Array) -> None:
        self.backend, self.precision, self.quadratic = real.backend, real.precision, real.quadratic
        self.c, self.centre = c, centre

    def gradient(self, x: Array) -> tuple[None, Array]:
        return None, self.c * (x - self.centre)

    def value(self, x: Array) -> tuple[Any, None]:
        return self.c / 2 * inner(x - self.centre, x - self.centre), None

    def curvature(self, v: Array) -> Array:
        return self.c * v


class _WithIdleProx(RunOracle):
    @property
    def prox(self) -> Any:
        return lambda v, step: v


@dataclass(frozen=True)
class DryRun:
    """A few steps of `method` from x, with a prox, a positive mu and `given` as in the run."""

    method: Method
    objective: Objective
    x: Array
    has_prox: bool
    has_mu: bool
    given: frozenset[str]

    def completes(self) -> bool:
        return self._plain is not None

    def adapts_to_metric(self) -> bool:
        """Whether its moves are multiples of gradient/L, which stay sound in any metric.

        A step of its own is not, and nor is a mirror step or a projection.
        """
        if (move := self._plain) is None or not self._distance(self._move(1, _FACTOR**2)) > 0:
            return False
        backend, direction = self.objective.backend, self._direction
        along = backend.dot(move, direction) / backend.dot(direction, direction) * direction
        limit = math.sqrt(Evaluator(self.objective, self.x).eps) * backend.norm(move)
        scaled = self._move(_FACTOR, _FACTOR**2)
        return self._distance(along) <= limit and self._distance(scaled) <= limit

    def _distance(self, move: Array | None) -> float:
        """From the plain move."""
        if move is None or self._plain is None:
            return math.nan
        return self.objective.backend.norm(move - self._plain)

    @cached_property
    def _direction(self) -> Array:
        size = self.objective.backend.norm(self.x) / math.sqrt(math.prod(self.x.shape))
        return _DISTANCE * (size or 1.0) * random_like(self.x)

    @cached_property
    def _plain(self) -> Array | None:
        return self._move(1, _FACTOR)

    def _move(self, curvature: float, L: float) -> Array | None:
        """How far the method goes on a sphere of this curvature, if it is told this L."""
        x = self.objective.backend.xp.asarray(self.x, copy=True)
        f = Evaluator(_Sphere(self.objective, curvature, x + self._direction), x)
        kind = _WithIdleProx if self.has_prox else RunOracle
        problem = kind(f, None, x, StepRule.fixed, self.given, takes_bounds=False)
        problem.load(Carry(Start(x), 0, float(L), curvature / _FACTOR * self.has_mu, None))
        try:
            carry = problem.carry(self.method.init(problem, x))
            return advance(self.method, problem.load, carry, _STEPS)[0].state.x - self.x
        except Exception:  # If the fault is the method's, the run itself will show it.
            return None
