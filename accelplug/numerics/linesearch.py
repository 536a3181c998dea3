"""A strong Wolfe line search that relies on slopes where values are lost in rounding."""

import math
from collections.abc import Callable
from typing import NamedTuple

from accelplug.common.arrays import Array, add_scaled, inner, is_safe, namespace
from accelplug.contracts.bounds import Bounds
from accelplug.contracts.decisions import Failure
from accelplug.contracts.oracle import Evaluation, Oracle
from accelplug.contracts.result import Status
from accelplug.fusion.fused import fused
from accelplug.numerics.spectrum import INDEFINITE

_UNBOUNDED = "f falls without limit, so it has no minimum or jac has the wrong sign."
_DECREASE = 1e-4  # Armijo's constant, as in Nocedal and Wright (2006).
_TRIES = 40  # The step has then changed by 1e30 or more.
_LATER_FLATNESS = 0.1  # After one interpolation, which is exact on a parabola, this will do.
_NARROW = 1e-3  # A bracket this narrow, relative to the step, holds nothing better.
# A step grows at most so much by a secant, and so much where the slope gives no hint.
_MOST_GROWTH, _BLIND_GROWTH = 1e3, 8
_BLIND_CUT = 0.1  # Likewise towards 0, from outside the domain.
# A trial keeps this share of the bracket from its ends, so that the bracket shrinks. The first,
# which is often exact, keeps less.
_MARGIN, _FIRST_MARGIN = 0.1, 1e-3
# The digits of single precision, and a few units in its last place as a share of a value.
_SINGLE_BITS, _SINGLE_NOISE = 24, 1e-6


class Trial(NamedTuple):
    """The point at a step of t along a direction, with its value on the host, and the slope."""

    t: float
    slope: float
    point: Evaluation


def along(problem: Oracle, x: Array, d: Array, t: float) -> Evaluation:
    x = add_scaled(x, t, d)
    return problem.evaluate(problem.bounds.project(x) if problem.bounds else x)


def try_step(problem: Oracle, x: Array, d: Array, t: float) -> Trial:
    x, value, g = along(problem, x, d, t)
    f, slope = problem.fetch([0.0 if value is None else value, inner(g, d)]).tolist()
    slope = slope if is_safe(slope, g) else problem.dot(g, d)
    return Trial(t, slope, Evaluation(x, None if value is None else f, g))


def line_search(
    problem: Oracle,
    start: Trial,
    trial: Trial,
    d: Array,
    flatness: float,
    try_next: Callable[[float], Trial],
    cubic: bool = False,
) -> Trial | None:
    """From a first trial along d, find a step at which the slope has shrunk by `flatness`.

    It goes no further than the bounds. Returns None if no point along d is better than the start.
    With `cubic` it interpolates the values as well as the slopes, which suits a loose `flatness`.
    """
    _, slope0, (x, value, _) = low = before = start
    if not slope0 < 0:
        return None
    f0, limit = None if value is None else float(value), None
    high: Trial | None = None
    for attempt in range(_TRIES):
        t, slope, point = trial
        # On a parabola this is Armijo's test, put in terms of slopes (Hager and Zhang 2005).
        lower = -math.inf < slope <= (2 * _DECREASE - 1) * slope0
        if f0 is not None:
            f = point.value
            if not math.isfinite(f + slope):
                lower, slope = False, math.nan
            elif lower != (by_values := f <= f0 + _DECREASE * t * slope0):
                lower = by_values if abs(f - f0) > _noise(problem, f, f0) else lower
        if lower and abs(slope) <= -slope0 * (
            max(flatness, _LATER_FLATNESS) if attempt else flatness
        ):
            return trial
        if lower and slope < 0:
            limit = limit or (_reach(problem.bounds, x, d) if problem.bounds else math.inf)
            if t >= limit:
                return trial
            before, low = low, trial
        else:
            high = Trial(t, slope, point)
        if attempt == _TRIES - 1 or (high is not None and high.t - low.t <= _NARROW * low.t):
            break
        guess = _cubic(problem, low, high) if high and cubic else None
        t = _interpolate(low, high, attempt, guess) if high else _extrapolate(before, low)
        trial = try_next(min(t, limit or math.inf))
    if high is None:
        raise Failure(Status.diverged, INDEFINITE if problem.quadratic else _UNBOUNDED)
    # A step that did not flatten the slope at all cannot be told from rounding.
    progress = low.slope > slope0 or (f0 is not None and float(low.point.value) < f0)
    return low if progress else None


def _noise(problem: Oracle, a: float, b: float) -> float:
    """That of two values. Their digits show if a function takes doubles and works in less."""
    single = all((math.frexp(value)[0] * 2**_SINGLE_BITS).is_integer() for value in (a, b))
    return max(problem.value_noise(a, b), single * _SINGLE_NOISE * abs(b))


def _reach(bounds: Bounds, x: Array, d: Array) -> float:
    """The longest step along d that stays inside."""
    nearest = float(namespace(x).max(_nearness(x, d, bounds.lower, bounds.upper)))
    return 1 / nearest if nearest else math.inf


@fused
def _nearness(x: Array, d: Array, lower: Array, upper: Array) -> Array:
    xp = namespace(x)
    return xp.where(d == 0, 0.0, abs(d / xp.where(d > 0, upper - x, x - lower)))


def _secant(a: Trial, b: Trial) -> float:
    """Where the slope would be zero, if it changed linearly."""
    return a.t + (b.t - a.t) * a.slope / (a.slope - b.slope)


def _extrapolate(before: Trial, low: Trial) -> float:
    return (
        min(_secant(before, low), _MOST_GROWTH * low.t)
        if low.slope > before.slope
        else _BLIND_GROWTH * low.t
    )


def _interpolate(low: Trial, high: Trial, attempt: int, t: float | None) -> float:
    """A step inside the bracket, near t or else the secant's."""
    width = high.t - low.t
    if t is None and not 0 < high.slope < math.inf:  # Outside the domain, or beyond a hump.
        return low.t + width * (0.5 if low.t else _BLIND_CUT)
    margin = width * (_MARGIN if attempt else _FIRST_MARGIN)
    return min(max(_secant(low, high) if t is None else t, low.t + margin), high.t - margin)


def _cubic(problem: Oracle, low: Trial, high: Trial) -> float | None:
    """The minimiser of the cubic through both (Nocedal and Wright 2006, formula 3.59).

    None if it has none, or if the values are missing or say no more than the slopes.
    """
    if low.point.value is None:
        return None
    width, before, after = high.t - low.t, float(low.point.value), float(high.point.value)
    excess = after - before - width * (low.slope + high.slope) / 2  # It is 0 on a parabola.
    if not _noise(problem, before, after) < abs(excess) < math.inf:
        return None
    # In units of the slope at `low`, so that no square overflows.
    slope = high.slope / -low.slope
    bend = slope - 1 + 3 * (after - before) / width / low.slope
    if not 0 <= (square := bend * bend + slope) < math.inf:
        return None
    root = math.sqrt(square)
    span = slope + 1 + 2 * root
    return high.t - width * (slope + root - bend) / span if span > 0 else None
