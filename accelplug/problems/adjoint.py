"""The dot test: is one product the adjoint of another?"""

import math
from collections.abc import Callable

import numpy as np

from accelplug.common.arrays import Array, inner, random_like, real_dtype
from accelplug.contracts.backend import Backend
from accelplug.contracts.matrix import Matrix

type Product = Callable[[Array], Array]

# These leave room for an operator that works in single precision inside.
ROUNDING = {"float64": 1e-5, "float32": 1e-3}


def probe(backend: Backend, dtype: str, size: int, seed: int) -> Array:
    like = backend.asarray(np.zeros(size), dtype)
    real = random_like(like, seed)
    return real if dtype == real_dtype(dtype) else real + 1j * random_like(like, seed + 2)


def mismatch(
    backend: Backend, dtype: str, shape: tuple[int, int], forward: Product, adjoint: Product
) -> float:
    """How far Re⟨u, Av⟩ is from Re⟨Aᴴu, v⟩ for random u and v, relative to their usual size."""
    u, v = probe(backend, dtype, shape[0], 1), probe(backend, dtype, shape[1], 2)
    return mismatch_at(backend, "A", u, v, forward(v), adjoint(u))


def mismatch_at(backend: Backend, name: str, u: Array, v: Array, Av: Array, Au: Array) -> float:
    size = backend.norm(Au) + backend.norm(Av)
    if not math.isfinite(size):
        raise ValueError(f"{name} returns NaN or infinity; check its entries.")
    return abs(float(inner(u, Av / (size or 1)) - inner(Au / (size or 1), v)))


def check_adjoint(backend: Backend, dtype: str, operator: Matrix) -> None:
    found = mismatch(backend, dtype, operator.shape, operator.matvec, operator.rmatvec)
    if found > ROUNDING[real_dtype(dtype)]:
        raise ValueError(
            f"A.rmatvec is not the adjoint of A.matvec: ⟨u, Av⟩ and ⟨Aᴴu, v⟩ differ by {found:.1e} "
            "of their usual size; make rmatvec apply the conjugate transpose, and keep both "
            "linear. ap.Operator(..., check=False) admits an approximate one."
        )
