"""The second test for Ax = b."""

from accelplug.common.arrays import Array
from accelplug.numerics.evaluator import Evaluator
from accelplug.numerics.oracle import RunOracle
from accelplug.numerics.rounding import perturbation
from accelplug.stopping.second_test import ErrorEstimate, Pace, SecondTest, Tolerance


class ResidualTest(SecondTest):
    """It adds nothing to the first: users of conjugate gradients expect ‖Ax − b‖ ≤ tol·‖b‖."""

    def __init__(self, f: Evaluator, tolerance: Tolerance) -> None:
        self.f, self.tolerance = f, tolerance

    def examine(self, problem: RunOracle, x: Array, g: Array, pace: Pace) -> ErrorEstimate:
        f, tolerance = self.f, self.tolerance
        if pace is Pace.moving:
            return ErrorEstimate(0.0, True)
        residual, b = f.norm(g), f.norm(f.gradient(f.backend.xp.zeros_like(x)))
        error = residual / b if b else float(residual > 0)
        return ErrorEstimate(error, error <= tolerance.tol, error <= tolerance.allowance or None)

    def perturbation(self, x: Array) -> Array:
        return perturbation(self.f.eps, abs(x))
