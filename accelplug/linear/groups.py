"""The derivatives of a penalty on groups, and the slopes that bounds block, at the weights w."""

from collections.abc import Callable

from accelplug.common.arrays import Array, conj, is_complex, namespace
from accelplug.contracts.prox import Groups
from accelplug.prox.elementwise import shrinkage


def group_norms(groups: Groups, w: Array) -> Array:
    """That of each coordinate's group."""
    return namespace(w).sqrt(groups.sums(abs(w) ** 2))


def group_weights(groups: Groups, w: Array) -> Array:
    """The penalty's weight for each coordinate: 0 if it is in no group."""
    xp = namespace(w)
    return xp.where(xp.reshape(groups.labels < groups.number, w.shape), groups.weight, 0 * abs(w))


def is_blocked(w: Array, g: Array, lower: Array | float, upper: Array | float) -> Array:
    """Where the slope g only pushes a real w against a bound that it is on."""
    return ((w <= lower) & (g > 0)) | ((w >= upper) & (g < 0))


def without_blocked(groups: Groups, w: Array, g: Array) -> Array:
    """The gradient, less the entries that only push w against a bound."""
    if is_complex(w):
        return g
    return namespace(w).where(is_blocked(w, g, groups.lower, groups.upper), 0.0, g)


def least_subgradient(groups: Groups, w: Array, g: Array) -> tuple[Array, Array]:
    """That of f + h, where g is the gradient of f; and 1 for a coordinate that nothing holds."""
    xp, norms, weights = namespace(w), group_norms(groups, w), group_weights(groups, w)
    g, smooth = without_blocked(groups, w, g), (norms > 0) | (weights == 0)
    inside = g + weights * w / xp.where(norms > 0, norms, 1.0)
    left = xp.where(smooth, inside, g * shrinkage(group_norms(groups, g), weights))
    return left, xp.where(smooth & ((w != 0) | (g != 0)), xp.ones_like(norms), 0.0)


def group_curvature(groups: Groups, w: Array) -> Callable[[Array], Array]:
    """v ↦ weight · (I − d dᴴ) v / ‖w_g‖ in each group that is not 0, where d = w_g / ‖w_g‖."""
    xp, norms = namespace(w), group_norms(groups, w)
    inverse = xp.where(norms > 0, 1 / xp.where(norms > 0, norms, 1.0), 0.0)
    d, stiffness = w * inverse, group_weights(groups, w) * inverse

    def times(v: Array) -> Array:
        along = xp.real(conj(d) * v) if is_complex(w) else d * v
        return stiffness * (v - d * groups.sums(along))

    return times
