"""What a run learns from f being a linear model. This is the one door into this package."""

import math
from typing import Any

from accelplug.common.arrays import Array, inner
from accelplug.contracts.decisions import Restart
from accelplug.contracts.method import Method
from accelplug.contracts.metric import Metric
from accelplug.contracts.objective import Objective
from accelplug.contracts.prox import Move, Regulariser
from accelplug.driver.help import Help
from accelplug.driver.limits import Limits
from accelplug.driver.specialist import Specialist, specialist_for
from accelplug.linear.accuracy.by_gradient import GradientTest
from accelplug.linear.accuracy.newton import Newton
from accelplug.linear.accuracy.second_test import LinearInexactTest, LinearTest
from accelplug.linear.accuracy.separation import UNBOUNDED_INTERCEPT, has_unbounded_intercept
from accelplug.linear.accuracy.standardised import StandardisedModel
from accelplug.linear.assistance import Assistance
from accelplug.linear.batch.columns import ByColumns, Unsolved, as_a_batch
from accelplug.linear.intercept import WeightsTerm, place_term
from accelplug.linear.models.objective import LinearObjective
from accelplug.linear.scaling import column_scaling
from accelplug.linear.sketch import Sketch
from accelplug.linear.start import minimize_domain_violation
from accelplug.linear.working_sets import WorkingSets, WorkingSetState, suits_working_sets
from accelplug.numerics.evaluator import Evaluator
from accelplug.numerics.oracle import RunOracle, Start, StepRule
from accelplug.numerics.term import Term
from accelplug.registry.selection import mover
from accelplug.stopping.rule import Verification


def _linear(objective: Objective) -> LinearObjective:
    assert isinstance(objective.flat, LinearObjective)
    return objective.flat


class LinearSpecialist(Specialist):
    @staticmethod
    def term(objective: Objective, prox: Regulariser, x: Array, move: Move, scaled: bool) -> Term:
        if _linear(objective).intercept:
            return place_term(prox, x, move, for_centring=scaled)
        return Specialist.term(objective, prox, x, move, scaled)

    @staticmethod
    def scaling(objective: Objective, x: Array, term: Term | None, asked: bool) -> Metric | None:
        linear = _linear(objective)
        if linear.intercept and term and not isinstance(term, WeightsTerm):
            return (
                None  # Centring mixes the intercept with the weights, which the prox cannot undo.
            )
        rows, columns = linear.design.matrix.shape
        # Most eigenvalues then equal the ridge weight, and separate scales would spread them.
        clustered = linear.l2 > 0 and columns > rows
        each = (term is None or term.scalable) and (asked or not clustered)
        return column_scaling(linear, x, each, term.prox.groups_of() if term else None)

    @staticmethod
    def repair_start(
        objective: Objective, prox: Regulariser | None, x: Array, limits: Limits
    ) -> Array:
        linear, backend = _linear(objective), objective.backend
        family = linear.family
        if family.length == math.inf or (family.bound < math.inf and not family.start):
            return x  # The loss is finite everywhere.
        term = prox and LinearSpecialist.term(objective, prox, x, mover(backend), False)
        constraint = prox if term and term.projector else None
        has_offset = linear.design.offset is not None
        if not constraint and (linear.intercept or not (family.start or has_offset)):
            return x  # It is the null model, which is finite.
        value, g = objective.value(term.project(x) if term else x)
        if math.isfinite(float(value) + float(inner(g, g))):
            return x
        return minimize_domain_violation(objective, constraint, x, limits)

    @staticmethod
    def explain_missing_minimum(f: Evaluator, x: Array) -> str | None:
        linear = _linear(f.objective)
        if not (linear.intercept and linear.family.margins):
            return None
        return UNBOUNDED_INTERCEPT if has_unbounded_intercept(StandardisedModel(f, x)) else None

    def __init__(self, problem: RunOracle, method: Method, help: Help, limits: Limits) -> None:
        self.model = model = StandardisedModel(problem.f, problem.state.x)
        if method.constraint and model.design.intercept:
            raise ValueError(
                f"{method.name} keeps all of x in {method.constraint}; omit the intercept."
            )
        newton, tolerance = Newton(model), limits.tolerance
        self.method, self.limits, self.assistance = method, limits, None
        self.batch = as_a_batch(model) if help.early and tolerance.final and tolerance.tol else None
        if problem.inexact:
            self.test = LinearInexactTest(GradientTest(newton, tolerance))
            return
        # Backtracking measures its steps in the metric, and of a sketch only the inverse is kept.
        sketch = None if problem.rule is StepRule.backtracking else Sketch(model)
        sketch = sketch if sketch and help.moves and sketch.possible and help.metric() else None
        bound = sketch.lowest_eigenvalue if sketch and model.plain_squares else None
        self.test = LinearTest(
            GradientTest(newton, tolerance, bound), help.early and model.plain_squares
        )
        if help.moves:
            self.assistance = Assistance(problem, newton, sketch, help, tolerance.tol)
        self.automatic = help.early  # Only a subproblem has early help otherwise.
        self.solves_subproblems = bool(self.batch) or (
            help.working_sets and tolerance.tol > 0 and suits_working_sets(model)
        )

    def wrap(self, method: Method) -> Method:
        if self.batch and isinstance(self.test, LinearTest):
            return ByColumns(method, self.batch, self.test, self.limits)
        return (
            WorkingSets(method, self.method, self.model, self.limits, self.automatic)
            if self.solves_subproblems
            else method
        )

    def prepare(self, x: Array) -> Restart | None:
        if self.batch or not self.assistance:
            return None
        moved = self.assistance.fit_intercept(x) if self.method.takes_help else None
        return moved or self.assistance.prepare(x)

    def advise(self, x: Array, k: int, failed: Verification | None) -> Restart | None:
        return self.assistance.advise(x, k, failed) if self.assistance else None

    @property
    def silent_until(self) -> float:
        return self.assistance.silent_until if self.assistance else math.inf

    def rescue(self, x: Array, k: int, failed: Verification) -> Restart | None:
        return self.assistance.rescue(x, k, failed) if self.assistance else None

    def gap(self, x: Array, g: Array, k: int) -> float | None:
        return self.test.proved_gap(x, g, k) if isinstance(self.test, LinearTest) else None

    def memory(self) -> Any:
        return self.assistance.plan if self.assistance else None

    def recall(self, memory: Any, state: Any) -> tuple[Metric | None, Any]:
        """On another backend, or with tol=0, a sketch or a working set may be out of reach."""
        lost = isinstance(state, WorkingSetState) and (self.batch or not self.solves_subproblems)
        metric, lost = None, lost or (isinstance(state, Unsolved) and not self.batch)
        if self.assistance and memory:
            metric = self.assistance.recall(memory)
            lost = lost or (metric is None and memory.sketched is not None)
        return metric, Start(state.x) if lost else state


@specialist_for.register
def _(objective: LinearObjective) -> type[Specialist]:
    return LinearSpecialist
