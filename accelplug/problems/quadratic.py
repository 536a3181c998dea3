"""Symmetric positive definite linear systems."""

import math
from typing import Any

from accelplug.common.arrays import Array, epsilon, real_dtype, subtract
from accelplug.contracts.backend import Backend
from accelplug.contracts.matrix import Matrix, Operator, Recorded
from accelplug.contracts.objective import Objective
from accelplug.fusion.rebinding import with_rebound_methods
from accelplug.fusion.recorder import Recorder
from accelplug.problems.adjoint import mismatch
from accelplug.problems.base import Problem
from accelplug.problems.data import as_data, numeric
from accelplug.problems.realified import RealPart


class Quadratic(Problem):
    """f(x) = ½ xᵀAx − bᵀx, whose minimiser solves Ax = b.

    `converged` means ‖Ax − b‖ ≤ tol · ‖b‖, so x may be off by tol times the condition number.

    Args:
        A: Symmetric (or Hermitian) positive semidefinite: dense, sparse or an operator.
        b: A vector, an image with one pixel for each row of A, or a matrix with one
            right-hand side in each column.
    """

    def __init__(self, A: Any, b: Any) -> None:
        rhs = numeric("b", as_data("b", b))
        self._take_matrix(A, rhs, {"b": b}, complex_ok=True)
        m, n = self._A.shape
        if m != n:
            raise ValueError(f"A is {m} × {n}, but Quadratic needs it square; use LeastSquares.")
        if self.home.distributed:
            raise TypeError(f"Quadratic does not run on {self.home.label}; use LeastSquares.")
        self._target = self._take_rhs(rhs)
        with self.home.session(self.dtype):
            self._check_symmetry()

    def _check_symmetry(self) -> None:
        matrix, limit = self._matrix(self.home), 0.1 * math.sqrt(epsilon(self.dtype))
        if mismatch(self.home, self.dtype, matrix.shape, matrix.matvec, matrix.matvec) > limit:
            raise ValueError(
                "A is not symmetric, so Ax = b is not the minimum of a quadratic; use "
                "LeastSquares(A, b)."
            )

    def _adapted(self, operator: Operator, backend: Backend) -> Operator:
        return operator  # `rmatvec` is never called.

    def _objective(self, backend: Backend) -> Objective:
        return _Objective(
            backend, self.dtype, self._matrix(backend), self._rows(self._target, backend)
        )

    def _real_objective(self, backend: Backend) -> Objective:
        b = 1 * backend.xp.real(self._rows(self._target, backend))
        return _Objective(backend, real_dtype(self.dtype), RealPart(self._matrix(backend)), b)


class _Objective(Objective):
    quadratic = has_L = True

    def __init__(self, backend: Backend, precision: str, matrix: Matrix, b: Array) -> None:
        self.backend, self.precision, self.entries = backend, precision, matrix.entries
        self.matrix, self.b = matrix, b

    def traced(self, recorder: Recorder) -> Objective:
        matrix = Recorded(self.matrix, recorder)
        return _Objective(with_rebound_methods(self.backend), self.precision, matrix, self.b)

    def gradient(self, x: Array) -> tuple[None, Array]:
        return None, self.matrix.residual(x, self.b)

    def value(self, x: Array) -> tuple[Any, Array]:
        g = self.matrix.residual(x, self.b)
        return self.backend.inner(x, subtract(g, self.b)) / 2, g

    def curvature(self, v: Array) -> Array:
        return self.matrix.matvec(v)

    def diagonal(self) -> Array | None:
        return self.matrix.diagonal()
