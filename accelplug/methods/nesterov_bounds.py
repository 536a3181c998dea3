"""Nesterov's theorem, which also holds for linear coupling."""

from math import sqrt

from accelplug.contracts.guarantee import Guarantee, Setting


def accelerated_bounds(s: Setting, L: float) -> list[Guarantee]:
    """Nesterov's theorem for the step 1/L."""
    if not s.mu:
        return [Guarantee("gap", "2LR²/(k+1)²", lambda k: 2 * L * s.R**2 / (k + 1) ** 2)]
    q = 1 - sqrt(s.mu / L)
    if s.prox:  # The start's gap is then no longer bounded by LR²/2.
        formula, start = "(1−1/√κ)^k (f(x₀)−f* + μR²/2)", s.gap + s.mu * s.R**2 / 2
    else:
        formula, start = "(L+μ)/2 · (1−1/√κ)^k R²", (L + s.mu) / 2 * s.R**2
    return [Guarantee("gap", formula, lambda k: start * q**k, "strongly convex")]
