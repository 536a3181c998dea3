"""The second test for a linear model: by Newton's step if a factor is worth its cost.

Under a penalty the duality gap must agree, if there is one. A small penalty alone decides between
points that fit alike, and neither a gradient nor a step need show that above their rounding.
"""

import math
from functools import cached_property
from typing import NamedTuple

from accelplug.common.arrays import Array
from accelplug.fusion.fused import fused
from accelplug.linear.accuracy.by_gradient import GradientTest
from accelplug.linear.accuracy.by_newton import examine_step
from accelplug.linear.accuracy.dependence import hides_a_direction
from accelplug.linear.accuracy.gap import DualityGap, Gap, has_gap
from accelplug.linear.accuracy.hessian import step_work
from accelplug.linear.accuracy.newton import CHEAP, Step
from accelplug.linear.accuracy.rounding import model_perturbation
from accelplug.linear.accuracy.separation import find_partial_separation, find_separation
from accelplug.linear.accuracy.standardised import Residual
from accelplug.numerics.oracle import RunOracle
from accelplug.stopping.inexact import InexactTest
from accelplug.stopping.second_test import ErrorEstimate, Pace, SecondTest, is_loose

_NEGLIGIBLE = 3e7  # For a tight tolerance, a factor is worth this many entries read.
# Otherwise it may cost this multiple of the steps so far. For least squares it also ends the run.
_SQUARES_BUDGET, _BUDGET = 2, 0.5
_BOUND_BUDGET = 4  # Likewise once, to correct a bound on the gap that would say nothing.
# The duality gap, as a share of the objective, may be this many times tol, and no more than this.
_GAP_FACTOR, _LARGEST_GAP = 100, 0.1
_SAVED = 1e-2  # Of the penalty. That is the accuracy which even single precision must keep.
_HOPELESS = 1e3  # A rough error this many times the tolerance is not worth a closer look.

_IN_DOUBT = (
    "Some columns are so nearly dependent that single precision cannot find the minimiser under so "
    "small a penalty; use double precision, raise the penalty, or drop a column."
)


@fused
def _sum_of_sizes(a: Array, b: Array) -> Array:
    return abs(a) + abs(b)


class _Latest(NamedTuple):
    """The gap at the last x that was asked about, and whether Newton's step has corrected it."""

    dual: DualityGap
    gap: Gap
    corrected: bool


