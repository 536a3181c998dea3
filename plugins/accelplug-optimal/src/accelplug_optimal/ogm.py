"""The optimised gradient method (Kim and Fessler 2016)."""

from dataclasses import dataclass
from math import sqrt
from typing import Any, NamedTuple

import accelplug as ap


class State(NamedTuple):
    x: Any
    y: Any
    t: float


def _next_t(t: float) -> float:
    return (1 + sqrt(1 + 4 * t * t)) / 2


def _t(k: int) -> float:
    """t_k. Far out, a lower bound on it: each step adds at least a half."""
    t = 1.0
    for _ in range(min(k, 10_000)):
        t = _next_t(t)
    return t + max(k - 10_000, 0) / 2


@ap.fused
def _update(x: Any, y: Any, g: Any, alpha: float, beta: float, gamma: float) -> tuple[Any, Any]:
    x_next = y - alpha * g
    return x_next, x_next + beta * (x_next - x) + gamma * (x_next - y)


@dataclass(frozen=True)
class OptimisedGradient(ap.Method):
    """The optimised gradient method: half of Nesterov's worst case.

    x_{k+1} = y_k − g(y_k)/L
    y_{k+1} = x_{k+1} + (t_k − 1)/t_{k+1} · (x_{k+1} − x_k) + t_k/t_{k+1} · (x_{k+1} − y_k)
    """

    name = "ogm"
    takes_help = True

    def init(self, problem: ap.Oracle, x0: Any) -> State:
        return State(x0, x0, 1.0)

    def step(self, problem: ap.Oracle, state: State) -> State:
        x, y, t = state
        t_next = _next_t(t)
        x, y = _update(x, y, problem.grad(y), 1 / problem.L, (t - 1) / t_next, t / t_next)
        return State(x, y, t_next)

    def guarantees(self, s: ap.Setting) -> list[ap.Guarantee]:
        c = s.L * s.R**2 / 4
        return [ap.Guarantee("gap", "LR²/(4t_{k−1}²)", lambda k: c / _t(k - 1) ** 2)]
