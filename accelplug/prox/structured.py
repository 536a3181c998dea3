"""Terms that couple coordinates."""

import math
import sys
from typing import Any

from array_api_compat import device

from accelplug.common.arrays import Array, anywhere, clamp, namespace
from accelplug.common.checks import axes_of, number, whole
from accelplug.contracts.prox import ProxFunction, Regulariser
from accelplug.prox.bounded import with_signs
from accelplug.prox.elementwise import INFEASIBLE, clipping, soft_threshold
from accelplug.prox.groups import GroupL1  # noqa: F401 (earlier pickles look for it here)

_SUM_BLOCK_LENGTH = 128  # A sequential sum of this length loses about one decimal digit at most.


def _norm(x: Array) -> Array:
    xp = namespace(x)
    return xp.sqrt(xp.sum(xp.abs(x) ** 2))


def _compute_cumulative_sum(v: Array) -> Array:
    """Return the cumulative sum along the last axis, with an error of O(log n) units of round-off.

    That of a sequential sum is O(n) units, which leaves few digits of float32 for a long axis.
    """
    xp, (*leading, length) = namespace(v), v.shape
    if length <= _SUM_BLOCK_LENGTH or v.dtype != xp.float32:
        return xp.cumulative_sum(v, axis=-1)
    padded = xp.concat([v, xp.zeros_like(v[..., : -length % _SUM_BLOCK_LENGTH])], axis=-1)
    sums = xp.cumulative_sum(xp.reshape(padded, (*leading, -1, _SUM_BLOCK_LENGTH)), axis=-1)
    totals = xp.concat([xp.zeros_like(v[..., :1]), sums[..., :-1, -1]], axis=-1)
    return xp.reshape(sums + _compute_cumulative_sum(totals)[..., None], padded.shape)[..., :length]


def _water_level(v: Array, volume: float) -> Array:
    """The θ with Σ max(v_i − θ, 0) = volume, along the last axis, which it keeps."""
    xp = namespace(v)
    sums = -_compute_cumulative_sum(xp.sort(-v, axis=-1))
    counts = xp.arange(1, v.shape[-1] + 1, dtype=v.dtype, device=device(v))
    return xp.max((sums - volume) / counts, axis=-1, keepdims=True)


def onto_simplex(v: Array, total: float) -> Array:
    """The projection of each line along the last axis."""
    v = v - namespace(v).max(v, axis=-1, keepdims=True)  # A large common part would hide the total.
    return clamp(v - _water_level(v, total), 0.0, math.inf)


