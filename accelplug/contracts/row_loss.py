"""What the author of a loss implements."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

from accelplug.common.arrays import Array


class RowLoss(ABC):
    """The loss of one row, as a function of its prediction z and its target y.

    A subclass sets `name`, and defines `value` and `slope`. The rest is optional. Each function
    is elementwise Array API code, and becomes a kernel as a `fused` function does. Attributes are
    the loss's settings. It should be convex in z, and its slope must be continuous.

    Attributes:
        name: What `LinearModel` and `--loss` call it.
        takes_labels: The user gives any two labels, and y is +1 for the greater and else −1.
    """

    name: ClassVar[str]
    takes_labels: ClassVar[bool] = False

    @abstractmethod
    def value(self, z: Array, y: Array) -> Array:
        """The loss."""

    @abstractmethod
    def slope(self, z: Array, y: Array) -> Array:
        """Its derivative in z."""

    def curvature(self, z: Array, y: Array) -> Array:
        """Its second derivative. Without this, differences of the slope serve."""
        raise NotImplementedError

    @property
    def max_curvature(self) -> float:
        """A bound on the second derivative. Without one there is no L, and methods backtrack."""
        return math.inf

    def conjugate(self, theta: Array, y: Array) -> Array:
        """The supremum of θz − loss over z. It gives `result.gap_bound` under an ℓ₁ penalty."""
        raise NotImplementedError

    def check_targets(self, y: Array) -> None:  # noqa: B027
        """Raise `ValueError` if y has an entry for which the loss is not defined."""


def defines(loss: RowLoss, name: str) -> bool:
    return getattr(type(loss), name) is not getattr(RowLoss, name)
