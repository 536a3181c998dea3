"""The softmax loss. It couples a row's entries, so it is no `RowLoss`. Its target is one-hot."""

from accelplug.common.arrays import Array, namespace
from accelplug.fusion.fused import fused
from accelplug.linear.models.family import CLASSIFIER_CURVATURE, LEAST, Family


@fused
def softmax(z: Array, target: Array) -> Array:
    xp = namespace(z)
    z = z - xp.max(z, axis=1, keepdims=True)
    return target * (xp.log(xp.sum(xp.exp(z), axis=1, keepdims=True)) - z)


def _probabilities(z: Array) -> Array:
    xp = namespace(z)
    e = xp.exp(z - xp.max(z, axis=1, keepdims=True))
    return e / xp.sum(e, axis=1, keepdims=True)


@fused
def softmax_slope(z: Array, target: Array) -> Array:
    return _probabilities(z) - target


def softmax_curvature(z: Array, target: Array) -> Array:
    xp = namespace(z)
    wrong = -xp.min(softmax_margins(z, target), axis=1, keepdims=True)
    share = xp.where(wrong > 0, LEAST / (1 + wrong), 0.0)
    return (1 - share) * _probabilities(z) + share * target


def softmax_margins(z: Array, target: Array) -> Array:
    return namespace(z).sum(target * z, axis=1, keepdims=True) - z


SOFTMAX = Family(
    softmax,
    softmax_slope,
    softmax_curvature,
    softmax_margins,
    classifies=True,
    coupled=True,
    canonical=True,
    bound=0.5,
    typical=CLASSIFIER_CURVATURE,
)
