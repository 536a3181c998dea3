"""Dense and CSR matrices on a GPU: how they get there, and what multiplies by them."""

from functools import cache, cached_property, partial
from importlib import import_module
from operator import matmul
from typing import Any

import numpy as np

from accelplug.backends.compressed import TwiceCompressed
from accelplug.backends.cupy.columns import column_squares
from accelplug.backends.cupy.gradient import OnePassLoss
from accelplug.backends.cupy.libraries import CHANGED, Product, cublas_product, cusparse_product
from accelplug.backends.cupy.products import (
    COLUMN_MAJOR,
    GeneratedProduct,
    make_generated_product,
    verify_product,
)
from accelplug.common.arrays import Array
from accelplug.common.sparse import check_structure, is_scipy_sparse
from accelplug.contracts.loss import Loss
from accelplug.contracts.matrix import BoundLoss, Dense
from accelplug.fusion.graph import NotFusable

# `cupy.asarray` copies through pinned memory, which spares the host a wait. But it pins up to twice
# the array's size and never lets go, so it is only for arrays of up to so many bytes.
_MOST_PINNED = 1 << 20


def upload(array: Any) -> Array:
    """A NumPy array, on the current device."""
    cupy = import_module("cupy")
    if array.nbytes <= _MOST_PINNED:
        return cupy.asarray(array)
    out = cupy.empty(array.shape, array.dtype, "F" if np.isfortran(array) else "C")
    out.set(array)
    return out


def to_device_csr(A: Any, dtype: str) -> Any:
    """A SciPy or CuPy sparse matrix as canonical CSR on the device, leaving A as it was."""
    sparse, on_host = import_module("cupyx.scipy.sparse"), is_scipy_sparse(A)
    check_structure(A)
    if A.format != "csr":
        A = A.copy().tocsr()  # CuPy's conversion sorts its source in place.
    data = A.data.astype(dtype, copy=False)
    A = type(A)((data, A.indices, A.indptr), shape=A.shape)
    if not A.has_canonical_format:
        A = A.copy()
        A.sum_duplicates()
    if on_host:
        A = sparse.csr_matrix(tuple(map(upload, (A.data, A.indices, A.indptr))), shape=A.shape)
    return _canonical(A)


def _canonical(A: Any) -> Any:
    """A matrix of our own that is known to be sorted, with 32-bit indices where they fit."""
    if max(*A.shape, A.nnz) < 2**31:
        A.indices, A.indptr = (a.astype("int32", copy=False) for a in (A.indices, A.indptr))
    A.has_canonical_format = True
    return A


class Products:
    """Multiplies by one matrix, in the way that it has chosen for each shape and dtype of x.

    Attributes:
        chosen: Those ways. Calling one directly saves a Python call.
    """

    def __init__(self, A: Any, own_kernels: bool) -> None:
        self.A, self.own_kernels = A, own_kernels
        self.chosen: dict[tuple[Any, Any], Product] = {}

    @cached_property
    def generated(self) -> GeneratedProduct | None:
        return make_generated_product(self.A) if self.own_kernels else None

    def __call__(self, x: Array) -> Array:
        try:
            out = (product := self._fastest(x))(x)
        except CHANGED:
            out = (product := partial(matmul, self.A))(x)
        self.chosen[x.shape, x.dtype] = product
        return out

    def _fastest(self, x: Array) -> Product:
        A, shape = self.A, (self.A.shape[0], *x.shape[1:])
        if x.ndim > 2 or x.shape[:1] != A.shape[1:] or not np.can_cast(x.dtype, A.dtype):
            return partial(matmul, A)  # It promotes, or says what is wrong.
        if x.size * A.size == 0:
            return lambda _: import_module("cupy").zeros(shape, A.dtype)
        if x.dtype != A.dtype:
            product = self._fastest(x.astype(A.dtype))
            return lambda x: product(x.astype(A.dtype))
        if self.generated and (multiply := self.generated.make_function(x.shape[1:])):
            return multiply
        if hasattr(A, "indptr"):
            return cusparse_product(A, x.shape)
        return cublas_product(A) if x.ndim == 1 and A.flags.forc else partial(matmul, A)


class TwoProducts:
    """A matrix whose transpose is at hand.

    Attributes:
        forward: With the matrix.
        backward: With its transpose.
    """

    forward: Products
    backward: Products

    def matvec(self, x: Array) -> Array:
        return self.forward.chosen.get((x.shape, x.dtype), self.forward)(x)

    def rmatvec(self, r: Array) -> Array:
        product = self.backward.chosen.get((r.shape, r.dtype), self.backward)
        return product(r.conj()).conj() if self.backward.A.dtype.kind == "c" else product(r)


class CupyDense(TwoProducts, Dense):
    """A real matrix."""

    def __init__(self, A: Array, own_kernels: bool) -> None:
        super().__init__(A)
        self.forward, self.backward = Products(A, own_kernels), Products(A.T, own_kernels)

    @property
    def allows_one_pass(self) -> bool:
        """That kernel adds across blocks as the column-major product does, which is verified."""
        A = self.A
        return self.forward.own_kernels and verify_product(COLUMN_MAJOR, A.dtype.name, A.device.id)

    def bind(self, loss: Loss) -> BoundLoss:
        two_passes, A = super().bind(loss), self.A
        x_layout = (A.shape[1] + loss.intercept,), A.dtype

        @cache
        def make_one_pass(with_value: bool) -> OnePassLoss | None:
            try:
                return OnePassLoss(A, loss, with_value)
            except NotFusable:
                return None

        def evaluate(x: Array, with_value: bool) -> tuple[Any, Array]:
            if (x.shape, x.dtype) == x_layout and (one_pass := make_one_pass(with_value)):
                return one_pass(x if x.flags.c_contiguous else x.copy())
            return two_passes(x, with_value)

        return evaluate if self.allows_one_pass else two_passes

    def column_squares(self, weights: Array | None, centre: Array | None) -> Array:
        found = column_squares(self.A, weights, centre) if self.forward.own_kernels else None
        return super().column_squares(weights, centre) if found is None else found


class CupyCsr(TwoProducts, TwiceCompressed):
    """Keeps the transpose as CSR too: a transposed product is slow, and does not repeat."""

    def __init__(self, A: Any, own_kernels: bool) -> None:
        super().__init__(A, T := _canonical(A.T.tocsr()), A.nnz)
        self.forward, self.backward = Products(A, own_kernels), Products(T, own_kernels)

    def arrays(self, csr: Any) -> tuple[Array, Array, Array]:
        return csr.data, csr.indices, csr.indptr

    def transposed(self, values: Array, indices: Array, starts: Array, shape: Any) -> Any:
        return _canonical(
            _canonical(type(self.A)((values, indices, starts), shape=shape)).T.tocsr()
        )

    def fetch(self, array: Array) -> Any:
        return array.get()

    def diagonal(self) -> Array:
        return self.A.diagonal()

    def squared_sums(self, weights: Array | None) -> Array:
        T = self.transpose
        squares = type(T)((abs(T.data) ** 2, T.indices, T.indptr), shape=T.shape)
        ones = import_module("cupy").ones(T.shape[1], squares.dtype)
        return Products(squares, self.forward.own_kernels)(ones if weights is None else weights)
