"""The inverse Hessian of L-BFGS in compact form (Byrd, Nocedal and Schnabel 1994).

The columns of S and Y are the pairs, Z = M⁻¹Y, and R is the upper triangle of SᵀY. Then

    H g = γ M⁻¹g + S p − γ Z a,   a = R⁻¹Sᵀg,   p = R⁻ᵀ((diag R + γ YᵀZ) a − γ Zᵀg).

So a step reads the vectors twice, and the rest is small and on the host (Chen, Wang and Zhou
2014).
"""

from collections.abc import Iterator
from functools import partial
from math import inf
from typing import Any, NamedTuple

import numpy as np

from accelplug.common.arrays import Array, Host, inner, is_safe
from accelplug.common.records import stored_as
from accelplug.contracts.oracle import Evaluation, Oracle
from accelplug.fusion.fused import fused
from accelplug.methods.lbfgs.approximation import PendingUpdate
from accelplug.methods.lbfgs.stores import VectorList, VectorMatrix, empty_store


@stored_as("lbfgs products")
class Products(NamedTuple):
    """R⁻¹, the diagonal of R, YᵀZ, Sᵀg and Zᵀg."""

    W: Host
    sy: Host
    yz: Host
    sg: Host
    zg: Host

    @property
    def on_host(self) -> bool:
        return True

    def updated(self, with_y: Host, with_g: Host) -> "Products":
        """From the products of s_1, z_1, s_2, … with the newest y, and with g."""
        sy, m = with_y[::2], len(with_y) // 2
        old = slice(len(self.sy) + 1 - m, None)
        W, yz = np.zeros((2, m, m))
        W[:-1, :-1], yz[:-1, :-1] = self.W[old, old], self.yz[old, old]
        W[:-1, -1], W[-1, -1] = self.W[old, old] @ sy[:-1] / -sy[-1], 1 / sy[-1]
        yz[-1] = yz[:, -1] = with_y[1::2]
        return Products(W, np.append(self.sy[old], sy[-1]), yz, *_apart(with_g))

    def weights(self, gamma: float) -> Host:
        """Those of s_1, z_1, s_2, … in γ M⁻¹g − H g."""
        a, weights = self.W @ self.sg, np.empty(2 * len(self.sy))
        weights[::2] = -(self.sy * a + gamma * (self.yz @ a - self.zg)) @ self.W
        weights[1::2] = gamma * a
        return weights


_NO_PRODUCTS = Products(np.zeros((0, 0)), np.zeros(0), np.zeros((0, 0)), np.zeros(0), np.zeros(0))


@fused
def _unit_step(x: Array, h: Array, gamma: float, correction: Array) -> tuple[Array, Array]:
    d = -gamma * h if correction is None else correction - gamma * h
    return x + d, d


@fused
def _differences(
    d: Array, x: Array, g: Array, x_next: Array, g_next: Array, *hs: Array
) -> tuple[Array, Array, Array, Any, Any]:
    """s, y, z, and the slopes along d at both points."""
    y = g_next - g
    return x_next - x, y, hs[1] - hs[0] if hs else y, inner(g, d), inner(g_next, d)


@stored_as("inverse hessian")
class InverseHessian(NamedTuple):
    """The `HessianApproximation` without bounds. h is M⁻¹g, and the store holds s_1, z_1, s_2, …"""

    h: Array
    gamma: float
    store: VectorList | VectorMatrix | None = None
    products: Products = _NO_PRODUCTS

    @property
    def has_pairs(self) -> bool:
        return self.store is not None

    def steps(self, problem: Oracle, x: Array) -> Iterator[tuple[Array, Array]]:
        correction = None
        if self.store and np.isfinite(weights := self.products.weights(self.gamma)).all():
            correction = self.store.combined(problem.backend, weights, x)
        return iter([_unit_step(x, self.h, self.gamma, correction)])

    def begin_update(
        self, problem: Oracle, old: Evaluation, new: Evaluation, d: Array, pairs: int
    ) -> PendingUpdate:
        g, h = new.gradient, problem.precondition(new.gradient)
        hs = () if problem.preconditioner is None else (self.h, h)
        s, y, z, *slopes = _differences(d, old.x, old.gradient, new.x, g, *hs)
        store = self.stored(problem, s, z, pairs)
        finish = partial(self._replace(h=h).with_pair, problem, store, y, g)
        return PendingUpdate(slopes, store.inners(problem.backend, y, g), finish)

    def stored(self, problem: Oracle, s: Array, z: Array, pairs: int) -> VectorList | VectorMatrix:
        store = self.store or empty_store(problem.backend, s, 2 * pairs)
        return store.added(problem.backend, (s, z), 2 * pairs)

    def with_pair(
        self,
        problem: Oracle,
        store: VectorList | VectorMatrix,
        y: Array,
        g: Array,
        numbers: Host | None,
    ) -> "InverseHessian":
        """With the newest pair of this store, unless it has no curvature.

        `numbers` are the store's products with y and g, if they have been fetched.
        """
        with_y, with_g = _products(problem, store, y, g, numbers)
        sy, yz = with_y[-2:].tolist()
        if 0 < sy < inf and 0 < yz < inf:
            return InverseHessian(self.h, sy / yz, store, self.products.updated(with_y, with_g))
        if self.store is None:
            return self
        sg, zg = _apart(_products(problem, self.store, y, g, None)[1])
        return self._replace(products=self.products._replace(sg=sg, zg=zg))


def _products(
    problem: Oracle, store: VectorList | VectorMatrix, y: Array, g: Array, numbers: Host | None
) -> Host:
    """As two rows. They are measured again if they may have left the range of their dtype."""
    if numbers is not None and np.isfinite(numbers).all():
        rows = numbers.reshape(2, -1)[:, -store.size :]
        if is_safe(rows[0, -2], y) and is_safe(rows[0, -1], y):
            return rows
    sizes = [problem.norm(v) or 1.0 for v in (y, g)]
    numbers = problem.backend.gather(store.inners(problem.backend, y / sizes[0], g / sizes[1]))
    return numbers.reshape(2, -1)[:, -store.size :] * np.array(sizes)[:, None]


def _apart(products: Host) -> tuple[Host, Host]:
    """Copies, since the rounding of a product may depend on the strides."""
    return products[::2].copy(), products[1::2].copy()
