"""NumPy: plain for small problems, threaded Numba kernels for large ones."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache
from importlib import import_module
from typing import Any, Self

import numpy as np

from accelplug.backends.loading import first_line
from accelplug.backends.numpy import buffers, inverses
from accelplug.backends.numpy.compiler import NumbaCompiler
from accelplug.backends.numpy.grams import plain_grams, tuned_grams
from accelplug.backends.numpy.mapped import HalfPrecisionMatrix
from accelplug.backends.numpy.matrices import tuned
from accelplug.backends.numpy.replay import NumbaLoops
from accelplug.backends.numpy.self_check import check_numba
from accelplug.backends.numpy.sparse import ScipySparse
from accelplug.backends.numpy.thread_limits import thread_count
from accelplug.common import blas
from accelplug.common.arrays import Array, is_float16_memory_map, real_dtype
from accelplug.common.sparse import check_structure, is_scipy_sparse
from accelplug.contracts.backend import Backend
from accelplug.contracts.matrix import Dense, Matrix
from accelplug.fusion.fused import Compiler
from accelplug.fusion.program import LoopCompiler

# Loading Numba takes most of a second. Below these sizes a whole solve is usually quicker.
_LARGE_MATRIX = 200_000
_LARGE_VECTOR = 65_536
# Once Numba is loaded, a kernel call beats NumPy from about this size.
_WORTH_A_KERNEL = 4096
# From these sizes Python is a small part of a step, and a compiled loop would only cost memory.
_LOOPED_MATRIX, _LOOPED_VECTOR = 1 << 20, 200_000
_SHORT = 1024  # Copying a vector of this size costs less than a call.


@cache
def _numba_loads() -> bool:
    try:
        if import_module("numba").config.DISABLE_JIT:  # Plain Python loops would take for ever.
            return False
        check_numba()
    except Exception as error:
        warnings.warn(
            f"Numba does not work ({first_line(error)}), so accelplug is using its slower "
            "portable path; reinstall numba, or update accelplug, to get the speed back.",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True


class NumpyBackend(Backend):
    name = "numpy"
    matmul: Any = staticmethod(np.ndarray.dot)  # It takes half the time of `@` to call.

    @classmethod
    def find(cls, array: object) -> Self | None:
        return cls(np, "cpu") if isinstance(array, np.ndarray | np.generic) else None

    @classmethod
    def open(cls, device: str | None) -> Self:
        if device not in (None, "cpu", "0"):
            raise ValueError(f"numpy has no device {device!r}; use backend='numpy'.")
        return cls(np, "cpu")

    def describe(self) -> str:
        return f"NumPy {np.__version__} on the CPU, {thread_count()} threads"

    def default_dtype(self) -> str:
        return "float64"

    def to_host(self, array: Array) -> Any:
        return array

    def own(self, array: Any, dtype: str) -> Array:
        copy = buffers.empty(np.shape(array), np.dtype(dtype))
        copy[...] = array
        return copy

    def owns_memory(self, array: Array) -> bool:
        return bool(array.flags.owndata)

    def store(self, A: Any, dtype: str) -> Any:
        if dtype == "float32" and is_float16_memory_map(A):
            return np.asarray(A)
        if not is_scipy_sparse(A):
            return self.asarray(A, dtype)
        check_structure(A)
        A = A if A.format in ("csr", "csc") else A.tocsr()
        if A.dtype == dtype:
            return A
        return type(A)((A.data.astype(dtype), A.indices, A.indptr), A.shape)

    def matrix(self, A: Any) -> Matrix:
        if A.dtype == np.float16:
            return HalfPrecisionMatrix(A)
        plain = Dense(A) if isinstance(A, np.ndarray) else ScipySparse(A)
        return tuned(plain) if self._tuned(A.dtype.name, 0, plain.entries) else plain

    def compiler(self, dtype: str, size: int, entries: int) -> Compiler | None:
        real = real_dtype(dtype)  # A complex matrix has no kernels, so its size is no reason.
        if not self._tuned(real, size, entries if dtype == real else 0):
            return None
        return NumbaCompiler(1 if self.kernels in ("always", "loop") else _WORTH_A_KERNEL)

    def loop_compiler(self, dtype: str, size: int, entries: int) -> LoopCompiler | None:
        small = size < _LOOPED_VECTOR and entries < _LOOPED_MATRIX
        if self.kernels == "never" or not (small and dtype.startswith("float")):
            return None
        return NumbaLoops(entries, self.kernels == "loop", _numba_loads)

    def grams(self, vectors: Sequence[Array], mask: Array) -> list[Any]:
        large = self._tuned(mask.dtype.name, mask.size, 0)
        return (tuned_grams if large else plain_grams)(vectors, mask)

    def inverses(self, matrices: Array, scale: Array, shift: Array) -> Array:
        n = scale.shape[1]
        tuned = n <= inverses.LARGEST and self._tuned(scale.dtype.name, scale.size * n, 0)
        return (inverses.tuned_inverses if tuned else super().inverses)(matrices, scale, shift)

    def threads(self) -> int:
        return thread_count()

    def combine(self, weights: Sequence[float], vectors: Sequence[Array]) -> Array:
        if (like := vectors[0]).size > _SHORT:
            return super().combine(weights, vectors)
        rows = np.array(vectors).reshape(len(vectors), -1)
        return (np.array(weights, like.dtype) @ rows).reshape(like.shape)

    def _tuned(self, dtype: str, size: int, entries: int) -> bool:
        """Decided by size and never by timing, so that runs repeat."""
        large = size >= _LARGE_VECTOR or entries >= _LARGE_MATRIX
        wanted = large if self.kernels in ("auto", "eager") else self.kernels != "never"
        return wanted and dtype.startswith("float") and _numba_loads()

    @contextmanager
    def session(self, dtype: str) -> Iterator[None]:
        # Complex products make their own temporaries, and spare buffers would lie beside those.
        with super().session(dtype), buffers.recycling(dtype == real_dtype(dtype)):
            yield

    @contextmanager
    def fusing(self, dtype: str, size: int, entries: int) -> Iterator[str]:
        passing = entries >= _LARGE_MATRIX and self._tuned(dtype, size, entries)
        with (
            super().fusing(dtype, size, entries) as name,
            blas.one_thread() if passing else nullcontext(),
        ):
            yield name
