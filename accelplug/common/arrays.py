"""Small Array API helpers shared by every layer."""

import sys
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from mmap import mmap
from typing import Any, Literal

import numpy as np
from array_api_compat import array_namespace, device, is_array_api_obj

from accelplug.fusion.fused import fused
from accelplug.fusion.graph import Shift
from accelplug.fusion.pairs import Pair
from accelplug.fusion.tape import Tracer

type Array = Any
"""An array of any Array API library."""

type Host = Any
"""A NumPy array in double precision."""

FLOATING = ("float32", "float64", "complex64", "complex128")
_NUMPY, _TRUTHS = (np.ndarray, np.generic), (bool, np.bool_)  # `a | b` is built anew in each call.
_ON_HOST = (*_NUMPY, float)
_SAFE = {"float32": (1e-26, 1e36), "float64": (1e-280, 1e300)}


def namespace(x: Array) -> Any:
    """The Array API namespace of `x`. NumPy needs no wrapper, and is asked for most often."""
    return np if isinstance(x, _ON_HOST) else array_namespace(x)


@lru_cache(maxsize=64)
def _spell(library: object, dtype: object) -> str:
    return str(getattr(dtype, "name", dtype)).rpartition(".")[2]


def dtype_of(x: Array) -> str:
    """The name of an array's dtype, such as "float32", whatever its library."""
    dtype = getattr(x, "dtype", None)
    library: Any = type(dtype)  # Some libraries warn when their dtypes meet another's.
    return _spell(library, dtype)


def is_complex(x: Array) -> bool:
    return type(x) is Pair or dtype_of(x).startswith("complex")


def real_dtype(dtype: str) -> str:
    return {"complex64": "float32", "complex128": "float64"}.get(dtype, dtype)


def complex_dtype(dtype: str) -> str:
    return {"float32": "complex64", "float64": "complex128"}.get(dtype, dtype)


def epsilon(dtype: str) -> float:
    return float(np.finfo(dtype).eps)


def is_double(eps: float) -> bool:
    return eps <= sys.float_info.epsilon


def is_safe(total: float, like: Array) -> bool:
    """Whether this sum of products of such arrays cannot have underflowed or overflowed."""
    if 1e-26 < abs(total) < 1e36:
        return True
    low, high = _SAFE[real_dtype(dtype_of(like))]
    return low < abs(total) < high


def conj(x: Array) -> Array:
    return namespace(x).conj(x) if is_complex(x) else x


def all_finite(x: Array) -> bool:
    xp = namespace(x)
    return bool(xp.all(xp.isfinite(x)))


def scalar_like(value: float, x: Array) -> Array:
    """A real 0-d array with the precision and device of `x`."""
    xp = namespace(x)
    return xp.full((), value, dtype=getattr(xp, real_dtype(dtype_of(x))), device=device(x))


def random_like(x: Array, seed: int = 0) -> Array:
    """Entries from (−1, 1): the same on every backend, and no global state is touched."""
    values = np.random.default_rng(seed).random(tuple(x.shape), dtype=np.float32)
    host = np.asarray(2 * values - 1, dtype=dtype_of(x))
    return namespace(x).asarray(host, device=device(x))


def clamp(x: Array, lower: Array | float, upper: Array | float) -> Array:
    """`xp.clip` that keeps NaN and never waits for a device."""
    xp = namespace(x)
    return xp.where(x < lower, lower, xp.where(x > upper, upper, x))


def choose(condition: Any, a: Any, b: Any) -> Any:
    """`a if condition else b`, which stays one expression when it is traced."""
    if isinstance(condition, _TRUTHS):
        return a if condition else b
    return namespace(condition).where(condition, a, b)


def quotient(a: Any, b: Any, wanted: Any) -> Any:
    """a/b if it is wanted, and else 0, for scalars that may be on a device."""
    if isinstance(wanted, _TRUTHS):
        return a / b if wanted else 0.0
    return namespace(wanted).where(wanted, a / b, 0.0)


@fused
def inner(a: Array, b: Array) -> Array:
    """Re⟨a, b⟩ as a 0-d array, which stays on the device."""
    if isinstance(a, _NUMPY):
        return np.vdot(a, b).real
    xp = namespace(a)
    return xp.sum(xp.real(xp.conj(a) * b) if is_complex(a) else a * b)


