"""Find a feasible start at which a loss is finite, if the projected default start is not one."""

import math
from dataclasses import replace
from functools import partial

from accelplug.api.assembly import Settings, assemble, placed_sum
from accelplug.api.auto import choose_method
from accelplug.common.arrays import Array, clamp, namespace
from accelplug.contracts.objective import Objective
from accelplug.contracts.prox import Regulariser
from accelplug.driver.limits import Limits
from accelplug.driver.starting import start
from accelplug.fusion.fused import fused
from accelplug.linear.models.family import LEAST, Family
from accelplug.linear.models.objective import LinearObjective
from accelplug.problems.reshaped import reshaped
from accelplug.stopping.second_test import Tolerance

_MAX_STEPS = 500  # The start need not minimise the surrogate, only come near.
_PROBE_DISTANCE = 1e4  # In lengths of the loss. An exponential overflows well before it.


@fused
def _compute_excess(lower: float, upper: float, z: Array, target: Array) -> Array:
    return clamp(z - target, lower, upper)


@fused
def _compute_value(lower: float, upper: float, z: Array, target: Array) -> Array:
    return _compute_excess(lower, upper, z, target) ** 2 / 2


@fused
def _compute_curvature(lower: float, upper: float, z: Array, target: Array) -> Array:
    xp = namespace(z)
    return xp.where((lower < z - target) & (z - target < upper), xp.ones_like(z), LEAST)


def minimize_domain_violation(
    objective: Objective, prox: Regulariser | None, x: Array, limits: Limits
) -> Array:
    """Return a feasible x whose predictions are near the null model's, or on its safe side.

    The surrogate loss is the squared excess over that prediction, on each side where the model's
    own loss stops being finite. So the surrogate is finite everywhere.
    """
    linear = objective.flat
    assert isinstance(linear, LinearObjective)
    family, design, xp = linear.family, linear.design, namespace(linear.design.target)
    centre = xp.zeros_like(design.target) + family.start
    centre = centre if design.offset is None else centre - design.offset

    def get_limit(sign: int) -> float:
        values = family.value(centre + sign * _PROBE_DISTANCE * family.length, design.target)
        return 0.0 if bool(xp.all(xp.isfinite(values))) else sign * math.inf

    lower, upper = get_limit(-1), get_limit(1)
    functions = (_compute_value, _compute_excess, _compute_curvature)
    hinge = Family(*(partial(function, lower, upper) for function in functions))  # type: ignore[arg-type]
    surrogate = LinearObjective(replace(design, target=centre, offset=None), hinge, 0.0)
    outer = reshaped(surrogate, design.shape, x)
    method = choose_method(outer, prox, False, None, placed_sum(outer, prox, x))
    tol = math.sqrt(limits.tolerance.default)
    tolerance = Tolerance(tol, limits.tolerance.default, given=False, final=False)
    limits = replace(limits, tolerance=tolerance, atol=0, max_iter=_MAX_STEPS, check_every=None)
    setup, x = assemble(method, outer, prox, x, Settings(automatic=True), limits)
    return start(setup, x, history=False).finish()[0]
