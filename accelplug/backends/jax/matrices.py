"""JAX's matrices. Each call into JAX has a price, so a whole gradient is one jitted function."""

from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from typing import Any

from accelplug.common.arrays import Array
from accelplug.contracts.loss import Loss, RowFunction
from accelplug.contracts.matrix import BoundLoss, Dense, Matrix, Sparse
from accelplug.fusion.fused import is_fused, running


def plain(A: Any) -> Matrix:
    return Bcoo(A, A.T, A.nse) if hasattr(A, "nse") else Dense(A)


def jitted(A: Any) -> Matrix:
    return _JittedBcoo(A, A.T, A.nse) if hasattr(A, "nse") else _JittedDense(A)


@cache
def _jit(function: Callable[..., Any]) -> Any:
    """Its first argument is fixed at compilation. The data is not, so problems share the code."""
    return import_module("jax").jit(function, static_argnums=0)


def _product(name: str, A: Any, *vectors: Array) -> Array:
    with running(None):
        return getattr(plain(A), name)(*vectors)


def _loss(fixed: tuple[Any, ...], A: Any, target: Array, weights: Array, x: Array) -> Any:
    *functions, intercept, with_value = fixed
    value, slope = (partial(function, *args) for function, args in functions)
    with running(None):
        return plain(A).bind(Loss(value, slope, target, weights, intercept))(x, with_value)


def _opened(function: RowFunction) -> tuple[Any, ...]:
    """In a form that is equal for equal functions, as a `partial` is not."""
    if type(function) is partial and not function.keywords:
        return function.func, function.args
    return function, ()


class _Jitted(Matrix):
    A: Any

    def matvec(self, x: Array) -> Array:
        return _jit(_product)("matvec", self.A, x)

    def rmatvec(self, r: Array) -> Array:
        return _jit(_product)("rmatvec", self.A, r)

    def residual(self, x: Array, b: Array) -> Array:
        return _jit(_product)("residual", self.A, x, b)

    def bind(self, loss: Loss) -> BoundLoss:
        parts, as_written = (_opened(loss.value), _opened(loss.slope)), super().bind(loss)
        jittable = all(is_fused(function) for function, _ in parts)

        def evaluate(x: Array, with_value: bool) -> tuple[Any, Array]:
            nonlocal jittable
            if jittable:
                try:
                    fixed = (*parts, loss.intercept, with_value)
                    value, g = _jit(_loss)(fixed, self.A, loss.target, loss.weights, x)
                    return value, g
                except (TypeError, ValueError):  # It branches on a value, or holds an array.
                    jittable = False
            return as_written(x, with_value)

        return evaluate


class Bcoo(Sparse):
    def _by_column(self, values: Array) -> Array:
        zeros = import_module("jax.numpy").zeros(self.shape[1], values.dtype)
        return zeros.at[self.A.indices[:, 1]].add(values, mode="drop")

    def diagonal(self) -> Array:
        return self._by_column(self.A.data * (self.A.indices[:, 0] == self.A.indices[:, 1]))

    def squared_sums(self, weights: Array | None) -> Array:
        squares = abs(self.A.data) ** 2
        return self._by_column(
            squares if weights is None else squares * weights[self.A.indices[:, 0]]
        )


class _JittedDense(_Jitted, Dense):
    pass


class _JittedBcoo(_Jitted, Bcoo):
    pass
