"""Standardised units, in which the Hessian's diagonal is about 1 whatever the data's units."""

from dataclasses import dataclass

from accelplug.common.arrays import Array, column_dots, conj, join, split
from accelplug.fusion.fused import fused
from accelplug.numerics.metrics import over_scale, times_scale


@dataclass(frozen=True, eq=False)
class Units:
    """The change of variables u = scale · x.

    With `mean`, the columns are centred as well: the intercept b, which is the last row of x,
    first becomes b + meanᵀw. Both arrays broadcast against x.
    """

    scale: Array
    mean: Array | None = None

    def point(self, x: Array) -> Array:
        """u for this x."""
        return to_units(self.scale, self.mean, x)

    def original(self, u: Array) -> Array:
        """x for this u."""
        return from_units(self.scale, self.mean, u)

    def gradient(self, g: Array) -> Array:
        """The gradient with respect to u."""
        return gradient_in_units(self.scale, self.mean, g)


@fused
def to_units(scale: Array | None, mean: Array | None, x: Array) -> Array:
    return times_scale(scale, _shifted(mean, x, 1.0))


@fused
def from_units(scale: Array | None, mean: Array | None, u: Array) -> Array:
    return _shifted(mean, over_scale(scale, u), -1.0)


@fused
def gradient_in_units(scale: Array | None, mean: Array | None, g: Array) -> Array:
    if mean is not None:
        w, bias = split(g)
        g = join(w - conj(mean) * bias, bias)
    return over_scale(scale, g)


def _shifted(mean: Array | None, x: Array, sign: float) -> Array:
    if mean is None:
        return x
    w, bias = split(x)
    return join(w, bias + sign * column_dots(mean, w))
