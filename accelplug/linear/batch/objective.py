"""Some linear models on a backend."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from accelplug.common.arrays import Array, Host, dtype_of, epsilon, namespace
from accelplug.contracts.backend import Backend
from accelplug.contracts.batch import BatchObjective, Hessians, Point
from accelplug.contracts.loss import RowFunction, slopes
from accelplug.contracts.row_loss import RowLoss, defines
from accelplug.core.loop import python_while
from accelplug.fusion.fused import fused
from accelplug.fusion.methods import fused_method
from accelplug.linear.accuracy.separation import SEPARABLE
from accelplug.linear.batch.design import Design
from accelplug.linear.models.family import differenced, family_of
from accelplug.linear.models.null_model import Rows
from accelplug.numerics.rowwise import (
    any_in_row,
    as_numbers,
    dots,
    identity,
    norms,
    products,
    ratio,
    sums,
)

_GRAM_ERROR = 16  # That of a Gram matrix with a diagonal of 1, in units of rounding.
# With more columns than this, a product with each Hessian is so much cheaper than the matrix that
# conjugate gradients win, from one Gram matrix for all.
_FEW_COLUMNS = 32
_NOISE = 2  # A step or a coefficient within this many ulps of ‖x‖ counts as rounding.
# One of Newton's steps costs about so many of a method; if they use the Gram matrix, one for each
# unknown.
_NEWTON_COST = 4


class Functions(NamedTuple):
    """What a batch uses of a loss. Unlike a `Family`, it does not depend on the targets."""

    value: RowFunction
    slope: RowFunction
    curvature: RowFunction | None
    bound: float
    margins: RowFunction | None
    convex: bool


def functions_of(loss: RowLoss, backend: Backend, target: Array) -> Functions:
    """A stranger's loss is tested on the first problem."""
    xp, first = backend.xp, target[0, :]
    rows = Rows(backend, xp.where(xp.isfinite(first), first, 1.0), None, None)
    value, slope, curvature, margins = (family := family_of(loss, rows, intercept=False))[:4]
    if defines(loss, "curvature"):
        curvature = fused_method(loss, "curvature", ("array", "array"))
    elif family.length < math.inf:  # Its own differences have the scale of the first problem.
        curvature = partial(_differenced, slope, math.sqrt(epsilon(dtype_of(first))))
    return Functions(value, slope, curvature, family.bound, margins, family.convex)


@fused
def _differenced(slope: RowFunction, spacing: float, z: Array, y: Array) -> Array:
    return differenced(slope, spacing, namespace(z).where(y == 0, 1.0, abs(y)), z, y)


@fused
def _terms(
    value: RowFunction, slope: RowFunction, z: Array, target: Array, weights: Array | None
) -> tuple[Array, Array]:
    return slopes(value, z, target, weights), slopes(slope, z, target, weights)


