"""Gradient descent."""

from dataclasses import dataclass
from math import isclose, sqrt
from typing import NamedTuple

from accelplug.common.arrays import Array
from accelplug.common.records import stored_as
from accelplug.contracts.guarantee import Guarantee, Setting
from accelplug.contracts.method import GradientMethod, Schedule, at, check_tuning
from accelplug.contracts.oracle import Oracle
from accelplug.contracts.prox import ProxFunction
from accelplug.fusion.fused import fused


@stored_as("gd")
class State(NamedTuple):
    x: Array  # x_k, or the mean of x_0 … x_{k−1}
    point: Array  # x_k
    k: int


@fused
def _update(x: Array, g: Array, alpha: float, prox: ProxFunction | None) -> Array:
    x = x - alpha * g
    return x if prox is None else prox(x, alpha)


@fused
def averaged_update(
    mean: Array, weight: float, x: Array, g: Array, alpha: float, prox: ProxFunction | None
) -> tuple[Array, Array]:
    return mean + weight * (x - mean), _update(x, g, alpha, prox)


@dataclass(frozen=True)
class GradientDescent(GradientMethod):
    """Gradient descent; with a prox, ISTA.

        x_{k+1} = prox(x_k − α g(x_k))

    α is 1/L, or 2/(L+μ) if μ > 0.

    Attributes:
        step_size: α, as a number or a function of k.
        average: Return the mean of x_0 … x_{k−1}; α then defaults to 1/(2L).
        backtracking: Find L at each step. The default for a plain function without L.
    """

    name = "gd"
    takes_prox = True
    step_size: Schedule | None = None
    average: bool = False
    backtracking: bool | None = None

    def __post_init__(self) -> None:
        check_tuning(self.step_size, None, self.backtracking)

    def init(self, problem: Oracle, x0: Array) -> State:
        return State(x0, x0, 0)

    def step(self, problem: Oracle, state: State) -> State:
        mean, x, k = state
        g = problem.grad(x)
        alpha = self._alpha(problem, k)
        if self.average:
            mean, x = averaged_update(mean, 1 / (k + 1), x, g, alpha, problem.prox)
        else:
            mean = x = _update(x, g, alpha, problem.prox)
        return State(mean, x, k + 1)

    def _alpha(self, problem: Oracle | Setting, k: int) -> float:
        if self.step_size is not None:
            return at(self.step_size, k)
        if self.average:
            return 1 / (2 * problem.L)
        return 2 / (problem.L + problem.mu) if problem.mu else 1 / problem.L

    @property
    def adaptive(self) -> bool:
        return not self.average

    def guarantees(self, s: Setting) -> list[Guarantee]:
        if callable(self.step_size) or self.backtracking:
            return []
        alpha, R, mu = self._alpha(s, 0), s.R, s.mu
        L = max(s.L, 1 / alpha)  # A shorter step is the step 1/L of a larger L.
        if self.average:
            fits = alpha * s.L <= 0.5 + 1e-12 and not s.prox
            return [Guarantee("gap", "2LR²/k", lambda k: R**2 / (alpha * k))] if fits else []
        found = []
        if mu and isclose(alpha, 2 / (s.L + mu), rel_tol=1e-12):
            q = (s.L - mu) / (s.L + mu)
            formula = "((κ−1)/(κ+1))^k R"
            found.append(Guarantee("distance", formula, lambda k: q**k * R, "strongly convex"))
        if alpha * s.L > 1 + 1e-12:
            return found
        if s.prox:
            return [*found, Guarantee("gap", "LR²/(2k)", lambda k: L * R**2 / (2 * k))]
        if mu:
            formula, rate = "(1−μ/L)^k (f(x₀)−f*)", 1 - mu / L
            found.append(Guarantee("gap", formula, lambda k: rate**k * s.gap, "strongly convex"))
        return [
            *found,
            Guarantee("gap", "LR²/(4k+2)", lambda k: L * R**2 / (4 * k + 2)),
            Guarantee("gradient", "√(2L(f(x₀)−f*)/k)", lambda k: sqrt(2 * L * s.gap / k), "smooth"),
        ]
