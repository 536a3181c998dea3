"""Conjugate gradients (Hestenes and Stiefel 1952; Polak and Ribière 1969)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from accelplug.common.arrays import Array, add_scaled, inner, multiply, quotient
from accelplug.common.records import stored_as
from accelplug.contracts.method import Method
from accelplug.contracts.oracle import Evaluation, Oracle
from accelplug.fusion.fused import fused
from accelplug.numerics.linesearch import Trial, line_search, try_step

_FLATNESS = 1e-3  # The directions stay conjugate only if each search is nearly exact.
# The recurrence keeps the rounding of its first gradient, some units of eps·‖g₀‖, and would solve
# for that too, far along flat directions. This many units is safely above it.
_SPENT = 128


@stored_as("cg")
class State(NamedTuple):
    """On a quadratic, g and p are in units of `scale`, and ρ and `size` may be on the device."""

    x: Array
    value: float | None
    g: Array
    p: Array
    rho: Any  # ⟨g, M⁻¹g⟩
    size: Any  # ‖g‖, where g comes from the recurrence; 0 once that can go no further.
    floor: float  # Below this ρ the recurrence holds nothing but rounding.
    t: float  # The step for a line search to try first.
    scale: float = 1.0  # The power of 2 below ‖g₀‖. It keeps the products in range.


@fused
def _next_gradient(
    g: Array, q: Array, curvature: Any, rho: Any, size: Any, floor: float, enough: float
) -> tuple[Array, Any, Any, Any]:
    able = (curvature > 0) & (rho > floor) & (size > 0)
    alpha = quotient(rho, curvature, able & (size > enough))
    g = g + alpha * q
    square = inner(g, g)
    return g, alpha, square, quotient(square**0.5, 1.0, able)


@fused
def _descend(solve: Callable[[Array], Array] | None, *args: Any) -> tuple[Array, ...]:
    """The next g, M⁻¹g, α, and the next ρ and size."""
    g, alpha, square, size = _next_gradient(*args)
    z = g if solve is None else solve(g)
    return g, z, alpha, square if solve is None else inner(g, z), size


@fused
def _advance(
    x: Array, p: Array, z: Array, alpha: Any, rho: Any, rho_next: Any, scale: float
) -> tuple[Array, Array]:
    return x + (alpha * scale) * p, quotient(rho_next, rho, alpha > 0) * p - z


@dataclass(frozen=True)
class ConjugateGradient(Method):
    """Conjugate gradients.

        x_{k+1} = x_k + α_k p_k
        p_{k+1} = −g_{k+1} + β_k p_k

    On a quadratic problem object α_k = ‖g_k‖²/⟨p_k, A p_k⟩, g_{k+1} = g_k + α_k A p_k and
    β_k = ‖g_{k+1}‖²/‖g_k‖². Otherwise a line search finds α_k, and
    β_k = max(0, ⟨g_{k+1}, g_{k+1} − g_k⟩/‖g_k‖²).
    """

    name = "cg"
    searches = takes_help = True

    def init(self, problem: Oracle, x0: Array) -> State:
        _, value, g = problem.evaluate(x0)
        t, scale = 0.0, 1.0
        if problem.quadratic:
            scale = 2.0 ** (math.frexp(problem.norm(g))[1] - 1)
            g = g / scale
        else:
            t = 1 / problem.first_curvature(x0)
        z = problem.precondition(g)
        rho = problem.dot(g, z)
        return State(x0, value, g, multiply(-1.0, z), rho, None, problem.eps**2 * rho, t, scale)

    def step(self, problem: Oracle, state: State) -> State:
        if not problem.quadratic:
            return self._nonlinear_step(problem, state)
        x, _, g, p, rho, size, floor, _, scale = state
        q, backend, metric = problem.hessian_times(p), problem.backend, problem.preconditioner
        limits = math.inf if size is None else size, floor, problem.enough / scale
        solve = metric.solve if metric else None
        g, z, *scalars = _descend(solve, g, q, backend.inner(p, q), rho, *limits)
        alpha, rho_next, size = scalars if backend.asynchronous else map(float, scalars)
        x, p = _advance(x, p, z, alpha, rho, rho_next, scale)
        return State(x, None, g, p, rho_next, size, floor, 0.0, scale)

    def _nonlinear_step(self, problem: Oracle, state: State) -> State:
        x, value, g, p, rho, _, floor, t, _ = state
        slope = problem.dot(g, p)
        if not (slope < 0 < t < math.inf and rho > 0):
            return state
        start, step = Trial(0.0, slope, Evaluation(x, value, g)), partial(try_step, problem, x, p)
        if not (found := line_search(problem, start, step(t), p, _FLATNESS, step)):
            return state
        alpha, _, (x, value, g_next) = found
        z = problem.precondition(g_next)
        rho_next = problem.dot(g_next, z)
        beta = max(0.0, (rho_next - problem.dot(g, z)) / rho)
        if beta * problem.dot(g_next, p) >= rho_next:  # The new direction would climb.
            beta = 0.0
        p = add_scaled(multiply(-1.0, z), beta, p)
        return State(x, value, g_next, p, rho_next, None, floor, alpha)

    def review(self, problem: Oracle, state: State) -> State:
        """Stop short of the first gradient's rounding. The run restarts from the true gradient."""
        spent = problem.quadratic and problem.checked < _SPENT * problem.eps * state.scale
        return state._replace(size=0.0) if spent else state

    def optimality(self, state: State) -> float | None:
        return None if state.size is None else float(state.size) * state.scale

    def waits_each_step(self, problem: Oracle) -> bool:
        return not problem.quadratic
