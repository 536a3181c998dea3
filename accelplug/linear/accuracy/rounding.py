"""Whether rounding explains what is left of a linear model's gradient."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from accelplug.common.arrays import Array, add_scaled
from accelplug.linear.accuracy.standardised import StandardisedModel
from accelplug.numerics.rounding import is_rounding, perturbation
from accelplug.stopping.second_test import Pace

_BENEFIT = 8  # Of the doubt, for a stalled run: no better sample of its rounding will come.
_DROWNED = 1e6  # A gradient this many times its rounding keeps the six digits that are promised.


def intercept_drowns_weights(model: StandardisedModel) -> bool:
    """Whether, at x = 0, centring the gradient leaves too few digits for the weights."""
    weights, intercept = model.parts(model.origin_gradient)
    return not np.all(_DROWNED * np.linalg.norm(model.noise) * intercept < weights)


def residual_size(model: StandardisedModel, x: Array) -> float:
    """√(2f): the size of the residuals, whose rounding reaches every gradient."""
    family = model.objective.family  # A user's loss may include any constant.
    most = family.length * math.sqrt(family.typical * model.design.mass)
    return min(math.sqrt(2 * abs(model.f.value(x))), most)


def model_perturbation(model: StandardisedModel, x: Array) -> Array:
    """A move that changes the rounding in the predictions and in the residuals."""
    spread = residual_size(model, x) / math.sqrt(math.prod(model.shape)) * model.sensitivity
    return model.outward(perturbation(model.f.eps, model.xp.abs(model.inward(x)) + spread))


def rounding_explains(
    model: StandardisedModel,
    x: Array,
    g: Array,
    response: Callable[[Array], Any],
    found: Any,
    pace: Pace,
) -> bool:
    """Whether rounding explains `found`, which is the `response` to g or part of that."""
    f, move = model.f, model_perturbation(model, x)
    found = found / _BENEFIT if pace is Pace.stalled else found
    return is_rounding(lambda k: f.gradient(add_scaled(x, k, move)), g, response, found)
