"""A float16 memory map, converted to float32 one block at a time so that it is never copied."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from accelplug.common.arrays import Array
from accelplug.contracts.matrix import Dense, Matrix

_BLOCK_ENTRIES = 1 << 18  # A converted block stays in the cache for its product.


class HalfPrecisionMatrix(Matrix):
    def __init__(self, A: Array) -> None:
        self._stored, self.shape, self.entries = Dense(A), A.shape, A.size

    def _iterate_blocks(self) -> Iterator[tuple[slice, Dense]]:
        height = max(1, _BLOCK_ENTRIES // self.shape[1])
        for start in range(0, self.shape[0], height):
            yield slice(start, start + height), Dense(self.dense_rows(start, start + height))

    def matvec(self, x: Array) -> Array:
        return np.concatenate([block.matvec(x) for _, block in self._iterate_blocks()])

    def rmatvec(self, r: Array) -> Array:
        return sum(block.rmatvec(r[rows]) for rows, block in self._iterate_blocks())

    def column_squares(self, weights: Array | None, centre: Array | None) -> Array:
        return sum(
            block.column_squares(None if weights is None else weights[rows], centre)
            for rows, block in self._iterate_blocks()
        )

    def diagonal(self) -> Array:
        return self._stored.diagonal().astype("float32")

    def dense_rows(self, start: int, stop: int) -> Array:
        return self._stored.dense_rows(start, stop).astype("float32")

    def take_rows(self, indices: Array) -> Array:
        return self._stored.take_rows(indices).astype("float32")

    def take_columns(self, indices: Any, limit: float) -> Array | None:
        columns = self._stored.take_columns(indices, limit)
        return None if columns is None else columns.astype("float32")
