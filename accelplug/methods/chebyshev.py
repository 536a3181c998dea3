"""Chebyshev iteration, with the correction of μ from Hageman and Young (1981)."""

from dataclasses import dataclass
from math import acosh, cosh, sqrt
from typing import NamedTuple

from accelplug.common.arrays import Array
from accelplug.common.records import stored_as
from accelplug.contracts.guarantee import Guarantee, Setting, accelerated_rate
from accelplug.contracts.method import Method
from accelplug.contracts.oracle import Oracle
from accelplug.methods.heavy_ball import update

# μ is corrected once the degree is high enough to judge by, the theory promises a fall to this
# share, and the run has gained less than this power of it (Hageman and Young's damping factor).
_LEAST_DEGREE, _PROMISED, _DAMPING = 4, 0.3, 0.75
_SAFETY = 0.8  # The corrected μ still errs upward, and one that is too low costs less.


@stored_as("chebyshev")
class State(NamedTuple):
    x: Array
    previous: Array
    w: float
    k: int
    start: float  # The size of the gradient at k = 0, if μ is an estimate.


def _shrinkage(rho: float, k: int) -> float:
    """1/T_k(σ), in a form that cannot overflow."""
    return 2 * rho**k / (1 + rho ** (2 * k))


@dataclass(frozen=True)
class Chebyshev(Method):
    """Chebyshev iteration, for quadratics with spectrum in [μ, L]. It takes no inner product.

        x_{k+1} = x_k − α_k g(x_k) + β_k (x_k − x_{k−1})

    With σ = (L+μ)/(L−μ): w_0 = 1/σ, α_0 = 2/(L+μ), β_0 = 0, and then
    w_k = 1/(2σ − w_{k−1}), α_k = 4w_k/(L−μ), β_k = w_{k−1} w_k.
    If mu is not given, its estimate is lowered whenever progress falls behind the theory.
    """

    name = "chebyshev"
    needs_quadratic = takes_help = True

    def init(self, problem: Oracle, x0: Array) -> State:
        if "mu" in problem.given and not problem.mu:
            raise ValueError("chebyshev needs mu > 0; omit mu to have it estimated.")
        if len(problem.given) < 2:
            problem.find_spectrum()
        start = 0.0 if "mu" in problem.given else _size(problem, x0)
        return State(x0, x0, 0.0, 0, start)

    def step(self, problem: Oracle, state: State) -> State:
        x, previous, w_last, k, start = state
        L, mu = problem.L, problem.mu
        if k == 0 or mu == L:
            w, alpha, beta = (L - mu) / (L + mu), 2 / (L + mu), 0.0
        else:
            w = 1 / (2 * (L + mu) / (L - mu) - w_last)
            alpha, beta = 4 * w / (L - mu), w_last * w
        return State(update(x, previous, problem.grad(x), alpha, beta), x, w, k + 1, start)

    def review(self, problem: Oracle, state: State) -> State:
        L, mu, degree = problem.L, problem.mu, state.k
        if not state.start or degree < _LEAST_DEGREE:
            return state
        size = _size(problem, state.x) if problem.preconditioner else problem.checked
        seen, promised = size / state.start, _shrinkage(accelerated_rate(L, mu), degree)
        if not 1e-300 < promised < _PROMISED or not promised**_DAMPING < seen < 1:
            return state
        # The eigenvalue below μ at which the polynomial has shrunk by just that much.
        lowest = (L + mu - cosh(acosh(seen / promised) / degree) * (L - mu)) / 2
        problem.mu = max(_SAFETY * lowest, problem.eps * L)
        return self.init(problem, state.x)

    def guarantees(self, s: Setting) -> list[Guarantee]:
        formula = "2ρ^k/(1+ρ^{2k}) · R"
        bound = Guarantee("distance", formula, lambda k: _shrinkage(s.rho, k) * s.R, "quadratic")
        return [bound] if s.mu else []


def _size(problem: Oracle, x: Array) -> float:
    """‖g(x)‖ in the norm in which the polynomial's bound holds."""
    g = problem.evaluate(x, value=False).gradient
    return sqrt(max(problem.dot(g, problem.precondition(g)), 0))
