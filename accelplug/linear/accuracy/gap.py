"""The duality gap of a linear model with a ridge term, an ℓ₁ penalty, or one on groups.

For any θ that sums to zero when there is an intercept, weak duality gives

    f* ≥ −Σ w_i loss_i*(θ_i) − h*(−Aᵀ(wθ)),   h(x) = l1·|x| + (l2/2)|x|².

θ is the slope of the loss at x, adjusted until it is feasible. For that it must be orthogonal to
every column that has no penalty and no active bound. A bound that x is on takes up the part of
Aᵀ(wθ) that points out.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from accelplug.common.arrays import (
    Array,
    Host,
    add_scaled,
    clamp,
    column_sums,
    conj,
    dtype_of,
    epsilon,
    namespace,
)
from accelplug.contracts.backend import Backend
from accelplug.contracts.loss import Loss
from accelplug.contracts.matrix import Matrix
from accelplug.contracts.prox import Pieces
from accelplug.linear.accuracy.gap_terms import (
    beyond_ridge,
    dual_sums,
    primal_terms,
    shrink_and_excess,
)
from accelplug.linear.accuracy.standardised import StandardisedModel
from accelplug.linear.groups import group_norms, group_weights, is_blocked, without_blocked
from accelplug.linear.intercept import WeightsTerm
from accelplug.linear.models.duality import Conjugate
from accelplug.numerics.metrics import invert, spread_like
from accelplug.problems.operators import RealLinear

# The columns without a penalty are copied if they take an eighth of A at most, or so many entries.
_SHARE, _SMALL = 1 / 8, 1 << 20
_REFINEMENTS = 3  # Of the projection off those columns, which then holds to rounding.
_LARGER = 2  # An x that has passed the other tests is taken to be this near the minimiser in size.
_SUM_ROUNDING, _PRODUCT_ROUNDING = 8, 64  # In units of eps times the sum of the terms' sizes.


class Gap(NamedTuple):
    """How far f + h at x is above its minimum.

    Attributes:
        bound: A proved bound on that.
        share: The gap beyond its own rounding, as a share of the objective. It takes for granted
            that the minimiser is at most twice as large as x, so it may be far below the bound.
    """

    bound: float
    share: float


class _DualPoint(NamedTuple):
    """A θ, and how far its pull Aᵀ(wθ) on each weight is beyond l1.

    Attributes:
        at_bounds: The bounds' part of h*.
        shrink: The factor that would bring each pull within l1.
        excess: The size of what that would take off.
        exempt: The columns without a penalty, if θ has been made orthogonal to them.
    """

    theta: Array
    at_bounds: float
    shrink: Array
    excess: Array
    exempt: Array | None


class _Estimate(NamedTuple):
    """A gap, and an allowance that keeps it a bound in floating point."""

    gap: float
    rounding: float


def has_gap(model: StandardisedModel) -> bool:
    term = model.f.term
    if model.objective.family.conjugate is None:
        return False
    if term is None:
        return model.objective.l2 > 0
    on_weights = isinstance(term, WeightsTerm) == model.design.intercept
    penalised = model.objective.l2 > 0 or not term.prox.is_constraint
    return on_weights and bool(model.groups or (term.prox.pieces() and penalised))


class DualityGap:
    """At one x, whose gradient is g. Arrays like the weights are where the model keeps its own."""

    def __init__(self, model: StandardisedModel, x: Array, g: Array) -> None:
        term, objective = model.f.term, model.objective
        assert objective.family.conjugate is not None
        self.model, self.x, self.g, self.xp = model, x, g, model.xp
        self.loss, self.conjugate = objective.loss, objective.family.conjugate
        self.w = w = model.weights(*model.brought(x))
        pieces = term.prox.pieces() if term else Pieces()
        pieces = pieces and Pieces(*model.brought(*pieces))
        self.term = Pieces(group_weights(model.groups, w)) if model.groups else pieces
        self.l2 = objective.l2 + (self.term.l2 if self.term else 0.0)
        z = model.design.matrix.predict(model.outer.inward(x), objective.intercept)
        self.rows, self.eps = namespace(z), epsilon(dtype_of(z))
        value, slope, target, weights, _ = self.loss
        stretch = 1 + _PRODUCT_ROUNDING * self.eps
        self.slopes, *sums = primal_terms(value, slope, z, target, weights, stretch)
        del z
        model.f.copies.expect(penalty := model.f.penalty(x))
        fit, change = model.f.copies.numbers(*sums)
        # What the loss of an exact fit comes to, once the predictions are rounded.
        self._rounding_of_fit = _PRODUCT_ROUNDING * self.eps * change
        [self.penalty] = model.f.copies.numbers(penalty)
        self.penalty += objective.l2 / 2 * model.backend.dot(w, w) if objective.l2 else 0.0
        self.primal = fit + self.penalty

    def plain(self, enough: float) -> Gap:
        """From the slopes as they are. No more is done for a share that is small `enough`."""
        return self._from(self.slopes, self._known_pull, enough, determined=False)

    def corrected(self, change: Array, enough: float, determined: bool) -> Gap:
        """From the slopes after Newton's step, which make this change.

        A small penalty needs that: the error of x, or just its rounding, is more than Aᵀθ may be.
        `determined` says that the step has placed the minimiser: none of it is left to rounding.
        """
        theta = self.slopes + change
        inside = self.rows.isfinite(self.conjugate.function(theta, self.loss.target))
        return self._from(self.rows.where(inside, theta, self.slopes), None, enough, determined)

    def _weighted(self, terms: Array) -> Array:
        return terms if self.loss.weights is None else self.loss.weights * terms

    def _total(self, terms: Array) -> Array:
        return column_sums(self._weighted(terms))

    @cached_property
    def _known_pull(self) -> Array | None:
        """Aᵀ times the weighted, balanced slopes, if the gradient shows that."""
        model, objective = self.model, self.model.objective
        linear = objective.quadratic and not isinstance(objective.design.matrix, RealLinear)
        if objective.intercept and not linear:
            return None
        g, x = (self.xp.reshape(model.inward(v), model.design.shape) for v in (self.g, self.x))
        pull = model.weights(g)
        pull = add_scaled(pull, -objective.l2, model.weights(x)) if objective.l2 else pull
        if not objective.intercept:
            return pull
        mean = conj(model.moments[0])
        return pull - (mean if g.ndim == 1 else mean[:, None]) * g[-1, ...]

    def _from(self, theta: Array, pull: Array | None, enough: float, determined: bool) -> Gap:
        point, size = self._dual_point(theta, pull), max(abs(self.primal), self.penalty)
        proved, likely = [self._by_shrinking(point)], []
        if self._has_ridge:
            proved.append(self._by_ridge(point))
        if not min(proved).gap <= enough * size:
            likely = [self._by_size_of_x(point)]
            if determined and self._is_rounding(point):
                proved += likely
        found, rounding = min(proved + likely)
        beyond = max(found - rounding, 0)
        return Gap(min(map(sum, proved)), beyond / size if size else math.inf if beyond else 0.0)

    def _dual_point(self, theta: Array, pull: Array | None) -> _DualPoint:
        """θ, made orthogonal to what has no penalty. `pull` is its product with Aᵀ, if known."""
        model, xp, loss, w = self.model, self.xp, self.loss, self.w
        assert self.term is not None
        l1, matrix, exempt = self.term.l1, model.design.matrix, None
        if loss.intercept:
            theta = self.conjugate.balance(theta, self._total)
        if not (isinstance(l1, float) or theta.ndim > 1 or self._has_ridge):
            g = model.weights(xp.reshape(model.inward(self.g), model.design.shape))
            blocked = is_blocked(w, xp.reshape(g, w.shape), self.term.lower, self.term.upper)
            is_free = xp.reshape((l1 == 0) & ~blocked, (-1,))
            free = np.flatnonzero(model.backend.to_host(is_free))
            moved = _orthogonal(self.conjugate, model.f.backend, matrix, loss, theta, free)
            theta, exempt = (theta, None) if moved is None else (moved, is_free)
        if pull is None or exempt is not None:
            pull = model.received(matrix.rmatvec(self._weighted(theta)))
        pull = xp.astype(xp.reshape(pull, w.shape), w.dtype, copy=False)
        pull, at_bounds = self._within_bounds(pull)
        norms = group_norms(model.groups, pull) if model.groups else None
        shrink, excess = shrink_and_excess(pull, norms, l1)
        return _DualPoint(theta, at_bounds, shrink, excess, exempt)

    def _by_shrinking(self, point: _DualPoint) -> _Estimate:
        """Shrinking θ until |Aᵀθ| ≤ l1 makes h* vanish."""
        xp, shrink, slack = self.xp, point.shrink, 0.0
        if point.exempt is not None:  # What is left on those columns is rounding.
            exempt = xp.reshape(point.exempt, self.w.shape)
            shrink = xp.where(exempt, 1.0, shrink)
            slack = _LARGER * self.model.backend.dot(
                xp.where(exempt, point.excess, 0.0), abs(self.w)
            )
        return self._estimate(point, slack, scale=float(xp.min(shrink)))

    def _by_ridge(self, point: _DualPoint) -> _Estimate:
        """With l2 > 0, h* is finite as it is."""
        return self._estimate(point, float(self.xp.sum(point.excess**2 / self.l2)) / 2)

    def _by_size_of_x(self, point: _DualPoint) -> _Estimate:
        """h* is finite too if the minimiser is taken to be not much larger than x.

        A ridge term takes its own pull. It must not take more: in a large column, the rounding of
        Aᵀθ alone would then outweigh the objective.
        """
        xp, centred = self.xp, self._lengths(centred=True)
        reach = _LARGER * float(xp.sum(centred * abs(self.w)))
        left = beyond_ridge(point.excess, self.l2, self.w)
        of_ridge = self.model.backend.dot(point.excess - left, abs(self.w)) / 2
        return self._estimate(point, of_ridge + float(xp.max(left / centred)) * reach)

    def _is_rounding(self, point: _DualPoint) -> bool:
        """Whether the rounding of Aᵀθ explains the excess that a ridge term leaves."""
        [square] = self.model.f.copies.numbers(self.rows.sum(self._weighted(abs(point.theta) ** 2)))
        noise = _PRODUCT_ROUNDING * self.eps * square**0.5 * self._lengths(centred=False)
        return bool(self.xp.all(beyond_ridge(point.excess, self.l2, self.w) <= noise))

    def _estimate(self, point: _DualPoint, conjugate: float, scale: float = 1.0) -> _Estimate:
        """At θ times `scale`, where the penalty's part of h* is at most `conjugate`."""
        rows = point.theta, self.loss.target, self.loss.weights
        total, size = self.model.f.copies.numbers(*dual_sums(self.conjugate.function, scale, *rows))
        rounding = _SUM_ROUNDING * self.eps * (abs(self.primal) + size)
        gap = self.primal + total + scale * point.at_bounds + conjugate
        return _Estimate(max(gap, 0) if gap == gap else math.inf, rounding + self._rounding_of_fit)

    @cached_property
    def _has_ridge(self) -> bool:
        return self.l2 > 0 if isinstance(self.l2, float) else bool(self.xp.all(self.l2 > 0))

    def _lengths(self, centred: bool) -> Array:
        """Those of the columns. Only with an intercept can they be centred."""
        design, xp, (mean, squares) = self.model.design, self.xp, self.model.moments
        if design.intercept and not centred:
            squares = squares + design.mass * abs(mean) ** 2
        return spread_like(xp.sqrt(1 / invert(squares)), self.w)

    def _within_bounds(self, pull: Array) -> tuple[Array, float]:
        """What the penalty must take of the pull, and the bounds' part of h*."""
        xp, w = self.xp, self.w
        if self.model.groups:
            return without_blocked(self.model.groups, w, pull), 0.0
        assert self.term is not None
        l1, _, lower, upper = self.term
        if all(isinstance(end, float) and math.isinf(end) for end in (lower, upper)):
            return pull, 0.0
        own = xp.where(
            w == 0, clamp(pull, -l1, l1), xp.where(w > 0, -1.0, xp.ones_like(w)) * l1 - self.l2 * w
        )
        taken = xp.where(is_blocked(w, pull - own, lower, upper), own, pull)
        return taken, self.model.backend.dot(taken - pull, w)


