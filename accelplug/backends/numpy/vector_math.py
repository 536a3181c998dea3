"""Functions that LLVM can vectorise; calls into the C library would stop it.

No fast-math flag is set on anything but `accumulate`, so NaN and infinity survive and
elementwise arithmetic rounds as it does in NumPy.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from accelplug.backends.numpy.intrinsics import inlined, polynomial, reinterpret

_OPTIONS = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_jit: Callable[[Callable[[float], float]], Callable[[float], float]] = numba.njit(
    forceinline=True, **_OPTIONS
)

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUND = 1.5 * 2.0**52  # Adding it leaves the nearest integer in the low bits.
_EXP = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_EXPM1 = tuple(1 / math.factorial(n) for n in range(16, 0, -1))
_ATANH = tuple(2 / n for n in range(21, 2, -2))
_SQRT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ONE = 1023 << 52


@inlined
def _power_of_two(k: float) -> float:
    result: float = reinterpret((reinterpret(k + _ROUND) << 52) + _ONE)
    return result


@_jit
def exp(value: float) -> float:
    """e^x = 2^k e^r with |r| ≤ ln(2)/2. The power is applied in halves, for subnormals."""
    x: Any = np.float64(value)
    x = -750.0 if x < -750.0 else x
    x = 710.0 if x > 710.0 else x
    k = (x * (1 / math.log(2)) + _ROUND) - _ROUND
    half = (0.5 * k + _ROUND) - _ROUND
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    result: float = polynomial(_EXP, r) * _power_of_two(half) * _power_of_two(k - half)
    return result


@inlined
def _split(u: float) -> tuple[float, float]:
    """m near 1 and k, such that u = 2^k m."""
    exponent = (reinterpret(u) + (_ONE - _SQRT_HALF)) >> 52
    m = reinterpret(reinterpret(u) - (exponent << 52) + _ONE)
    return m, reinterpret(reinterpret(_ROUND) + exponent) - (_ROUND + 1023)


@inlined
def _log_near_one(m: float, small: float) -> float:
    """log m + small, from log m = 2 atanh((m − 1)/(m + 1))."""
    s = (m - 1.0) / (m + 1.0)
    result: float = 2 * s + (s * s * s * polynomial(_ATANH, s * s) + small)
    return result


@_jit
def log1p(value: float) -> float:
    x: Any = np.float64(value)
    u = 1.0 + x
    m, k = _split(u)
    lost = (x - (u - 1.0)) / u  # What rounding took from 1 + x.
    result: float = k * _LN2_HIGH + _log_near_one(m, k * _LN2_LOW + lost)
    result = result if u < math.inf else u
    return result if u > 0 else (-math.inf if u == 0 else math.nan)


@_jit
def log(value: float) -> float:
    """log x = k ln 2 + log m, where x = 2^k m. Subnormals are scaled up first."""
    x: Any = np.float64(value)
    m, k = _split(x * 2.0**54 if x < 1e-300 else x)
    k = k - 54 if x < 1e-300 else k
    result: float = k * _LN2_HIGH + _log_near_one(m, k * _LN2_LOW)
    result = result if x < math.inf else x
    return result if x > 0 else (-math.inf if x == 0 else math.nan)


@_jit
def expm1(value: float) -> float:
    x: Any = np.float64(value)
    far = exp(x) - 1.0
    result: float = x * polynomial(_EXPM1, x) if abs(x) < 0.6 else far
    return result
