"""The way into a compiled loop from a run's records, and out of it again."""

from typing import Any, NamedTuple

from accelplug.common.arrays import namespace, scalar_like
from accelplug.core.loop import Carry
from accelplug.driver.progress import Progress
from accelplug.driver.tracing import (
    Trace,
    Variables,
    bare,
    extract_inputs,
    insert_inputs,
    variables_of,
)
from accelplug.fusion.graph import NotFusable
from accelplug.fusion.program import Kind, LoopCompiler
from accelplug.numerics.evaluator import Evaluator
from accelplug.numerics.oracle import LastStep, RunOracle

_NO_REPORT = LastStep(None, None, False, False, None)  # For a run that is never checked.


class Steps(NamedTuple):
    """Where a call has led. Any check that falls on its last step is still to come."""

    carry: Carry
    progress: Progress
    last: LastStep


def _assumptions(problem: RunOracle) -> tuple[Any, ...]:
    """What a trace has taken as constant, besides the problem's data."""
    L = problem.known_L if variables_of(problem).L is None else None
    return problem.preconditioner, L, problem.mu, bool(problem.enough)


class TracedLoop:
    """Traces that take the same inputs, compiled together.

    Attributes:
        checks: Whether it makes the routine checks itself.
    """

    def __init__(self, compiler: LoopCompiler, traces: list[Trace], problem: RunOracle) -> None:
        self.compiler, self.traces = compiler, traces
        self._call = compiler.compile([trace.path for trace in traces])
        self._assumptions, self._likely = _assumptions(problem), 0
        self._before: tuple[LastStep | None, Any] = None, (None, None)
        program = traces[0].path.program
        self.checks = program.check is not None
        moved = dict(program.step.moves) | dict(program.check.moves if program.check else ())
        self._kinds = [program.kinds[moved.get(i, i)] for i in program.inputs]

    def suits(self, problem: RunOracle) -> bool:
        return _assumptions(problem) == self._assumptions

    def with_path(self, trace: Trace, problem: RunOracle) -> "TracedLoop":
        first, programs = self.traces[0], [each.path.program for each in self.traces]
        alike = (trace.variables, trace.reads_cache) == (first.variables, first.reads_cache)
        if not alike or trace.path.program in programs:
            raise NotFusable("the path is not new, or takes other inputs")
        return TracedLoop(self.compiler, [*self.traces, trace], problem)

    def note(self, last: LastStep | None, f: Evaluator) -> None:
        """A step has been taken. A check on the host may clear the cache that the next needs."""
        self._before = last, f.cache

    def variables(self, problem: RunOracle) -> Variables:
        """At the problem's carry, as the step that led there has left them."""
        return Variables(*variables_of(problem)[:3], *self._before)

    def run(self, problem: RunOracle, progress: Progress, most: int, interval: int) -> Steps | None:
        """None if it could take no step."""
        trace, like = self.traces[0], problem.state.x
        variables = self.variables(problem) if trace.reads_cache else variables_of(problem)
        structure, inputs = extract_inputs(variables)
        if structure != (trace.variables if trace.reads_cache else trace.carried):
            return None
        notes = extract_inputs(bare(progress))[1] if self.checks else []
        count, due = len(self._kinds) - len(notes), interval - problem.k % interval
        inputs += [_blank(kind, like) for kind in self._kinds[len(inputs) : count]]
        values, steps = self._call(inputs + notes, most, due, interval, self._likely)
        if not any(steps):
            return None

        self._likely, checks = steps.index(max(steps)), len(range(due, sum(steps), interval))
        self._count(problem.f, inputs, steps, checks)
        values = [_restored(*pair, like) for pair in zip(values, self._kinds, strict=True)]
        state, k, L, last, problem.f.cache = insert_inputs(trace.variables, values)
        self.note(last, problem.f)
        if checks and self.checks:
            noted = insert_inputs(trace.progress, values[count:])
            progress = progress._replace(trend=noted.trend, enough=noted.enough)
        carry = Carry(state, k, L or problem.known_L, problem.mu, None)
        return Steps(carry, progress, last or _NO_REPORT)

    def _count(self, f: Evaluator, inputs: list[Any], steps: list[int], checks: int) -> None:
        """As the host would have. If it has taken the first gradient too, it has counted that."""
        first, counted = self.traces[0], False
        if first.gradient_at is not None and not first.reads_cache:
            points = (place[0] for place in f.cache if place and place[2] is not None)
            counted = any(point is inputs[first.gradient_at] for point in points)

        def calls(which: int) -> int:
            each = [trace.step_counts[which] for trace in self.traces]
            stepping = sum(a * b for a, b in zip(steps, each, strict=True))
            return stepping + checks * first.check_counts[which] - min(each[0], counted)

        f.nfev, f.njev = f.nfev + calls(0), f.njev + calls(1)


def _blank(kind: Kind, like: Any) -> Any:
    """Any value of this kind, for an input that only a later check reads."""
    if not isinstance(kind, tuple):
        return 0.0
    return like if kind == like.shape else namespace(like).broadcast_to(scalar_like(0, like), kind)


def _restored(value: Any, kind: Kind, like: Any) -> Any:
    if kind == "cell":
        return scalar_like(value, like)
    if kind == "bool":
        return bool(value)
    return int(value) if kind == "int" and value.is_integer() else value
