"""One problem's whole solve as a pure function, for a library that traces loops and maps them.

It is a batch of one row, with the steps, tests and line search of `host.py` and `polish.py`.
Where those fetch a mask and drop rows, this has a condition for the library's `while_loop`.
"""

import math
from typing import Any, NamedTuple

from accelplug.batch.backtracking import Backtracking
from accelplug.batch.metric import scaling
from accelplug.batch.oracle import BatchOracle
from accelplug.batch.part import Part
from accelplug.batch.plan import Plan
from accelplug.batch.schedule import GAIN, gets_newtons_steps, interval
from accelplug.batch.search import TRIALS, held_after, trial, wrong_way
from accelplug.batch.verdict import NewtonState, examine, most_steps
from accelplug.common.arrays import Array, namespace
from accelplug.common.pytree import map_array_pairs
from accelplug.contracts.batch import Point
from accelplug.core.loop import Carry, Fields, advance
from accelplug.numerics.oracle import Start
from accelplug.numerics.rowwise import any_in_row, norms

_PATIENCE = 2048  # As in `host.py`, but longer, since no single solve can take over.


class _Run(NamedTuple):
    """`x` is NaN until it has passed the tests. The other fields are as in `host.py`."""

    carry: Carry
    x: Array
    going: Array
    retry_at: Array
    judged_at: Array
    least: Array
    earlier: Array


def solve(part: Part, x0: Array, plan: Plan) -> Array:
    """The minimiser, or NaN. A method that cannot be traced raises."""
    xp, limits, loop = namespace(x0), plan.limits, part.f.while_loop
    at = part.evaluate(part.term.project(x0))
    scale, metric = norms(at.gradient), scaling(part, at, plan)
    method = Backtracking(plan.method) if metric.backtracks else plan.method
    problem, mu = BatchOracle(part.f, part.term, metric.L, plan.given, False), float(metric.mu[0])

    def view(fields: Fields) -> BatchOracle:
        return problem.load((*fields[:3], mu, None))  # A method may branch on mu.

    def step_and_check(run: _Run) -> _Run:
        k = xp.minimum(run.carry.k + interval(plan, part, run.carry.k), limits.max_iter)
        carry = advance(method, view, run.carry, k, loop)[0]
        at = part.evaluate(carry.state.x)
        optimality = (part.optimality(part.term.face(at.x, at.gradient)) + 0 * at.value)[0, 0]
        first = optimality <= xp.maximum(limits.tolerance.tol * scale[0, 0], limits.atol)
        due = (first | gets_newtons_steps(plan, k)) & (k >= run.retry_at) | (k >= limits.max_iter)
        x = _polish(part, at, plan, scale, k, due)
        least, judged = xp.minimum(run.least, optimality), k >= 2 * run.judged_at
        idle = judged & ~(GAIN * least < run.earlier)
        going = xp.isnan(x[0, 0]) & xp.isfinite(optimality) & (k < limits.max_iter) & ~idle
        retry_at, judged_at = xp.where(due, 2 * k, run.retry_at), xp.where(judged, k, run.judged_at)
        return _Run(
            carry, x, going, retry_at, judged_at, least, xp.where(judged, least, run.earlier)
        )

    carry = Carry(Start(at.x), 0, metric.inverse, mu, None)
    carry = carry._replace(state=method.init(view(carry), at.x))
    carry = advance(method, view, carry, 1)[0]  # The state now has the shapes that it will keep.
    never, sound = xp.asarray(math.inf, dtype=x0.dtype), xp.isfinite(at.value + scale)[0, 0]
    run = _Run(carry, x0 * math.nan, sound & (limits.max_iter > 1), 0, _PATIENCE // 2, never, never)
    return loop(lambda run: run.going, step_and_check, run).x


def _polish(part: Part, at: Point, plan: Plan, scale: Array, k: Array, due: Array) -> Array:
    xp, limits = namespace(scale), plan.limits
    budget = xp.minimum((limits.max_iter - k) * plan.helped, most_steps(part, at.x))

    def test_and_move(state: Any) -> Any:
        now, _, stuck, steps, _ = state
        face = part.term.face(now.at.x, now.at.gradient)
        now, found = examine(part, now, face, limits.tolerance.tol, k)
        solved, rounded = found.verdicts(limits, scale, stuck)
        x = xp.where(solved | rounded, now.at.x, math.nan)
        going = ~(solved | rounded | stuck) & xp.isfinite(now.error) & (steps < budget)
        wrong = wrong_way(face, now.step)
        brief = any_in_row(wrong) | (now.error <= limits.tolerance.allowance)
        new, length = _search(part, now, face, (going * xp.where(brief, 1, TRIALS))[0, 0])
        stuck = (length == 0) & ~any_in_row(wrong | (now.held > 0))
        now = now._replace(at=new, held=held_after(now.held, wrong, length), factor=None)
        return now, x, stuck, steps + 1, going[0, 0]

    state = NewtonState.first(at), at.x * math.nan, scale < 0, 0, due
    return part.f.while_loop(lambda state: state[-1], test_and_move, state)[1]


def _search(part: Part, now: NewtonState, face: Any, trials: Array) -> tuple[Point, Array]:
    xp = namespace(now.step)

    def attempt(state: Any) -> Any:
        best, done = state
        new, length, lower = trial(part, now.at, face, now.step, xp.astype(done, now.step.dtype))
        return map_array_pairs((new, length), best, lambda a, b: xp.where(lower, a, b)), done + 1

    def going(state: Any) -> Any:
        return (state[0][1][0, 0] == 0) & (state[1] < trials)

    start = (now.at, xp.zeros_like(now.error)), xp.zeros_like(trials)
    return part.f.while_loop(going, attempt, start)[0]  # type: ignore[no-any-return]
