"""A method's theorem, as data."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from accelplug.common.checks import number, whole

type Quantity = Literal["gap", "distance", "gradient"]
_SYMBOLS = {"gap": "f(x_k) − f*", "distance": "‖x_k − x*‖", "gradient": "min_{i<k} ‖g(x_i)‖"}


@dataclass(frozen=True)
class Setting:
    """What is known about a problem and its starting point.

    Attributes:
        L: The smoothness.
        mu: The strong convexity; 0 if there is none.
        R: A bound on ‖x₀ − x*‖.
        gap: A bound on f(x₀) − f*.
        n: The number of unknowns, or None.
        prox: Whether the objective has a proximal term.
    """

    L: float
    mu: float
    R: float
    gap: float
    n: int | None = None
    prox: bool = False

    @property
    def rho(self) -> float:
        """(√κ − 1)/(√κ + 1), with κ = L/μ."""
        return accelerated_rate(self.L, self.mu)


def accelerated_rate(L: float, mu: float) -> float:
    """ρ = (√κ − 1)/(√κ + 1)."""
    root = math.sqrt(mu / L)
    return (1 - root) / (1 + root)


@dataclass(frozen=True)
class Guarantee:
    """A bound that holds at the point a method returns after k steps.

    Attributes:
        quantity: "gap" is f(x_k) − f*, "distance" is ‖x_k − x*‖, and "gradient" is the least
            ‖∇f(x_i)‖ for i < k.
        formula: The bound, for people.
        bound: The bound as a function of k ≥ 1.
        assumes: What f must be: "convex", "strongly convex" and "quadratic" include L-smooth.
        period: The bound holds at multiples of this number of steps.
    """

    quantity: Quantity
    formula: str
    bound: Callable[[int], float]
    assumes: str = "convex"
    period: int = 1

    def at(self, k: int) -> float:
        """The bound after k steps; infinity where the theorem says nothing."""
        k = whole("k", k)
        return self.bound(k) if k > 0 and k % self.period == 0 else math.inf

    def steps(self, accuracy: float) -> int | None:
        """The steps that bring the bound down to `accuracy`, or None if it never gets there."""
        accuracy = number("accuracy", accuracy, positive=True)
        low, high = 0, 1
        while self.at(high * self.period) > accuracy:
            if high > 2**200:
                return None
            low, high = high, 2 * high + 1
        while high - low > 1:
            middle = (low + high) // 2
            enough = self.at(middle * self.period) <= accuracy
            low, high = (low, middle) if enough else (middle, high)
        return high * self.period

    def __repr__(self) -> str:
        return f"{_SYMBOLS[self.quantity]} ≤ {self.formula}, for f {self.assumes}"
