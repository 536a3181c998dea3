"""Trace a run's own code for a step, and for a routine check, into a program."""

from collections.abc import Sequence
from dataclasses import is_dataclass
from functools import partial
from typing import Any, NamedTuple

from accelplug.common.pytree import (
    Level,
    are_trees_equal,
    flatten_one_level,
    flatten_tree,
    tree_unflatten,
)
from accelplug.contracts.matrix import Dense
from accelplug.contracts.method import Method
from accelplug.driver.progress import Progress
from accelplug.driver.review import Reviewer, read
from accelplug.fusion.fused import fused, is_fusable, running
from accelplug.fusion.graph import NotFusable
from accelplug.fusion.methods import attributes, replaced
from accelplug.fusion.program import EXACT, Block, Kind, Path, needed
from accelplug.fusion.purity import vetted
from accelplug.fusion.rebinding import rebound, with_rebound_methods
from accelplug.fusion.recorder import Recorder
from accelplug.fusion.traced import kind_of
from accelplug.numerics.evaluator import Evaluator
from accelplug.numerics.oracle import LastStep, RunOracle, StepRule

# Steps are traced until two in a row are alike, since that path is likely to be the usual one.
_TRIES = 6


class Variables(NamedTuple):
    """What a compiled step hands to the next.

    Attributes:
        L: None unless backtracking changes it. Then it is a constant of the trace, as mu is.
        last: The report of the step before.
        cache: The evaluator's, after that step.
    """

    state: Any
    k: int
    L: float | None
    last: LastStep | None = None
    cache: tuple[Any, Any] = (None, None)


class Structure(NamedTuple):
    """Equal for trees that differ only in the values of their inputs.

    Attributes:
        treedef: The containers.
        slots: For each leaf, the index of its input and the shape if it is an array. A leaf that is
            None or a string is a constant, and stands here itself.
    """

    treedef: Any
    slots: list[tuple[int, Kind | None] | str | None]


class Trace(NamedTuple):
    """A path, and how it stands to the run.

    Its inputs are the leaves of the `Variables`, and then those of the `Progress` if it checks.

    Attributes:
        variables: Their structure.
        carried: That of the variables without a report and a cache, whose leaves come first.
        progress: Its structure.
        reads_cache: A step starts from a gradient that the one before has left in the cache.
        gradient_at: The input at which a step takes its gradient, if it does so at an input.
        step_counts: What a step adds to nfev and njev.
        check_counts: Likewise for a check.
    """

    path: Path
    variables: Structure
    carried: Structure
    progress: Structure
    reads_cache: bool
    gradient_at: int | None
    step_counts: tuple[int, int]
    check_counts: tuple[int, int]


class Checks(NamedTuple):
    reviewer: Reviewer
    progress: Progress


def variables_of(problem: RunOracle) -> Variables:
    backtracks = problem.rule is StepRule.backtracking
    return Variables(problem.state, problem.k, problem.known_L if backtracks else None)


def bare(progress: Progress) -> Progress:
    """Without the part that would change its structure. No routine check reads it."""
    return progress._replace(assists=())


def extract_inputs(tree: Any) -> tuple[Structure, list[Any]]:
    """Return the arrays and numbers of `tree`. An array in several positions is one input."""
    leaves, treedef = flatten_tree(tree, _flatten_traceable_level)
    structure, inputs, indices = Structure(treedef, []), list[Any](), dict[int, int]()
    for leaf in leaves:
        if leaf is None or type(leaf) is str:
            structure.slots.append(leaf)
            continue
        if (kind := kind_of(leaf)) is None:
            raise NotFusable(f"its state holds a {type(leaf).__name__}")
        if type(leaf) is int and abs(leaf) >= EXACT:
            raise NotFusable("its state holds a whole number that is too large for a double")
        shape = None if isinstance(kind, str) else kind
        index = indices.setdefault(id(leaf), len(inputs)) if shape else len(inputs)
        if index == len(inputs):
            inputs.append(leaf)
        structure.slots.append((index, shape))
    return structure, inputs


