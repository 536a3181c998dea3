"""Memory for kernels to write to.

Large arrays are reused within one solve: fresh memory costs a page fault for each page.
"""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import get_ident
from typing import Any
from weakref import WeakKeyDictionary, getweakrefcount

import numpy as np

from accelplug.common.arrays import Array
from accelplug.contracts.backend import SOLE_OWNER

LINE_BYTES = 64  # Of the cache, on common processors.
# If a result starts just after another array, LLVM takes them to overlap and runs a scalar loop,
# which adds in another order. "Just after" is one unrolled pass: at most 8 vectors of 64 bytes.
MARGIN_BYTES = 512
_SMALL = 16_384
_KEPT = 64  # Arrays that a callback keeps must not make the search ever longer.
_SHAPES = 8  # A batch takes a new one each time that it shrinks.

# With the thread that owns it, since another thread may inherit the context.
_pool: ContextVar[tuple[int | None, dict[Any, list[Array]]]] = ContextVar(
    "pool",
    default=(None, {}),
)
_by_owner: ContextVar[WeakKeyDictionary[Any, Any] | None] = ContextVar("by_owner", default=None)


@contextmanager
def recycling(is_enabled: bool) -> Iterator[None]:
    owner, pool = _pool.get()
    is_shared = is_enabled and owner == get_ident() and bool(pool)
    pool = pool if is_shared else {}
    token = _pool.set((get_ident() if is_enabled else None, pool))
    owners = _by_owner.set(WeakKeyDictionary())
    try:
        yield
    finally:
        _pool.reset(token)
        _by_owner.reset(owners)
        if not is_shared:
            pool.clear()  # A thread that has inherited the context may outlive the session.


def by_owner() -> WeakKeyDictionary[Any, Any] | None:
    """A place for what must outlive neither its owner nor the session; None outside a session.

    An inner session has its own, since the user's code may have changed the data before it.
    """
    return _by_owner.get()


def empty(shape: tuple[int, ...], dtype: Any) -> Array:
    """An array that nothing else refers to. A view refers to its base, so that is certain."""
    owner, pool = _pool.get()
    if math.prod(shape) < _SMALL or owner != get_ident():
        return np.empty(shape, dtype)
    if (arrays := pool.get((shape, dtype))) is None:
        arrays = pool[shape, dtype] = []
        if len(pool) > _SHAPES:
            del pool[next(iter(pool))]
    for array in arrays:
        if (
            sys.getrefcount(array) == SOLE_OWNER + 1
            and not getweakrefcount(array)
            and array.flags.writeable
            and array.shape == shape
        ):
            return array
    arrays.append(np.empty(shape, dtype))
    del arrays[:-_KEPT]
    return arrays[-1]


def isolated(shape: Any, dtype: Any) -> Array:
    """Zeros that start on a line of the cache, with no other array near them.

    So no load spans two lines, no thread waits for another, and a kernel's sums repeat.
    """
    size = np.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 2 * MARGIN_BYTES + LINE_BYTES, np.uint8)
    start = MARGIN_BYTES + -memory.ctypes.data % LINE_BYTES
    return memory[start : start + size].view(dtype).reshape(shape)


def for_result(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """For a fused loop to write. Long arrays start far enough apart by themselves."""
    short = math.prod(shape) * dtype.itemsize <= MARGIN_BYTES
    return isolated(shape, dtype) if short else empty(shape, dtype)
