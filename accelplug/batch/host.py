"""Run a method on some problems, and let each leave the arrays as soon as it has ended.

What happens to a problem depends on it alone. One that cannot be settled here is left open in its
`Outcomes`, for `minimize`, which knows more remedies and finds the cause of a failure.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from accelplug.batch.backtracking import Backtracking
from accelplug.batch.metric import Scaling, scaling
from accelplug.batch.oracle import BatchOracle, Coupled
from accelplug.batch.part import Part
from accelplug.batch.plan import Plan
from accelplug.batch.polish import polish
from accelplug.batch.schedule import GAIN, gets_newtons_steps, interval
from accelplug.batch.selection import fetch
from accelplug.common.arrays import Array, Host, namespace
from accelplug.contracts.batch import Point
from accelplug.core.loop import Carry, advance
from accelplug.driver.starting import OUTSIDE
from accelplug.numerics.oracle import Start
from accelplug.numerics.rowwise import norms, sums
from accelplug.problems.batch import NOT_FINITE

# Under auto, a linear model is left open once Newton's steps have failed so often. A second try
# mends a start that was too far away; after that, `minimize` has the better remedies.
_TRIES = 2
_PATIENCE = 256  # From this step on, any other is left open once it is idle.


def solve(part: Part, x0: Array, is_default: bool, plan: Plan, notify: Callable[[], None]) -> None:
    """`notify` is called whenever problems may have ended. A default x0 may be replaced."""
    f, xp = part.f, namespace(x0)
    at = part.evaluate(f.inward(part.term.project(x0)))
    at = _repair_start(part, at) if is_default and not f.quadratic else at
    away = not f.is_function and bool(xp.any(at.x != 0))
    g = part.evaluate(xp.zeros_like(at.x)).gradient if away else at.gradient
    size = at.value + sums(abs(at.gradient))
    size = size if (empty := f.is_empty()) is False else xp.where(empty, math.nan, size)
    size, scales = fetch(f.backend, size, norms(f.outward_gradient(g)))
    failed = ~np.isfinite(size)
    if failed.any() and not f.is_function:  # With finite data, `minimize` takes over.
        failed = fetch(f.backend, at.value, f.not_finite())[1] > 0
    part.finish(failed, OUTSIDE if f.is_function else NOT_FINITE, at, size * math.nan, 0)
    if not (sound := part.select(np.isfinite(size) & ~failed)):
        return
    part, at = part.only(sound), sound.of(at)
    metric = scaling(part, at, plan)
    checks = _Checks(plan, np.where(np.isfinite(scales), scales, 0), notify)
    for mu in np.unique(metric.mu):
        alike = part.select(metric.mu == mu)
        with suppress(Coupled):
            _run(part.only(alike), *alike.of((at, metric)), float(mu), checks)


def _repair_start(part: Part, at: Point) -> Point:
    """Move each problem that is not finite at its start to the best alternative that f proposes."""
    f, xp = part.f, namespace(at.x)

    def get_finite_value(point: Point) -> Array:
        return xp.where(xp.isfinite(point.value + sums(abs(point.gradient))), point.value, math.inf)

    if not bool(xp.any(outside := get_finite_value(at) == math.inf)):
        return at
    for x in f.propose_starts(at.x):
        trial = f.evaluate(f.inward(part.term.project(f.outward(x))))
        is_better = outside & (get_finite_value(trial) < get_finite_value(at))
        at = Point(*(xp.where(is_better, new, old) for new, old in zip(trial, at, strict=True)))
    return at


def _run(part: Part, at: Point, metric: Scaling, mu: float, checks: "_Checks") -> None:
    plan, known = checks.plan, part.f.spectrum_is_known()
    method = Backtracking(plan.method) if metric.backtracks else plan.method
    carry, given = Carry(Start(at.x), 0, metric.inverse, mu, None), plan.given
    while going := part.select(checks.review(part, at, carry.k)):
        part, carry, k = part.only(going), going.of(carry), carry.k
        problem = BatchOracle(part.f, part.term, metric.L, given, known).load(carry)
        state = (
            plan.method.review(problem, carry.state) if k else method.init(problem, carry.state.x)
        )
        carry, given = carry._replace(state=state), problem.given
        carry = advance(method, problem.load, carry, checks.next_after(part, k))[0]
        part.outcomes.njev[part.ids] += (carry.k - k) * (1 + metric.backtracks)
        part.outcomes.nfev[part.ids] += (carry.k - k) * 2 * metric.backtracks
        at = part.evaluate(carry.state.x)


class _Checks:
    """The schedule of checks, and what they have seen. Each array has an entry for each problem."""

    def __init__(self, plan: Plan, scales: Host, notify: Callable[[], None]) -> None:
        self.plan, self.scales, self.notify = plan, scales, notify
        self.retry_at, self.failures, self.judged_at = np.zeros((3, len(scales)), int)
        self.least, self.earlier = np.full((2, len(scales)), math.inf)

    def next_after(self, part: Part, k: int) -> int:
        limits = self.plan.limits
        if not limits.checking and limits.deadline is None:
            return limits.max_iter
        return int(min(k + interval(self.plan, part, k), limits.max_iter))

    def review(self, part: Part, at: Point, k: int) -> Host:
        """End the runs that are over. Returns which go on."""
        limits, ids, ended = self.plan.limits, part.ids, part.outcomes.ended
        face = part.term.face(at.x, at.gradient)
        (optimality,) = fetch(part.f.backend, part.optimality(face) + 0 * at.value)
        finite = np.isfinite(optimality)
        if limits.checking:
            self._test(part, at, k, optimality)
        if k >= limits.max_iter:
            part.finish(finite & ~ended[ids], limits.out_of_steps, at, optimality, k)
        elif limits.is_overdue():
            part.finish(finite & ~ended[ids], limits.out_of_time, at, optimality, k)
        self.notify()
        return finite & ~ended[ids] & ~self._left_open(part, k, optimality)

    def _test(self, part: Part, at: Point, k: int, optimality: Host) -> None:
        plan, limits, ids = self.plan, self.plan.limits, part.ids
        first = optimality <= np.maximum(limits.tolerance.tol * self.scales[ids], limits.atol)
        due = (first | gets_newtons_steps(plan, k)) & (k >= self.retry_at[ids])
        if tested := part.select((due | first & (k >= limits.max_iter)) & np.isfinite(optimality)):
            budget = (limits.max_iter - k) * plan.helped
            polish(part.only(tested), tested.of(at), k, budget, limits, self.scales)
            self.retry_at[tested.ids] = 2 * k
            self.failures[tested.ids] += 1

    def _left_open(self, part: Part, k: int, optimality: Host) -> Host:
        plan, ids = self.plan, part.ids
        if plan.automatic and plan.helped and not part.f.is_function:
            return self.failures[ids] >= _TRIES
        self.least[ids] = np.fmin(self.least[ids], optimality)
        due = (k >= np.maximum(_PATIENCE, 2 * self.judged_at[ids])) & plan.limits.checking
        idle = due & ~(GAIN * self.least[ids] < self.earlier[ids])
        self.earlier[ids[due]], self.judged_at[ids[due]] = self.least[ids[due]], k
        return idle