def _flatten_traceable_level(value: Any) -> Level | None:
    """A mapping other than a `dict` is a leaf, since it would be rebuilt as another type."""
    is_container = isinstance(value, (tuple, list)) or type(value) is dict or is_dataclass(value)
    return flatten_one_level(value) if is_container else None


def insert_inputs(structure: Structure, inputs: Sequence[Any]) -> Any:
    leaves = [inputs[slot[0]] if isinstance(slot, tuple) else slot for slot in structure.slots]
    return tree_unflatten(structure.treedef, leaves)


def trace_run(method: Method, problem: RunOracle, checks: Checks | None, reports: bool) -> Trace:
    """The steps that follow the problem's carry. It changes nothing.

    With `reports`, each step keeps what a check on the host would need. Raises `NotFusable`, with
    the reason.
    """
    if method.waits_each_step(problem):
        raise NotFusable("it searches along a line")
    if problem.inexact:
        _refuse_prox()
    if problem.preconditioner and not is_fusable(problem.preconditioner.solve):
        raise NotFusable("its preconditioner is not diagonal")
    variables = variables_of(problem)
    found: tuple[Trace, Variables] | None = None
    for _ in range(_TRIES):
        trace, after = _once(method, problem, checks, reports, variables)
        settled = trace and found and trace.path.program == found[0].path.program
        found, variables = (trace, variables) if trace else found, after
        if settled:
            break
    if found is None:
        raise NotFusable("each step changes the form of its state")
    return _confirmed(found[0], _once(method, problem, checks, reports, found[1])[0])


def trace_step(
    method: Method, problem: RunOracle, checks: Checks | None, reports: bool, variables: Variables
) -> Trace:
    """Likewise for just the step from these variables. If they have no report, it leaves none."""
    once = partial(_once, method, problem, checks, reports, variables, variables.last is None)
    if (trace := once()[0]) is None:
        raise NotFusable("this step changes the form of its state")
    return _confirmed(trace, once()[0])


def _once(
    method: Method,
    problem: RunOracle,
    checks: Checks | None,
    reports: bool,
    variables: Variables,
    forgets: bool = False,
) -> tuple[Trace | None, Variables]:
    try:
        return _Tracing(_traceable(method), problem, checks).once(variables, reports, forgets)
    except NotFusable:
        raise
    except Exception as error:  # Untraced, the step either works or raises for itself.
        raise NotFusable(f"tracing it raises {type(error).__name__}: {error}") from error


def _confirmed(trace: Trace, again: Trace | None) -> Trace:
    """A second trace of the same step shows a random number or a count, which would be frozen."""
    if not (again and _are_same(trace.path, again.path)):
        raise NotFusable("it uses numbers that change, but are not in its state")
    return trace


def _are_same(a: Path, b: Path) -> bool:
    """A user's function may take the transpose of its matrix anew."""
    first, second = ([v.A if isinstance(v, Dense) else v for v in p.constants] for p in (a, b))
    return a.program == b.program and are_trees_equal(first, second)


def _traceable(method: Method) -> Method:
    """With the methods that it wraps."""
    wrapped = {k: _traceable(v) for k, v in attributes(method).items() if isinstance(v, Method)}
    return with_rebound_methods(replaced(method, wrapped), vetted)  # type: ignore[no-any-return]


class _Fetched(list[Any]):
    """What `Backend.gather` returns in a trace."""

    def tolist(self) -> list[Any]:
        return self


def _gather(values: Sequence[Any]) -> _Fetched:
    return _Fetched(map(rebound(float), values))


@fused
def _refuse_prox(*args: Any) -> Any:
    raise NotFusable("its prox is not elementwise")


def _no_estimate() -> float:
    raise NotFusable("it has yet to estimate L")


