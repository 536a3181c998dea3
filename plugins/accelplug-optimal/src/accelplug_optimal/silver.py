"""Gradient descent with the silver steps (Altschuler and Parrilo 2023)."""

from dataclasses import dataclass
from math import inf, sqrt
from typing import Any, NamedTuple

import accelplug as ap

_SILVER = 1 + sqrt(2)


class State(NamedTuple):
    x: Any
    k: int


@ap.fused
def _update(x: Any, g: Any, alpha: float) -> Any:
    return x - alpha * g


@dataclass(frozen=True)
class Silver(ap.Method):
    """Gradient descent with the silver steps: acceleration without momentum.

        x_i = x_{i−1} − (1 + s^{ν(i)−1})/L · g(x_{i−1})

    Here s = 1 + √2, and ν(i) is the number of trailing zero bits of i.
    """

    name = "silver"
    takes_help = True

    def init(self, problem: ap.Oracle, x0: Any) -> State:
        return State(x0, 0)

    def step(self, problem: ap.Oracle, state: State) -> State:
        i = state.k + 1
        zeros = (i & -i).bit_length() - 1
        alpha = (1 + _SILVER ** (zeros - 1)) / problem.L
        return State(_update(state.x, problem.grad(state.x), alpha), i)

    def guarantees(self, s: ap.Setting) -> list[ap.Guarantee]:
        def bound(k: int) -> float:
            if k & (k + 1):
                return inf
            return s.L * s.R**2 / (1 + sqrt(4 * _SILVER ** (2 * k.bit_length()) - 3))

        return [ap.Guarantee("gap", "LR²/(1+√(4s^{2j}−3)) at k = 2^j − 1", bound)]
