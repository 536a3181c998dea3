"""The checks of a run whose method `takes_terms`. They go by x and its dual variables."""

import math
from typing import Any

from accelplug.common.arrays import Array, is_double
from accelplug.contracts.decisions import Stop
from accelplug.contracts.method import Method
from accelplug.contracts.result import Status
from accelplug.driver.history import History
from accelplug.driver.progress import Progress
from accelplug.driver.review import Outcome, Reading, Reviewer
from accelplug.driver.specialist import Specialist
from accelplug.driver.stalls import RECORD
from accelplug.numerics.oracle import LastStep, RunOracle, Start, StepRule
from accelplug.numerics.splitting import SplitOracle
from accelplug.stopping.primal_dual import Residuals, residuals
from accelplug.stopping.recession import UNBOUNDED_BELOW, is_unbounded_below
from accelplug.stopping.rule import ROUNDING, StoppingRule, Verification
from accelplug.stopping.second_test import ErrorEstimate, Pace, SecondTest

_WITHIN = Stop(Status.converged, "The primal and dual residuals are within the tolerance.")
_INFEASIBLE = (
    "The constraints are infeasible, or need an x over {:,.0f} times as large as this one, which "
    "misses them by {:.1e} of their size; check their bounds and signs, and the units of x."
)
_UNMET = (
    "Reached max_iter with the constraints still missed by {:.1e} of their size; raise it to go "
    "on, and check that they are feasible."
)
_NO_DOMAIN = Stop(
    Status.non_finite,
    "The objective has been infinite or NaN at every check; under Kullback-Leibler, drop the rows "
    "of A that are 0 though their count is not, or add an offset.",
)
_UNBOUNDED = Stop(
    Status.diverged,
    "The iterates grow without limit, so the sum has no minimum, or a step is too large; add the "
    "missing constraint, and omit L if you gave it.",
)

# Constraints count as infeasible once no x within so many times the size of this one meets them.
# Rounding keeps the proof in single precision to about 1/√eps.
_FAR, _FAR_IN_SINGLE = 1e6, 3e3
_LEAST_STEPS = 1000  # For so many, the iterates may be outside a loss's domain, or show no gain.
# From this step on, a ray through x is tested each time that ‖x‖ has grown by this factor.
_MIN_GROWTH_STEPS, _GROWTH = 32, 2
# Rounding has stalled a run if it explains all but the tolerance or so many units of it, and the
# error has set no record in this multiple of the steps that the last took.
_AT_ROUNDING, _PATIENCE = 1e3, 3
# Backtracking only raises L, since a step that changes every time can spoil the method. Each check
# lowers it by this factor, but a step along the gradient stays under so many times x.
_FALL, _LONGEST = 0.5, 100


class PrimalDualOracle(SplitOracle):
    """Its optimality is the relative error of `residuals`, whose floors depend on `tol`."""

    tol: float

    def optimality(self, x: Array, g: Array) -> float:
        return math.inf if isinstance(self.state, Start) else residuals(self, self.tol).error

    def residual(self, x: Array, g: Array, t: float | None = None) -> tuple[Array, Any]:
        error = self.optimality(x, g)
        return g, error * error


class PrimalDualTest(SecondTest):
    """It is the only test. `latest` is what it last found."""

    latest: Residuals | None = None
    unmet = False
    _anchor: Array | None = None  # The iterate at which ‖x‖ had last grown by `_GROWTH`.
    _anchor_size = 0.0

    def detect_unbounded_growth(self, problem: Any) -> bool:
        """Test the ray through x each time that ‖x‖ has grown by `_GROWTH`."""
        assert self.latest is not None
        size, previous = self.latest.size, self._anchor
        if problem.k < _MIN_GROWTH_STEPS or not size > _GROWTH * self._anchor_size:
            return False
        # The first call keeps no array, since most runs never grow again.
        self._anchor, self._anchor_size = problem.state.x if self._anchor_size else None, size
        return previous is not None and is_unbounded_below(problem, previous, problem.terms)

    def examine(self, problem: Any, x: Array, g: Array, pace: Pace) -> ErrorEstimate:
        self.latest = found = residuals(problem, problem.tol)
        self.unmet = problem.tol < found.violation < math.inf
        far = _FAR if is_double(problem.eps) else _FAR_IN_SINGLE
        proved = self.unmet and found.distance > far
        fault = _INFEASIBLE.format(far, found.violation) if proved else None
        return ErrorEstimate(found.error, found.error <= problem.tol, fault=fault)

    def perturbation(self, x: Array) -> Array:
        raise NotImplementedError  # The residuals allow for rounding by themselves.

    def why_no_minimum(self, x: Array) -> str | None:
        return _UNMET.format(self.latest.violation) if self.latest and self.unmet else None


class PrimalDualSpecialist(Specialist):
    def __init__(self) -> None:
        self.test = PrimalDualTest()


class PrimalDualRule(StoppingRule):
    def verify(self, problem: RunOracle, pace: Pace = Pace.moving) -> Verification:
        error, met, _, fault = self.test.examine(problem, problem.state.x, None, pace)
        stop = Stop(Status.stalled, fault) if fault else _WITHIN if met and self.threshold else None
        return Verification(min(error, 1 / problem.eps), error, stop=stop)


class PrimalDualReviewer(Reviewer):
    @staticmethod
    def read(
        method: Method, problem: RunOracle, last: LastStep, history: History | None
    ) -> Reading:
        if history:
            history.flush()
        return Reading(math.inf, last.stuck)

    def review(self, problem: RunOracle, progress: Progress, reading: Reading) -> Outcome:
        found, trend, k = self.rule.verify(problem), progress.trend, problem.k
        test: Any = self.rule.test
        if found.stop:
            return progress, found.stop
        if not test.latest.size < problem.eps**-2:
            return progress, _UNBOUNDED
        if test.detect_unbounded_growth(problem):
            return progress, UNBOUNDED_BELOW
        if min(found.error, trend.least) == math.inf and k >= _LEAST_STEPS:
            return progress, _NO_DOMAIN
        allowed = max(self.rule.threshold, _AT_ROUNDING * problem.eps)
        at_rounding = test.latest.beyond_rounding <= allowed
        if found.error < RECORD * trend.least:
            trend = trend._replace(best_x=problem.state.x, least=found.error, assess_at=k)
        elif test.latest.objective < RECORD * trend.least_error:  # It may be falling to 0.
            trend = trend._replace(least_error=test.latest.objective, assess_at=k)
        elif k > max(_PATIENCE * trend.assess_at, _LEAST_STEPS) and at_rounding:
            return progress, ROUNDING
        if problem.rule is StepRule.backtracking and problem.L:
            problem.L = min(max(_FALL * problem.L, test.latest.slope / _LONGEST), problem.L)
        return progress._replace(trend=trend), None
