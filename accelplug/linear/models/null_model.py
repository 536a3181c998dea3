"""Learn the scale of a loss from its slopes at constant predictions. It takes no pass over A."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

from accelplug.common.arrays import Array, dtype_of, epsilon, namespace
from accelplug.contracts.backend import Backend
from accelplug.contracts.loss import RowFunction
from accelplug.fusion.fused import fused

_TRIES = 60  # This only ends the searches.
_BALANCED = 0.01  # The best constant is wanted only until the slopes cancel to this share.
_NO_BOTTOM = 1e30  # A loss that still falls this far out has no minimum.
_MOST_CHANGE = 16  # Of the length in one try: a secant is not trusted further.
# A slope is followed for so many doublings of the length, and has dwindled at this power of eps.
_DOUBLINGS, _DWINDLED = 24, 0.4


class Rows(NamedTuple):
    """The data beside A. `weights` and `offset` may be None, and broadcast against `target`."""

    backend: Backend
    target: Array
    weights: Array | None
    offset: Array | None


class NullModel(NamedTuple):
    """Of the best constant model.

    Attributes:
        centre: Its prediction, without the offset.
        length: How far from there the slopes have changed by their own size.
        typical: The mean curvature over that distance.
        bracketed: False if the loss keeps falling, or stays level, on one side.
    """

    centre: float
    length: float
    typical: float
    bracketed: bool


def null_model(value: RowFunction, slope: RowFunction, rows: Rows) -> NullModel:
    origin = _inside(value, rows)
    if origin:  # Beyond the edge of the domain, the slope's formula may well give a number.
        slope = partial(_where_finite, value, slope)
    centre, size, bracketed = _best_constant(slope, rows, origin)
    least = math.sqrt(epsilon(dtype_of(rows.target))) * abs(centre)
    d = max(1.0, least)
    for _ in range(_TRIES // 2):
        change, mass = rows.backend.fetch(_change(slope, centre, d, *rows[1:]))
        ratio = size / change if change else math.inf
        if not size > 0 or 0.5 < ratio < 2 or (d == least and ratio < 1):
            break
        d = max(
            d
            * (min(max(ratio, 1 / _MOST_CHANGE), _MOST_CHANGE) if ratio > 0 else 1 / _MOST_CHANGE),
            least,
        )
    typical = change / (2 * d * mass)
    if not 0 < typical < math.inf:
        return NullModel(centre, 1.0, 1.0, bracketed)
    return NullModel(centre, 2 * d, typical, bracketed)


def _inside(value: RowFunction, rows: Rows) -> float:
    """A constant at which the loss is finite: 0, or one that undoes the offset or meets y."""
    xp = namespace(rows.target)

    def candidates() -> Iterator[float]:
        yield 0.0
        ends = (0.0,) if rows.offset is None else (xp.max(rows.offset), xp.min(rows.offset))
        for level in (0.0, float(xp.mean(rows.target))):
            yield from (level - float(end) for end in ends)

    sizes = ((c, rows.backend.fetch(_sums(value, c, *rows[1:]))[1]) for c in candidates())
    return next((c for c, size in sizes if math.isfinite(size)), 0.0)


def _where_finite(value: RowFunction, slope: RowFunction, z: Array, y: Array) -> Array:
    xp = namespace(z)
    return xp.where(xp.isnan(value(z, y)), math.nan, slope(z, y))


def _best_constant(slope: RowFunction, rows: Rows, origin: float) -> tuple[float, float, bool]:
    """By bisection from `origin`. It returns the sum of the slopes' sizes too."""

    def sums(c: float) -> list[float]:
        return rows.backend.fetch(_sums(slope, origin + c, *rows[1:]))

    total, size = sums(0.0)
    if not _BALANCED * size < abs(total) < math.inf:
        return origin, size, True
    way, near, far, at_zero = -math.copysign(1, total), 0.0, math.inf, size
    for _ in range(2 * _TRIES):
        c = max(4 * near, 1.0) if far == math.inf else (near + far) / 2
        if c in (near, far):
            break
        total, size = sums(way * c)
        if abs(total) < _BALANCED * size < math.inf:
            return origin + way * c, size, True
        if far == math.inf and c > _NO_BOTTOM:
            return origin, at_zero, False
        near, far = (c, far) if way * total <= 0 else (near, c)  # NaN counts as beyond.
    total, size = sums(way * near)
    return (origin + way * near, size, True) if math.isfinite(size) else (origin, at_zero, True)


def recession_margins(slope: RowFunction, rows: Rows, centre: float, length: float) -> Any:
    """For `Family.margins`; None unless some row's loss falls for ever, ever more slowly."""
    up, down = (_falls_for_ever(slope, rows, centre, way * length) for way in (1, -1))
    return partial(_margins, up, down) if bool(namespace(up).any(up | down)) else None


def _falls_for_ever(slope: RowFunction, rows: Rows, centre: float, step: float) -> Array:
    """Such a slope dwindles and keeps its sign. A hinge's goes straight to 0."""
    xp, small = namespace(rows.target), epsilon(dtype_of(rows.target)) ** _DWINDLED

    def fall(steps: float) -> Array:
        at = _slopes(slope, centre + steps * step, rows.target, None, rows.offset)
        return -math.copysign(1, step) * at

    first = fall(0)
    open_ended, dwindled = (first > 0) & ~(fall(2.0**_DOUBLINGS) < 0), first < -math.inf
    for k in range(_DOUBLINGS):
        if not bool(xp.any(open_ended & ~dwindled)):
            break
        now = fall(2.0**k)
        open_ended = open_ended & ((now > 0) | (dwindled & ~(now < 0)))
        dwindled = dwindled | (now < small * first)
    return open_ended & dwindled


def _margins(up: Array, down: Array, z: Array, _: Array) -> Array:
    xp = namespace(z)
    return xp.where(up, z, xp.where(down, -z, -abs(z)))


def _slopes(slope: RowFunction, c: float, y: Array, weights: Array, offset: Array) -> Array:
    xp = namespace(y)
    r = slope(xp.zeros_like(y) + c if offset is None else offset + c, y)
    return r if weights is None else xp.where(weights > 0, weights * r, 0.0)


@fused
def _sums(slope: RowFunction, c: float, y: Array, *rest: Array) -> tuple[Any, Any]:
    r = _slopes(slope, c, y, *rest)
    return namespace(y).sum(r), namespace(y).sum(abs(r))


@fused
def _change(
    slope: RowFunction, c: float, d: float, y: Array, weights: Array, offset: Array
) -> tuple[Any, Any]:
    """That of the slopes from c − d to c + d, and the total weight."""
    xp = namespace(y)
    above, below = (_slopes(slope, at, y, weights, offset) for at in (c + d, c - d))
    ones = xp.ones_like(y)
    return xp.sum(abs(above - below)), xp.sum(ones if weights is None else ones * weights)