_TALL = 1024  # A block adds so many rows as soon as a product's second launch would start.


def column_sums(a: Array) -> Array:
    """The sum of the rows. A GPU may leave that to a handful of blocks, but never a product."""
    xp = namespace(a)
    if hasattr(a, "__cuda_array_interface__") and a.ndim == 2 and a.shape[0] > _TALL:
        return xp.ones(a.shape[0], dtype=a.dtype, device=device(a)) @ a
    return xp.sum(a, axis=0)


def scaled_and_shifted(matrices: Array, scale: Array, shift: Array) -> Array:
    """diag(scale) · M · diag(scale) + diag(shift), for each row of the two, and its M or one M."""
    eye = namespace(scale).eye(scale.shape[1], dtype=scale.dtype, device=device(scale))
    return matrices * (scale[:, :, None] * scale[:, None, :]) + eye * shift[:, None, :]


def column_dots(a: Array, b: Array) -> Array:
    """Σ_i a_i b_i, for each column if there are several."""
    if type(b) is np.ndarray and b.ndim == 1:
        return a @ b
    return column_sums(a * b)


@fused
def add_scaled(x: Array, t: float, d: Array) -> Array:
    return x + t * d


@fused
def subtract(a: Array, b: Array) -> Array:
    return a - b


@fused
def multiply(a: Array | float, b: Array) -> Array:
    return a * b


def neighbour(x: Array, axis: int, step: Literal[1, -1], periodic: bool) -> Array:
    """The next entry along an axis, or the one before. It fuses, for an axis ≥ 0.

    Beyond the edge is the other edge if the axis is periodic, and else the edge again.
    """
    if isinstance(x, Tracer):
        return x.tape.neighbour(x, Shift(axis, step, periodic))
    axis, first, last = range(x.ndim)[axis], slice(1), slice(-1, None)
    ahead = slice(1, None), first if periodic else last
    behind = last if periodic else first, slice(-1)
    parts = [x[(*[slice(None)] * axis, span, ...)] for span in (ahead if step > 0 else behind)]
    return namespace(x).concat(parts, axis=axis)


def split(x: Array) -> tuple[Array, Array]:
    """The weights, and the intercept: the last entry or row. It fuses if x is a vector."""
    return x[:-1, ...], x[-1, ...]


@fused
def join(w: Array, intercept: Array) -> Array:
    """The reverse of `split`."""
    last: Array = np.float64(intercept) if isinstance(intercept, float) else intercept
    return namespace(w).concat([w, last[None, ...]])


def on_device_of(x: Any) -> AbstractContextManager[Any]:
    """For work on x outside a backend's session. A library may compute only on the GPU in use."""
    place: Any = getattr(x, "device", None)
    return place if hasattr(place, "use") else nullcontext()


def is_float16_memory_map(value: Any) -> bool:
    """Return True for a float16 NumPy array whose memory is mapped from a file."""
    if not (isinstance(value, np.ndarray) and value.dtype == np.float16):
        return False
    while isinstance(value, np.ndarray):
        value = value.base
    return isinstance(value, mmap)


def is_traced(value: Any) -> bool:
    """Whether it stands for an array whose entries another library has yet to compute."""
    return type(value).__name__.endswith("Tracer")


def is_differentiated(value: Any) -> bool:
    """Whether a library may be following what is computed from it."""
    return is_traced(value) or getattr(value, "requires_grad", False) is True


def anywhere(condition: Any) -> bool:
    """False if that is not known yet. `argmin` then checks it in the solve."""
    if isinstance(condition, bool):
        return condition
    return not is_traced(found := namespace(condition).any(condition)) and bool(found)


def parameter(name: str, value: Any) -> Array | float:
    """A user's number, list or array as a float or an array, without NaN."""
    if isinstance(value, list | tuple) and any(map(is_differentiated, value)):
        raise TypeError(f"{name} is a list with entries that need a gradient; stack them.")
    if not is_differentiated(value) and (not is_array_api_obj(value) or value.ndim == 0):
        try:
            value = float(value) if np.ndim(value) == 0 else np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be a number or an array, but it is {value!r}.") from None
    with on_device_of(value):
        if anywhere(value != value):
            raise ValueError(f"{name} contains NaN; replace it with a number.")
    return value
