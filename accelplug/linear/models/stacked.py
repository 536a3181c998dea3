"""A complex least-squares matrix as a real one of twice the height, for real unknowns."""

from accelplug.common.arrays import Array, conj, namespace
from accelplug.contracts.matrix import Matrix
from accelplug.problems.realified import as_complex, real_part


def stacked(z: Array) -> Array:
    """The real parts of (1 + i)·z above the imaginary parts. Their squares sum to 2|z|².

    A real intercept adds to every row of this alike, as it does in any real model.
    """
    xp = namespace(z)
    real, imaginary = xp.real(z), xp.imag(z)
    return xp.concat([real - imaginary, real + imaginary])


class Stacked(Matrix):
    """The matrix of x ↦ stacked(Ax)."""

    def __init__(self, A: Matrix) -> None:
        self.A, self.shape, self.entries = A, (2 * A.shape[0], A.shape[1]), 2 * A.entries

    def matvec(self, x: Array) -> Array:
        return stacked(self.A.matvec(as_complex(x)))

    def rmatvec(self, r: Array) -> Array:
        m = self.A.shape[0]
        above, below = r[:m, ...], r[m:, ...]
        return real_part(self.A.rmatvec(as_complex(above + below) + 1j * as_complex(below - above)))

    def column_squares(self, weights: Array | None, centre: Array | None) -> Array | None:
        """Both halves have the same weights."""
        assert weights is not None
        xp, weights = namespace(weights), 2 * weights[: self.A.shape[0]]
        if centre is None:
            return self.A.column_squares(weights, None)
        mass = float(xp.sum(weights))
        mean = conj(self.A.rmatvec(as_complex(weights / mass)))
        squares = self.A.column_squares(weights, mean)
        return None if squares is None else squares + mass * namespace(mean).imag(mean) ** 2
