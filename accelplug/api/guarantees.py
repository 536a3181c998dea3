"""Ask a method what it promises."""

from collections.abc import Mapping
from typing import Any

from accelplug.common import checks
from accelplug.contracts.guarantee import Guarantee, Setting
from accelplug.contracts.method import Method
from accelplug.registry.plugins import make_method


def guarantees(
    method: str | Method,
    *,
    L: float,
    mu: float = 0,
    R: float = 1,
    gap: float | None = None,
    n: int | None = None,
    prox: bool = False,
    options: Mapping[str, Any] | None = None,
) -> list[Guarantee]:
    """The theorems for `minimize(..., method=method, L=L, mu=mu, options=options)`.

    The main one comes first. The list is empty if the settings are outside every theorem.

    Args:
        method: A registered name or a `Method` instance.
        L: The smoothness.
        mu: The strong convexity.
        R: A bound on ‖x₀ − x*‖.
        gap: A bound on f(x₀) − f*. Without a prox, LR²/2 is one, and is the default.
        n: The number of unknowns, which the entropy mirror map's bound needs.
        prox: Whether the objective has a proximal term.
        options: The method's options.

    Examples:
        >>> [bound] = guarantees("nesterov", L=100, R=1)
        >>> bound
        f(x_k) − f* ≤ 2LR²/(k+1)², for f convex
        >>> bound.at(9), bound.steps(1e-6)
        (2.0, 14142)
    """
    chosen = make_method(method, options)
    L, mu, R = checks.number("L", L, positive=True), checks.number("mu", mu), checks.number("R", R)
    checks.constants(L, mu)
    if prox and not chosen.takes_prox:
        return []
    implied = float("inf") if prox else L * R**2 / 2
    gap = implied if gap is None else checks.number("gap", gap)
    n = None if n is None else checks.whole("n", n, 1)
    return list(chosen.guarantees(Setting(L, mu, R, gap, n, prox)))
