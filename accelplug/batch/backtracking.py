"""Backtracking for each problem of a batch. One whose step is refused loses just that step."""

import math
from dataclasses import dataclass
from typing import Any

from accelplug.common.arrays import Array, clamp, dtype_of, epsilon, namespace
from accelplug.common.pytree import map_array_pairs
from accelplug.contracts.batch import Point
from accelplug.contracts.method import GradientMethod, Method
from accelplug.contracts.oracle import Oracle
from accelplug.numerics.rowwise import dots, ratio

# A refused step raises L to the curvature that it met, within these factors.
_LEAST_RISE, _MOST_RISE = 2.0, 10.0
# An accepted step lowers L by at most this factor, and to no less than this multiple of that.
_FALL, _MARGIN = 0.9, 2.0


def excess(start: Point, end: Point, quadratic: bool) -> Array:
    """How far f at the end is above its tangent at the start. It is NaN outside the domain.

    Where the difference of the values is lost in rounding, that of the gradients gives it.
    """
    xp, d = namespace(start.x), end.x - start.x
    by_gradients = dots(end.gradient - start.gradient, d) / 2
    if quadratic:
        return by_gradients
    by_values = end.value - start.value - dots(start.gradient, d)
    size = abs(start.value) + abs(end.value)
    lost = (size == 0) | (abs(by_values) <= math.sqrt(epsilon(dtype_of(d))) * size)
    return xp.where(lost, by_gradients, by_values) + 0 * (size + by_gradients)


@dataclass(frozen=True)
class Backtracking(Method):
    """`method`, with a step taken only where f curves by at most L along it.

    Nothing is retaken, so no problem pays for another, and a device is never waited for.
    """

    name = "backtracking"
    method: Method

    def init(self, problem: Oracle, x0: Array) -> Any:
        return self.method.init(problem, x0)

    def step(self, problem: Any, state: Any) -> Any:
        method, xp = self.method, problem.xp
        problem.with_values = True
        proposed = method.step(problem, state)
        if (start := problem.latest) is None:
            return proposed
        d = proposed.x - start.x
        above = excess(start, problem.f.evaluate(proposed.x), problem.quadratic)
        curvature = ratio(2 * above, problem.inner(d, d))  # As a share of L.
        accepted, finite = curvature <= 1, xp.isfinite(curvature)
        rise = xp.where(finite, clamp(curvature, _LEAST_RISE, _MOST_RISE), _MOST_RISE)
        fall = clamp(_MARGIN * curvature, _FALL if method.adaptive else 1.0, 1.0)
        # Momentum can leave the domain however short the gradient step is, or climb without end.
        restart = ~xp.isfinite(start.value + dots(start.gradient, 0 * state.x))
        kept = restart | (accepted & (dots(d, d) == 0))
        problem.known_L = problem.known_L / xp.where(kept, 1.0, xp.where(accepted, fall, rise))
        if method.adaptive and not (isinstance(method, GradientMethod) and method.restarts_itself):
            climbs = accepted & (dots(start.gradient, proposed.x - state.x) > 0)
            restart = restart | (climbs & (problem.prox is None))
        state = _where(accepted, proposed, state)
        return _where(~restart, state, method.init(problem, state.x))


def _where(mask: Array, state: Any, other: Any) -> Any:
    """Each problem's rows from one state or the other. Shared numbers are the first's."""
    xp = namespace(mask)
    return map_array_pairs(state, other, lambda a, b: xp.where(mask, a, b) if a.ndim > 1 else a)
