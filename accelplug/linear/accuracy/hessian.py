"""A linear model's Hessian at one point, in standardised units."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from array_api_compat import device

from accelplug.common import blas
from accelplug.common.arrays import Array, Host, conj, namespace
from accelplug.contracts.columns import standardised
from accelplug.contracts.decisions import Failure
from accelplug.contracts.loss import Loss
from accelplug.contracts.matrix import BoundLoss, Dense
from accelplug.contracts.result import Status
from accelplug.fusion.fused import fused
from accelplug.linear.accuracy.factor import Factor, factorise
from accelplug.linear.accuracy.standardised import StandardisedModel
from accelplug.linear.models.design import Design

_BLOCK_ENTRIES = 1 << 16  # A block of rows then stays in a CPU's second-level cache.
# On a device each block costs launches, and memory is short. So there are this many blocks, unless
# one would have fewer or more entries than these, which are 16 and 256 MB of doubles.
_DEVICE_BLOCKS, _LEAST_DEVICE_BLOCK, _MOST_DEVICE_BLOCK = 4, 1 << 21, 1 << 25
# Rough costs on a CPU, as numbers of dense entries read: Python's share of a step, a sparse entry,
# the loss of a row, and in a Gram matrix the copy of an entry and the multiplications that
# BLAS does in that time. They decide when help comes, never what the answer is.
_STEP_OVERHEAD, _SPARSE_ENTRY, _ROW_LOSS, _COPIED_ENTRY, _PRODUCTS_FOR_ENTRY = 150_000, 3, 10, 8, 12
# On a device, the launches and the wait of a step take as long as a CPU does for so many entries,
# and the work on A itself goes this many times as fast.
_DEVICE_OVERHEAD, _DEVICE_SPEED = 1_000_000, 100
_FEW_COLUMNS = 32  # Up to here either way to a Gram matrix is cheap.
_DRIFT = 4  # A Hessian serves while no row's curvature has changed by more than this factor.


def step_work(model: StandardisedModel) -> float:
    """The work of one step, as a number of dense entries read."""
    matrix = model.design.matrix
    entries = matrix.entries if isinstance(matrix, Dense) else _SPARSE_ENTRY * matrix.entries
    work = (entries + _ROW_LOSS * matrix.shape[0]) * (1 + model.shape[1]) / 2
    on_device = model.design.backend.asynchronous
    return _DEVICE_OVERHEAD + work / _DEVICE_SPEED if on_device else _STEP_OVERHEAD + work


def row_work(design: Design, size: int) -> float:
    """Likewise for adding one row to a Gram matrix of this size. The host finds a sparse row."""
    work = size * (size / _PRODUCTS_FOR_ENTRY + _COPIED_ENTRY)
    on_device = design.backend.asynchronous and isinstance(design.matrix, Dense)
    return work / _DEVICE_SPEED if on_device else work


def gram_of_rows(
    model: StandardisedModel, take: Callable[[int, int], Array], count: int, weights: Array | None
) -> Array:
    """Σ weights_i · a_iᴴa_i, standardised, where `take(start, stop)` gives some of the rows a_i.

    Centring them before the product loses nothing to a column far from 0.
    """
    design, backend, total = model.design, model.design.backend, None
    height = _block_height(design, count)
    mean, scale = design.mean if model.centred else None, model.sent(model.units.scale[:, 0])
    for start in range(0, count, height):
        stop = min(start + height, count)
        own = None if weights is None else weights[start:stop]
        block = standardised(backend, take(start, stop), mean, scale, own)
        total = conj(block).T @ block if total is None else total + conj(block).T @ block
        del block  # Before the next is made.
    return model.received(total)


def _block_height(design: Design, rows: int) -> int:
    n = design.matrix.shape[1]
    if not design.backend.asynchronous:
        return max(_BLOCK_ENTRIES // n, n // 2)
    even = -(-rows // _DEVICE_BLOCKS)
    return min(max(even, _LEAST_DEVICE_BLOCK // n), _MOST_DEVICE_BLOCK // n)


def gram_cost(model: StandardisedModel) -> float:
    """The Gram matrix's cost in steps.

    With few columns it is taken to be the same for every stored matrix, so that backends agree.
    """
    by_blocks, by_products = _costs(model)
    alike = model.size <= _FEW_COLUMNS and model.objective.entries > 0
    return min(by_blocks, by_products) if alike or _has_blocks(model) else by_products


def _costs(model: StandardisedModel) -> tuple[float, float]:
    """From blocks of rows, and from a product for each column."""
    rows, size = model.design.matrix.shape[0], model.size
    by_blocks = rows * row_work(model.design, size) / step_work(model)
    by_products = size * (1.0 if model.objective.quadratic else 2.0)
    return by_blocks if size == model.shape[0] else math.inf, by_products


def _has_blocks(model: StandardisedModel) -> bool:
    return model.design.matrix.dense_rows(0, 1) is not None


@fused
def _uncoupled(z: Array, curvature: Array) -> Array:
    return z if curvature is None else curvature * z


@fused
def _coupled(z: Array, p: Array) -> Array:
    """Taking out the shift on both sides keeps its rounding from looking like curvature."""
    xp = namespace(z)
    z = p * (z - xp.sum(p * z, axis=1, keepdims=True))
    return z - p * xp.sum(z, axis=1, keepdims=True)


class Hessian:
    """That of f, plus the term's l2. Its `gram` and `factor` are on the host."""

    def __init__(self, model: StandardisedModel, x: Array, curvature: Array | None = None) -> None:
        """`curvature` replaces that of each row's loss at x."""
        self.model, self.x, self.design = model, x, model.design
        self.curvature = self._curvature(x) if curvature is None else curvature
        self._factor: tuple[Host, Factor] | None = None

    def is_near(self, x: Array) -> bool:
        """Whether it is near enough to the Hessian at x."""
        if self.curvature is None or x is self.x:
            return True
        then, now = self.curvature, self._curvature(x)
        xp = namespace(then)
        negligible = self.model.f.eps * xp.max(then)
        return bool(
            xp.all((then <= _DRIFT * now + negligible) & (now <= _DRIFT * then + negligible))
        )

    def times(self, u: Array) -> Array:
        """H u, without the term's l2. For a quadratic, u may have just one column."""
        return self._standardised(u, self.model.received(self._product(u)))

    def _product(self, u: Array) -> Array:
        """Beside the data, and in the units of x."""
        model, xp = self.model, self.design.backend.xp
        v = model.sent(model.units.original(u))
        if self._is_whole_quadratic(u):
            return model.objective.curvature(xp.reshape(v, self.design.shape))
        return self._loss(v[:, 0] if v.shape[1] == 1 else v, False)[1]

    def _standardised(self, u: Array, product: Array) -> Array:
        """H u, from that product."""
        product = self.model.units.gradient(self.model.xp.reshape(product, u.shape))
        return product if self._is_whole_quadratic(u) else product + self.model.ridge * u

    def _is_whole_quadratic(self, u: Array) -> bool:
        """The objective then has the product itself, with its ridge term."""
        return self.model.objective.quadratic and tuple(u.shape) == self.model.shape

    @cached_property
    def _loss(self) -> BoundLoss:
        """One whose gradient is the product with the Hessian of the rows."""
        objective, curvature, weights = self.model.objective, self.curvature, self.design.weights
        slope = _coupled if objective.family.coupled else _uncoupled
        weights = weights if curvature is None else objective.loss.weights
        return self.design.matrix.bind(Loss(slope, slope, curvature, weights, objective.intercept))

    @cached_property
    def gram(self) -> Host:
        """H without the term's l2, as a matrix."""
        by_blocks, by_products = _costs(self.model)
        if by_blocks <= by_products and _has_blocks(self.model):
            with blas.threads_for(self.design.matrix.shape[0] * self.model.size**2):
                H = self._from_blocks()
        else:
            H = self._products(np.eye(self.model.size))
        return (H + H.conj().T) / 2

    def factor(self, free: Host, l2: Host) -> Factor:
        """The factor of H + diag(l2) on the free coordinates. The latest is kept."""
        key = np.where(free, l2, -1)
        if self._factor is None or not np.array_equal(self._factor[0], key):
            ridged = self.model.objective.l2 > 0 or l2[free].any()
            self._factor = key, self._factorise(free, l2[free], ridged)
        return self._factor[1]

    @cached_property
    def of_rows(self) -> Factor:
        """The factor of H without any ridge term. Its flat directions are those of the data."""
        whole = np.ones(self.model.size, bool)
        return self._factorise(whole, -self.ridge, ridged=False)

    @cached_property
    def ridge(self) -> Host:
        """The objective's own, for each unknown."""
        model = self.model
        return np.repeat(model.to_host(model.ridge)[:, 0], model.size // model.shape[0])

    def _factorise(self, free: Host, l2: Host, ridged: bool) -> Factor:
        model = self.model
        repeats = model.size // model.shape[0]

        def times(V: Host) -> Host:
            whole = np.zeros((model.size, V.shape[1]), V.dtype)
            whole[free] = V
            return self._products(whole)[free] + l2[:, None] * V

        H = self.gram[np.ix_(free, free)] + np.diag(l2)
        if not np.isfinite(H).all():
            raise Failure(Status.non_finite, "The Hessian overflows; scale the columns of A down.")
        rows = self.design.matrix.shape[0]
        rank = model.size if ridged or model.shift_free else rows * repeats
        with blas.threads_for(3 * len(H) ** 3):
            return factorise(H, np.repeat(model.noise, repeats)[free], times, rows, rank)

    def _products(self, V: Host) -> Host:
        """A shift that only the ridge term sees would spoil the conditioning: it is given 1."""
        model, xp = self.model, self.model.xp
        us = xp.reshape(model.from_host(V.T), (V.shape[1], model.shape[0], -1))
        shifts = xp.mean(us, axis=2, keepdims=True) if model.shift_free else None
        vectors = xp.unstack(us if shifts is None else us - shifts)
        found = model.received(self.design.backend.xp.stack(list(map(self._product, vectors))))
        products = xp.stack(list(map(self._standardised, vectors, xp.unstack(found))))
        if shifts is not None:
            products = products - xp.mean(products, axis=2, keepdims=True) + shifts
        return np.ascontiguousarray(model.to_host(products).reshape(V.shape[1], -1).T)

    def _from_blocks(self) -> Host:
        model, design, weights = self.model, self.design, self.curvature
        if design.weights is not None:
            weights = design.weights if weights is None else weights * design.weights
        total = gram_of_rows(model, design.matrix.dense_rows, design.matrix.shape[0], weights)
        unit = model.xp.eye(model.size, dtype=model.ridge.dtype, device=device(model.ridge))
        return model.to_host(total + unit * model.ridge)

    def _curvature(self, x: Array) -> Any:
        model, design = self.model, self.design
        if (curvature := model.objective.family.curvature) is None:
            return None
        z = design.matrix.predict(model.outer.inward(x), design.intercept)
        return design.backend.rows(curvature(z, design.target), model.dtype)
