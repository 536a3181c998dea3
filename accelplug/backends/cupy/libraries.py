"""Products through cuBLAS and cuSPARSE, arranged so that none waits, converts or clears.

They use CuPy's bindings, which are not public: its wrappers take a dozen Python calls, and choose
algorithms of cuSPARSE that do not repeat. Where a binding has changed, `@` takes over.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

import numpy as np

from accelplug.common.arrays import Array

type Product = Callable[[Array], Array]
CHANGED = (ImportError, AttributeError, TypeError)  # What a binding that has changed raises.
_VALUE_TYPES = {"f": "CUDA_R_32F", "d": "CUDA_R_64F", "F": "CUDA_C_32F", "D": "CUDA_C_64F"}
_SPMV_CSR_ALG2, _SPMM_CSR_ALG3 = 3, 12  # cuSPARSE's numbers for them, which CuPy does not name.
_DEFAULT_COMPUTE_TYPE = 1  # CuPy's number for products in the arrays' own precision.


def cublas_product(A: Array) -> Product:
    """Of a real, contiguous matrix with a vector."""
    cupy, cublas = import_module("cupy"), import_module("cupy_backends.cuda.libs.cublas")
    gemv, dtype = cublas.sgemv if A.dtype == np.float32 else cublas.dgemv, A.dtype
    m, n = A.shape
    stored = (cublas.CUBLAS_OP_N, m, n) if A.flags.f_contiguous else (cublas.CUBLAS_OP_T, n, m)
    factors = _Factors(dtype)

    def product(x: Array) -> Array:
        x, out = x if x.flags.c_contiguous else x.copy(), cupy.ndarray(m, dtype)
        operands = (A.data.ptr, stored[1], x.data.ptr, 1, factors.zero, out.data.ptr, 1)
        handle = cupy.cuda.device.get_cublas_handle()
        mode = cublas.getPointerMode(handle)
        cublas.setPointerMode(handle, cublas.CUBLAS_POINTER_MODE_HOST)
        try:
            gemv(handle, *stored, factors.one, *operands)
        finally:
            cublas.setPointerMode(handle, mode)
        return out

    return product


def cusparse_product(A: Any, shape: tuple[int, ...]) -> Product:
    """Of a CSR matrix that has entries, with an x of this shape.

    CUDA 12.3 to 12.6.1 need one buffer for each descriptor (NVIDIA's issue CUSPARSE-1897). So that
    threads and streams can share the matrix, each has a descriptor and a buffer of its own.
    """
    cupy, cusparse = import_module("cupy"), import_module("cupy_backends.cuda.libs.cusparse")
    describe = import_module("cupyx.cusparse").SpMatDescriptor.create
    m, n = A.shape
    dtype, kind = A.dtype, getattr(cupy.cuda.runtime, _VALUE_TYPES[A.dtype.char])
    factors, kept, out_shape = _Factors(dtype), threading.local(), (m, *shape[1:])
    if len(shape) == 1:
        create, destroy, sizes = cusparse.createDnVec, cusparse.destroyDnVec, [[n], [m]]
        measure, multiply, algorithm = cusparse.spMV_bufferSize, cusparse.spMV, _SPMV_CSR_ALG2
        layout = [kind]
    else:
        create, destroy = cusparse.createDnMat, cusparse.destroyDnMat
        measure, multiply, algorithm = cusparse.spMM_bufferSize, cusparse.spMM, _SPMM_CSR_ALG3
        sizes, layout = [[n, shape[1], n], [m, shape[1], m]], [kind, cusparse.CUSPARSE_ORDER_COL]
    operations = [cusparse.CUSPARSE_OPERATION_NON_TRANSPOSE] * len(shape)

    def product(x: Array) -> Array:
        x, out = (
            x if x.flags.f_contiguous else x.copy("F"),
            cupy.ndarray(out_shape, dtype, order="F"),
        )
        stream, by_stream = cupy.cuda.get_current_stream().ptr, vars(kept)
        matrix, buffer = by_stream.get(stream) or (describe(A), None)
        source = create(*sizes[0], x.data.ptr, *layout)
        target = create(*sizes[1], out.data.ptr, *layout)
        operands = (factors.one, matrix.desc, source, factors.zero, target, kind, algorithm)
        arguments = (cupy.cuda.device.get_cusparse_handle(), *operations, *operands)
        try:
            if buffer is None:
                buffer = cupy.ndarray(measure(*arguments), "int8")
                by_stream[stream] = matrix, buffer
            multiply(*arguments, buffer.data.ptr)
        finally:
            destroy(source)
            destroy(target)
        return out if out.flags.c_contiguous else out.copy("C")

    return product


class _Factors:
    """The addresses of a 0 and a 1 on the host."""

    def __init__(self, dtype: Any) -> None:
        self._both = np.array([0, 1], dtype)
        self.zero, self.one = self._both.ctypes.data, self._both[1:].ctypes.data


_lock = threading.Lock()
_solves = 0
_compute_types: dict[str, int] = {}


@contextmanager
def full_precision() -> Iterator[None]:
    """With `CUPY_TF32=1` CuPy multiplies singles with 10 bits, in which no solve converges.

    That setting is global, so it comes back when the last of the solves in progress ends.
    """
    global _solves
    with _lock, suppress(*CHANGED):
        _solves += 1
        core = import_module("cupy._core")
        for dtype in ("float32", "complex64"):
            _compute_types.setdefault(dtype, core.get_compute_type(dtype))
            core.set_compute_type(dtype, _DEFAULT_COMPUTE_TYPE)
    try:
        yield
    finally:
        with _lock, suppress(*CHANGED):
            _solves -= 1
            while _compute_types and not _solves:
                import_module("cupy._core").set_compute_type(*_compute_types.popitem())
