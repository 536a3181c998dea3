"""A complex matrix as a real one, for real unknowns. It is not copied."""

from accelplug.common.arrays import Array, complex_dtype, dtype_of, namespace
from accelplug.contracts.matrix import Matrix


def as_complex(x: Array) -> Array:
    xp = namespace(x)
    return xp.astype(x, getattr(xp, complex_dtype(dtype_of(x))))


def real_part(x: Array) -> Array:
    """A copy, since kernels need the entries to be contiguous."""
    return 1 * namespace(x).real(x)


class RealPart(Matrix):
    """Re A, which is all that xᵀAx sees of a Hermitian A."""

    def __init__(self, A: Matrix) -> None:
        self.A, self.shape, self.entries = A, A.shape, A.entries

    def matvec(self, x: Array) -> Array:
        return real_part(self.A.matvec(as_complex(x)))

    def rmatvec(self, r: Array) -> Array:
        return self.matvec(r)

    def diagonal(self) -> Array | None:
        diagonal = self.A.diagonal()
        return None if diagonal is None else real_part(diagonal)
