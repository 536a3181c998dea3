"""Put the K of a term, a matrix or an operator, on the backend of a run."""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

from accelplug.common.arrays import (
    FLOATING,
    Array,
    complex_dtype,
    dtype_of,
    is_complex,
    namespace,
    real_dtype,
)
from accelplug.contracts.backend import Backend
from accelplug.contracts.linear_map import LinearMap, Products
from accelplug.contracts.matrix import Matrix, Operator, is_operator
from accelplug.contracts.prox import Move
from accelplug.problems.adjoint import ROUNDING, mismatch_at, probe
from accelplug.problems.data import as_data, check_finite, numeric
from accelplug.problems.linear_operator import as_operator, is_checked, shapes_of
from accelplug.problems.operators import check_operator_backend
from accelplug.problems.ownership import owned_result
from accelplug.problems.realified import as_complex, real_part
from accelplug.prox.differences import Differences
from accelplug.registry.selection import find_backend, portable


def read_map(K: Any) -> Any:
    """K as `Terms` takes it."""
    if K is None or isinstance(K, Differences):
        return K
    K = as_operator(K)
    if callable(K) and not is_operator(K):
        raise TypeError(
            "The K of a term is a function or a class; pass a matrix, Differences(), or "
            "ap.Operator(forward, adjoint, shape_in, shape_out)."
        )
    K = numeric("K", as_data("K", K))
    if len(K.shape) not in (1, 2) or 0 in K.shape:
        raise ValueError(
            f"The K of a term needs rows and columns, but its shape is {tuple(K.shape)}."
        )
    return GivenMap(K[None, :] if len(K.shape) == 1 else K)


@dataclass(frozen=True, eq=False)
class GivenMap:
    K: Any

    def placed(self, like: Array, move: Move | None = None) -> LinearMap:
        """A matrix acts on each column of a matrix x, or else on x row by row as one vector."""
        K, backend, shape = self.K, find_backend(like), tuple(like.shape)
        (m, n), xp = K.shape, backend.xp
        columns = shape[1:] if len(shape) == 2 and shape[0] == n and shape[1] > 1 else ()
        if not columns and math.prod(shape) != n:
            raise ValueError(
                f"The K of a term has {n} columns, but the unknowns that it acts on have shape "
                f"{shape}; give it a column for each, and none for an intercept."
            )
        own = tuple(size for size in shapes_of(K)[0] if size > 1)
        given = tuple(size for size in shape if size > 1)
        if not columns and min(len(own), len(given)) > 1 and own != given:
            raise ValueError(
                f"The K of a term takes the shape {shapes_of(K)[0]}, but x has shape {shape}."
            )
        flat = _of_operator if is_operator(K) else _of_matrix
        matrix, complex_out = flat(K, backend, dtype_of(like))
        widens = complex_out and not is_complex(like)
        shape_out = (m, *columns) if columns else shapes_of(K)[1] or (m,)

        def forward(x: Array) -> Array:
            z = matrix.matvec(xp.reshape(as_complex(x) if widens else x, (n, *columns)))
            return xp.reshape(z, shape_out)

        def adjoint(y: Array) -> Array:
            x = matrix.rmatvec(xp.reshape(y, (m, *columns)))
            return xp.reshape(real_part(x) if widens else x, shape)

        placed = Products(forward, adjoint, explicit=not is_operator(K))
        if is_operator(K) and is_checked(K):
            _check_adjoint(placed, backend, like)
        return placed


def _of_matrix(K: Any, backend: Backend, dtype: str) -> tuple[Matrix, bool]:
    """The products with K, and whether they are complex."""
    dtype = complex_dtype(dtype) if is_complex(K) else dtype
    matrix = backend.matrix(backend.store(portable(K, backend), dtype))
    check_finite("K", matrix.matvec(probe(backend, dtype, K.shape[1], 1)))
    return matrix, dtype != real_dtype(dtype)


def _of_operator(K: Any, backend: Backend, dtype: str) -> tuple[Matrix, bool]:
    check_operator_backend(K, backend, dtype)
    real, declared = real_dtype(dtype), dtype_of(K)
    if dtype != real and declared in FLOATING and declared == real_dtype(declared):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of a complex number that is cast to a real one.
            if not is_complex(K.rmatvec(probe(backend, real, K.shape[0], 1))):
                return _ByParts(Operator(K, partial(owned_result, backend, real))), True
    complex_out = is_complex(K) or is_complex(K.matvec(probe(backend, dtype, K.shape[1], 1)))
    dtype = complex_dtype(dtype) if complex_out else dtype
    if complex_out or dtype == real:
        return Operator(K, partial(owned_result, backend, dtype)), complex_out
    return _OntoReals(Operator(K, partial(owned_result, backend, dtype))), False


class _ByParts(Matrix):
    """A real operator on complex vectors, whose imaginary part it might drop."""

    def __init__(self, real: Matrix) -> None:
        self.real, self.shape = real, real.shape

    def matvec(self, x: Array) -> Array:
        return _by_parts(self.real.matvec, x)

    def rmatvec(self, r: Array) -> Array:
        return _by_parts(self.real.rmatvec, r)


def _by_parts(product: Any, x: Array) -> Array:
    return as_complex(product(real_part(x))) + 1j * as_complex(product(1 * namespace(x).imag(x)))


class _OntoReals(Matrix):
    """From complex vectors to real ones."""

    def __init__(self, operator: Matrix) -> None:
        self.operator, self.shape = operator, operator.shape

    def matvec(self, x: Array) -> Array:
        return real_part(self.operator.matvec(x))

    def rmatvec(self, r: Array) -> Array:
        return self.operator.rmatvec(r)


def _check_adjoint(K: LinearMap, backend: Backend, like: Array) -> None:
    def random(like: Array, seed: int) -> Array:
        return backend.xp.reshape(
            probe(backend, dtype_of(like), math.prod(like.shape), seed), like.shape
        )

    v = random(like, 2)
    u = random(Kv := K.forward(v), 1)
    found = mismatch_at(backend, "The K of a term", u, v, Kv, K.adjoint(u))
    if found > ROUNDING[real_dtype(dtype_of(like))]:
        raise ValueError(
            f"The adjoint of a term's K is wrong: ⟨u, Kv⟩ and ⟨Kᴴu, v⟩ differ by {found:.1e} of "
            "their usual size; apply the conjugate transpose, with the same scale. For one that is "
            "meant to be approximate, use ap.Operator(..., check=False)."
        )
