"""Measure how far x and the dual variables yᵢ are from a saddle point, in no particular units.

For zᵢ = Kᵢx − bᵢ, one prox of hᵢ gives a nearby z̃ᵢ, and a ỹᵢ that is a subgradient of hᵢ there.
With r what ∇f + Σ Kᵢᴴỹᵢ leaves after g has had its say, the objective F has

    F(x) − F* ≤ gap + ‖r‖·‖x − x*‖,    gap = Σ hᵢ(zᵢ) − hᵢ(z̃ᵢ) − ⟨ỹᵢ, zᵢ − z̃ᵢ⟩.

The error is the largest of these, each relative to the sizes that it is made of:

    primal    each ‖zᵢ − z̃ᵢ‖; for a constraint its worst entry, which bounds the violation
    dual      ‖r‖
    gap       against the size of F
    the rest  (‖r‖·‖x‖ / the size of F)², which takes x to be off by the share that F is

A large constant in x or b inflates the sizes of the first two, but not that of F.
"""

import math
from typing import Any, NamedTuple

from accelplug.common.arrays import Array, add_scaled, clamp, is_complex, subtract
from accelplug.fusion.fused import fused
from accelplug.numerics.splitting import SplitOracle

_ROUNDING = 16  # Units in the last place that a product, a prox and a sum may lose together.
_EXCUSED = 10  # Rounding may excuse an error in F of so many times the tolerance, and no more.
_MAX_WIDTH_ERROR = 1e-2  # Rounding may excuse a violation of this fraction of a set's width.
_SHORT = 1e-3  # A step of g that moves x by this share of itself meets no kink but the nearest.


class Residuals(NamedTuple):
    """All are relative.

    Attributes:
        error: It is infinite if something is not finite.
        beyond_rounding: What would be left of it if all that rounding may explain were excused.
        violation: The part of it that is the constraints'.
        distance: No x within so many times the size of this one meets the constraints.
        size: ‖x‖, against the distance that it was expected to go.
        slope: ‖∇f(x)‖/‖x‖.
        objective: The size of F. It alone is not relative.
    """

    error: float
    beyond_rounding: float
    violation: float
    distance: float
    size: float
    slope: float
    objective: float


class _Floors(NamedTuple):
    """Any size may vanish at a solution, so it counts as at least a share of what was expected.

    Attributes:
        norms: For those of the first two residuals, which the other two back up.
        zero: What counts as 0, where nothing backs that up.
        objective: For the size of F, which goes as the square of a residual.
    """

    norms: float
    zero: float
    objective: float

    @classmethod
    def of(cls, tol: float, eps: float) -> "_Floors":
        """None asks for less than rounding."""
        unit = _ROUNDING * eps
        norms = min(max(math.sqrt(tol), unit / tol), 1.0)
        return cls(norms, max(tol**2, unit), max(tol**3, unit**2 / (2 * _EXCUSED * tol)))


class _Sizes(NamedTuple):
    """Norms, with their floors.

    Attributes:
        gradient: Of ∇f, without the entries at which x is on a bound or at a breakpoint.
        pulls: The sum of those of the pulls on x, without a floor.
        force: The same with one.
        expected: What the data would lead one to expect of that.
        z: Of each Kx.
        entries: For a constraint, the largest entry of Kx or the usual one of b; and a floor.
    """

    x: float
    gradient: float
    pulls: float
    force: float
    expected: float
    z: list[float]
    entries: list[tuple[float, float]]
    y: list[float]


class _Term(NamedTuple):
    """Numbers of one term.

    Attributes:
        far: The square of ‖z − z̃‖; for a constraint, of its largest entry.
        violation: For a constraint, the largest of those entries against its size.
        along: ⟨ỹ, z − z̃⟩.
        square: ‖z‖².
    """

    far: Any
    violation: Any
    along: Any
    square: Any
    value: Any
    value_nearby: Any


