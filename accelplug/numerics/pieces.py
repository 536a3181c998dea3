"""Which coordinates a piecewise term holds at a kink or a bound."""

from accelplug.common.arrays import Array, clamp, namespace
from accelplug.contracts.prox import Pieces
from accelplug.fusion.fused import fused


def scaled_pieces(pieces: Pieces, scale: Array) -> Pieces:
    """The same term as a function of u = scale · x."""
    l1, l2, lower, upper = pieces
    return Pieces(l1 / scale, l2 / scale / scale, lower * scale, upper * scale)


def free_residual(u: Array, g: Array, pieces: Pieces | None) -> tuple[Array, Array | float]:
    """What is left of the gradient under a term, and 1 or 0 for whether a coordinate is free.

    One that a unit step would leave at a kink or a bound counts only by its distance from there,
    so a large gradient against a bound counts for nothing.
    """
    return (g, 1.0) if pieces is None else _free_residual(u, g, *pieces)


@fused
def _free_residual(u: Array, g: Array, *pieces: Array) -> tuple[Array, Array]:
    xp, (l1, l2, lower, upper) = namespace(u), pieces
    v = u - g
    p = clamp((v - clamp(v, -l1, l1)) / (1 + l2), lower, upper)
    blocked = (p == lower) | (p == upper) | ((p == 0) & (l1 > 0))
    slope = g + l2 * u + xp.where(p > 0, l1, -l1)
    return xp.where(blocked, u - p, slope), xp.where(blocked, 0.0, xp.ones_like(u))
