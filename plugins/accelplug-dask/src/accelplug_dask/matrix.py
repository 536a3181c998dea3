"""A matrix whose blocks of rows live on the workers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import delayed

import accelplug as ap
from accelplug_dask import blocks

_FAN_IN = 8
_BLOCK_ENTRIES = 1 << 24


def distribute(A: Any, dtype: str) -> Any:
    """A as persisted blocks of whole rows. Persisting keeps the recipe for a lost block."""
    if not isinstance(A, da.Array):
        entries = getattr(A, "nnz", A.shape[0] * A.shape[1])
        height = max(1, A.shape[0] * _BLOCK_ENTRIES // max(entries, 1))
        A = da.from_array(
            A.tocsr() if hasattr(A, "nnz") else A, (height, -1), asarray=False, name=False
        )
    A = A.rechunk((tuple(filter(None, A.chunks[0])), -1))
    return A.map_blocks(blocks.store, dtype, dtype=dtype, meta=A._meta.astype(dtype)).persist()


def _tree_sum(parts: list[Any]) -> Any:
    """Sum tuples in a fixed tree, so that the result does not depend on who ran what."""
    while len(parts) > 1:
        parts = [
            delayed(blocks.add)(*parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)
        ]
    return parts[0].compute(optimize_graph=False)


def _pieces(array: Any) -> list[Any]:
    return list(array.to_delayed(optimize_graph=False).ravel())


class BlockMatrix(ap.Matrix):
    def __init__(self, A: Any) -> None:
        self.A = A
        self.shape = A.shape
        self.blocks = _pieces(A)

    def _split(self, rows: Any) -> list[Any]:
        """Data with an entry for each row, cut like A and kept on the workers."""
        if rows is None:
            return [None] * len(self.blocks)
        chunks = (self.A.chunks[0], *rows.shape[1:])
        rows = rows.rechunk(chunks) if isinstance(rows, da.Array) else da.from_array(rows, chunks)
        return _pieces(rows.persist())

    def _total(self, function: Callable[..., Any], *columns: list[Any]) -> Any:
        return _tree_sum(
            [delayed(function)(*args) for args in zip(self.blocks, *columns, strict=True)]
        )

    def _shared(self, value: Any) -> list[Any]:
        """One copy in the graph, which the workers fetch from each other."""
        return [delayed(value, traverse=False)] * len(self.blocks)

    def matvec(self, x: Any) -> Any:
        parts = zip(self.blocks, self._shared(x), self.A.chunks[0], strict=True)
        return da.concatenate(
            [
                da.from_delayed(
                    delayed(blocks.product)(block, shared), (height, *x.shape[1:]), x.dtype
                )
                for block, shared, height in parts
            ]
        ).persist()

    def rmatvec(self, r: Any) -> Any:
        return self._total(blocks.adjoint, self._split(r))[0]

    def column_squares(self, weights: Any, centre: Any) -> Any:
        return self._total(blocks.squares, self._split(weights), self._shared(centre))[0]

    def _share_out(self, function: Callable[..., Any]) -> list[Any]:
        """For each block, the function and what it is bound to. An offset is cut like A."""
        parts = (function.func, *function.args) if isinstance(function, partial) else (function,)
        columns = [self._split(p) if hasattr(p, "ndim") else self._shared(p) for p in parts]
        return [list(row) for row in zip(*columns, strict=True)]

    def bind(self, loss: ap.Loss) -> Callable[[Any, bool], tuple[Any, Any]]:
        functions = self._share_out(loss.value), self._share_out(loss.slope)
        rows = self._split(loss.target), self._split(loss.weights)

        def evaluate(x: Any, with_value: bool) -> tuple[Any, Any]:
            request = self._shared(blocks.Request(x, loss.intercept, with_value))
            value, g = self._total(blocks.loss_and_gradient, *functions, *rows, request)
            return value if with_value else None, np.asarray(g)

        return evaluate
