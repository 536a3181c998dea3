"""Copy what a user's code returns, unless that code has no way to change it later."""

import sys
from collections.abc import Callable
from typing import Any
from weakref import getweakrefcount

from accelplug.common.arrays import Array, dtype_of
from accelplug.contracts.backend import SOLE_OWNER, Backend


def alone_holds_memory(backend: Backend, array: Array) -> bool:
    """Whether it owns its memory, or is the only way to all that of another, as after `reshape`."""
    if getweakrefcount(array):  # The reference count omits these.
        return False
    base: Any = getattr(array, "base", None)
    if type(base) is not type(array):
        return backend.owns_memory(array)
    alone = sys.getrefcount(base) == SOLE_OWNER + 1 and backend.owns_memory(base)
    alone = alone and not getweakrefcount(base)
    return bool(alone and array.flags.c_contiguous and array.nbytes == base.nbytes)


def owned_result(backend: Backend, dtype: str, function: Callable[[Array], Any], x: Array) -> Array:
    """`function(x)`, as an array of this dtype that nothing else refers to."""
    y = function(x)
    fits = type(y) is type(x) and y.dtype == x.dtype and dtype_of(y) == dtype
    private = fits and sys.getrefcount(y) == SOLE_OWNER and alone_holds_memory(backend, y)
    return y if private else backend.own(y, dtype)
