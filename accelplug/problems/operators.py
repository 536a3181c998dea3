"""Find out from an operator's products which of its two sides are complex."""

from contextlib import suppress
from typing import Any

import numpy as np

from accelplug.common.arrays import (
    FLOATING,
    Array,
    complex_dtype,
    dtype_of,
    is_complex,
    real_dtype,
)
from accelplug.contracts.backend import Backend
from accelplug.contracts.matrix import Operator
from accelplug.problems.adjoint import ROUNDING, check_adjoint, probe
from accelplug.problems.realified import real_part
from accelplug.registry.selection import find_backend


def check_operator_backend(A: Any, backend: Backend, dtype: str) -> None:
    """Raise `ValueError` if the operator takes NumPy arrays, but not those of `backend`."""
    if backend.xp is np:
        return
    if type(A).__module__.startswith("scipy."):
        raise ValueError(
            f"A SciPy LinearOperator cannot run on {backend.label}; pass an object whose "
            "matvec and rmatvec take that library's arrays, or use backend='numpy'."
        )
    try:
        _product(A.matvec, A.shape[1], backend, dtype)
    except Exception as error:
        try:
            _product(A.matvec, A.shape[1], find_backend(None), dtype)
        except Exception:
            return  # The backend is not the cause, and the solve reports the error as it is.
        raise ValueError(
            f"The operator accepts NumPy arrays, but raises {type(error).__name__} for those of "
            f"{backend.label}; move the arrays that it holds to {backend.label}, or use "
            "backend='numpy'."
        ) from error


def needs_complex(A: Any, backend: Backend, dtype: str) -> bool:
    """Whether an operator that does not declare a complex dtype has complex unknowns.

    A real dtype speaks only for `matvec`, since SciPy infers it from that. False also if the
    operator cannot run on this backend: the solve may be on another, and reports any error.
    """

    def imaginary(y: Array) -> bool:
        if not is_complex(y):
            return False
        y = backend.own(y, complex_dtype(dtype))
        return backend.norm(backend.xp.imag(y)) > ROUNDING[dtype] * backend.norm(y)

    with suppress(Exception):
        y = _product(A.matvec, A.shape[1], backend, dtype)
        if is_complex(y):
            return dtype_of(A) not in FLOATING and imaginary(y)
        return imaginary(_product(A.rmatvec, A.shape[0], backend, dtype))
    return False


def with_adjoint(plain: Operator, backend: Backend, dtype: str) -> Operator:
    """`plain`, unless its unknowns are complex and it is linear only over the reals."""
    if dtype == real_dtype(dtype):
        return plain
    A, own = plain.A, plain.own
    if not is_complex(_product(A.matvec, A.shape[1], backend, dtype)):
        with suppress(TypeError, ValueError, RuntimeError):  # As libraries refuse a complex array.
            check_adjoint(backend, dtype, plain)
            return RealLinear(A, own)
        return OntoReals(A, own)
    v = probe(backend, dtype, plain.shape[1], 1)
    y = plain.matvec(v)
    turned = backend.norm(plain.matvec(1j * v) - 1j * y)
    return RealLinear(A, own) if turned > ROUNDING[real_dtype(dtype)] * backend.norm(y) else plain


class RealLinear(Operator):
    """A(ix) is not i·Ax, so no complex matrix is A, or the Hessian of a model on it."""


class OntoReals(RealLinear):
    """From complex to real vectors, like an inverse real FFT. Its adjoint takes only real ones."""

    def rmatvec(self, r: Array) -> Array:
        return super().rmatvec(real_part(r))


def _product(apply: Any, size: int, backend: Backend, dtype: str) -> Array:
    """With a random vector, in the dtype that the operator gives it."""
    y = apply(probe(backend, dtype, int(size), 1))
    return y if hasattr(y, "dtype") else np.asarray(y)