def _orthogonal(
    conjugate: Conjugate, backend: Backend, matrix: Matrix, loss: Loss, theta: Array, free: Host
) -> Array | None:
    """A θ nearby that is orthogonal to the `free` columns, which have no penalty.

    None if there is none, or the columns are too many to hold.
    """
    (m, n), rows, dtype = matrix.shape, namespace(theta), dtype_of(theta)
    if not 0 < len(free) * (m + n) <= max(_SHARE * matrix.entries, _SMALL):
        return None
    B = matrix.matvec(backend.asarray(np.arange(n)[:, None] == free, dtype))
    if loss.intercept:
        B = rows.concat([B - column_sums(B) / m, rows.ones_like(B[:, :1])], axis=1)
    sizes = rows.sqrt(column_sums(abs(B) ** 2))
    B, room = B / rows.where(sizes > 0, sizes, 1.0), conjugate.room(theta)
    weighted = conj(B if loss.weights is None else B * loss.weights[:, None]).T
    inverse = np.linalg.pinv(backend.to_host(weighted @ (B * room[:, None])), hermitian=True)
    move, moved = 0 * theta, theta
    for _ in range(_REFINEMENTS):
        move = move + B @ backend.asarray(inverse @ backend.to_host(weighted @ moved), dtype)
        moved = theta - room * move
    left, rounding = (
        abs(weighted @ moved),
        _PRODUCT_ROUNDING * epsilon(dtype) * (abs(weighted) @ abs(theta)),
    )
    if bool(rows.all(left <= rounding)) and float(rows.max(abs(move))) < conjugate.reach:
        return moved
    return None
