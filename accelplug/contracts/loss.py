"""A loss over the rows of a matrix: the elementwise part of a linear model."""

from collections.abc import Callable
from typing import Any, NamedTuple

from accelplug.common.arrays import Array, column_sums, namespace
from accelplug.fusion.fused import fused

type RowFunction = Callable[[Array, Array], Array]


class Loss(NamedTuple):
    """f(x) = Σ weights_i · value(z_i, target_i), where z = Ax, plus the intercept if any.

    Attributes:
        value: Each row's loss, as a function of `(z, target)`.
        slope: Its derivative in z.
        target: One entry, or one row, for each row of A; None if the loss needs none.
        weights: Likewise, or None for equal weights.
        intercept: Whether the last entry of x is added to every z.
    """

    value: RowFunction
    slope: RowFunction
    target: Array
    weights: Array
    intercept: bool


@fused
def slopes(slope: RowFunction, z: Array, target: Array, weights: Array) -> Array:
    r = slope(z, target)
    return r if weights is None else weights * r


@fused
def total_and_slopes(
    value: RowFunction, slope: RowFunction, z: Array, target: Array, weights: Array
) -> tuple[Any, Array]:
    terms = slopes(value, z, target, weights)
    return namespace(z).sum(terms), slopes(slope, z, target, weights)


@fused
def slopes_and_sums(
    value: RowFunction | None,
    slope: RowFunction,
    z: Array,
    intercept: Array,
    target: Array,
    weights: Array,
) -> tuple[Array, ...]:
    """The slopes, followed by the loss if there is a `value`, and by any intercept's slope."""
    xp, z = namespace(z), z if intercept is None else z + intercept
    r = slopes(slope, z, target, weights)
    total = () if value is None else (xp.sum(slopes(value, z, target, weights)),)
    return r, *total, *(() if intercept is None else (column_sums(r),))