@dataclass(frozen=True)
class Models(BatchObjective):
    """f_i(x) = Σ_j weights_ij · loss(z_ij, target_ij) + Σ_k ridge_ik · x_k²/2.

    Attributes:
        grams: AᵀWA, or a bound on it that all share unless it is `exact`.
        columns: The weighted norm of each column.
        at_zero: The gradient at 0, if a step uses that and the Gram matrices in place of A.
        penalised: Whether each has a ridge weight.
    """

    backend: Backend
    design: Design
    functions: Functions
    target: Array
    weights: Array | None
    offset: Array | None
    ridge: Array
    grams: Array
    exact: bool
    columns: Array
    at_zero: Array | None
    penalised: bool

    is_function, while_loop = False, staticmethod(python_while)

    @classmethod
    def of(
        cls,
        backend: Backend,
        design: Design,
        functions: Functions,
        target: Array,
        weights: Array | None,
        offset: Array | None,
        l2: Host,
    ) -> Self:
        own, m, n = design.A.shape
        ridge = l2[:, None] * (np.arange(n) < n - design.intercept)
        differ = weights is not None and weights.shape[0] > own
        penalised, quadratic = bool(l2.all()), functions.curvature is None
        exact = not (differ and n > _FEW_COLUMNS and penalised)
        grams = design.grams(weights if exact else None)
        columns = design.squares(weights, grams if exact else None) ** 0.5
        data = (
            target,
            weights,
            offset,
            backend.asarray(ridge, dtype_of(target)),
            grams,
            exact,
            columns,
        )
        at_zero = None
        if quadratic and exact and m > n:
            r = -target if offset is None else offset - target
            at_zero = design.combine(r if weights is None else weights * r)
        return cls(backend, design, functions, *data, at_zero, penalised)

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        return self.functions.curvature is None

    @property
    def mu(self) -> Array | float:  # type: ignore[override]
        return self.ridge[:, -1:] if self.functions.convex else 0.0

    @property
    def newton_cost(self) -> int:  # type: ignore[override]
        return int(_NEWTON_COST if self.at_zero is None else max(self.ridge.shape[1], _NEWTON_COST))

    def _predict(self, x: Array) -> Array:
        z = self.design.predict(x)
        return z if self.offset is None else z + self.offset

    def evaluate(self, x: Array) -> Point:
        z, pull = self._predict(x), self.ridge * x
        if self.quadratic:
            z = z - self.target
            r = z if self.weights is None else self.weights * z
            value = dots(r, z) / 2
        else:
            terms, r = _terms(*self.functions[:2], z, self.target, self.weights)
            value = sums(terms)
        return Point(x, value + dots(pull, x) / 2, self.design.combine(r) + pull)

    def gradient(self, x: Array) -> Array:
        if self.at_zero is not None:
            return products(x, self.grams) + self.at_zero + self.ridge * x
        r = slopes(self.functions.slope, self._predict(x), self.target, self.weights)
        return self.design.combine(r) + self.ridge * x

    def _curvatures(self, x: Array) -> Array | None:
        if self.functions.curvature is None:
            return self.weights
        return slopes(self.functions.curvature, self._predict(x), self.target, self.weights)

    def _times(self, curvatures: Array | None, v: Array) -> Array:
        z = self.design.predict(v)
        return self.design.combine(z if curvatures is None else curvatures * z) + self.ridge * v

    def curvature(self, at: Point, v: Array) -> Array:
        return self._times(self._curvatures(at.x), v)

    def _with_ridge(self, grams: Array) -> Array:
        return grams + identity(self.ridge) * self.ridge[:, None, :]

    def hessians(self, at: Point, has_term: bool) -> Hessians:
        curvatures, (own, m, n) = self._curvatures(at.x), self.design.A.shape
        times: Callable[[Array], Array] | None = None
        if self.quadratic and self.exact:
            grams = self.grams
        elif own == 1 and n > _FEW_COLUMNS and self.penalised and self.grams.shape[0] == 1:
            mass = m if self.weights is None or not self.exact else sums(self.weights)
            grams = (sums(curvatures) / mass)[:, :, None] * self.grams
            times = partial(self._times, curvatures)
        else:
            grams = self.design.grams(curvatures)
        if self.design.null is not None and not has_term:  # No step then moves along it.
            usual = 1.0 if curvatures is None else sums(curvatures) / m
            grams = (
                grams
                + (usual * as_numbers(self.ridge[:, :1] == 0, at.x))[:, :, None] * self.design.null
            )
        error = _GRAM_ERROR * epsilon(dtype_of(at.x))
        return Hessians(self._with_ridge(grams), times, error, self.columns == 0)

    def bound(self) -> Array | None:
        if (bound := self.functions.bound) == math.inf:
            return None
        largest = 1.0 if self.exact else self.backend.xp.max(self.weights, axis=1)[:, None, None]
        return self._with_ridge(bound * largest * self.grams)

    def spectrum_is_known(self) -> bool:
        return self.quadratic and self.exact

    def diagonal(self) -> Array:
        bound = self.functions.bound
        return (bound if bound < math.inf else 1.0) * self.columns**2 + self.ridge

    def relative_error(self, step: Array, x: Array) -> Array:
        """In standardised units, relative to the coefficients: a large intercept sets no scale."""
        xp, step, x = self.backend.xp, self.columns * step, self.columns * x
        whole, eps = norms(x), epsilon(dtype_of(x))
        if not self.design.intercept:
            return _share(norms(step), whole)
        size, move, rounding = norms(x[:, :-1]), norms(step[:, :-1]), _NOISE * eps * whole
        error = _share(move, xp.where(xp.maximum(size, move) > rounding, size, whole))
        intercept_move = xp.maximum(abs(step[:, -1:]), rounding) - rounding
        return xp.maximum(error, _share(intercept_move, xp.maximum(size, eps**0.5 * whole)))

    def not_finite(self) -> Array:
        xp, A = self.backend.xp, self.design.A
        arrays = [self.target, self.weights, self.offset, xp.reshape(A, (A.shape[0], -1))]
        return ~xp.isfinite(sum(sums(0 * a) for a in arrays if a is not None))

    def propose_starts(self, x: Array) -> Iterator[Array]:
        """Shift the predictions until the lowest is the mean target, or the highest or lowest 0."""
        xp, z = self.backend.xp, self._predict(x)
        weights = xp.ones_like(z[:1, :]) if self.weights is None else self.weights
        shares = xp.broadcast_to(ratio(weights, sums(weights)), z.shape)
        mean = identity(x)[-1:, :] if self.design.intercept else self.design.combine(shares)
        direction = ratio(mean, dots(mean, mean))  # It raises the mean prediction by 1.
        lowest, highest = xp.min(z, axis=1, keepdims=True), xp.max(z, axis=1, keepdims=True)
        for shift in (dots(shares, self.target) - lowest, -highest, -lowest):
            yield x + shift * direction

    def is_empty(self) -> Array | bool:
        return False if self.weights is None else sums(self.weights) == 0

    def no_minimum(self, x: Array) -> tuple[Array, str] | None:
        if self.functions.margins is None or self.penalised:
            return None
        wrong = ~(self.functions.margins(self.design.predict(x), self.target) > 0)
        wrong = wrong if self.weights is None else wrong & (self.weights > 0)
        return ~any_in_row(wrong) & (self.ridge[:, :1] == 0), SEPARABLE

    def _shifted(self, x: Array, sign: int) -> Array:
        if (mean := self.design.mean) is None:
            return x
        return x + sign * dots(x, mean) * identity(x)[-1:, :]

    def inward(self, x: Array) -> Array:
        return self._shifted(x, 1)

    def outward(self, x: Array) -> Array:
        return self._shifted(x, -1)

    def outward_gradient(self, g: Array) -> Array:
        return g if self.design.mean is None else g + self.design.mean * g[:, -1:]


def _share(part: Array, whole: Array) -> Array:
    """It is huge, and not infinite, where only the whole is 0."""
    xp = namespace(part)
    return xp.where((whole == 0) & (part > 0), xp.finfo(part.dtype).max / 4, ratio(part, whole))
