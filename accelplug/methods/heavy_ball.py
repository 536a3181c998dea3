"""Polyak's heavy ball (1964). The convex bounds are from Ghadimi et al. (2015)."""

from dataclasses import dataclass
from math import isclose, sqrt
from typing import NamedTuple

from accelplug.common.arrays import Array
from accelplug.common.records import stored_as
from accelplug.contracts.guarantee import Guarantee, Setting, accelerated_rate
from accelplug.contracts.method import GradientMethod, Schedule, at, check_tuning
from accelplug.contracts.oracle import Oracle
from accelplug.fusion.fused import fused


@stored_as("heavy-ball")
class State(NamedTuple):
    x: Array  # x_k, or the mean of x_0 … x_k
    point: Array  # x_k
    previous: Array  # x_{k−1}
    k: int


@fused
def update(x: Array, previous: Array, g: Array, alpha: float, beta: float) -> Array:
    return x - alpha * g + beta * (x - previous)


@fused
def _averaged(
    mean: Array, weight: float, x: Array, previous: Array, g: Array, alpha: float, beta: float
) -> tuple[Array, Array]:
    x_next = update(x, previous, g, alpha, beta)
    return mean + weight * (x_next - mean), x_next


def _polyak(L: float, mu: float) -> tuple[float, float]:
    return 4 / (sqrt(L) + sqrt(mu)) ** 2, accelerated_rate(L, mu) ** 2


@dataclass(frozen=True)
class HeavyBall(GradientMethod):
    """Polyak's heavy ball.

        x_{k+1} = x_k − α g(x_k) + β (x_k − x_{k−1})

    For μ > 0, α = 4/(√L+√μ)² and β = ρ², which can cycle unless f is quadratic.
    For μ = 0, and for averaged output, β = 0.9 and α = (1−β)/L.

    Attributes:
        step_size: α, as a number or a function of k.
        momentum: β, likewise. Given alone, it implies α = (1−β)/L.
        average: Return the mean of x_0 … x_k.
        backtracking: Find L at each step. The default for a plain function without L.
    """

    name = "heavy-ball"
    step_size: Schedule | None = None
    momentum: Schedule | None = None
    average: bool = False
    backtracking: bool | None = None

    def __post_init__(self) -> None:
        check_tuning(self.step_size, self.momentum, self.backtracking)

    def init(self, problem: Oracle, x0: Array) -> State:
        return State(x0, x0, x0, 0)

    def step(self, problem: Oracle, state: State) -> State:
        mean, x, previous, k = state
        g = problem.grad(x)
        alpha, beta = self._tuning(problem, k)
        if self.average:
            mean, x_next = _averaged(mean, 1 / (k + 2), x, previous, g, alpha, beta)
        else:
            mean = x_next = update(x, previous, g, alpha, beta)
        return State(mean, x_next, x, k + 1)

    def _tuning(self, problem: Oracle | Setting, k: int) -> tuple[float, float]:
        if self.momentum is None and problem.mu and not self.average:
            alpha, beta = _polyak(problem.L, problem.mu)
            return alpha if self.step_size is None else at(self.step_size, k), beta
        beta = 0.9 if self.momentum is None else at(self.momentum, k)
        return (1 - beta) / problem.L if self.step_size is None else at(self.step_size, k), beta

    @property
    def adaptive(self) -> bool:
        return not self.average

    def guarantees(self, s: Setting) -> list[Guarantee]:
        if callable(self.step_size) or callable(self.momentum) or self.backtracking:
            return []
        L, R, rho = s.L, s.R, s.rho
        alpha, beta = self._tuning(s, 0)
        if not self.average:
            if not s.mu or not all(map(isclose, (alpha, beta), _polyak(L, s.mu))):
                return []
            formula = "(1+(1+ρ)k) ρ^k R"
            return [
                Guarantee(
                    "distance", formula, lambda k: (1 + (1 + rho) * k) * rho**k * R, "quadratic"
                )
            ]
        if alpha * L <= 1 - beta:
            formula = "(Lβ/(1−β) + (1−β)/α) R²/(2(k+1))"
            c = L * beta / (1 - beta) + (1 - beta) / alpha
        elif alpha * L < 2 * (1 - beta):
            formula = "(Lβ + (1−β)²/α)/(2(1−β) − αL) · R²/(2(k+1))"
            c = (L * beta + (1 - beta) ** 2 / alpha) / (2 * (1 - beta) - alpha * L)
        else:
            return []
        return [Guarantee("gap", formula, lambda k: c * R**2 / (2 * (k + 1)))]
