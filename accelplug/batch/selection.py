"""Bring a column to the host, and there choose the rows that go on."""

from typing import Any

import numpy as np

from accelplug.common.arrays import Array, Host, dtype_of
from accelplug.common.pytree import map_arrays
from accelplug.contracts.backend import Backend
from accelplug.numerics.rowwise import as_numbers

_PADDED_BITS = 3  # A library that compiles for each shape gets 8, 64, 512… rows.


def fetch(backend: Backend, *columns: Array) -> Host:
    """On the host, in one transfer. The first has numbers; truth values become 0 and 1."""
    xp, like = backend.xp, columns[0]
    whole = [xp.broadcast_to(as_numbers(column, like), like.shape) for column in columns]
    return np.asarray(backend.to_host(xp.concat(whole, axis=1)), float).T


def send(backend: Backend, values: Host, like: Array) -> Array:
    """The reverse, for one column."""
    return backend.asarray(values[:, None], dtype_of(like))


class Selection:
    """The rows for which a mask is true. `ids` numbers the problem of each row, in order.

    A problem may have several rows, as padding. They hold the same numbers, and so fare alike.
    """

    def __init__(self, backend: Backend, ids: Host, mask: Host) -> None:
        self.backend, self.among, self.mask = backend, ids, mask
        self.rows = rows = np.flatnonzero(mask)
        self.whole = len(rows) == len(ids)
        if backend.compiles_each_shape and len(rows) and not self.whole:
            rows = rows[np.unique(ids[rows], return_index=True)[1]]
            bits = -(-max((len(rows) - 1).bit_length(), 1) // _PADDED_BITS) * _PADDED_BITS
            self.rows = np.pad(rows, (0, min(1 << bits, len(ids)) - len(rows)), "edge")
        self.ids = ids[self.rows]

    def __bool__(self) -> bool:
        return bool(len(self.rows))

    def of[T](self, tree: T) -> T:
        """A nest of records with only these rows. An array with one row for all stays."""
        if self.whole:
            return tree
        xp, count, index = self.backend.xp, len(self.among), self._sent(self.rows)

        def take(array: Array) -> Array:
            own = array.ndim > 1 and array.shape[0] == count
            return xp.take(array, index, axis=0) if own else array

        return map_arrays(tree, take)  # type: ignore[no-any-return]

    def into(self, arrays: Any, selected: Any) -> Any:
        """The arrays, with these rows from the selected ones."""
        if self.whole:
            return selected
        xp, mask = self.backend.xp, self._sent(self.mask[:, None])
        index = self._sent(np.searchsorted(self.ids, self.among).clip(max=len(self.ids) - 1))
        pairs = zip(selected, arrays, strict=True)
        return [xp.where(mask, xp.take(new, index, axis=0), old) for new, old in pairs]

    def _sent(self, values: Host) -> Array:
        return self.backend.xp.asarray(values, device=self.backend.device)
