"""Losses of the residual z − y."""

import math
from dataclasses import dataclass

from accelplug.common.arrays import Array, clamp, conj, namespace
from accelplug.common.checks import number
from accelplug.contracts.row_loss import RowLoss


@dataclass(frozen=True)
class LeastSquares(RowLoss):
    """½|z − y|². It takes complex data."""

    name = "least-squares"
    max_curvature = 1.0

    def value(self, z: Array, y: Array) -> Array:
        return abs(z - y) ** 2 / 2

    def slope(self, z: Array, y: Array) -> Array:
        return z - y

    def conjugate(self, theta: Array, y: Array) -> Array:
        return abs(theta) ** 2 / 2 + namespace(theta).real(conj(theta) * y)


@dataclass(frozen=True)
class Huber(RowLoss):
    """(z − y)²/2 up to |z − y| = delta, and linear beyond."""

    name = "huber"
    max_curvature = 1.0
    delta: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", number("delta", self.delta, positive=True))

    def value(self, z: Array, y: Array) -> Array:
        slope = self.slope(z, y)
        return slope * (z - y - slope / 2)

    def slope(self, z: Array, y: Array) -> Array:
        return clamp(z - y, -self.delta, self.delta)

    def conjugate(self, theta: Array, y: Array) -> Array:
        return namespace(theta).where(abs(theta) <= self.delta, theta * (theta / 2 + y), math.inf)
