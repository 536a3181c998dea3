"""What a problem needs from its matrix, and the portable ways to supply it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

from array_api_compat import device

from accelplug.common.arrays import Array, column_sums, conj, join, namespace, split, subtract
from accelplug.contracts.loss import Loss, slopes_and_sums
from accelplug.fusion.graph import NotFusable
from accelplug.fusion.recorder import Recorder

type BoundLoss = Callable[[Array, bool], tuple[Any, Array]]
_BLOCK_ENTRIES = 1 << 20


class Matrix(ABC):
    """A backend's view of an m × n matrix. Vectors may have several columns.

    Attributes:
        shape: (m, n).
        entries: How many numbers a product reads; 0 if that is unknown.
    """

    shape: tuple[int, int]
    entries: int = 0

    @abstractmethod
    def matvec(self, x: Array) -> Array:
        """A x."""

    @abstractmethod
    def rmatvec(self, r: Array) -> Array:
        """Aᴴ r."""

    def residual(self, x: Array, b: Array) -> Array:
        """A x − b."""
        return subtract(self.matvec(x), b)

    def diagonal(self) -> Array | None:
        """The diagonal, or None if the entries are out of reach."""
        return None

    def column_means(self, like: Array) -> Array:
        """The mean of the rows. `like` is an array of the backend, in the matrix's dtype."""
        m = self.shape[0]
        return conj(
            self.rmatvec(namespace(like).full(m, 1 / m, dtype=like.dtype, device=device(like)))
        )

    def column_squares(self, weights: Array | None, centre: Array | None) -> Array | None:
        """Σ_i weights_i |A_ij − centre_j|² for each j, or None if the entries are out of reach.

        `centre` is None or the weighted mean of the rows.
        """
        return None

    def dense_rows(self, start: int, stop: int) -> Array | None:
        """A few rows as a dense array, or None if they are out of reach."""
        return None

    def take_rows(self, indices: Array) -> Array | None:
        """Likewise for rows anywhere. The indices are an array of the backend."""
        return None

    def take_columns(self, indices: Any, limit: float) -> Any:
        """A copy of the columns with these NumPy indices, for `Backend.matrix`.

        None if they are out of reach, or have more entries than the limit.
        """
        return None

    def predict(self, x: Array, intercept: bool) -> Array:
        """A x, with the last entry of x as the intercept if there is one."""
        return self.matvec(x[:-1, ...]) + x[-1, ...] if intercept else self.matvec(x)

    def bind(self, loss: Loss) -> BoundLoss:
        """A function of `(x, with_value)` that returns the loss, or None, and its gradient."""

        def evaluate(x: Array, with_value: bool) -> tuple[Any, Array]:
            w, bias = split(x) if loss.intercept else (x, None)
            value, rows = loss.value if with_value else None, (loss.target, loss.weights)
            r, *sums = slopes_and_sums(value, loss.slope, self.matvec(w), bias, *rows)
            g = self.rmatvec(r)
            return sums[0] if with_value else None, g if bias is None else join(g, sums[-1])

        return evaluate


