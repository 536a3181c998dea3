"""The backend contract. Its defaults are the portable backend, for any Array API library."""

import math
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any, ClassVar, Self

import numpy as np
from array_api_compat import array_namespace, device, is_array_api_obj

from accelplug.common.arrays import (
    Array,
    dtype_of,
    inner,
    is_safe,
    namespace,
    real_dtype,
    scaled_and_shifted,
)
from accelplug.common.checks import unknown
from accelplug.common.sparse import is_scipy_sparse
from accelplug.common.vectors import combine_by_groups, inners_by_groups
from accelplug.contracts.matrix import Dense, Matrix
from accelplug.fusion.fused import Compiler, caching_traces, run_plain, running
from accelplug.fusion.program import LoopCompiler

_FEW_LABELS = 256
_STACKED_ENTRIES = 1 << 19


class UnusableDevice(ValueError):
    """A device is there, but something that it needs is not."""


def kernels_setting() -> str:
    setting = os.environ.get("ACCELPLUG_KERNELS") or "auto"
    if setting not in (choices := ("auto", "always", "loop", "eager", "never")):
        raise ValueError(unknown("ACCELPLUG_KERNELS setting", setting, choices))
    return setting


class Backend:
    """One array library on one device: it moves data there and supplies the matrix kernels.

    A plugin subclasses this, sets `name`, and overrides `find`, `open` and whatever it can do
    better than the portable defaults.

    Attributes:
        name: What `backend=` calls it.
        asynchronous: True if reading a number waits for a device. Convergence is then checked
            less often.
        distributed: True if the data is spread over workers while x is a NumPy array. NumPy
            operands may then accompany its arrays, and only `backend=` moves data off it.
        compiles_each_shape: True if an operation on a new shape is slow the first time. A batch
            then shrinks through a few sizes only.
    """

    name: ClassVar[str] = "array-api"
    asynchronous: bool = False
    distributed: ClassVar[bool] = False
    compiles_each_shape: ClassVar[bool] = False

    def __init__(self, xp: Any, device: Any) -> None:
        self.xp = xp
        self.device = device
        self.kernels = kernels_setting()

    @classmethod
    def find(cls, array: object) -> Self | None:
        """The backend on which `array` lives, or None. It must not import its library."""
        return cls(array_namespace(array), device(array)) if is_array_api_obj(array) else None

    @classmethod
    def open(cls, device: str | None) -> Self:
        """The backend for `backend="name:device"`; raises `ValueError` with what to install."""
        raise ValueError(f"The {cls.name} backend is chosen by passing its arrays, not by name.")

    @property
    def label(self) -> str:
        """What `result.backend` says."""
        return str(self.xp.__name__).rpartition(".")[2] if type(self) is Backend else self.name

    def describe(self) -> str:
        """The library's version and the device."""
        return f"{self.label} on {self.device}"

    def peak_bytes(self) -> int | None:
        """The most memory that this process has held on the device, if that is known."""
        if self.asynchronous or sys.platform == "win32":
            return None
        resource = import_module("resource")
        peak: int = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak if sys.platform == "darwin" else 1024 * peak

    def default_dtype(self) -> str:
        """What integers and lists become."""
        dtypes = self.xp.__array_namespace_info__().dtypes(device=self.device)
        return "float64" if "float64" in dtypes else "float32"

    def asarray(self, data: Any, dtype: str) -> Array:
        """Host data, or an array of this backend, in `dtype` on this device."""
        wanted = getattr(self.xp, dtype)
        if isinstance(data, np.ndarray | np.generic) or not is_array_api_obj(data):
            return self.xp.asarray(np.asarray(data, dtype=dtype), device=self.device)
        return self.xp.astype(data, wanted, copy=False)

    def to_host(self, array: Array) -> Any:
        """An array of this backend as a NumPy array, or as a SciPy matrix if it is sparse."""
        try:
            return np.from_dlpack(array, device="cpu")
        except (TypeError, NotImplementedError):  # A library from before that keyword.
            return np.from_dlpack(array)

    def rows(self, data: Any, dtype: str) -> Array:
        """Like `asarray`, for data with one entry for each row of the matrix."""
        return self.asarray(data, dtype)

    def unique(self, labels: Array) -> Any:
        """The distinct labels, as a sorted NumPy array."""
        if isinstance(labels, np.ndarray):
            return np.unique(labels)
        xp, dtype = self.xp, dtype_of(labels)
        if not dtype.startswith(("int", "float", "bool")):
            return np.unique(self.to_host(labels))
        # There are usually few, and one reduction finds each without a sort or a transfer.
        numbers = xp.astype(labels, xp.int8) if dtype == "bool" else labels
        latest, largest = xp.min(numbers), xp.max(numbers)
        found = []
        for _ in range(_FEW_LABELS):
            before, latest = latest, xp.min(xp.where(numbers > latest, numbers, largest))
            *pair, last = self.to_host(xp.stack([before, latest, largest]))
            found += pair
            if not pair[1] < last:
                break
        return np.unique(found if found[-1] == last else self.to_host(labels)).astype(dtype)

    def store(self, A: Any, dtype: str) -> Any:
        """A dense or sparse matrix in the form that `matrix` takes; copied only if it must be."""
        if is_scipy_sparse(A):
            raise TypeError(
                f"{self.label} has no sparse matrices; pass A as a dense array or an operator."
            )
        return self.asarray(A, dtype)

    def matrix(self, A: Any) -> Matrix:
        """The kernels for a matrix that `store` returned."""
        return Dense(A)

    def map_chunks(self, task: Callable[..., Any], arrays: Sequence[Any]) -> Iterator[Any]:
        """If it is distributed: `task(rows, *chunks)` for each slice of the arrays' first axis."""
        raise TypeError(f"{self.label} cannot solve a batch; pass NumPy arrays.")

    def own(self, array: Any, dtype: str) -> Array:
        """An array from a user's function, copied unless no one can change it later."""
        return self.xp.asarray(self.asarray(array, dtype), copy=True)

    def owns_memory(self, array: Array) -> bool:
        """Whether the array's memory is certain to be reachable through it alone."""
        return False

    def compiler(self, dtype: str, size: int, entries: int) -> Compiler | None:
        """What compiles fused functions, given the size of x and of the matrix."""
        return None

    def loop_compiler(self, dtype: str, size: int, entries: int) -> LoopCompiler | None:
        """Likewise for whole steps of a method."""
        return None

    def is_jitted(self, function: object) -> bool:
        """Whether the user has compiled it with this library, which shows that it is pure."""
        return False

    def jitted_autodiff(self, fun: Any, x: Array, args: tuple[Any, ...]) -> Any:
        """If `fun` is jitted, a jitted function of `(x, *args)` for its value and gradient."""
        return None

    def autodiff(self, fun: Callable[[Array], Any]) -> Callable[[Array], tuple[Any, Array]] | None:
        """A function that returns the value and the gradient of `fun`, if the library can."""
        return None

    @contextmanager
    def session(self, dtype: str) -> Iterator[None]:
        """The context in which all work on this backend runs."""
        with np.errstate(all="ignore"):  # Overflow and NaN are reported as a status instead.
            yield

    @contextmanager
    def fusing(self, dtype: str, size: int, entries: int) -> Iterator[str]:
        """The context in which fused functions become kernels. It yields the compiler's name."""
        compiler = self.compiler(dtype, size, entries)
        # Only NumPy's own double-precision arrays are sure to take NumPy's scalars unharmed.
        as_written = self.xp is np and real_dtype(dtype) == "float64"
        with caching_traces(), running(compiler or (None if as_written else run_plain)):
            yield compiler.name if compiler else "portable"

    def fetch(self, scalars: Sequence[Any]) -> list[float]:
        """Bring 0-d arrays and numbers to the host, in one transfer."""
        return list(self.gather(scalars).tolist())

    def gather(self, values: Sequence[Any]) -> Any:
        """Likewise for any real arrays. The entries of all form one NumPy array of doubles."""
        if not any(getattr(v, "ndim", 0) for v in values) and not self.asynchronous:
            return np.array([float(v) for v in values])
        waiting = [v for v in values if not isinstance(v, float)]
        if not self.asynchronous or len(waiting) < 2:
            parts = [self.to_host(v) if getattr(v, "ndim", 0) else [float(v)] for v in values]
            return np.concatenate(parts, axis=None, dtype=float)
        sizes = [math.prod(getattr(v, "shape", ())) for v in values]
        arrived = np.repeat([isinstance(v, float) for v in values], sizes)
        entries = np.empty(len(arrived))
        entries[arrived] = [v for v in values if isinstance(v, float)]
        entries[~arrived] = self.to_host(self._concatenate(waiting))
        return entries

    def _concatenate(self, arrays: Sequence[Array]) -> Array:
        return self.xp.concat([self.xp.reshape(array, (-1,)) for array in arrays])

    def inners(self, vectors: Sequence[Array], a: Array, b: Array) -> list[Any]:
        """For `gather`: Re⟨v, a⟩ for each of many vectors v, and then Re⟨v, b⟩ for each."""
        return inners_by_groups(vectors, a, b)

    def matmul(self, a: Array, b: Array) -> Array:
        """`a @ b`, for arrays so small that the call is most of its cost."""
        return a @ b

    def combine(self, weights: Sequence[float], vectors: Sequence[Array]) -> Array:
        """Σ weights_i · vectors_i."""
        return combine_by_groups(weights, vectors)

    def grams(self, vectors: Sequence[Array], mask: Array) -> list[Any]:
        """For `gather`: the Gram matrices of real vectors where a mask is 1, and where it is 0."""
        xp = self.xp
        totals: list[Array] = []
        mask, *vectors = (xp.reshape(v, (-1,)) for v in (mask, *vectors))
        length = max(1, (1 << 25 if self.asynchronous else 1 << 21) // len(vectors))
        for start in range(0, mask.shape[0], length):
            part = slice(start, min(start + length, mask.shape[0]))
            rows = xp.stack([v[part] for v in vectors])
            masked = rows * mask[part]
            found = [side @ side.T for side in (masked, rows - masked)]
            totals = [a + b for a, b in zip(totals, found, strict=True)] if totals else found
        return [xp.reshape(total, (-1,)) for total in totals]

    def inverses(self, matrices: Array, scale: Array, shift: Array) -> Array:
        """Of `scaled_and_shifted` symmetric matrices, most of which are positive definite."""
        return self.xp.linalg.inv(scaled_and_shifted(matrices, scale, shift))

    def threads(self) -> int:
        """How many threads should solve chunks of a batch: 1, if the library has its own."""
        return 1

    def stacks(self, dtype: str, entries: int) -> bool:
        """Whether vectors with this many entries in all are best copied into one matrix."""
        return entries <= _STACKED_ENTRIES

    def inner(self, a: Array, b: Array) -> Any:
        """Re⟨a, b⟩ without waiting for a device."""
        return inner(a, b) if self.asynchronous else self.dot(a, b)

    def dot(self, a: Array, b: Array) -> float:
        """Re⟨a, b⟩ on the host, right even where float32 would overflow or underflow."""
        value = float(inner(a, b))
        if is_safe(value, a):
            return value
        (p, a), (q, b) = _normalise(a), _normalise(b)
        return float(inner(a, b)) * p * q

    def norm(self, a: Array, square: float | None = None) -> float:
        """‖a‖, at any scale. `square` is ⟨a, a⟩ if that has been fetched already."""
        square = float(inner(a, a)) if square is None else square
        if is_safe(square, a):
            return math.sqrt(square)
        largest, a = _normalise(a)
        return largest * math.sqrt(float(inner(a, a)))


def _normalise(a: Array) -> tuple[float, Array]:
    xp = namespace(a)
    largest = float(xp.max(xp.abs(a)))
    return (largest, a / largest) if 0 < largest < math.inf else (1.0, a)


def _count_references() -> int:
    local = object()
    return sys.getrefcount(local)


SOLE_OWNER = _count_references()
"""What `sys.getrefcount(name)` says when one local variable alone holds the object."""