class _Tracing:
    """Of one step, on copies of the run's oracle, evaluator and backend."""

    def __init__(self, method: Method, problem: RunOracle, checks: Checks | None) -> None:
        like, backend = problem.state.x, problem.backend
        self.method, self.real = method, problem
        self.recorder = xp = Recorder(backend.xp, like, backend.matrix)
        changes = {"xp": xp, "asynchronous": False, "gather": _gather}
        backend = with_rebound_methods(replaced(backend, changes))
        vectors = {"backend": backend, "dot": backend.dot, "norm": backend.norm}
        changes = {"objective": problem.f.objective.traced(xp), "nfev": 0, "njev": 0}
        self.f: Evaluator = with_rebound_methods(replaced(problem.f, changes | vectors))
        oracle = problem.copy(f=self.f, xp=xp, estimate_L=_no_estimate, **vectors)
        if (term := problem.f.term) and not is_fusable(term.function):
            oracle = oracle.copy(_prox=_refuse_prox, _mapping=_refuse_prox, bounds=None)
        self.problem = with_rebound_methods(oracle)
        self.checks = checks and Checks(checks.reviewer, self._as_inputs(bare(checks.progress)))

    def once(
        self, sample: Variables, reports: bool, forgets: bool
    ) -> tuple[Trace | None, Variables]:
        """The trace, if it could be repeated; and the variables after it.

        A step that `forgets` hands on no report and no cache.
        """
        variables, check = self._as_inputs(sample), None
        with running(self.recorder):
            after = self._step(variables)
            after = Variables(*after[:3]) if forgets else after
            step, counts = self._block(variables, after), self._counts()
            if step and self.checks:
                check = self._block(self.checks.progress, self._check(variables, *self.checks))
        if step is None or (self.checks and check is None):
            return None, after

        whole, leaves = extract_inputs(variables)
        carried, own = extract_inputs(Variables(*variables[:3]))
        others = {leaf.index for leaf in leaves[len(own) :]}
        alone = step._replace(moves=tuple(move for move in step.moves if move[0] not in others))
        reads_cache = bool(needed([alone]) & others)
        if not (reports or reads_cache):
            step, whole, leaves = alone, carried, own
        progress, notes = extract_inputs(self.checks and self.checks.progress)
        path = self.recorder.path(leaves + notes, step, check)
        point = after.last and after.last.latest and after.last.latest[0]
        at = next((i for i, leaf in enumerate(own) if leaf is point), None)
        found = whole, carried, progress, reads_cache, at, counts, self._counts()
        return Trace(path, *found), after

    def _as_inputs[T](self, sample: T) -> T:
        structure, leaves = extract_inputs(sample)
        return insert_inputs(structure, [*map(self.recorder.input, leaves)])  # type: ignore[no-any-return]

    def _load(self, variables: Variables) -> RunOracle:
        L = self.real.known_L if variables.L is None else variables.L
        return self.problem.load((variables.state, variables.k, L, self.real.mu, None))

    def _step(self, variables: Variables) -> Variables:
        problem, self.f.cache = self._load(variables), variables.cache
        if self.checks and problem.enough:
            reviewer, progress = self.checks
            problem.enough = rebound(min)(progress.enough, reviewer.rule.threshold)
        state, fixed = self.method.step(problem, variables.state), variables.L is None
        if problem.mu is not self.real.mu or (fixed and problem.known_L is not self.real.known_L):
            raise NotFusable("its step changes L or mu")
        L = None if fixed else problem.known_L
        return Variables(state, variables.k + 1, L, problem.report(state), self.f.cache)

    def _check(self, variables: Variables, reviewer: Reviewer, progress: Progress) -> Any:
        """The progress after it; None if the method's own review does something at this step."""
        assert variables.last is not None
        problem = self._load(variables)
        reading = rebound(read)(self.method, problem, variables.last, None)
        after, eventful = with_rebound_methods(reviewer).routine(problem, progress, reading)
        self.recorder.expect(eventful, False)
        if self.real.enough and reading.tracked:  # The step has been taken with the old one.
            self.recorder.expect(after.enough == progress.enough)
        problem.checked = reading.estimate
        return after if self.method.review(problem, variables.state) is variables.state else None

    def _counts(self) -> tuple[int, int]:
        counts, self.f.nfev, self.f.njev = (self.f.nfev, self.f.njev), 0, 0
        return counts

    def _block(self, before: Any, after: Any) -> Block | None:
        """None unless `after` can take the place of `before`."""
        (structure, inputs), (same, results) = extract_inputs(before), extract_inputs(after)
        return self.recorder.block(inputs, results) if same == structure else None
