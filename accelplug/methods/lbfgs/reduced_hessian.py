"""The step of L-BFGS within bounds, in units in which M = I.

A coordinate that a gradient step would take to its bound goes there (Bertsekas 1982). Unlike
the Cauchy point of L-BFGS-B, that needs only operations on whole arrays. The others are free,
and minimise the quasi-Newton model among themselves (Byrd, Lu, Nocedal and Zhu 1995). With
W = [Y, S/γ] and the projected gradient step p, their step is that of

    p + γ W K⁻¹ Wᵀp,   K = [[−D − γ YᵀY, (L − R)ᵀ], [L − R, SᵀS/γ]].

D holds the ⟨s, y⟩. YᵀY and R, the upper triangle of SᵀY, are sums over the free coordinates.
SᵀS and L, the strictly lower triangle of SᵀY, are sums over the others. The result is projected.
"""

from collections.abc import Callable, Iterator
from functools import partial
from math import inf
from typing import Any, NamedTuple

import numpy as np

from accelplug.common.arrays import Array, Host, inner, namespace
from accelplug.common.records import stored_as
from accelplug.contracts.bounds import Bounds
from accelplug.contracts.oracle import Evaluation, Oracle
from accelplug.fusion.fused import fused
from accelplug.methods.lbfgs.approximation import PendingUpdate

type Map = Callable[[Array], Array]

# The projection can turn a long step of the free coordinates uphill, but not a short one.
_LENGTHS = (1.0, 0.3, 0.1, 0.01, 1e-4, 1e-8)


@fused
def _gradient_step(x: Array, g: Array, gamma: float, *parts: Any) -> tuple[Array, Array, Array]:
    """The step before and after its projection, and 1 where a coordinate is free."""
    xp, bounds = namespace(x), Bounds(*parts)
    descent = bounds.gradient(-gamma * g)
    move = bounds.original(descent)
    free = xp.where((x + move > bounds.lower) & (x + move < bounds.upper), xp.ones_like(x), 0.0)
    return descent, xp.where(free > 0, descent, bounds.point(bounds.project(x + move) - x)), free


@fused
def _differences(
    d: Array,
    x: Array,
    g: Array,
    x_next: Array,
    g_next: Array,
    free: Array,
    unit: float,
    *parts: Any,
) -> tuple[Array, Array, Any, Any, Any]:
    """s, y, the square of y where x was free or has moved, and the slopes along d.

    Where d runs into a bound, f can fall no further along it.
    """
    xp, bounds = namespace(x), Bounds(*parts)
    s, y = bounds.point(x_next - x), bounds.gradient(unit * (g_next - g))
    seen, slope = xp.where((free > 0) | (s != 0), y, 0.0), inner(g_next, d)
    blocked = ((d < 0) & (x_next <= bounds.lower)) | ((d > 0) & (x_next >= bounds.upper))
    ended = (xp.sum(xp.where(blocked, xp.ones_like(x), 0.0)) > 0) & (slope < 0)
    return s, y, inner(seen, seen), inner(g, d), xp.where(ended, 0 * slope, slope)


@fused
def _projected_step(
    x: Array,
    descent: Array,
    free: Array,
    stretch: float,
    length: float,
    correction: Array,
    original: Map,
    project: Map,
) -> tuple[Array, Array]:
    newton = stretch * descent if correction is None else stretch * descent + correction
    x_next = project(x + original(namespace(x).where(free > 0, length * newton, descent)))
    return x_next, x_next - x


@stored_as("reduced hessian")
class ReducedHessian(NamedTuple):
    """The `HessianApproximation` with bounds.

    Attributes:
        descent: The gradient step that chose the free coordinates, with the γ before this one.
        stretch: γ over that earlier one.
        unit: A factor of every y, which keeps its products in range.
        vectors: s_1, y_1, s_2, …
        weights: Theirs in the step.
    """

    descent: Array
    free: Array
    gamma: float
    stretch: float
    unit: float
    vectors: tuple[Array, ...] = ()
    weights: tuple[float, ...] = ()

    @property
    def has_pairs(self) -> bool:
        return bool(self.vectors)

    def steps(self, problem: Oracle, x: Array) -> Iterator[tuple[Array, Array]]:
        bounds, pairs = problem.bounds, self.has_pairs
        assert bounds is not None
        correction = problem.backend.combine(self.weights, self.vectors) if pairs else None
        for length in _LENGTHS if pairs else _LENGTHS[:1]:
            move = self.descent, self.free, self.stretch, length, correction
            yield _projected_step(x, *move, bounds.original, bounds.project)

    def begin_update(
        self, problem: Oracle, old: Evaluation, new: Evaluation, d: Array, pairs: int
    ) -> PendingUpdate:
        bounds, ends = problem.bounds, (old.x, old.gradient, new.x, new.gradient)
        assert bounds is not None
        s, y, square, *slopes = _differences(d, *ends, self.free, self.unit, *bounds)
        descent, p, free = _gradient_step(new.x, new.gradient, self.gamma, *bounds)
        vectors = (*self.vectors, s, y)[-2 * pairs :]
        moved = self._replace(descent=descent, free=free, stretch=1.0, vectors=vectors)
        grams = problem.backend.grams([*vectors, p], free)
        return PendingUpdate(slopes, [square, *grams], partial(ReducedHessian._solved, moved))

    def _solved(self, numbers: Host) -> "ReducedHessian":
        size = len(self.vectors) + 1
        free, held = numbers[1:].reshape(2, size, size)
        sy = (free + held).diagonal(1)[::2]
        known = 0 < sy[-1] < inf and 0 < numbers[0] < inf
        gamma = float(self.unit * sy[-1] / numbers[0]) if known else self.gamma
        stretch, kept = gamma / self.gamma, np.flatnonzero(sy > 0)
        weights = np.zeros((len(sy), 2))
        with_step = stretch * free[:-1, -1] + held[:-1, -1]
        try:
            weights[kept] = _weights(free, held, with_step, kept, gamma / self.unit)
        except np.linalg.LinAlgError:
            weights[:] = np.nan
        if not (kept.size and np.isfinite(weights).all()):
            return ReducedHessian(self.descent, self.free, gamma, stretch, gamma)
        return self._replace(gamma=gamma, stretch=stretch, weights=tuple(weights.ravel().tolist()))


def within_bounds(bounds: Bounds, x: Array, g: Array, gamma: float) -> ReducedHessian:
    """The curvature at x without any pairs."""
    descent, _, free = _gradient_step(x, g, gamma, *bounds)
    return ReducedHessian(descent, free, gamma, 1.0, gamma)


def _weights(free: Host, held: Host, with_step: Host, kept: Host, gamma: float) -> Host:
    """Those of s and y for each pair that is kept. K is scaled to keep its entries near 1."""
    order, m = np.concatenate([2 * kept + 1, 2 * kept]), len(kept)
    sy = (free + held)[2 * kept, 2 * kept + 1]
    scale = np.sqrt(np.concatenate([gamma / sy, 1 / (gamma * sy)]))
    free, held = (G[order[:, None], order] * scale[:, None] * scale for G in (free, held))
    K = held
    K[:m, :m] = -np.eye(m) - free[:m, :m]
    K[m:, :m] = np.where(np.tri(m, k=-1, dtype=bool), held[m:, :m], -free[m:, :m])
    K[:m, m:] = K[m:, :m].T
    return (scale * np.linalg.solve(K, scale * with_step[order])).reshape(2, m)[::-1].T
