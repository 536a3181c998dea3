"""Recognise an objective that is unbounded below, by following a run's direction of growth."""

import math
from collections.abc import Sequence

from accelplug.common.arrays import Array, add_scaled, subtract
from accelplug.contracts.decisions import Stop
from accelplug.contracts.result import Status
from accelplug.contracts.terms import ProximalTerm
from accelplug.numerics.oracle import RunOracle

UNBOUNDED_BELOW = Stop(
    Status.diverged,
    "The objective is unbounded below along a feasible direction, so it has no minimum; add the "
    "missing bound or constraint, and check the signs of the others.",
)

_MIN_MOVE = 0.25  # Relative to ‖x‖. A run that has moved less is not growing without limit.
_RAY_LENGTH = 1e15  # Relative to ‖x‖. A bound beyond that is below the round-off of float64.
_MIN_FEASIBLE_FRACTION = 1e-3  # Of the ray, which a prox shortens where it leaves the domain.
_MAX_SLOPE_CHANGE = 1e-3  # f is evaluated far from x only if it is this close to linear.
_VIOLATION_EXPONENT = 0.6  # The violation may be eps to this power, relative to the descent.


def is_unbounded_below(
    problem: RunOracle, previous: Array, terms: Sequence[ProximalTerm] = ()
) -> bool:
    """Return True if the ray from `previous` through x is feasible and descends to its end.

    `terms` are those that `problem.prox` does not include.
    """
    f, x = problem.f, problem.state.x
    size, move = f.norm(x), subtract(x, previous)
    if not f.norm(move) > _MIN_MOVE * size or (f.term and not f.term.prox.has_value):
        return False
    slope = f.dot(g := f.gradient(x), move)
    if not abs(f.dot(f.gradient(previous), move) - slope) <= _MAX_SLOPE_CHANGE * abs(slope):
        return False
    end = add_scaled(x, _RAY_LENGTH * size / f.norm(move), move)
    end = prox(end, 1.0) if (prox := problem.copy().prox) else end
    length = f.norm(ray := subtract(end, x))
    if not _MIN_FEASIBLE_FRACTION * _RAY_LENGTH * size < length < math.inf:
        return False
    # By convexity, the slope at the end of the ray bounds the change of f along it.
    penalty = float(f.penalty(end)) - float(f.penalty(x))
    descent = -(f.dot(f.gradient(end), ray) + penalty) / (f.norm(g) * length + abs(penalty) or 1)
    direction = ray / length
    metric_length = length * math.sqrt(float(problem.inner(direction, direction)))
    violation = f.eps
    for term in terms:
        z = term.K(end)
        violation += (
            problem.backend.norm(subtract(z, term.prox(z, 1.0))) / term.norm / metric_length
        )
    return violation < descent * f.eps**_VIOLATION_EXPONENT and math.isfinite(f.total(end) or 0)