def residuals(problem: SplitOracle, tol: float) -> Residuals:
    """At the oracle's state. It waits for a device twice."""
    x, scales, floors = problem.state.x, problem.scales, _Floors.of(tol, problem.eps)
    value, g = problem.f.evaluate(x)[1:] if problem.smooth else (None, None)
    g = None if g is None else problem.precondition(g)
    zs = [term.K(x) for term in problem.terms]
    sizes, unit = _sizes(problem, g, zs, floors, tol), _ROUNDING * problem.eps
    if not math.isfinite(sizes.x + sizes.force):
        return Residuals(math.inf, math.inf, math.inf, 0.0, sizes.x, 0.0, math.inf)

    pull, of_constraints, waiting = _pulls(problem, zs, sizes, floors, tol)
    del zs  # They may be large.
    assert problem.prox is not None
    long, share = sizes.x / sizes.force, max(_SHORT, min(unit / tol, 1.0))
    pull = pull if g is None else add_scaled(pull, 1.0, g)
    move = subtract(x, problem.prox(add_scaled(x, -share * long, pull), share * long))
    way_out = subtract(x, _projected(problem, add_scaled(x, -long, of_constraints)))
    own = [problem.square(move), problem.direct_value(x), 0.0 if value is None else value]
    own += [problem.square(way_out), problem.inner(of_constraints, way_out)]
    centred = x - problem.xp.mean(x)
    own += [problem.square(centred), problem.inner(move, subtract(x, centred))]
    moved, direct, value, free, lost, spread, level, *numbers = problem.backend.fetch(
        [*own, *waiting]
    )

    primal, violation, rough, gap, margin = 0.0, 0.0, 0.0, 0.0, -lost
    size, count = abs(direct) + abs(value), len(_Term._fields)
    at_least = scales.least_at_zero and not (problem.smooth or direct)
    for i, (h, _, _) in enumerate(problem.compositions):
        term, whole = _Term(*numbers[i * count : (i + 1) * count]), problem.terms[i].norm * sizes.x
        far, size = math.sqrt(term.far), size + abs(term.value)
        share_of_z = term.violation if h.is_constraint else far / sizes.z[i]
        primal, whole = max(primal, share_of_z), whole + scales.offsets[i]
        gap += abs(term.value - term.value_nearby - term.along) if h.has_value else 0 * far
        rough = max(rough, share_of_z * (far > unit * whole))
        if h.is_constraint:
            violation, margin = max(violation, share_of_z), margin + term.along
        else:
            at_least &= math.sqrt(term.square) <= floors.zero * whole

    rounding, r = unit * (sizes.force + sizes.expected), math.sqrt(abs(moved)) / (share * long)
    # This is Farkas' lemma: the constraints' ỹ prove that no feasible x is nearer.
    distance = margin / (math.sqrt(abs(free)) / long + rounding) / sizes.x
    others = violation, distance, sizes.x / scales.reach, sizes.gradient / sizes.x, size
    if not math.isfinite(r + gap + size):
        return Residuals(math.inf, math.inf, *others)
    if at_least:  # Each penalty is at its least, so any x that meets the constraints is as good.
        return Residuals(violation, rough, *others)
    least = floors.objective if problem.smooth else unit * unit  # Otherwise `at_least` serves.
    size = max(size, least * sizes.expected * sizes.x) or math.inf
    # The mean of x meets only the mean of r.
    extent = min(math.sqrt(abs(spread)) + abs(level) / (math.sqrt(abs(moved)) or 1), sizes.x)

    def of_objective(excused_gap: float, excused_r: float) -> float:
        rest = max(r - excused_r, 0) * extent / size
        return max((gap - excused_gap) / size, rest * rest)

    # With the curvature that was expected, this much of r costs F as much as may be excused.
    most = _EXCUSED * tol * size
    most_r = math.sqrt(2 * most * sizes.expected / sizes.x)
    found = of_objective(min(unit * sizes.pulls * sizes.x, most), min(rounding / share, most_r))
    rough = max(rough, (r - rounding / share) / sizes.force)
    rough = max(rough, of_objective(rounding * sizes.x, rounding / share))
    return Residuals(max(primal, r / sizes.force, found), rough, *others)


def _pulls(
    problem: SplitOracle, zs: list[Array], sizes: _Sizes, floors: _Floors, tol: float
) -> tuple[Array, Array, list[Any]]:
    """Σ Kᴴỹ, the constraints' part of that, and the fields of each `_Term`, yet to be fetched."""
    xp, inner, ys = problem.xp, problem.backend.inner, problem.state.y
    pulls = [xp.zeros_like(problem.state.x)] * 2
    numbers: list[Any] = []
    for i, (h, _, b) in enumerate(problem.compositions):
        term, sigma = problem.terms[i], sizes.y[i] / sizes.z[i]
        y = term.conjugate_prox(add_scaled(ys[i], sigma, zs[i]), sigma)
        z, left = zs[i] if b is None else subtract(zs[i], b), _rate(y, ys[i], sigma)
        kind = int(h.is_constraint)
        pulls[kind] = add_scaled(pulls[kind], 1.0, term.adjoint(y))
        if h.is_constraint:
            # Its rows are apart if it is separable, and a large one hides no other.
            usual, least = sizes.entries[i]
            floor = max(floors.norms * usual if h.separable else usual, least)
            scale, width = clamp(abs(zs[i]), floor, math.inf), problem.scales.widths[i]
            shares = abs(left) / scale
            if not isinstance(width, float):
                # The distance to the set may be tol · width, or a small part of it for rounding.
                distance = abs(subtract(zs[i], term.prox(zs[i], 1.0)))
                rounding = xp.minimum(_ROUNDING * problem.eps * scale, _MAX_WIDTH_ERROR * width)
                shares = xp.maximum(shares, distance / xp.maximum(width, rounding / tol))
            far, values = (xp.max(abs(left)) ** 2, xp.max(shares)), (0.0, 0.0)
        else:
            far, values = (inner(left, left), 0.0), (h.value(z), h.value(subtract(z, left)))
        numbers += _Term(*far, inner(y, left), inner(z, z), *values)
    return add_scaled(pulls[0], 1.0, pulls[1]), pulls[1], numbers


