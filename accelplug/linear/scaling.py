"""The metric in which the columns are centred, if there is an intercept, and scaled."""

from functools import partial

from accelplug.common.arrays import Array, column_dots, conj, inner, join, namespace, split
from accelplug.contracts.metric import Map, Metric
from accelplug.contracts.prox import Groups, ProxFunction
from accelplug.fusion.fused import fused
from accelplug.linear.models.objective import LinearObjective
from accelplug.linear.units import from_units, gradient_in_units, to_units
from accelplug.numerics.metrics import diagonal_metric, invert, pooled, spread_like


def column_scaling(
    objective: LinearObjective, like: Array, each: bool, groups: Groups | None
) -> Metric | None:
    """From the Hessian's diagonal. With `each`, every weight or group has a scale of its own."""
    design, typical = objective.design, objective.family.typical
    if not (design.intercept or each) or design.estimated:
        return None
    diagonal = typical * design.squares + objective.l2
    if not design.intercept:
        return diagonal_metric(diagonal, like, groups)
    w, xp = like[:-1, ...], objective.backend.xp
    if each:
        inverse = pooled(spread_like(invert(diagonal), w), groups)
    else:
        inverse = 1 / (float(xp.mean(diagonal)) or 1)
    return Centred(inverse, 1 / (typical * design.mass), spread_like(design.mean, w))


@fused
def _centred_solve(inverse: Array, bias_inverse: float, mean: Array, g: Array) -> Array:
    w, bias = split(g)
    w = inverse * (w - conj(mean) * bias)
    return join(w, bias_inverse * bias - column_dots(mean, w))


def _centred_times(inverse: Array, bias_inverse: float, mean: Array, d: Array) -> Array:
    w, bias = split(d)
    bias = (bias + column_dots(mean, w)) / bias_inverse
    return join(w / inverse + conj(mean) * bias, bias)


@fused
def _centred_inner(inverse: Array, bias_inverse: float, mean: Array, a: Array, b: Array) -> Array:
    (v, p), (w, q) = split(a), split(b)
    return inner(v / inverse, w) + inner(
        (p + column_dots(mean, v)) / bias_inverse, q + column_dots(mean, w)
    )


@fused
def _centred_pull(inverse: Array, d: Array) -> Array:
    w, bias = split(d)
    return join(w / inverse, 0 * bias)


@fused
def _centred_prox(prox: ProxFunction, inverse: Array, mean: Array, v: Array, step: float) -> Array:
    w, bias = split(v)
    moved = prox(w, step * inverse)
    return join(moved, bias - column_dots(mean, moved - w))


class Centred(Metric):
    """The metric of a linear model whose columns are centred and then scaled.

    In the variables (w, b + meanᵀw) it is diagonal: `inverse` for the weights w, and
    `bias_inverse` for the intercept b. The prox acts on w alone.
    """

    def __init__(self, inverse: Array | float, bias_inverse: float, mean: Array) -> None:
        parts = inverse, bias_inverse, mean
        super().__init__(partial(_centred_solve, *parts), partial(_centred_times, *parts))
        self.inner, self.pull = partial(_centred_inner, *parts), partial(_centred_pull, inverse)
        self.inverse, self.bias_inverse, self.mean = parts

    def prox(self, prox: ProxFunction) -> ProxFunction:
        return partial(_centred_prox, prox, self.inverse, self.mean)

    def units(self, like: Array) -> tuple[Map, Map, Map]:
        ones, last = map(namespace(like).ones_like, split(like))
        parts = join(self.inverse * ones, self.bias_inverse * last) ** -0.5, self.mean
        return (
            partial(to_units, *parts),
            partial(from_units, *parts),
            partial(gradient_in_units, *parts),
        )
