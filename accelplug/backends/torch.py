"""PyTorch: the portable path, with autodiff and sparse tensors."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from importlib import import_module
from typing import Any, Self

import numpy as np

from accelplug.backends.compressed import TwiceCompressed
from accelplug.backends.loading import check_version, first_line, require
from accelplug.backends.numpy import NumpyBackend
from accelplug.backends.on_host import HostLoops
from accelplug.common.arrays import Array
from accelplug.common.sparse import (
    check_compressed,
    check_indices,
    check_structure,
    is_scipy_sparse,
)
from accelplug.contracts.backend import Backend
from accelplug.contracts.matrix import Dense, Matrix
from accelplug.fusion.program import LoopCompiler

_MIN_VERSION = "2.11"  # Below the torch extra's bound, for a checkout on a GPU host.


class TorchBackend(Backend):
    name = "torch"

    def __init__(self, device: Any) -> None:
        self.torch = import_module("torch")
        check_version("torch", str(self.torch.__version__), _MIN_VERSION)
        super().__init__(import_module("array_api_compat.torch"), device)
        self.asynchronous = device.type != "cpu"
        self._refuse_transforms()

    def _refuse_transforms(self) -> None:
        """Under them a solve would silently count as a constant."""
        if self.torch._C._are_functorch_transforms_active():
            raise TypeError(
                "accelplug cannot run inside torch.vmap or torch.func.grad; call it outside, "
                "and for a derivative call backward() on the result of ap.argmin."
            )

    @classmethod
    def find(cls, array: Any) -> Self | None:
        torch = sys.modules.get("torch")
        return cls(array.device) if torch and isinstance(array, torch.Tensor) else None

    @classmethod
    def open(cls, device: str | None) -> Self:
        torch = require("torch", "torch")
        try:
            return cls(torch.zeros(1, device=device and device.replace("gpu", "cuda")).device)
        except (RuntimeError, AssertionError) as error:
            raise ValueError(f"torch cannot use {device!r}: {first_line(error)}") from None

    def describe(self) -> str:
        return f"PyTorch {self.torch.__version__} on {self.device}"

    def peak_bytes(self) -> int | None:
        if self.device.type == "cuda":
            return int(self.torch.cuda.max_memory_allocated(self.device))
        return super().peak_bytes()

    def asarray(self, data: Any, dtype: str) -> Array:
        if not isinstance(data, self.torch.Tensor):
            host = np.asarray(data, dtype=dtype)
            shareable = min(host.strides, default=1) > 0 and host.flags.writeable
            data = self.torch.from_numpy(host if shareable else host.copy())
        return data.detach().to(self.device, getattr(self.torch, dtype))

    def to_host(self, array: Array) -> Any:
        array = array.detach().cpu()
        if array.layout == self.torch.strided:
            return array.resolve_conj().numpy()
        from scipy.sparse import csr_array

        coo = array.to_sparse_coo().coalesce()
        return csr_array((coo.values().numpy(), tuple(coo.indices().numpy())), tuple(array.shape))

    def store(self, A: Any, dtype: str) -> Any:
        if is_scipy_sparse(A):
            check_structure(A)
            coo = A.tocoo()
            indices, values = self.asarray(coo.coords, "int64"), self.asarray(coo.data, dtype)
            with _quietly():
                A = self.torch.sparse_coo_tensor(indices, values, A.shape, check_invariants=False)
        A = self.asarray(A, dtype)
        if A.layout == self.torch.strided:
            return A
        self._check_structure(A)
        return _csr(A)

    def _check_structure(self, A: Any) -> None:
        """torch does not, unless it is asked to when the tensor is made."""
        m, n = A.shape
        if A.layout == self.torch.sparse_csr:
            check_compressed(A.crow_indices(), A.col_indices(), len(A.values()), m, n)
        elif A.layout == self.torch.sparse_csc:
            check_compressed(A.ccol_indices(), A.row_indices(), len(A.values()), n, m)
        elif A.layout == self.torch.sparse_coo:
            for indices, length in zip(A._indices(), (m, n), strict=True):
                check_indices(indices, length)

    def matrix(self, A: Any) -> Matrix:
        if A.layout == self.torch.strided:
            return Dense(A)
        return _Sparse(A, _csr(A.t()), A.values().numel())

    def inners(self, vectors: Sequence[Array], a: Array, b: Array) -> list[Any]:
        others, vdot = (a.reshape(-1), b.reshape(-1)), self.torch.vdot
        found = [vdot(v.reshape(-1), other) for v in vectors for other in others]
        return [self.torch.stack(found[::2] + found[1::2]).real]

    def combine(self, weights: Sequence[float], vectors: Sequence[Array]) -> Array:
        total = weights[0] * vectors[0]
        for weight, v in zip(weights[1:], vectors[1:], strict=True):
            total.add_(v, alpha=weight)
        return total

    def loop_compiler(self, dtype: str, size: int, entries: int) -> LoopCompiler | None:
        """On the CPU a tensor is a NumPy array by another name, and a call into torch is dear."""
        host = NumpyBackend.open(None)
        loops = None if self.asynchronous else host.loop_compiler(dtype, size, entries)
        return loops and HostLoops(self, host, loops)

    def autodiff(self, fun: Callable[[Array], Any]) -> Callable[[Array], tuple[Any, Array]]:
        def both(x: Array) -> tuple[Any, Array]:
            # `enable_grad` alone does not undo inference mode, whose tensors autograd refuses.
            with self.torch.inference_mode(False), self.torch.enable_grad():
                x = (x.clone() if x.is_inference() else x.detach()).requires_grad_()
                value = fun(x)
                if not getattr(value, "requires_grad", False) or value.numel() != 1:
                    raise ValueError(
                        "For autodiff, fun must compute one number from x with torch operations, "
                        "and not under no_grad or inference_mode of its own; otherwise pass jac=."
                    )
                return value.detach(), self.torch.autograd.grad(value, x)[0]

        return both

    @contextmanager
    def session(self, dtype: str) -> Iterator[None]:
        self._refuse_transforms()
        kind, amp = self.device.type, self.torch.amp
        casting = amp.is_autocast_available(kind) and self.torch.is_autocast_enabled(kind)
        plain = self.torch.autocast(kind, enabled=False) if casting else nullcontext()
        full_precision = _full_precision.apply(self.torch.backends, self.asynchronous)
        with super().session(dtype), plain, full_precision:
            yield


class _PrecisionOverride:
    """Disables TF32 and bfloat16 products of float32 tensors, which cuDNN uses by default.

    The settings are global, so those that a solve changes are restored when the last solve ends.
    """

    def __init__(self) -> None:
        self._lock, self._restorers, self._solve_count = threading.Lock(), ExitStack(), 0

    @contextmanager
    def apply(self, libraries: Any, on_gpu: bool) -> Iterator[None]:
        try:
            with self._lock:
                self._solve_count += 1
                self._override_all(libraries, on_gpu)
            yield
        finally:
            with self._lock:
                self._solve_count -= 1
                if not self._solve_count:
                    self._restorers.close()

    def _override_all(self, libraries: Any, on_gpu: bool) -> None:
        if on_gpu:
            # The older switch goes first: code that reads it raises if the newer ones differ.
            with suppress(RuntimeError):
                self._override(libraries.cudnn, "allow_tf32", False)
        layers = libraries.cudnn if on_gpu else libraries.mkldnn
        products = libraries.cuda if on_gpu else libraries.mkldnn
        # A setting that is unset reads as its parent, and restoring that value would detach it.
        # Parents go first, so that only a setting with a value of its own still differs.
        parents = (libraries, layers) if on_gpu else (libraries,)  # mkldnn's setter is the root's.
        for settings in (*parents, products.matmul, layers.conv, layers.rnn):
            self._override(settings, "fp32_precision", "ieee")

    def _override(self, settings: Any, name: str, value: Any) -> None:
        if (previous := getattr(settings, name)) not in (value, "none"):
            self._restorers.callback(setattr, settings, name, previous)
            setattr(settings, name, value)


_full_precision = _PrecisionOverride()


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        # torch warns that CSR is in beta, and version 2.11 that invariant checks are disabled.
        warnings.filterwarnings("ignore", "Sparse ")
        yield


def _csr(A: Any) -> Any:
    with _quietly():
        return A.to_sparse_csr()


class _Sparse(TwiceCompressed):
    def arrays(self, csr: Any) -> tuple[Array, Array, Array]:
        return csr.values(), csr.col_indices(), csr.crow_indices()

    def transposed(self, values: Array, indices: Array, starts: Array, shape: Any) -> Any:
        with _quietly():
            make = import_module("torch").sparse_csc_tensor
            return make(
                starts, indices, values, shape[::-1], check_invariants=False
            ).to_sparse_csr()

    def fetch(self, array: Array) -> Any:
        return array.cpu().numpy()

    def diagonal(self) -> Array:
        coo = self.A.to_sparse_coo()
        (rows, columns), values = coo.indices(), coo.values()
        # A column adds zeros to one entry, so the order does not matter.
        return values.new_zeros(self.shape[1]).index_add(0, columns, values * (rows == columns))

    def squared_sums(self, weights: Array | None) -> Array:
        """Not by `index_add`, which on CUDA adds in another order each time."""
        values, rows, starts = self.arrays(self.transpose)
        squares = values.abs() ** 2 if weights is None else values.abs() ** 2 * weights[rows]
        return import_module("torch").segment_reduce(squares, "sum", offsets=starts)