class LinearTest(SecondTest):
    """`polish` says that the run can take Newton's step, so each coefficient must be accurate."""

    def __init__(self, without_factor: GradientTest, polish: bool) -> None:
        self.without_factor, self.polish = without_factor, polish
        self.newton, self.model = without_factor.newton, without_factor.model
        self.tolerance = without_factor.tolerance
        self._latest: _Latest | None = None
        self.passed: Array | None = None  # An x whose columns have each passed a batch's test.

    def note_origin(self, g: Array) -> None:
        self.model.origin_gradient = self.model.gradient(g)

    def move_on(self) -> None:
        self._latest = None

    def memory(self) -> Array | None:
        return self.newton.point

    def recall(self, memory: Array | None) -> None:
        self.newton.point = memory

    def perturbation(self, x: Array) -> Array:
        return model_perturbation(self.model, x)

    def why_no_minimum(self, x: Array) -> str | None:
        return find_separation(self.model, x)

    def examine(self, problem: RunOracle, x: Array, g: Array, pace: Pace) -> ErrorEstimate:
        if x is self.passed:
            return ErrorEstimate(0.0, True)
        if self.model.centred and self.model.class_has_weight.count(True) == 1:
            return ErrorEstimate(0.0, True)  # The intercept alone takes the loss to 0.
        if fault := self.why_no_minimum(x):
            return ErrorEstimate(math.inf, False, fault=fault)
        found = self._error_of_x(problem, x, g, pace)
        if found.fault or not self.tolerance.final:
            return found
        # A run that is idle may be passed on the grounds of rounding, whatever its error.
        passes = (
            found.met
            or found.rounding
            or (pace is not Pace.moving and found.error <= self.tolerance.allowance)
        )
        if not passes:
            return found
        # With a factor, Newton's step has been tested as a direction of separation.
        if self.newton.point is None and (
            fault := find_partial_separation(self.model, x, g, problem.k)
        ):
            return ErrorEstimate(math.inf, False, fault=fault)
        # Newton's step sees a ridge term however small, so that alone needs no gap.
        if not self.model.f.term:
            return found
        if self._has_gap and self.tolerance.tight and self._is_in_doubt(x, g, problem.k, pace):
            return ErrorEstimate(1.0, False, fault=_IN_DOUBT)
        if not (share := self._shortfall(x, g, problem.k, pace)):
            return found
        return ErrorEstimate(max(min(share, 1.0), 2 * self.tolerance.allowance), False, False)

    def _shortfall(self, x: Array, g: Array, nit: int, pace: Pace) -> float:
        """The share of the objective or of the penalty that can be saved; 0 if that is small."""
        model, f = self.model, self.model.f
        if self._has_gap and (share := self._gap(x, g, nit, pace).share) > self._gap_limit:
            return share
        if not (model.groups and self.tolerance.tight and self._affords_factor(nit)):
            return 0.0
        # A penalty too small to show in the objective still decides between dependent columns.
        step, penalty = self.newton.step(x, g), float(f.penalty(x))
        if not (step.factor.flat.size and penalty):
            return 0.0
        saved = 1 - float(f.penalty(model.original(model.from_host(step.target)))) / penalty
        return saved if saved > _SAVED else 0.0

    def _is_in_doubt(self, x: Array, g: Array, nit: int, pace: Pace) -> bool:
        """Whether the minimiser may be far away, along a direction that rounding hides."""
        if not (self._is_loose(self._gap(x, g, nit, pace)) and self._hides_a_direction):
            return False
        return self._is_loose(self._bound(x, g, nit, pace))

    def _is_loose(self, gap: Gap) -> bool:
        assert self._latest is not None
        return is_loose(gap.bound, self._latest.dual.primal)

    @cached_property
    def _hides_a_direction(self) -> bool | None:
        return hides_a_direction(self.model)

    def proved_gap(self, x: Array, g: Array, nit: int) -> float | None:
        if not self._has_gap:
            return None
        bound = self._bound(x, g, nit, Pace.moving).bound
        return bound if math.isfinite(bound) else None

    def _error_of_x(self, problem: RunOracle, x: Array, g: Array, pace: Pace) -> ErrorEstimate:
        held = [self.model.residual(problem, x, g)]  # Handed over, so that its arrays can be freed.
        error = self._rough_error(held[0]) if pace is Pace.moving else 0.0
        if error > _HOPELESS * self.tolerance.tol:
            return ErrorEstimate(error, False, rounding=False)
        # Of several minimisers, the step for groups leads to its own, so it cannot test another.
        by_factor = self.newton.possible and not self.model.groups
        if not (by_factor and self._affords_factor(problem.k)):
            found = self.without_factor.examine(x, g, held.pop(), problem.k, pace)
            if found and not (found.rounding and by_factor):
                return found
        polish = self.polish and self.tolerance.tight and pace is not Pace.stalled
        return examine_step(self.newton, self.tolerance, x, g, pace, polish)

    @cached_property
    def _has_gap(self) -> bool:
        model = self.model
        # Without a term a gap needs Newton's correction, which a model in parts cannot supply.
        return has_gap(model.with_whole_entries) and not (model.in_parts and self.newton.possible)

    @property
    def _gap_limit(self) -> float:
        """A gap shrinks only as fast as the error of x, and a small penalty magnifies it."""
        return max(self.tolerance.allowance, min(_GAP_FACTOR * self.tolerance.tol, _LARGEST_GAP))

    def _gap(self, x: Array, g: Array, nit: int, pace: Pace) -> Gap:
        """For the test: corrected if its share is too large, and that is worth its cost."""
        gap = self._known_gap(x, g)
        wanted = gap.share > self._gap_limit and self._affords_correction(nit, pace)
        return self._corrected_gap(x, g) if wanted else gap

    def _bound(self, x: Array, g: Array, nit: int, pace: Pace) -> Gap:
        """For its proved bound: corrected if that is loose, which is worth a little more."""
        gap, newton = self._known_gap(x, g), self.newton
        # A correction is no use far from the minimiser. Without a term, x has converged.
        far = gap.share > self._gap_limit and self.model.f.term
        worth = self._affords_correction(nit, pace) or (
            newton.possible and self.tolerance.tight and newton.cost <= _BOUND_BUDGET * nit
        )
        return self._corrected_gap(x, g) if worth and not far and self._is_loose(gap) else gap

    def _affords_correction(self, nit: int, pace: Pace) -> bool:
        return self.newton.possible and (pace is not Pace.moving or self._affords_factor(nit))

    def _known_gap(self, x: Array, g: Array) -> Gap:
        """The best that has been found at x, or else the one from the slopes as they are."""
        if self._latest is None or self._latest.dual.x is not x:
            self._latest = None  # Frees its arrays.
            dual = DualityGap(self.model.with_whole_entries, x, g)
            self._latest = _Latest(dual, dual.plain(self._gap_limit), corrected=False)
        return self._latest.gap

    def _corrected_gap(self, x: Array, g: Array) -> Gap:
        """The known gap, or the one from the slopes after Newton's step where that is smaller."""
        assert self._latest is not None
        dual, gap, corrected = self._latest
        if not corrected:
            step = self.newton.step(x, g)
            determined = self._is_determined(x, step)
            other = dual.corrected(self.newton.rows_change(step), self._gap_limit, determined)
            gap = Gap(min(gap.bound, other.bound), min(gap.share, other.share))
            self._latest = _Latest(dual, gap, corrected=True)
        return gap

    def _is_determined(self, x: Array, step: Step) -> bool:
        """Whether the step leaves no part of the minimiser to rounding."""
        hides = self._hides_a_direction
        if step.factor.is_fragile(self.model.f.eps):
            return False
        return self.newton.has_full_rank(x) if hides is None else not hides

    def _rough_error(self, residual: Residual) -> float:
        """The error if the columns were orthogonal. It costs no pass over A."""
        model, (u, left, _) = self.model, residual
        return float(model.relative(model.parts(left), model.parts(_sum_of_sizes(u, left))).max())

    def _affords_factor(self, nit: int) -> bool:
        newton, model = self.newton, self.model
        if not newton.possible or newton.point is not None or newton.cost <= CHEAP:
            return newton.possible
        negligible = model.objective.entries and newton.cost * step_work(model) <= _NEGLIGIBLE
        budget = nit * (_SQUARES_BUDGET if model.plain_squares else _BUDGET)
        return self.tolerance.tight and (negligible or newton.cost <= budget)


class LinearInexactTest(InexactTest):
    """x must also pass the test without a factor, which sees past the units of the columns."""

    def __init__(self, without_factor: GradientTest) -> None:
        super().__init__(without_factor.f, without_factor.tolerance)
        self.without_factor = without_factor

    def further(self, problem: RunOracle, x: Array, g: Array, pace: Pace) -> ErrorEstimate | None:
        test = self.without_factor
        return test.examine(x, g, test.model.residual(problem, x, g), problem.k, pace)
