"""The triple momentum method (Van Scoy, Freeman and Lynch 2018)."""

from dataclasses import dataclass
from math import sqrt
from typing import Any, NamedTuple

import accelplug as ap


class State(NamedTuple):
    x: Any
    y: Any  # Where the next gradient is taken.
    xi: Any
    d: Any  # ξ_k − ξ_{k−1}


@ap.fused
def _update(xi: Any, d: Any, g: Any, L: float, r: float) -> tuple[Any, Any, Any, Any]:
    d = r**2 / (2 - r) * d - (1 + r) / L * g
    xi = xi + d
    return xi + r**2 / (1 - r**2) * d, xi + r**2 / ((1 + r) * (2 - r)) * d, xi, d


@dataclass(frozen=True)
class TripleMomentum(ap.Method):
    """Triple momentum, for strongly convex f: the gap shrinks by r² a step.

        ξ_{k+1} = ξ_k + r²/(2−r) · d_k − (1+r)/L · g(ξ_k + r²/((1+r)(2−r)) · d_k)
        x_k     = ξ_k + r²/(1−r²) · d_k

    Here r = 1 − 1/√κ and d_k = ξ_k − ξ_{k−1}.
    """

    name = "triple-momentum"
    takes_help = True

    def init(self, problem: ap.Oracle, x0: Any) -> State:
        if not problem.mu:
            raise ValueError("triple-momentum needs strong convexity; pass a positive mu.")
        return State(x0, x0, x0, 0 * x0)

    def step(self, problem: ap.Oracle, state: State) -> State:
        g, r = problem.grad(state.y), 1 - sqrt(problem.mu / problem.L)
        return State(*_update(state.xi, state.d, g, problem.L, r))

    def guarantees(self, s: ap.Setting) -> list[ap.Guarantee]:
        if not s.mu:
            return []
        r, c = 1 - sqrt(s.mu / s.L), s.L**2 / s.mu * s.R**2 / 2
        return [ap.Guarantee("gap", "r^{2k} κLR²/2", lambda k: c * r ** (2 * k), "strongly convex")]
