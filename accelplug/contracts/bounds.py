"""Bounds on x, as a method that handles them by itself sees them."""

from collections.abc import Callable
from typing import NamedTuple

from accelplug.common.arrays import Array


class Bounds(NamedTuple):
    """lower ≤ x ≤ upper, with units in which the run's metric M is I.

    In those the bounds are still a box. The functions fuse.

    Attributes:
        project: x ↦ the nearest feasible point in that metric.
        point: A difference of points, in those units.
        original: The reverse of `point`.
        gradient: A gradient, in those units.
    """

    lower: Array | float
    upper: Array | float
    project: Callable[[Array], Array]
    point: Callable[[Array], Array]
    original: Callable[[Array], Array]
    gradient: Callable[[Array], Array]
