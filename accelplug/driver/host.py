"""One run: call the loop, review, act on the decision, and again."""

import math
from collections.abc import Callable, Sequence

from accelplug.common.arrays import Array, all_finite
from accelplug.contracts.decisions import Failure, Restart, Stop
from accelplug.contracts.metric import Metric
from accelplug.contracts.result import Iterate, Status
from accelplug.core.loop import Carry, advance
from accelplug.driver.compiled import compiled_steps
from accelplug.driver.diagnosis import with_advice_on_method
from accelplug.driver.history import History
from accelplug.driver.primal_dual import PrimalDualOracle, PrimalDualReviewer, PrimalDualRule
from accelplug.driver.progress import Progress
from accelplug.driver.review import Reading, Reviewer
from accelplug.driver.setup import Setup
from accelplug.driver.specialist import specialist_for
from accelplug.driver.tracing import Checks
from accelplug.numerics.oracle import LastStep, RunOracle, Start
from accelplug.stopping.rule import StoppingRule
from accelplug.stopping.second_test import Pace


class Run:
    """The only part of a run that changes. `starting.py` and `checkpoint/` make one.

    Attributes:
        carry: The loop's.
        progress: The checks'.
        problem: f + h in the current metric.
        stop: How the run has ended; None while it could go on.
        compiled: What takes the steps of a long run, if the backend can compile them.
    """

    def __init__(
        self, setup: Setup, carry: Carry, progress: Progress, history: History | None
    ) -> None:
        self.setup, self.carry, self.progress, self.history = setup, carry, progress, history
        self.problem = setup.problem.copy(magnitude=abs(progress.start_value or 0))
        self._scratch = self.problem.copy()  # Loaded for each step and check, which spares a copy.
        self.stop: Stop | None = None
        specialist, limits = setup.specialist, setup.limits
        split = isinstance(self.problem, PrimalDualOracle)
        rule, reviewer = (PrimalDualRule, PrimalDualReviewer) if split else (StoppingRule, Reviewer)
        self.rule = rule(specialist.test, limits.tolerance, limits.atol, progress.scale)
        self._reviewer = reviewer(setup.method, self.rule, specialist)
        self.compiled = None if split else compiled_steps(setup, carry.state.x)

    def here(self) -> RunOracle:
        """The problem at the current iterate. Nothing done to it reaches the run."""
        return self.problem.at(self.carry)

    def finish(
        self, observers: Sequence[Callable[[Iterate], object]] = (), each_step: bool = False
    ) -> tuple[Array, Stop]:
        """Step until something ends the run; return the point to report, and why.

        A compiled loop would show the observers only some steps, so none runs for `each_step`.
        """
        if each_step or self.history:
            self.compiled = None
        stop, x = self.stop or self._loop(observers), self.carry.state.x
        if stop.status is Status.max_iter:
            if self.setup.limits.checking and (fault := self.rule.test.why_no_minimum(x)):
                stop = Stop(Status.max_iter, fault)
            stop = self.verdict(Pace.moving) or stop
        stop = self._check_minimum_exists(stop, x)
        problem = self._scratch.load(self.carry)
        stop = with_advice_on_method(stop, self.setup.method, problem, self.setup.automatic)
        usable = stop.status is Status.converged or all_finite(x)
        return (x if usable else self.progress.trend.best_x), stop

    def _check_minimum_exists(self, stop: Stop, x: Array) -> Stop:
        """It comes last, so that the unknowns that do have a limit have been solved for."""
        f, limits = self.problem.f, self.setup.limits
        has_ended = stop.status in (Status.converged, Status.stalled, Status.max_iter)
        if not (has_ended and limits.checking and limits.tolerance.final):
            return stop
        fault = specialist_for(f.objective.flat).explain_missing_minimum(f, x)
        status = Status.stalled if stop.status is Status.converged else stop.status
        return Stop(status, fault) if fault else stop

    def _loop(self, observers: Sequence[Callable[[Iterate], object]]) -> Stop:
        """A limit or a callback leaves `stop` unset, since the run could be resumed."""
        limits = self.setup.limits
        watched = bool(observers or self.history or limits.deadline is not None)
        while (k := self.carry.k) < limits.max_iter:
            try:
                if reading := self._advance(watched):
                    self._check(reading)
            except Failure as failure:
                self.stop = failure.stop
            try:
                for observer in observers if self.carry.k > k else ():
                    observer(Iterate(self.carry.state.x, self.carry.k))
            except StopIteration:
                return Stop(Status.stopped, "The callback ended the run.")
            if self.stop:
                return self.stop
            if limits.is_overdue():
                return limits.out_of_time
        return limits.out_of_steps

    def _advance(self, watched: bool) -> Reading | None:
        """Take steps until a check needs the host, or fewer; returns what that check is to read."""
        setup, limits, problem, k = self.setup, self.setup.limits, self._scratch, self.carry.k
        interval, until = limits.interval(setup.method, problem, k), limits.max_iter
        problem.enough = min(self.progress.enough, self.rule.threshold) if interval > 1 else 0.0
        self.rule.test.move_on()
        compiled, steps = self.compiled, None
        if compiled and k >= compiled.next_try:
            checks = Checks(self._reviewer, self.progress)
            steps = compiled.advance(problem.load(self.carry), checks, interval, watched)
        if steps:
            self.carry, self.progress, last = steps
        else:
            if limits.checking:
                problem.check_at = k + interval - k % interval
                until = min(until, problem.check_at)
            if watched or setup.specialist.solves_subproblems:
                until = k + 1
            last = self._take_steps(min(until, compiled.next_try) if compiled else until)

        until = self.carry.k
        problem.load(self.carry)
        if self.history:
            self.history.record(problem)
        if last.subproblem is not None:  # The step was a whole solve, with checks of its own.
            for words in last.subproblem:
                self.progress = self.progress.assisted(words, until)
            self.stop = self.rule.verify(problem).stop
        elif limits.checking and until % interval == 0:
            return self._reviewer.read(setup.wrapped, problem, last, self.history)
        elif self.history and until % interval == 0:
            self.history.flush()
        return None

    def _take_steps(self, until: int) -> LastStep:
        problem = self._scratch
        try:
            self.carry, last = advance(self.setup.wrapped, problem.load, self._hand_over(), until)
        except Failure:
            self.carry = problem.carry(problem.state)  # That of the step that failed.
            raise
        if self.compiled and self.compiled.loop:
            self.compiled.loop.note(last, problem.f)
        return last

    def _hand_over(self) -> Carry:
        """The run lets go of its carry during a call, or it would keep old arrays alive."""
        carry = self.carry
        del self.carry
        return carry

    def _check(self, reading: Reading) -> None:
        problem, state = self._scratch, self.carry.state
        self.progress, decision = self._reviewer.review(problem, self.progress, reading)
        match decision:
            case None:
                problem.checked = reading.estimate
                reviewed = self.setup.wrapped.review(problem, state)
                self.carry = problem.carry(reviewed)
            case Restart():
                self.restart(decision)
            case Stop():
                self.stop = decision
        if self.carry.state.x is not state.x:  # It has been moved, perhaps all the way.
            if self.history:
                self.history.amend(self.here())
            self.stop = self.rule.verify(self._scratch.load(self.carry), Pace.idle).stop

    def restart(self, decision: Restart) -> None:
        """Start the method afresh, keeping the count of steps."""
        x, assist, metric, L = decision
        if assist and (metric or x is not self.carry.state.x):
            self.progress = self.progress.assisted(assist, self.carry.k)
        if metric:
            self.use(metric)
        problem = self._scratch.load(self.carry._replace(state=Start(x), L=L or self.carry.L))
        if metric:
            problem.forget_constants()
        state = self.setup.wrapped.init(problem, x)
        if not hasattr(state, "x"):
            raise TypeError(f"The state of {self.setup.method.name} needs a field named x.")
        self.carry = problem.carry(state)

    def use(self, metric: Metric) -> None:
        assert self.problem.f.term is None  # Its prox was made for the first metric.
        self.problem = self.problem.copy(preconditioner=metric)
        self._scratch = self.problem.copy()

    def verdict(self, pace: Pace) -> Stop | None:
        """What can be said of the iterate outside the schedule of checks."""
        try:
            found = self.rule.verify(self.here(), pace)
        except Failure as failure:
            return failure.stop
        if found.stop or math.isfinite(found.optimality):
            return found.stop
        return Stop(Status.non_finite, "The iterates overflowed; shorten the step.")