class Dense(Matrix):
    """A 2-D array of any Array API library."""

    def __init__(self, A: Array) -> None:
        self.A = A
        self.shape = (A.shape[0], A.shape[1])
        self.entries = A.shape[0] * A.shape[1]

    def matvec(self, x: Array) -> Array:
        return self.A @ x

    def rmatvec(self, r: Array) -> Array:
        # With A on the right no library has to build its transpose.
        return conj(conj(r) @ self.A) if r.ndim == 1 else conj(conj(r).T @ self.A).T

    def diagonal(self) -> Array:
        return namespace(self.A).linalg.diagonal(self.A)

    def dense_rows(self, start: int, stop: int) -> Array:
        return self.A[start:stop, :]

    def take_rows(self, indices: Array) -> Array:
        return self._take(indices, 0)

    def take_columns(self, indices: Any, limit: float) -> Array | None:
        if len(indices) * self.shape[0] > limit:
            return None
        return self._take(namespace(self.A).asarray(indices, device=device(self.A)), 1)

    def _take(self, indices: Array, axis: int) -> Array:
        A = self.A
        if hasattr(A, "flags") and not A.flags.c_contiguous:  # `take` would copy all of it.
            return A[:, indices] if axis else A[indices]
        return namespace(A).take(A, indices, axis=axis)

    def column_squares(self, weights: Array | None, centre: Array | None) -> Array:
        xp, (m, n) = namespace(self.A), self.shape
        height = max(1, _BLOCK_ENTRIES // n)
        total: Array = 0
        for start in range(0, m, height):
            rows = slice(start, min(start + height, m))
            squares = xp.abs(self.A[rows, :] if centre is None else self.A[rows, :] - centre) ** 2
            total = total + (column_sums(squares) if weights is None else weights[rows] @ squares)
        return total


class Sparse(Matrix):
    """A sparse matrix whose `@` works, kept beside its transpose."""

    def __init__(self, A: Any, transpose: Any, entries: int) -> None:
        self.A = A
        self.transpose = transpose
        self.shape = (A.shape[0], A.shape[1])
        self.entries = entries

    def matvec(self, x: Array) -> Array:
        return self.A @ x

    def rmatvec(self, r: Array) -> Array:
        return conj(self.transpose @ conj(r))

    @abstractmethod
    def squared_sums(self, weights: Array | None) -> Array:
        """Σ_i weights_i |A_ij|² for each j."""

    def column_squares(self, weights: Array | None, centre: Array | None) -> Array:
        squares = self.squared_sums(weights)
        if centre is None:
            return squares
        xp = namespace(squares)
        mass = self.shape[0] if weights is None else xp.sum(weights)
        spread = squares - mass * xp.abs(centre) ** 2
        # The difference cancels for a nearly constant column: keep it above its own rounding.
        return xp.maximum(spread, 16 * float(xp.finfo(squares.dtype).eps) * squares)


class Recorded(Matrix):
    """A dense or sparse matrix, whose products are recorded in a trace."""

    def __init__(self, matrix: Matrix, recorder: Recorder) -> None:
        if not isinstance(matrix, Dense | Sparse):
            raise NotFusable("its matrix is an operator")
        self.shape, self.entries = matrix.shape, matrix.entries
        self._product = partial(recorder.product, recorder.constant(matrix))

    def matvec(self, x: Array) -> Array:
        return self._product("matvec", x)

    def rmatvec(self, r: Array) -> Array:
        return self._product("rmatvec", r)


class Operator(Matrix):
    """A matrix-free operator with SciPy's `shape`, `matvec` and `rmatvec`.

    `own(product, x)` gives the result as an array of the backend that the operator cannot change.
    """

    def __init__(self, A: Any, own: Callable[[Any, Array], Array]) -> None:
        self.A = A
        self.own = own
        self.shape = (int(A.shape[0]), int(A.shape[1]))

    def matvec(self, x: Array) -> Array:
        return self._apply("matvec", x, self.shape[0])

    def rmatvec(self, r: Array) -> Array:
        return self._apply("rmatvec", r, self.shape[1])

    def _apply(self, name: str, x: Array, size: int) -> Array:
        xp = namespace(x)
        if x.ndim == 2:
            return xp.stack([self._apply(name, x[:, j], size) for j in range(x.shape[1])], axis=1)
        try:
            y = self.own(getattr(self.A, name), x)
        except NotImplementedError:
            raise TypeError(f"This problem needs A.{name}; define it on the operator.") from None
        if tuple(y.shape) not in ((size,), (size, 1)):
            raise ValueError(
                f"A.{name} returned shape {tuple(y.shape)}, but A.shape promises ({size},)."
            )
        return xp.reshape(y, (size,))


def is_operator(A: object) -> bool:
    return hasattr(A, "matvec") and hasattr(A, "shape")
