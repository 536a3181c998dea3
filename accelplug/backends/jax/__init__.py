"""JAX: fused updates through `jax.jit`, with autodiff and sparse matrices."""

import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache, partial
from importlib import import_module
from typing import Any, Self

import numpy as np

from accelplug.backends.jax import matrices
from accelplug.backends.jax.loop import JaxLoops
from accelplug.backends.loading import check_version, first_line, require
from accelplug.common.arrays import Array, real_dtype
from accelplug.common.sparse import check_structure, is_scipy_sparse
from accelplug.contracts.backend import Backend
from accelplug.contracts.matrix import Matrix
from accelplug.fusion.fused import Compiler
from accelplug.fusion.graph import Graph, NotFusable
from accelplug.fusion.program import LoopCompiler

_MIN_VERSION = "0.11"  # Below the jax extra's bound, for a checkout on a GPU host.
_NUMBER = (int, float)
_MAX_SPARSE_LENGTH = 2**31 - 1
_TRANSFORMED = "minimize cannot run inside jax.jit, jax.vmap or jax.grad; use ap.argmin there."
# Those of users' jitted functions, so that a second solve compiles nothing.
_gradients: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def _is_sparse(array: object) -> bool:
    sparse = sys.modules.get("jax.experimental.sparse")
    return sparse is not None and isinstance(array, sparse.BCOO | sparse.BCSR)


class JaxBackend(Backend):
    name = "jax"
    compiles_each_shape = True

    def __init__(self, device: Any) -> None:
        super().__init__(import_module("jax.numpy"), device)
        self.jax = import_module("jax")
        check_version("jax", self.jax.__version__, _MIN_VERSION)
        self.asynchronous = getattr(device, "platform", None) != "cpu"

    @classmethod
    def find(cls, array: Any) -> Self | None:
        jax = sys.modules.get("jax")
        array = array.data if _is_sparse(array) else array
        if not jax or not isinstance(array, jax.Array):
            return None
        if isinstance(array, jax.core.Tracer):
            raise TypeError(_TRANSFORMED)
        if len(devices := array.devices()) > 1:
            raise ValueError(
                f"A JAX array is spread over {len(devices)} devices, but a solve runs on one; "
                "gather it with jax.numpy.asarray(jax.device_get(array))."
            )
        return cls(*devices)

    @classmethod
    def open(cls, device: str | None) -> Self:
        """`device` is an index, a platform, or both, as in "gpu:1"."""
        platform, _, index = (device or "").partition(":")
        platform, index = ("", platform) if platform.isdigit() and not index else (platform, index)
        jax = require("jax", "jax")
        try:
            devices = jax.devices(platform or None)
        except RuntimeError as error:
            raise ValueError(f"jax cannot use {device!r}: {first_line(error)}") from None
        if index and not (index.isdigit() and int(index) < len(devices)):
            raise ValueError(f"jax has no device {device!r}; choose 0 to {len(devices) - 1}.")
        return cls(devices[int(index or 0)])

    def describe(self) -> str:
        return f"JAX {self.jax.__version__} on {self.device}"

    def peak_bytes(self) -> int | None:
        if self.asynchronous:
            return (self.device.memory_stats() or {}).get("peak_bytes_in_use")
        return super().peak_bytes()

    def to_host(self, array: Any) -> Any:
        if not _is_sparse(array):
            return np.array(array)
        from scipy.sparse import csr_array

        coo = self.store(array, array.dtype.name).sum_duplicates()
        return csr_array((np.array(coo.data), tuple(np.array(coo.indices).T)), array.shape)

    def store(self, A: Any, dtype: str) -> Any:
        if is_scipy_sparse(A):
            check_structure(A)
            if max(A.shape) > _MAX_SPARSE_LENGTH:
                raise ValueError(
                    f"The sparse matrix has shape {A.shape}, but JAX's 32-bit indices allow at "
                    f"most {_MAX_SPARSE_LENGTH} rows and columns; use backend='numpy'."
                )
            bcoo = import_module("jax.experimental.sparse").BCOO.from_scipy_sparse(A)
            A = self.jax.device_put(bcoo, self.device)
        if not _is_sparse(A):
            return self.asarray(A, dtype)
        return (A.to_bcoo() if hasattr(A, "to_bcoo") else A).astype(dtype)

    def matrix(self, A: Any) -> Matrix:
        return (matrices.plain if self.kernels == "never" else matrices.jitted)(A)

    def own(self, array: Any, dtype: str) -> Array:
        # A JAX array never changes, but one made from a NumPy array may share its memory.
        return self.asarray(array if isinstance(array, self.jax.Array) else np.array(array), dtype)

    def compiler(self, dtype: str, size: int, entries: int) -> Compiler | None:
        return None if self.kernels == "never" or dtype != real_dtype(dtype) else _Jit(self.jax)

    def loop_compiler(self, dtype: str, size: int, entries: int) -> LoopCompiler | None:
        if self.compiler(dtype, size, entries) is None:
            return None
        return JaxLoops(size, self.kernels == "loop")

    def is_jitted(self, function: object) -> bool:
        return isinstance(function, self.jax.stages.Wrapped)

    def jitted_autodiff(self, fun: Any, x: Array, args: tuple[Any, ...]) -> Any:
        if not self.is_jitted(fun):
            return None
        if fun not in _gradients:
            _gradients[fun] = self.jax.jit(partial(_differentiated, weakref.ref(fun)))
        try:
            _gradients[fun].eval_shape(x, *args)
        except (
            TypeError,
            ValueError,
        ):  # An argument is static, or plain autodiff says what is wrong.
            return None
        return _gradients[fun]

    def autodiff(self, fun: Callable[[Array], Any]) -> Callable[[Array], tuple[Any, Array]]:
        return partial(_differentiated, lambda: fun)

    @contextmanager
    def session(self, dtype: str) -> Iterator[None]:
        if isinstance(self.jax.lax.neg(1.0), self.jax.core.Tracer):  # Only jit traces a constant.
            raise TypeError(_TRANSFORMED)
        # Otherwise JAX would round double-precision data, and on a GPU multiply singles in TF32.
        double = self.jax.enable_x64(True) if real_dtype(dtype) == "float64" else nullcontext()
        with super().session(dtype), double, self.jax.default_matmul_precision("highest"):
            yield


def _differentiated(fun: Callable[[], Any], x: Array, *args: Any) -> tuple[Any, Array]:
    value, g = import_module("jax").value_and_grad(fun())(x, *args)
    return value, g.conj()  # JAX's complex gradient is the conjugate of ours.


@lru_cache(maxsize=256)
def _jitted(graph: Graph) -> Any:
    return import_module("jax").jit(graph.function)


class _Jit(Compiler):
    name = "jit"

    def __init__(self, jax: Any) -> None:
        self.array = jax.Array

    def kind(self, value: Any) -> str:
        if isinstance(value, self.array):
            return "array" if value.ndim else "cell"
        if isinstance(value, _NUMBER):
            return "scalar"
        raise NotFusable(f"an argument is a {type(value).__name__}")

    def launch(self, graph: Graph, inputs: list[Any]) -> Any:
        return _jitted(graph)(*[float(v) if isinstance(v, _NUMBER) else v for v in inputs])
