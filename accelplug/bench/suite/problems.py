"""The problems that steps are timed on. They are so ill-conditioned that no method finishes."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

import accelplug as ap

from . import workloads
from .measurement import Unavailable, Unsuitable

_COLUMNS = 100


def opened(name: str) -> ap.Backend:
    """The backend of this name and device, found from the array that a solve on it returns."""
    try:
        result = ap.minimize(
            ap.LeastSquares([[1.0]], [0.0]), backend=name, tol=0, max_iter=0, method="gd", L=1
        )
        backend = ap.find_backend(result.x)
    except (ValueError, TypeError) as error:
        raise Unsuitable(error) from None
    if backend.label != result.backend:
        raise Unsuitable(f"{name} spreads a matrix over workers; time it on its cluster.")
    return backend


@contextmanager
def memory_allowing() -> Iterator[None]:
    """PyTorch and JAX say only in words that a device is full."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, MemoryError) or "out of memory" in str(error).lower():
            raise Unavailable("the device has too little memory for it.") from None
        raise


def least_bytes(kind: str, entries: int, dtype: str) -> int:
    """What a step cannot avoid moving: the matrix, or else d, x and the new x."""
    size = np.dtype(dtype).itemsize
    return entries * {
        "sparse logistic": size + 4,
        "linear system": size + 4,
        "diagonal": 3 * size,
    }.get(kind, size)


def arguments(kind: str, entries: int, dtype: str, backend: ap.Backend) -> dict[str, Any]:
    """For `minimize`, with L and mu, and with the data on the backend already."""
    rng = np.random.default_rng(0)

    def vector(values: Any) -> Any:
        return backend.asarray(values, dtype)

    if kind == "diagonal":
        d = vector(np.linspace(1e-6, 1, entries, dtype=dtype))
        # A generous L keeps x from decaying into the subnormal numbers, which are slow.
        functions = {"fun": lambda x: backend.xp.sum(d * x * x) / 2, "jac": lambda x: d * x}
        return functions | {"x0": d, "L": 100, "mu": 1e-6}
    if kind == "linear system":
        A, mu, L = workloads.poisson(round((entries / 7) ** (1 / 3)), dtype)
        b = vector(rng.standard_normal(A.shape[0]))
        return {"fun": ap.Quadratic(stored(A, backend), b), "L": L, "mu": mu}
    m, scales = entries // _COLUMNS, np.geomspace(1, 1e-3, _COLUMNS, dtype=dtype)
    if kind == "sparse logistic":
        A = workloads.sparse(m, 50 * _COLUMNS, _COLUMNS, dtype)
        A.data *= np.tile(scales, m)
    else:
        A = rng.uniform(-1, 1, (m, _COLUMNS)).astype(dtype, copy=False)
        A *= scales
    L, cls = (
        m + math.sqrt(m * _COLUMNS),
        ap.LeastSquares if kind == "least squares" else ap.Logistic,
    )
    problem = cls(stored(A, backend), vector(rng.choice([-1.0, 1.0], m)), l2=1e-8 * L)
    return {"fun": problem, "L": L, "mu": 1e-8 * L}


def stored(A: Any, backend: ap.Backend) -> Any:
    try:
        return backend.store(A, A.dtype.name)
    except TypeError as error:  # It has no sparse matrices.
        raise Unsuitable(error) from None
