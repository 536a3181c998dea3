"""Losses of the margin yz, where y is ±1."""

import math
from dataclasses import dataclass

from accelplug.common.arrays import Array, namespace
from accelplug.contracts.row_loss import RowLoss


@dataclass(frozen=True)
class Logistic(RowLoss):
    """log(1 + exp(−yz))."""

    name = "logistic"
    takes_labels = True
    max_curvature = 0.25

    def value(self, z: Array, y: Array) -> Array:
        xp, margin = namespace(z), y * z
        return xp.log1p(xp.exp(-abs(margin))) - xp.where(margin > 0, 0.0, margin)

    def slope(self, z: Array, y: Array) -> Array:
        xp, margin = namespace(z), y * z
        e = xp.exp(-abs(margin))
        return -y * xp.where(margin > 0, e, 1.0) / (1 + e)

    def curvature(self, z: Array, y: Array) -> Array:
        e = namespace(z).exp(-abs(z))
        return e / (1 + e) ** 2

    def conjugate(self, theta: Array, y: Array) -> Array:
        xp, p = namespace(theta), abs(theta)
        value = p * xp.log(xp.where(p > 0, p, 1.0)) + (1 - p) * xp.log1p(xp.where(p < 1, -p, 0.0))
        return xp.where((theta * y > 0) | (p > 1), math.inf, value)


@dataclass(frozen=True)
class SquaredHinge(RowLoss):
    """max(0, 1 − yz)². With `l2=1` it is scikit-learn's `LinearSVC(C=1)`."""

    name = "squared-hinge"
    takes_labels = True
    max_curvature = 2.0

    def value(self, z: Array, y: Array) -> Array:
        return self.slope(z, y) ** 2 / 4

    def slope(self, z: Array, y: Array) -> Array:
        return namespace(z).where(y * z > 1, 0.0, 2 * (z - y))

    def curvature(self, z: Array, y: Array) -> Array:
        return namespace(z).where(y * z > 1, 0.0, 2 * y * y)

    def conjugate(self, theta: Array, y: Array) -> Array:
        return namespace(theta).where(theta * y > 0, math.inf, theta * (theta / 4 + y))
