"""SciPy's sparse matrices, without kernels of our own."""

from functools import cached_property
from typing import Any

import numpy as np

from accelplug.common.arrays import Array
from accelplug.contracts.matrix import Sparse

_CHUNK = 1 << 18


class ScipySparse(Sparse):
    """A CSR or CSC matrix. Its transpose shares its arrays."""

    def __init__(self, A: Any) -> None:
        super().__init__(A, A.T, A.nnz)

    def diagonal(self) -> Array:
        return self.A.diagonal()

    def dense_rows(self, start: int, stop: int) -> Array | None:
        return self.A[start:stop].toarray() if self.A.format == "csr" else None

    def take_rows(self, indices: Array) -> Array | None:
        return self.A[indices].toarray() if self.A.format == "csr" else None

    def take_columns(self, indices: Any, limit: float) -> Any:
        return self.A[:, indices] if self._column_entries[indices].sum() <= limit else None

    @cached_property
    def _column_entries(self) -> Array:
        A, n = self.A, self.shape[1]
        if A.format == "csc":
            return np.diff(A.indptr)
        step = max(_CHUNK, n)
        chunks = (A.indices[start : min(start + step, A.nnz)] for start in range(0, A.nnz, step))
        return sum((np.bincount(chunk, minlength=n) for chunk in chunks), np.zeros(n, int))

    def squared_sums(self, weights: Array | None) -> Array:
        A, total = self.A, np.zeros(self.shape[1])
        for start in range(0, A.nnz, _CHUNK):
            at = slice(start, min(start + _CHUNK, A.nnz))
            first, last = np.searchsorted(A.indptr, [at.start, at.stop - 1], side="right")
            counts = np.diff(A.indptr[first - 1 : last + 1].clip(at.start, at.stop))
            rows, columns = np.repeat(np.arange(first - 1, last), counts), A.indices[at]
            if A.format == "csc":
                rows, columns = columns, rows
            squares = np.abs(A.data[at]).astype(float) ** 2
            total += np.bincount(
                columns, squares if weights is None else squares * weights[rows], len(total)
            )
        return total
