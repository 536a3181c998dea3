"""Backtracking for any method: a step is pure, so it can be taken again with a larger L."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from accelplug.common.arrays import Array, subtract
from accelplug.common.pytree import are_trees_equal
from accelplug.common.records import stored_as
from accelplug.contracts.decisions import Failure
from accelplug.contracts.method import GradientMethod, Method
from accelplug.contracts.oracle import Evaluation, Oracle
from accelplug.contracts.result import Status
from accelplug.methods.backtracking.curvature import interpolated, measured
from accelplug.numerics.oracle import RunOracle

# A refused step raises L to the curvature that it met, within these factors: one far trial says
# little of the curvature nearby. Outside the domain there is no curvature to go by.
_LEAST_RISE, _MOST_RISE, _RISE_OUTSIDE = 2, 10, 4
_FAR_LARGER = 2.0**30  # It shortens even a step that is capped, and overflows nothing.
_TRIES = 200  # L has then risen by 1e60 or more.
# An accepted step lowers L by at most this factor, and to no less than this multiple of the
# curvature that it met. Where a step costs only one gradient, a refused one weighs more.
_FALL, _MARGIN = 0.8, 1
_INTERPOLATED_FALL, _INTERPOLATED_MARGIN = 0.9, 2


@stored_as("backtracking")
class State(NamedTuple):
    inner: Any  # The wrapped method's.
    gradient: Array | None = None  # At x, if it is interpolated.
    tested: bool = True  # False while no step has depended on L.

    @property
    def x(self) -> Array:
        return self.inner.x

    @property
    def y(self) -> Any:
        """The dual variables, if the method `takes_terms`."""
        return self.inner.y


@dataclass(frozen=True)
class Backtracking(Method):
    """`method`, with each step retaken until f curves by at most L along it.

        f(x) ≤ f(y) + ⟨g(y), x − y⟩ + (L/2)‖x − y‖²

    y is the point of the method's gradient, and x its next iterate (Beck and Teboulle 2009). If the
    method is `adaptive`, L also falls after each step (Nesterov 2013). A step that does not depend
    on L is left as it is, and costs no value of f.
    """

    name = "backtracking"
    method: Method

    def init(self, problem: Oracle, x0: Array) -> State:
        return State(self.method.init(problem, x0), tested=isinstance(self.method, GradientMethod))

    def step(self, problem: Any, state: State) -> State:
        method, inner, restarted = self.method, state.inner, False
        if not state.tested and (proposed := self._own_step(problem, inner)) is not None:
            return state if proposed is inner else State(proposed, tested=False)
        # A user's function is too rough to interpolate, and its value is often the cheaper.
        interpolates = self._looks_ahead and not problem.f.objective.is_function
        problem.with_values = not interpolates
        for attempt in range(_TRIES):
            proposed = method.step(problem, inner)
            if problem.latest is None:  # It took no gradient, so there is nothing to test.
                return state if proposed is state.inner else State(proposed)
            start = problem.f.evaluate(problem.latest[0], value=not interpolates)
            curvature, g = self._curvature(problem, start, state, proposed, interpolates)
            if curvature <= problem.L:
                if method.adaptive and curvature > -math.inf:
                    problem.L = _lowered(problem, curvature, interpolates)
                    if self._overshoots(problem, start, state.x, proposed.x):
                        return State(method.init(problem, proposed.x), g)
                return state if proposed is state.inner else State(proposed, g)
            del proposed, g  # They would stay in memory beside those of the next attempt.
            finite, L = math.isfinite(curvature), problem.L
            if not (finite or restarted) and (attempt > 0 or start.x is not inner.x):
                # Momentum can leave the domain however short the gradient step is.
                inner, restarted = method.init(problem, inner.x), True
            elif finite:
                problem.L = min(max(_LEAST_RISE * L, curvature), _MOST_RISE * L)
            else:
                problem.L = _RISE_OUTSIDE * L
        raise Failure(
            Status.non_finite, "f or its gradient is not finite at every step tried from x."
        )

    def review(self, problem: Oracle, state: State) -> State:
        inner = self.method.review(problem, state.inner)
        return state if inner is state.inner else State(inner, tested=state.tested)

    def optimality(self, state: State) -> float | None:
        return self.method.optimality(state.inner)

    def _own_step(self, problem: RunOracle, inner: Any) -> Any:
        """The method's next state, if that is the same for a far larger L; else None."""
        problem.with_values, dual = False, problem.dual
        proposed = self.method.step(problem, inner)
        if problem.known_L is None:  # It cannot depend on an L that has never been worked out.
            return proposed
        L, after = problem.known_L, problem.dual
        problem.L, problem.dual = _FAR_LARGER * L, dual
        same = are_trees_equal(proposed, self.method.step(problem, inner))
        problem.L, problem.dual = L, after if same else dual
        return proposed if same else None

    @cached_property
    def _looks_ahead(self) -> bool:
        return type(self.method).next_gradient_point is not Method.next_gradient_point

    def _curvature(
        self, problem: RunOracle, start: Evaluation, state: State, proposed: Any, interpolates: bool
    ) -> tuple[float, Array | None]:
        """The mean curvature along the step, and the gradient at its end if the next needs it."""
        if not interpolates:
            return measured(problem, start, proposed.x), None
        if (ahead := self.method.next_gradient_point(proposed)) is not None:
            g = problem.f.gradient(state.x) if state.gradient is None else state.gradient
            curvature, g = interpolated(problem, start, state.x, g, proposed.x, ahead)
            # That is exact only for a quadratic, so no other step is refused for it.
            if curvature is not None and (curvature <= problem.L or problem.quadratic):
                return curvature, g
        return measured(problem, start, proposed.x), problem.f.gradient(proposed.x)

    def _overshoots(self, problem: RunOracle, start: Evaluation, before: Array, x: Array) -> bool:
        """Momentum that was gathered under another L can climb without end."""
        if problem.f.term or (
            isinstance(self.method, GradientMethod) and self.method.restarts_itself
        ):
            return False
        return problem.dot(start.gradient, subtract(x, before)) > 0


def _lowered(problem: RunOracle, curvature: float, interpolates: bool) -> float:
    fall, margin = (_INTERPOLATED_FALL, _INTERPOLATED_MARGIN) if interpolates else (_FALL, _MARGIN)
    return max(fall * problem.L, min(margin * curvature, problem.L), problem.mu)
