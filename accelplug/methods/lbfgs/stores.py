"""Two ways to keep the latest vectors of a run, oldest first. Neither changes once it is made."""

from math import prod
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import device

from accelplug.common.arrays import Array, Host, conj, dtype_of, is_complex
from accelplug.common.records import stored_as
from accelplug.contracts.backend import Backend

_LEAST_ROOM = 16  # Rows to begin with, so that a short run needs just one shape.


@stored_as("vector list")
class VectorList(NamedTuple):
    """The vectors themselves, which are never copied."""

    vectors: tuple[Array, ...] = ()

    @property
    def size(self) -> int:
        return len(self.vectors)

    def added(self, backend: Backend, new: tuple[Array, ...], limit: int) -> "VectorList":
        return VectorList((*self.vectors, *new)[-limit:])

    def inners(self, backend: Backend, a: Array, b: Array) -> list[Any]:
        """For `gather`: two rows, which end with each vector's product with a, and with b."""
        return backend.inners(self.vectors, a, b)

    def combined(self, backend: Backend, weights: Host, like: Array) -> Array:
        return backend.combine(weights.tolist(), self.vectors)


@stored_as("vector matrix")
class VectorMatrix(NamedTuple):
    """The last `size` rows of a matrix. Its height only doubles, as JAX compiles each shape."""

    rows: Array
    size: int = 0

    def added(self, backend: Backend, new: tuple[Array, ...], limit: int) -> "VectorMatrix":
        xp, rows, size = backend.xp, self.rows, min(self.size + len(new), limit)
        if (height := rows.shape[0]) < size:
            rows = xp.concat([xp.zeros_like(rows[: min(height, limit - height), :]), rows])
        flat = (xp.reshape(v, (1, -1)) for v in new)
        return VectorMatrix(xp.concat([rows[len(new) :, :], *flat]), size)

    def inners(self, backend: Backend, a: Array, b: Array) -> list[Any]:
        found = [self.rows @ conj(backend.xp.reshape(v, (-1,))) for v in (a, b)]
        return [backend.xp.real(p) for p in found] if is_complex(a) else found

    def combined(self, backend: Backend, weights: Host, like: Array) -> Array:
        padded = np.zeros(self.rows.shape[0])
        padded[-self.size :] = weights
        return backend.xp.reshape(backend.asarray(padded, dtype_of(like)) @ self.rows, like.shape)


def empty_store(backend: Backend, like: Array, limit: int) -> VectorList | VectorMatrix:
    """For up to `limit` vectors like this one."""
    n = prod(like.shape)
    if not backend.stacks(dtype_of(like), limit * n):
        return VectorList()
    shape = (min(limit, _LEAST_ROOM), n)
    return VectorMatrix(backend.xp.zeros(shape, dtype=like.dtype, device=device(like)))
