"""Rows and columns of a sparse matrix that is kept on a device as CSR, beside its transpose.

The host works out where their entries are. The entries themselves stay on the device.
"""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from array_api_compat import device

from accelplug.common.arrays import Array, namespace
from accelplug.contracts.matrix import Sparse


class TwiceCompressed(Sparse):
    @abstractmethod
    def arrays(self, csr: Any) -> tuple[Array, Array, Array]:
        """The entries, their columns, and where each row starts."""

    @abstractmethod
    def transposed(self, values: Array, indices: Array, starts: Array, shape: Any) -> Any:
        """The transpose of the CSR matrix of this shape, for `Backend.matrix`."""

    @abstractmethod
    def fetch(self, array: Array) -> Any:
        """As a NumPy array."""

    def take_rows(self, indices: Array) -> Array:
        rows, n = self.fetch(indices), self.shape[1]
        values, columns, counts = self._lines(self.A, self._row_starts, rows)
        xp = namespace(values)
        block = xp.zeros(len(rows) * n, dtype=values.dtype, device=device(values))
        block[_beside(values, np.repeat(np.arange(len(rows)) * n, counts)) + columns] = values
        return xp.reshape(block, (len(rows), n))

    def take_columns(self, indices: Any, limit: float) -> Any:
        if not 0 < np.diff(self._column_starts)[indices].sum() <= limit:
            return None
        values, rows, counts = self._lines(self.transpose, self._column_starts, indices)
        starts = namespace(rows).astype(_beside(rows, np.r_[0, np.cumsum(counts)]), rows.dtype)
        return self.transposed(values, rows, starts, (len(indices), self.shape[0]))

    def _lines(self, csr: Any, starts: Any, lines: Any) -> tuple[Array, Array, Any]:
        """The entries of some rows, their columns, and how many each row has."""
        values, indices, _ = self.arrays(csr)
        counts = starts[lines + 1] - starts[lines]
        skipped = starts[lines] - (np.cumsum(counts) - counts)
        places = _beside(values, np.arange(counts.sum()) + np.repeat(skipped, counts))
        return values[places], indices[places], counts

    @cached_property
    def _row_starts(self) -> Any:
        return self.fetch(self.arrays(self.A)[2])

    @cached_property
    def _column_starts(self) -> Any:
        return self.fetch(self.arrays(self.transpose)[2])


def _beside(array: Array, host: Any) -> Array:
    return namespace(array).asarray(host, device=device(array))
