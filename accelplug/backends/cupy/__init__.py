"""CuPy: one CUDA kernel for each fused update, cuBLAS and cuSPARSE for the matrix."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any, Self

import numpy as np

from accelplug.backends.cupy import columns
from accelplug.backends.cupy import vectors as kernels
from accelplug.backends.cupy.compiler import CudaCompiler
from accelplug.backends.cupy.kernel import sharing_counters
from accelplug.backends.cupy.libraries import full_precision
from accelplug.backends.cupy.matrices import CupyCsr, CupyDense, to_device_csr, upload
from accelplug.backends.cupy.replay import MAX_LOOP_SIZE, CudaLoops
from accelplug.backends.loading import first_line, require
from accelplug.common.arrays import Array, dtype_of, real_dtype
from accelplug.common.sparse import is_scipy_sparse
from accelplug.contracts.backend import SOLE_OWNER, Backend, UnusableDevice
from accelplug.contracts.columns import standardised
from accelplug.contracts.matrix import Dense, Matrix
from accelplug.fusion.fused import Compiler
from accelplug.fusion.program import LoopCompiler

_FEW = 8  # For more arrays, CuPy concatenates in one launch by itself.


def _is_sparse(array: object) -> bool:
    sparse = sys.modules.get("cupyx.scipy.sparse")
    return sparse is not None and bool(sparse.issparse(array))


@cache
def _fault(device: int) -> str | None:
    """Why a kernel, cuBLAS or cuSPARSE fails on this device, if one does."""
    cupy = import_module("cupy")
    try:
        with cupy.cuda.Device(device):
            ones = cupy.ones((2, 2), "float32")
            import_module("cupy.cublas").gemv("N", 1, ones + ones, ones[0], 0, ones[1])
            ones.get()
            import_module("cupyx.cusparse")
            cupy.cuda.device.get_cusparse_handle()
    except cupy.cuda.memory.OutOfMemoryError:
        return None  # That may pass, and has a message of its own.
    except Exception as error:
        return first_line(error)
    return None


class CupyBackend(Backend):
    name = "cupy"
    asynchronous = True

    def __init__(self, device: Any) -> None:
        super().__init__(import_module("array_api_compat.cupy"), device)
        self.cupy = import_module("cupy")

    @classmethod
    def find(cls, array: Any) -> Self | None:
        cupy = sys.modules.get("cupy")
        array = array.data if _is_sparse(array) else array
        return cls(array.device) if cupy and isinstance(array, cupy.ndarray) else None

    @classmethod
    def open(cls, device: str | None) -> Self:
        cupy = require("cupy", "accelplug[cuda12] or accelplug[cuda13] to match your driver")
        try:
            count = cupy.cuda.runtime.getDeviceCount()
            current = cupy.cuda.Device()
        except Exception as error:
            raise ValueError(
                f"CuPy finds no working GPU ({first_line(error)}); install an NVIDIA driver, or "
                "use backend='numpy'."
            ) from None
        if device is not None and not (device.isdigit() and int(device) < count):
            raise ValueError(f"There is no GPU {device!r}; choose cupy:0 to cupy:{count - 1}.")
        backend = cls(current if device is None else cupy.cuda.Device(int(device)))
        if fault := _fault(backend.device.id):
            raise UnusableDevice(
                f"CuPy finds GPU {backend.device.id} but cannot use it ({fault}); install "
                "accelplug[cuda12] or accelplug[cuda13] to match your driver, which brings CUDA's "
                "libraries, or use backend='numpy'."
            )
        return backend

    def describe(self) -> str:
        properties = self.cupy.cuda.runtime.getDeviceProperties(self.device.id)
        name, memory = properties["name"].decode(), properties["totalGlobalMem"] / 2**30
        return f"CuPy {self.cupy.__version__} on GPU {self.device.id} ({name}, {memory:.0f} GiB)"

    def peak_bytes(self) -> int:
        with self.cupy.cuda.Device(self.device.id):  # The pool keeps all that it has allocated.
            return int(self.cupy.get_default_memory_pool().total_bytes())

    def default_dtype(self) -> str:
        return "float64"

    def asarray(self, data: Any, dtype: str) -> Array:
        if isinstance(data, self.cupy.ndarray):
            return self.cupy.asarray(data, dtype)
        return upload(np.asarray(data, dtype))

    def to_host(self, array: Any) -> Any:
        return array.get()

    def owns_memory(self, array: Array) -> bool:
        # An array that was built on a pointer has no base, so count who holds the pointer.
        pointer = array.data
        memory, kinds = pointer.mem, self.cupy.cuda.memory
        allocated = type(memory) in (kinds.PooledMemory, kinds.Memory, kinds.MemoryAsync)
        alone = sys.getrefcount(pointer) == sys.getrefcount(memory) == SOLE_OWNER + 1
        return array.base is None and allocated and alone

    def store(self, A: Any, dtype: str) -> Any:
        if is_scipy_sparse(A) or _is_sparse(A):
            return to_device_csr(A, dtype)
        A = self.asarray(A, dtype)
        # cuBLAS would otherwise copy a strided matrix at every product.
        return A if A.flags.forc else self.cupy.ascontiguousarray(A)

    def matrix(self, A: Any) -> Matrix:
        own_kernels = self._compiles(A.dtype.name)
        if _is_sparse(A):
            return CupyCsr(A, own_kernels)
        return CupyDense(A, own_kernels) if A.dtype.char in "fd" else Dense(A)

    def compiler(self, dtype: str, size: int, entries: int) -> Compiler | None:
        return CudaCompiler() if self._compiles(real_dtype(dtype)) else None

    def loop_compiler(self, dtype: str, size: int, entries: int) -> LoopCompiler | None:
        """A user's function or operator has no entries, and a graph cannot hold it."""
        suits = self._compiles(dtype) and entries and size <= MAX_LOOP_SIZE
        return CudaLoops(self.kernels == "loop") if suits else None

    def inners(self, vectors: Sequence[Array], a: Array, b: Array) -> list[Any]:
        if not self._compiles(dtype_of(a)):
            return super().inners(vectors, a, b)
        return [kernels.inners(vectors, a, b)]

    def combine(self, weights: Sequence[float], vectors: Sequence[Array]) -> Array:
        if not self._compiles(dtype_of(vectors[0])):
            return super().combine(weights, vectors)
        return kernels.combine(weights, vectors)

    def grams(self, vectors: Sequence[Array], mask: Array) -> list[Any]:
        if len(vectors) > kernels.MOST_IN_GRAMS or not self._compiles(dtype_of(mask)):
            return super().grams(vectors, mask)
        return [kernels.grams(vectors, mask)]

    def stacks(self, dtype: str, entries: int) -> bool:
        return not self._compiles(dtype) and super().stacks(dtype, entries)

    def _concatenate(self, arrays: Sequence[Array]) -> Array:
        if len(arrays) > _FEW or not all(self._compiles(dtype_of(a)) for a in arrays):
            return super()._concatenate(arrays)
        return kernels.concatenate(arrays)

    def _compiles(self, dtype: str) -> bool:
        return self.kernels != "never" and dtype in ("float32", "float64")

    @contextmanager
    def session(self, dtype: str) -> Iterator[None]:
        try:
            device = self.cupy.cuda.Device(self.device.id)
            with super().session(dtype), device, sharing_counters(), full_precision():
                yield
        except self.cupy.cuda.memory.OutOfMemoryError as error:
            halve = (
                "use float32 data, which needs half"
                if real_dtype(dtype) == "float64"
                else "the data is float32 already"
            )
            raise MemoryError(
                f"GPU {self.device.id} is full: {first_line(error).rstrip('.')}; {halve}, or "
                "use backend='numpy'."
            ) from None


@standardised.register
def _standardised(backend: CupyBackend, rows: Array, *vectors: Any) -> Array:
    if backend.kernels == "never" or rows.dtype.char not in "fd":
        return standardised.dispatch(Backend)(backend, rows, *vectors)
    return columns.standardised(rows, *vectors)
