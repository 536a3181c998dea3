"""The check between two calls of the loop: blow-up, stopping, advice, stall, in that order.

Each function returns the new progress and a decision. None of them touches the run.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from accelplug.common.arrays import choose
from accelplug.contracts.decisions import Restart, Stop
from accelplug.contracts.method import Method
from accelplug.contracts.result import Status
from accelplug.driver import diagnosis, stalls
from accelplug.driver.help import TO_ZERO
from accelplug.driver.history import History
from accelplug.driver.progress import Attempts, Progress
from accelplug.driver.specialist import Specialist
from accelplug.numerics.oracle import LastStep, RunOracle
from accelplug.stopping.recession import UNBOUNDED_BELOW, is_unbounded_below
from accelplug.stopping.rule import ROUNDING, StoppingRule, Verification
from accelplug.stopping.second_test import Pace

type Outcome = tuple[Progress, Restart | Stop | None]

# After a failed verification the wait doubles, up to an eighth of the run. If the second test has
# said how far there is to go, it is a quarter. So little is spent on them, or lost by waiting.
_WAIT_SHARE, _RETRY_SHARE = 8, 4
# A method that tracks its optimality may idle once that has fallen this much since the last check,
# and below the threshold. Further steps could only magnify rounding.
_ENOUGH = 100
_DRIFT = 2  # A tracked optimality is spoilt once the true one is this many times as large.


class Reading(NamedTuple):
    """What a check goes by.

    Attributes:
        estimate: Of the optimality.
        stuck: The method can go no further.
        tracked: The estimate is the method's own, and may have drifted from the truth.
    """

    estimate: float
    stuck: bool
    tracked: bool = False


def read(method: Method, problem: RunOracle, last: LastStep, history: History | None) -> Reading:
    """The optimality that the method tracks, or else that at its last gradient."""
    f, x = problem.f, problem.state.x
    if (tracked := method.optimality(problem.state)) is not None:
        return Reading(tracked, last.stuck or tracked == 0, tracked=True)
    if last.at_x:  # The next step needs this gradient anyway.
        y, _, g = f.evaluate(x, value=False)
    elif last.latest and not method.searches:  # A search may have refused its last.
        y, _, g = last.latest
    else:
        y, _, g = f.measure(x, value=False)
    if last.optimality is not None and last.latest and last.latest[0] is y and not history:
        return Reading(last.optimality, last.stuck)
    residual, square = problem.residual(y, g)
    square = history.flush(square) if history else float(square)
    return Reading(f.norm(residual, square), last.stuck)


@dataclass(frozen=True)
class Reviewer:
    method: Method
    rule: StoppingRule
    specialist: Specialist

    read = staticmethod(read)

    def review(self, problem: RunOracle, progress: Progress, reading: Reading) -> Outcome:
        estimate, stuck, tracked = reading
        rule, x, k = self.rule, problem.state.x, problem.k
        progress = self._with_enough(progress, estimate) if tracked else progress
        if stalls.has_blown_up(problem, progress, estimate):
            finite = math.isfinite(estimate)
            return _failed(problem, progress, Status.diverged if finite else Status.non_finite)

        found = None
        if _is_worth_verifying(rule, progress.attempts, reading, k):
            found = rule.verify(problem, Pace.idle if stuck else Pace.moving)
            if found.stop:
                return progress, found.stop
            progress = progress._replace(attempts=_postponed(rule, progress.attempts, found, k))

        earned = found if found and self._has_earned_help(problem, progress, found) else None
        if earned and progress.zero_solves:
            return _helped(
                progress._replace(zero_solves=False), Restart(problem.xp.zeros_like(x), TO_ZERO)
            )
        if advice := self.specialist.advise(x, k, earned):
            return _helped(progress, advice)

        if found:
            drifted = tracked and found.optimality > min(rule.threshold, _DRIFT * estimate)
            if stuck or drifted:  # Start afresh from the true gradient, for as long as that gains.
                if trend := stalls.after_restart(progress.trend, found):
                    return progress._replace(trend=trend), Restart(x)
                return self._stalled(problem, progress)
            estimate = found.optimality
        progress, due = self._noted(problem, progress, estimate)
        return self._assess(problem, progress) if due else (progress, None)

    def routine(
        self, problem: RunOracle, progress: Progress, reading: Reading
    ) -> tuple[Progress, Any]:
        """For a compiled loop: the new progress, and whether `review` would do more than note it.

        The specialist is not asked, since it says beforehand when it will next have advice.
        """
        estimate, _, tracked = reading
        progress = self._with_enough(progress, estimate) if tracked else progress
        verify = _is_worth_verifying(self.rule, progress.attempts, reading, problem.k)
        progress, assess = self._noted(problem, progress, estimate)
        return progress, choose(stalls.is_bounded(progress, estimate), verify | assess, True)

    def _with_enough(self, progress: Progress, estimate: float) -> Progress:
        return progress._replace(enough=min(self.rule.threshold, estimate / _ENOUGH))

    def _noted(
        self, problem: RunOracle, progress: Progress, estimate: float
    ) -> tuple[Progress, bool]:
        """With the estimate in its trend; and whether an assessment is due."""
        floor = min(self.rule.threshold, progress.attempts.goal)
        trend, due = stalls.noted(progress.trend, problem.state.x, problem.k, estimate, floor)
        progress = progress if trend is progress.trend else progress._replace(trend=trend)
        # A method that has planned its steps promises nothing before their end.
        return progress, self.method.planned_steps is None and due

    def _has_earned_help(self, problem: RunOracle, progress: Progress, found: Verification) -> bool:
        """Whether x may be moved for the method. It may be heading somewhere else on purpose."""
        if self.method.takes_help:
            return True
        if not found.optimality <= self.rule.threshold or progress.start_value is None:
            return False
        value = problem.f.total(problem.state.x)  # A start that passes is not the method's work.
        return value is not None and value < progress.start_value

    def _assess(self, problem: RunOracle, progress: Progress) -> Outcome:
        """The optimality has set no record for a while, so look for other progress."""
        fell = stalls.has_fallen(problem, progress.trend)
        if fell is not False and is_unbounded_below(problem, progress.trend.best_x):
            return progress, UNBOUNDED_BELOW
        found = self.rule.verify(problem, Pace.moving if fell else Pace.idle)
        if found.stop:
            return progress, found.stop
        if problem.k >= stalls.PATIENCE and diagnosis.step_has_collapsed(problem, found.optimality):
            return progress, diagnosis.COLLAPSED
        trend, stalled = stalls.assessed(problem, progress.trend, fell, found)
        progress = progress._replace(trend=trend)
        return self._stalled(problem, progress) if stalled else (progress, None)

    def _stalled(self, problem: RunOracle, progress: Progress) -> Outcome:
        found, x = self.rule.verify(problem, Pace.stalled), problem.state.x
        if found.stop:
            return progress, found.stop
        if fault := self.rule.test.why_no_minimum(x):
            return progress, Stop(Status.stalled, fault)
        earned = self._has_earned_help(problem, progress, found)
        if earned and (advice := self.specialist.rescue(x, problem.k, found)):
            return _helped(progress, advice)
        return (
            (progress, ROUNDING)
            if found.at_rounding
            else _failed(problem, progress, Status.stalled)
        )


def _is_worth_verifying(rule: StoppingRule, attempts: Attempts, reading: Reading, k: int) -> bool:
    """It has no branches, so that one trace serves every check."""
    estimate, stuck, _ = reading
    likely = (estimate <= max(attempts.goal, rule.atol)) | (k >= attempts.retry_at)
    return stuck | ((estimate <= rule.threshold) & (k >= attempts.verify_at) & likely)


def _postponed(rule: StoppingRule, attempts: Attempts, found: Verification, k: int) -> Attempts:
    wait = min(2 ** min(attempts.misses, k.bit_length()), 1 + k // _WAIT_SHARE)
    attempts, tol = (
        attempts._replace(misses=attempts.misses + 1, verify_at=k + wait),
        rule.tolerance.tol,
    )
    if not tol < found.error < math.inf:
        return attempts
    return attempts._replace(
        goal=found.optimality * tol / found.error, retry_at=k + 2 + k // _RETRY_SHARE
    )


def _helped(progress: Progress, advice: Restart) -> Outcome:
    """The run goes on by other means, so its earlier failures say nothing."""
    trend = progress.trend._replace(best_x=advice.x, failures=0, restarted_at=math.inf)
    return progress._replace(trend=trend, attempts=Attempts(goal=progress.attempts.goal)), advice


def _failed(problem: RunOracle, progress: Progress, status: Status) -> Outcome:
    trend, corrections = progress.trend, progress.corrections
    decision = diagnosis.explain(problem, trend.best_x, status, corrections)
    if isinstance(decision, Stop):
        return progress, decision
    return progress._replace(
        trend=trend._replace(failures=0), corrections=corrections + 1
    ), decision
