"""NumPy and SciPy matrices, tuned to be read once on all cores."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from accelplug.backends.numpy import layouts, passes
from accelplug.backends.numpy.layouts import Layout
from accelplug.backends.numpy.sparse import ScipySparse
from accelplug.common import blas
from accelplug.common.arrays import Array
from accelplug.contracts.loss import Loss
from accelplug.contracts.matrix import BoundLoss, Dense, Matrix
from accelplug.fusion.graph import NotFusable

_FEW_COLUMNS = 16  # With more in x, arithmetic limits a dense gradient, and BLAS wins.


def tuned(plain: Dense | ScipySparse) -> Matrix:
    """The tuned form of a real matrix, if its memory is laid out so that there is one."""
    A = plain.A
    if isinstance(plain, ScipySparse):
        return _TunedCsr(A) if A.format == "csr" else _TunedCsc(A)
    layout = layouts.dense(A)
    return _TunedDense(A, layout) if layout else plain


class _Tuned(Matrix):
    """What the tuned matrices share."""

    layout: Layout

    def matvec(self, x: Array) -> Array:
        return passes.product(self.layout, x)

    def rmatvec(self, r: Array) -> Array:
        return passes.adjoint(self.layout, r)

    def bind(self, loss: Loss) -> BoundLoss:
        two_passes = super().bind(loss)
        bound: dict[tuple[int, ...], BoundLoss] = {}

        def evaluate(x: Array, with_value: bool) -> tuple[Any, Array]:
            if (columns := x.shape[1:]) not in bound:
                bound[columns] = two_passes
                if layout := self._for_one_pass(columns):
                    with suppress(NotFusable):
                        bound[columns] = passes.OnePassLoss(layout, loss, columns)
            return bound[columns](x, with_value)

        return evaluate

    def _for_one_pass(self, columns: tuple[int, ...]) -> Layout | None:
        return self.layout


class _TunedDense(_Tuned, Dense):
    def __init__(self, A: Array, layout: Layout) -> None:
        Dense.__init__(self, A)
        self.layout = layout

    def matvec(self, x: Array) -> Array:
        return super().matvec(x) if x.ndim == 1 else _by_blas(self.A, x)

    def rmatvec(self, r: Array) -> Array:
        return super().rmatvec(r) if r.ndim == 1 else _by_blas(self.A.T, r)

    def residual(self, x: Array, b: Array) -> Array:
        return passes.product(self.layout, x, b) if x.ndim == 1 else super().residual(x, b)

    def column_means(self, like: Array) -> Array:
        return self._moments[0].astype(self.A.dtype)

    def column_squares(self, weights: Array | None, centre: Array | None) -> Array:
        centre = np.zeros(self.shape[1]) if centre is None else centre
        if weights is not None:
            return passes.moments(self.layout, self.layout.name, weights, centre)[1]
        mean, spread = self._moments
        return spread + self.shape[0] * (mean - centre) ** 2

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The means, and the squares about them. Little cancels about the mean of a few rows."""
        m, layout = self.shape[0], self.layout
        guess = np.mean(self.A[:: -(-m // 8)], axis=0, dtype=float)
        sums, squares = passes.moments(layout, layout.name, np.ones(m, layout.dtype), guess)
        return guess + sums / m, np.maximum(squares - sums * (sums / m), 0)

    def _for_one_pass(self, columns: tuple[int, ...]) -> Layout | None:
        few = columns <= (_FEW_COLUMNS,) if self.layout.name == "row_major" else not columns
        return self.layout if few else None


def _by_blas(A: Array, x: Array) -> Array:
    with blas.threads_for():
        return A @ x


class _TunedSparse(_Tuned, ScipySparse):
    def column_means(self, like: Array) -> Array:
        return (self._plain_moments[0] / self.shape[0]).astype(self.A.dtype)

    def squared_sums(self, weights: Array | None) -> Array:
        return (self._plain_moments if weights is None else self._moments(weights))[1]

    @cached_property
    def _plain_moments(self) -> Array:
        return self._moments(np.ones(self.shape[0], self.A.dtype))

    def _moments(self, weights: Array) -> Array:
        return passes.moments(self.layout, self.A.format, weights, np.zeros(self.shape[1]))


class _TunedCsr(_TunedSparse):
    def __init__(self, A: Any) -> None:
        ScipySparse.__init__(self, A)
        self.layout = layouts.csr(A)

    def residual(self, x: Array, b: Array) -> Array:
        return passes.product(self.layout, x, b)


class _TunedCsc(_TunedSparse):
    """Its layout is that of the transpose, which is CSR."""

    def __init__(self, A: Any) -> None:
        ScipySparse.__init__(self, A)
        self.layout = layouts.csr(self.transpose)

    def matvec(self, x: Array) -> Array:
        return super().rmatvec(x)

    def rmatvec(self, r: Array) -> Array:
        return super().matvec(r)

    def _for_one_pass(self, columns: tuple[int, ...]) -> Layout | None:
        return self._banded

    @cached_property
    def _banded(self) -> Layout | None:
        return layouts.banded(self.A)
