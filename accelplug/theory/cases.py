"""Problems whose constants and minimisers are known."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import accelplug as ap
from accelplug.common import checks
from accelplug.common.arrays import Array, namespace
from accelplug.contracts.guarantee import accelerated_rate
from accelplug.problems.quadratic import Quadratic


@dataclass(frozen=True, eq=False)
class Case:
    """A problem together with its answer. `compare` takes one in place of a problem.

    Attributes:
        name: A short description.
        fun: A problem object, or a function with the gradient `jac`.
        x0: The start.
        L: The smoothness.
        mu: The strong convexity.
        minimizer: The minimiser nearest to the start.
        minimum: f at the minimiser.
        jac: The gradient, if `fun` is a function.
        lower_bounds: For "gap" or "distance", a function of k below which no method gets in k
            steps from `x0`, if it stays in the span of its gradients.
    """

    name: str
    fun: Any
    x0: Array
    L: float
    mu: float
    minimizer: Array
    minimum: float
    jac: Callable[[Array], Array] | None = None
    lower_bounds: dict[str, Callable[[int], float]] = field(default_factory=dict)


def _constants(L: float, mu: float) -> None:
    checks.constants(checks.number("L", L), checks.number("mu", mu))


def random_quadratic(
    n: int = 60, mu: float = 1, L: float = 1000, *, spectrum: Any = None, seed: int = 0
) -> Case:
    """A quadratic with random eigenvectors, and eigenvalues evenly spaced from mu to L.

    `spectrum` gives the eigenvalues instead.
    """
    if spectrum is None:
        _constants(L, mu)
        spectrum = np.linspace(L, mu, checks.whole("n", n, 1))
    values, rng = np.asarray(spectrum, float), np.random.default_rng(seed)
    if values.ndim != 1 or not values.size or not (values.min() >= 0 < values.max() < math.inf):
        raise ValueError("spectrum must be a list of eigenvalues that are at least 0, not all 0.")
    n, mu, L = len(values), float(values.min()), float(values.max())
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    A = (Q * values) @ Q.T
    A = (A + A.T) / 2
    x = Q @ (rng.standard_normal(n) * (values > 0))
    name = f"random quadratic, n = {n}, μ = {mu:g}, L = {L:g}"
    return Case(name, Quadratic(A, A @ x), np.zeros(n), L, mu, x, float(-x @ A @ x / 2))


def random_logistic(m: int = 500, n: int = 30, mu: float = 1, *, seed: int = 0) -> Case:
    """Logistic regression on m samples of n features, with `l2=mu`, solved by Newton's method."""
    m, n, rng = checks.whole("m", m, 2), checks.whole("n", n, 1), np.random.default_rng(seed)
    A = rng.standard_normal((m, n)) * np.geomspace(1, 0.1, n)
    y = np.where(A @ rng.standard_normal(n) + rng.logistic(size=m) > 0, 1.0, -1.0)
    problem, x = ap.Logistic(A, y, l2=mu), np.zeros(n)
    for _ in range(30):
        curvature = (1 - np.tanh(A @ x / 2) ** 2) / 4
        step = np.linalg.lstsq((A.T * curvature) @ A + mu * np.eye(n), problem.grad(x))[0]
        x = x - step
        if np.linalg.norm(step) <= 1e-12 * np.linalg.norm(x):
            break
    if not mu and (y * (A @ x) > 0).all():
        raise ValueError("These classes can be separated, so f has no minimum; raise m or mu.")
    L = float(np.linalg.norm(A, 2) ** 2 / 4 + mu)
    name = f"logistic regression, {m} × {n}, μ = {mu:g}"
    return Case(name, problem, np.zeros(n), L, mu, x, problem.value(x))


@dataclass(frozen=True)
class _Tridiagonal:
    """c·tridiag(−1, 2, −1) + mu·I, matrix-free and for any array library."""

    shape: tuple[int, int]
    c: float
    mu: float

    def matvec(self, x: Array) -> Array:
        xp = namespace(x)
        padded = xp.concat([xp.zeros_like(x[:1]), x, xp.zeros_like(x[:1])])
        return self.c * (2 * x - padded[:-2] - padded[2:]) + self.mu * x


def _chain(
    name: str, L: float, mu: float, x: Array, lower: dict[str, Callable[[int], float]]
) -> Case:
    n, c = len(x), (L - mu) / 4
    b = np.zeros(n)
    b[0] = c
    problem = Quadratic(_Tridiagonal((n, n), c, mu), b)
    return Case(name, problem, np.zeros(n), L, mu, x, float(-c * x[0] / 2), lower_bounds=lower)


def worst_function(n: int = 201, L: float = 1) -> Case:
    """Nesterov's worst function, f(x) = (L/8) xᵀ tridiag(−1, 2, −1) x − (L/4) x₁.

    From 0, k gradients reach only the first k coordinates. The lower bounds are the least gap
    and distance over those. At n = 2k + 1 the gap's is L/(16(k+1)) ≥ 3LR²/(32(k+1)²).
    """
    n, L = checks.whole("n", n, 1), checks.number("L", L, positive=True)
    x = 1 - np.arange(1, n + 1) / (n + 1)
    lower: dict[str, Callable[[int], float]] = {
        "gap": lambda k: max(L / 8 * (1 / (k + 1) - 1 / (n + 1)), 0),
        "distance": lambda k: float(np.linalg.norm(x[k:])),
    }
    return _chain(f"Nesterov's worst function, n = {n}", L, 0, x, lower)


def strongly_convex_worst_function(n: int = 1000, mu: float = 1, L: float = 100) -> Case:
    """f(x) = (L−μ)/8 · (xᵀ tridiag(−1, 2, −1) x − 2x₁) + (μ/2)‖x‖².

    The minimiser and the lower bounds are exact for this n. For n ≫ k they become x*_i = ρ^i,
    ‖x_k − x*‖ ≥ ρ^k R and f(x_k) − f* ≥ (μ/2) ρ^{2k} R².
    """
    _constants(L, checks.number("mu", mu, positive=True))
    n, rho = checks.whole("n", n, 1), accelerated_rate(L, mu)
    i = np.arange(1, n + 1)
    x = (rho**i - rho ** (2 * n + 2 - i)) / (1 - rho ** (2 * n + 2))
    lower: dict[str, Callable[[int], float]] = {
        "gap": lambda k: float(mu / 2 * x[k:] @ x[k:]),
        "distance": lambda k: float(np.linalg.norm(x[k:])),
    }
    return _chain(f"strongly convex worst function, n = {n}, κ = {L / mu:g}", L, mu, x, lower)


def cycling_function() -> Case:
    """A function with L = 25 and μ = 1 on which Polyak's tuning of heavy ball cycles for ever.

    It is from Lessard, Recht and Packard (2016).
    """

    def value(x: Array) -> Array:
        xp = namespace(x)
        upper = xp.where(x < 2, x**2 / 2 + 24 * x - 12, 12.5 * x**2 - 24 * x + 36)
        return xp.sum(xp.where(x < 1, 12.5 * x**2, upper))

    def gradient(x: Array) -> Array:
        xp = namespace(x)
        return xp.where(x < 1, 25 * x, xp.where(x < 2, x + 24, 25 * x - 24))

    return Case(
        "heavy ball's cycling function", value, np.array([3.3]), 25, 1, np.zeros(1), 0, gradient
    )