def _capped_level(v: Array, caps: Array, volume: float) -> Array:
    """The greatest θ with Σ clip(v_i − θ, 0, caps_i) = volume; or else one that fills them all."""
    xp = namespace(v)
    v, caps = xp.reshape(v, (-1,)), xp.reshape(caps, (-1,))
    knots = xp.concat([v, v - caps])
    order = xp.argsort(-knots)
    # Integers count the entries between two knots, since float32 is exact only up to 2**24.
    knots, turns = xp.take(knots, order), 1 - 2 * (order // v.shape[0])
    filling = xp.astype(xp.cumulative_sum(turns)[:-1], v.dtype)
    held = _compute_cumulative_sum(filling * (knots[:-1] - knots[1:]))
    levels = knots[1:] + (held - volume) / xp.where(filling > 0, filling, math.inf)
    return xp.max(xp.where(held >= volume, xp.minimum(levels, knots[:-1]), knots[-1]))


class L2Ball(Regulariser):
    """The constraint ‖x‖₂ ≤ radius."""

    is_constraint = True

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = number("radius", radius, positive=True)

    def operator(self, like: Array) -> ProxFunction:
        return lambda v, step: v / clamp(_norm(v / self.radius), 1.0, math.inf)

    def within(self, lower: Any, upper: Any, like: Array) -> Regulariser | None:
        return with_signs(self, lower, upper)


class L1Ball(Regulariser):
    """The constraint ‖x‖₁ ≤ radius."""

    is_constraint = True

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = number("radius", radius, positive=True)

    def operator(self, like: Array) -> ProxFunction:
        def project(v: Array, step: float) -> Array:
            level = _water_level(namespace(v).reshape(abs(v), (-1,)), self.radius)[0, ...]
            return soft_threshold(clamp(level, 0.0, math.inf), v, 1.0)

        return project

    def within(self, lower: Any, upper: Any, like: Array) -> Regulariser:
        return _Filled(self.radius, False, lower, upper, like)


class Simplex(Regulariser):
    """The constraint x ≥ 0 with Σ x_i = total: over all of x, or on each line along `axis`."""

    real_only = is_constraint = True
    axis: int | None = None

    def __init__(self, total: float = 1.0, axis: int | None = None) -> None:
        self.total = number("total", total, positive=True)
        if axis is not None:  # Defaults stay out of `vars`, by which a checkpoint knows a prox.
            self.axis = whole("axis", axis, -sys.maxsize)

    def operator(self, like: Array) -> ProxFunction:
        xp = namespace(like)
        if self.axis is None:
            return lambda v, step: xp.reshape(
                onto_simplex(xp.reshape(v, (-1,)), self.total), v.shape
            )
        (axis,) = axes_of("Simplex", (self.axis,), tuple(like.shape))

        def project(v: Array, step: float) -> Array:
            x = xp.moveaxis(onto_simplex(xp.moveaxis(v, axis, -1), self.total), -1, axis)
            return xp.reshape(xp.reshape(x, (-1,)), v.shape)  # Kernels need it row by row.

        return project

    def within(self, lower: Any, upper: Any, like: Array) -> Regulariser | None:
        if self.axis is None:
            return _Filled(self.total, True, lower, upper, like)
        return None if anywhere((lower > 0) | (upper < self.total)) else self


class _Filled(Regulariser):
    """A simplex, or else an ℓ₁ ball, cut by bounds. Each |x_i| fills up from its least value."""

    is_constraint = True

    def __init__(self, volume: float, simplex: bool, lower: Any, upper: Any, like: Array) -> None:
        xp, zeros = namespace(like), namespace(like).zeros_like(like)
        self.simplex, self.base = simplex, clamp(zeros, lower, upper)
        self.spare = volume - float(xp.sum(abs(self.base)))
        self.up, self.down = upper - self.base, zeros if simplex else self.base - lower
        slack = 8 * float(xp.finfo(like.dtype).eps) * volume
        short = simplex and (anywhere(self.base < 0) or float(xp.sum(self.up)) < self.spare - slack)
        if short or self.spare < -slack:
            raise ValueError(INFEASIBLE)
        self.spare, self.clip = max(self.spare, 0.0), clipping(lower, upper)

    def operator(self, like: Array) -> ProxFunction:
        xp = namespace(like)

        def project(v: Array, step: float) -> Array:
            d = v - self.base
            height = d - xp.max(d) if self.simplex else abs(d)
            room = self.up if self.simplex else xp.where(d > 0, self.up, self.down)
            room = clamp(room, 0.0, self.spare)
            level = _capped_level(height, room, self.spare)
            filled = clamp(
                height - (level if self.simplex else clamp(level, 0.0, math.inf)), 0.0, room
            )
            move = filled if self.simplex else xp.where(d < 0, -filled, filled)
            return self.clip(self.base + move, step)

        return project


class Nuclear(Regulariser):
    """h(X) = weight · (the sum of the singular values of the matrix X)."""

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = number("weight", weight)

    def operator(self, like: Array) -> ProxFunction:
        if like.ndim != 2:
            raise ValueError(f"Nuclear needs a matrix, but x has shape {tuple(like.shape)}.")
        xp = namespace(like)

        def shrink(v: Array, step: float) -> Array:
            finite = xp.isfinite(v)  # The SVD raises on NaN, which the driver reports better.
            U, s, Vh = xp.linalg.svd(xp.where(finite, v, 0.0), full_matrices=False)
            return xp.where(finite, (U * soft_threshold(self.weight, s, step)) @ Vh, v)

        return shrink

    def value(self, x: Array) -> Array:
        xp = namespace(x)
        return self.weight * xp.sum(xp.linalg.svdvals(xp.where(xp.isfinite(x), x, 0.0)))

    def norm_weight(self) -> float:
        return self.weight
