"""Recognise classes that a linear model separates, so that its loss has no minimum."""

import math

from accelplug.common.arrays import Array, namespace
from accelplug.linear.accuracy.hessian import Hessian
from accelplug.linear.accuracy.standardised import StandardisedModel
from accelplug.numerics.krylov import project_onto_null_space
from accelplug.numerics.pieces import free_residual

SEPARABLE = (
    "The classes are separable, wholly or along some columns, so the loss has no minimum and "
    "coefficients grow without limit; add a penalty such as l2=1 (in an estimator, a finite C)."
)
NO_MINIMUM = (
    "The loss falls for ever along some columns, as when a group's counts are all zero or classes "
    "are separable, so it has no minimum; add a penalty such as l2=1, or drop those rows."
)
UNBOUNDED_INTERCEPT = (
    "A class has no sample weight, or a column of counts is all zero, so its intercept falls "
    "without limit and the loss has no minimum; drop that class or column."
)

# Some row must gain this share of the loss's length. Other coefficients are still settling, so a
# row may lose this power of eps times as much.
_GAIN, _LOSS = 0.1, 0.4
# The slope of a separated row is at most about the standardised residual. A row is saturated below
# this multiple of that bound, and below this fraction of the mean slope.
_SATURATION_FACTOR, _MAX_SATURATED_SLOPE = 30, 0.1
_MIN_CG_STEPS, _CG_REDUCTION = 50, 10  # The reduction is in units of round-off.


def may_be_separable(model: StandardisedModel) -> bool:
    """Whether the loss allows it, and no penalty is sure to prevent it."""
    objective, pieces = model.objective, model.own_pieces
    if objective.family.margins is None or objective.l2 > 0:
        return False
    return model.f.term is None or pieces is not None


def find_separation(model: StandardisedModel, direction: Array) -> str | None:
    """The message, if f + h falls for ever along the unpenalised part of this direction."""
    objective, design, xp = model.objective, model.design, model.xp
    margins, pieces = objective.family.margins, model.own_pieces
    if margins is None or not may_be_separable(model):
        return None
    d = model.inward(direction)
    if pieces:
        l1, l2, lower, upper = pieces
        open_ended = xp.where(d < 0, lower == -math.inf, upper == math.inf)
        d = xp.where(open_ended & (l1 == 0) & (l2 == 0), d, 0.0)
    if not bool(xp.any(d[: design.matrix.shape[1], :] != 0)):
        return None
    gains = margins(model.predict(d), design.target)
    rows, weights = namespace(gains), objective.loss.weights
    gains = gains if weights is None else rows.where(weights > 0, gains, 0.0)
    best, worst = model.f.copies.numbers(rows.max(gains), rows.min(gains))
    family = objective.family
    if best > _GAIN * min(family.length, 1) and worst >= -(model.f.eps**_LOSS) * best:
        return SEPARABLE if family.classifies else NO_MINIMUM
    return None


def find_partial_separation(model: StandardisedModel, x: Array, g: Array, nit: int) -> str | None:
    """`find_separation` along the part of x that only rows with a vanishing slope depend on.

    It needs no factor, and takes products with the Hessian only if there are such rows.
    """
    if not may_be_separable(model):
        return None
    u, family, xp = model.point(x), model.objective.family, model.xp
    residual, free = free_residual(u, model.gradient(g), model.pieces)
    if (curvature := _mask_saturated_rows(model, x, model.backend.norm(residual))) is None:
        return None
    if model.pieces:
        free = xp.where((model.pieces.l1 == 0) & (model.pieces.l2 == 0), free, 0.0)
    hessian = Hessian(model, x, model.design.backend.rows(curvature, model.dtype))
    mean_weight = model.design.mass / model.design.matrix.shape[0]

    def multiply(v: Array) -> Array:
        model.f.njev += 1
        return free * hessian.times(v)

    direction = project_onto_null_space(
        model.backend,
        multiply,
        free * u,
        steps=max(_MIN_CG_STEPS, 2 * nit),
        reduction=_CG_REDUCTION * model.f.eps,
        min_norm=_GAIN * min(family.length, 1) * math.sqrt(family.typical * mean_weight),
    )
    return find_separation(model, model.original(direction))


def _mask_saturated_rows(model: StandardisedModel, x: Array, residual: float) -> Array | None:
    """Return a curvature that is 0 for saturated rows and uniform elsewhere; None if none is."""
    family, target, weights = (
        model.objective.family,
        model.design.target,
        model.objective.loss.weights,
    )
    xp, ones = namespace(target), namespace(target).ones_like(target)
    weights = ones if weights is None else ones * weights
    slopes = abs(family.slope(model.predict(model.inward(x)), target))
    bound = _SATURATION_FACTOR * math.sqrt(family.typical) * residual
    mean = xp.sum(weights * slopes) / xp.sum(weights)
    saturated = (weights**0.5 * slopes <= bound) & (slopes <= _MAX_SATURATED_SLOPE * mean)
    if family.coupled:
        saturated = saturated & (target == 0)
    elif family.margins:
        saturated = saturated & (
            (family.margins(ones, target) > 0) | (family.margins(-ones, target) > 0)
        )
    if not bool(xp.any(saturated & (weights > 0))):
        return None
    mask = xp.where(saturated, 0.0, ones)
    return mask / xp.sum(mask, axis=1, keepdims=True) if family.coupled else mask


def has_unbounded_intercept(model: StandardisedModel) -> bool:
    """Return True if the loss falls for ever along an intercept that nothing constrains."""
    family, target = model.objective.family, model.design.target
    assert family.margins is not None
    if family.classifies:
        return not all(model.class_has_weight) and model.centred
    xp, weights = namespace(target), model.objective.loss.weights
    ignored = False if weights is None else weights == 0
    gains = (family.margins(sign * xp.ones_like(target), target) > 0 for sign in (1, -1))
    return any(bool(xp.any(xp.all(gain | ignored, axis=0))) for gain in gains) and model.centred