@fused
def _rate(new: Array, old: Array, step: float) -> Array:
    return (new - old) / step


def _sizes(
    problem: SplitOracle, g: Array | None, zs: list[Array], floors: _Floors, tol: float
) -> _Sizes:
    xp, inner, scales, L = problem.xp, problem.backend.inner, problem.scales, problem.L
    gradient_square = 0.0 if g is None else problem.square(_drop_fixed_entries(problem, g))
    squares = [problem.square(problem.state.x), gradient_square, *_probe_curvature(problem, g)]
    for term, z, y in zip(problem.compositions, zs, problem.state.y, strict=True):
        squares += [inner(z, z), xp.max(abs(z)) ** 2 if term.h.is_constraint else 0.0, inner(y, y)]
    length, gradient, step_norm, change_norm, *found = (
        math.sqrt(abs(a)) for a in problem.backend.fetch(squares)
    )
    of_z, largest, of_y = found[::3], found[1::3], found[2::3]

    # A start that is far off, or an outlier in b, must not loosen the test, so they count for less.
    natural = floors.norms * min(gradient / L, scales.reach) if L else 0.0
    length = max(length, natural, tol * max(scales.length, scales.start)) or 1.0
    norms = [term.norm for term in problem.terms]
    pulls = gradient + sum(k * y for k, y in zip(norms, of_y, strict=True))
    # A large weight on an entry that stays at 0 is in `scales.force`, and must not set the scale.
    curvature = min(L, change_norm / step_norm) if step_norm else L
    expected = min(scales.force, pulls) + curvature * length
    force = max(pulls, floors.norms * expected) or length
    sizes = _Sizes(length, gradient, pulls, force, expected, [], [], [])
    for i, k in enumerate(norms):
        # A large entry of b leaves its rounding in ỹ, unless h is a norm, which cuts that off.
        rounded = _ROUNDING * problem.eps / tol * scales.offsets[i] * (not scales.norms[i])
        sizes.z.append(max(of_z[i], rounded, floors.norms * k * length))
        sizes.y.append(max(of_y[i], floors.norms * force / k))
        # Only a cone has no size of its own, so that its Kx may vanish.
        least = (floors.zero / tol if scales.cones[i] else problem.eps) * k * length
        root = math.sqrt(math.prod(zs[i].shape))
        sizes.entries.append((max(largest[i], scales.offsets[i] / root), least / root))
    return sizes


def _probe_curvature(problem: SplitOracle, g: Array | None) -> tuple[Any, Any]:
    """Return ‖δ‖² and ‖∇f(x + δ) − ∇f(x)‖² for a tiny δ under backtracking, and else zeros.

    A backtracked L starts from the size of the gradient, so it may be far above any curvature.
    """
    if g is None or problem.unit_perturbation is None:
        return 0.0, 0.0
    x = problem.state.x
    delta = problem.unit_perturbation * abs(x)
    change = problem.precondition(problem.f.gradient(_projected(problem, x + delta))) - g
    return problem.square(delta), problem.square(_drop_fixed_entries(problem, change))


def _drop_fixed_entries(problem: SplitOracle, gradient: Array) -> Array:
    """Zero it where x is at a bound or a breakpoint of g, which absorbs any cost exactly."""
    x, term = problem.state.x, problem.f.term
    pieces = problem.direct_pieces
    if term is None or pieces is None or is_complex(x):
        return gradient
    pieces = term.spread(pieces, x)
    is_fixed = (x <= pieces.lower) | (x >= pieces.upper) | ((x == 0) & (pieces.l1 > 0))
    return problem.xp.where(is_fixed, 0.0, gradient)


def _projected(problem: SplitOracle, x: Array) -> Array:
    """Onto the domain of g, in the metric."""
    term = problem.f.term
    if term is None or term.projector is None:
        return x
    return term.in_metric(term.projector, problem.preconditioner)(x, 1.0)
