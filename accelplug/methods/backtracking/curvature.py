"""The mean curvature of f along a step, from the point y of its gradient to the new iterate x."""

import math
from typing import Any

from accelplug.common.arrays import Array, all_finite, inner, is_safe, subtract
from accelplug.contracts.metric import InnerProduct
from accelplug.contracts.oracle import Evaluation
from accelplug.fusion.fused import fused
from accelplug.numerics.oracle import RunOracle


@fused
def _move(x: Array, y: Array, g_x: Array, g_y: Array, metric: InnerProduct) -> tuple[Any, ...]:
    """From y to x: the squared length, the slope at y, and its change if the gradient is known."""
    d = x - y
    return metric(d, d), inner(g_y, d), *(() if g_x is None else (inner(g_x - g_y, d),))


def measured(problem: RunOracle, start: Evaluation, x: Array) -> float:
    """By evaluating f at x. It is NaN outside the domain, and −∞ for no movement."""
    f, (y, before, g_y) = problem.f, start
    if f.objective.is_function and not all_finite(x):  # It might raise.
        return math.nan
    _, after, g_x = f.measure(x, value=before is not None, gradient=before is None)
    values = [math.nan] * 2 if before is None else [before, after]
    numbers = problem.fetch([*values, *_move(x, y, g_x, g_y, problem.inner)]).tolist()
    before, after, square, slope, *change = numbers
    if not (is_safe(square, x) and is_safe(slope, x)):
        d, times = subtract(x, y), problem.metric
        square, slope = f.dot(d, times(d) if times else d), f.dot(g_y, d)
    if not 0 < square < math.inf:
        return -math.inf if square <= 0 else math.nan
    if start.value is not None:
        if not math.isfinite(before + after):
            return math.nan
        excess = after - before - slope
        if max(abs(excess), problem.L * square / 2) > problem.value_noise(before, after):
            return float(2 * excess / square)
    # Differences of f are missing or lost in rounding, but those of gradients are not.
    if not (change and is_safe(change[0], x)):
        change = [f.dot(subtract(f.gradient(x), g_y), subtract(x, y))]
    return float(change[0] / square) if math.isfinite(change[0] / square) else math.nan


@fused
def _products(
    y: Array,
    before: Array,
    x: Array,
    ahead: Array,
    g_y: Array,
    g_before: Array,
    g_ahead: Array,
    metric: InnerProduct,
) -> tuple[Any, ...]:
    d, move = x - y, x - before
    changes = inner(g_ahead - g_y, d), inner(g_before - g_y, d)
    return metric(d, d), *changes, inner(ahead - x, move), inner(move, move)


@fused
def _between(a: Array, b: Array, share: float) -> Array:
    return a + share * (b - a)


def interpolated(
    problem: RunOracle, start: Evaluation, before: Array, g_before: Array, x: Array, ahead: Array
) -> tuple[float | None, Array]:
    """From the gradient that the method takes next, so that the test costs none of its own.

    That is at `ahead` = x + β(x − before), so the gradient at x is a mean of it and of `g_before`.
    This is exact for a quadratic, and right to first order for any smooth f. The error is more
    than halved in each later step. Returns the curvature, or None, and the gradient at x.
    """
    y, _, g_y = start
    g_ahead = problem.f.gradient(ahead)
    waiting = _products(y, before, x, ahead, g_y, g_before, g_ahead, problem.inner)
    square, to_ahead, to_before, along, length = problem.fetch(waiting).tolist()
    if not (is_safe(square, x) and is_safe(length, x) and is_safe(to_ahead, x)):
        return None, None
    share = max(along, 0) / (max(along, 0) + length)  # β/(1 + β)
    curvature = (to_ahead + share * (to_before - to_ahead)) / square
    return curvature if math.isfinite(curvature) else None, _between(g_ahead, g_before, share)
