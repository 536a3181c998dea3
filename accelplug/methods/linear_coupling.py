"""Linear coupling (Allen-Zhu and Orecchia 2014)."""

from dataclasses import dataclass
from math import ceil, log, sqrt
from typing import Literal, NamedTuple

from accelplug.common.arrays import Array, namespace
from accelplug.common.checks import number, unknown
from accelplug.common.records import stored_as
from accelplug.contracts.guarantee import Guarantee, Setting
from accelplug.contracts.method import GradientMethod
from accelplug.contracts.oracle import Oracle
from accelplug.fusion.fused import fused
from accelplug.methods.nesterov import next_t
from accelplug.methods.nesterov_bounds import accelerated_bounds
from accelplug.prox import Simplex


@stored_as("linear-coupling")
class State(NamedTuple):
    x: Array  # x_k; with fixed coupling, the mean of y_0 … y_{k−1}
    y: Array
    z: Array  # For the entropy mirror map, log z up to a constant.
    t: float  # With fixed coupling, the steps in the mean.


@fused
def _update(
    y: Array, z: Array, g: Array, alpha: float, eta: float, lean: float, tau: float
) -> tuple[Array, Array, Array]:
    x = y - alpha * g
    z = z + lean * (y - z) - eta * g
    return x, (1 - tau) * x + tau * z, z


@fused
def _averaged(
    mean: Array, weight: float, y: Array, z: Array, g: Array, alpha: float, eta: float, tau: float
) -> tuple[Array, Array, Array]:
    _, y_next, z = _update(y, z, g, alpha, eta, 0.0, tau)
    return mean + weight * (y - mean), y_next, z


@dataclass(frozen=True)
class LinearCoupling(GradientMethod):
    """A gradient step and a mirror step, both from the gradient at their mixture.

        y_k     = (1 − τ_k) x_k + τ_k z_k
        x_{k+1} = y_k − g(y_k)/L
        z_{k+1} = z_k − η_k g(y_k)

    For μ = 0, τ_k = 1/t_k and η_k = t_k/L. For μ > 0, τ = 1/(√κ+1), η = 1/√(Lμ), and z also
    moves by (y_k − z_k)/√κ. In both cases x_k equals that of nesterov.

    Attributes:
        mirror: "entropy" minimises over the probability simplex, with L in the ℓ₁ norm:
            z_{k+1} ∝ z_k exp(−η_k g(y_k)) and x_{k+1} = (1 − τ_k) x_k + τ_k z_{k+1}.
        gap: Δ ≥ f(x₀) − f*. With `radius` it fixes η = R/√(2LΔ) and τ = 1/(Lη+1), and the
            mean of y_0 … y_{k−1} is returned.
        radius: R ≥ ‖x₀ − x*‖.
        epochs: Fixed coupling with η = 1/√(Lμ), restarted from its mean every ⌈4√κ⌉ steps.
        backtracking: Find L at each step. The default for a plain function without L.
    """

    name = "linear-coupling"
    mirror: Literal["euclidean", "entropy"] = "euclidean"
    gap: float | None = None
    radius: float | None = None
    epochs: bool = False
    backtracking: bool | None = None

    def __post_init__(self) -> None:
        if self.mirror not in ("euclidean", "entropy"):
            raise ValueError(unknown("mirror map", self.mirror, ["euclidean", "entropy"]))
        if (self.gap is None) != (self.radius is None):
            raise ValueError("Fixed coupling needs both gap and radius; give the other one too.")
        if self.gap is not None:
            number("gap", self.gap, positive=True)
            number("radius", self.radius, positive=True)
        if (self.mirror == "entropy") + (self.gap is not None) + bool(self.epochs) > 1:
            raise ValueError("The entropy map, gap with radius, and epochs are alternatives.")

    def check_start(self, x0: Array) -> None:
        if self.mirror == "entropy" and not bool(namespace(x0).all(x0 > 0)):
            raise ValueError(f"{self.name} cannot leave the boundary; omit x0, or start inside.")

    def init(self, problem: Oracle, x0: Array) -> State:
        if self.epochs and not problem.mu:
            raise ValueError("Epochs need strong convexity; pass a positive mu.")
        if self.mirror == "entropy":
            return State(x0, x0, problem.xp.log(x0), 1.0)
        return State(x0, x0, x0, 1.0)

    def step(self, problem: Oracle, state: State) -> State:
        if self.mirror == "entropy":
            return self._entropy_step(problem, state)
        if self.epochs or self.gap:
            return self._fixed_step(problem, state)
        _, y, z, t = state
        g = problem.grad(y)
        L, t_next = problem.L, next_t(t)
        if problem.mu:
            lean = sqrt(problem.mu / L)
            eta, tau = 1 / (L * lean), lean / (1 + lean)
        else:
            eta, lean, tau = t / L, 0.0, 1 / t_next
        x, y, z = _update(y, z, g, 1 / L, eta, lean, tau)
        return State(x, y, z, t_next)

    def _fixed_step(self, problem: Oracle, state: State) -> State:
        mean, y, z, count = state
        g = problem.grad(y)
        L = problem.L
        eta = (
            self.radius / sqrt(2 * L * self.gap)
            if self.radius and self.gap
            else 1 / sqrt(L * problem.mu)
        )
        mean, y, z = _averaged(mean, 1 / count, y, z, g, 1 / L, float(eta), 1 / (L * eta + 1))
        if self.epochs and count >= _epoch(L, problem.mu):
            return self.init(problem, mean)
        return State(mean, y, z, count + 1)

    def _entropy_step(self, problem: Oracle, state: State) -> State:
        x, y, log_z, t = state
        xp, t_next = problem.xp, next_t(t)
        log_z = log_z - (t / problem.L) * problem.grad(y)
        log_z = log_z - xp.max(log_z)
        z = xp.exp(log_z)
        z = z / xp.sum(z)
        x = x + (z - x) / t
        return State(x, x + (z - x) / t_next, log_z, t_next)

    @property
    def adaptive(self) -> bool:
        return self.mirror == "euclidean" and not (self.epochs or self.gap)

    @property
    def constraint(self) -> Simplex | None:
        return Simplex() if self.mirror == "entropy" else None

    def guarantees(self, s: Setting) -> list[Guarantee]:
        if self.backtracking:
            return []
        if self.mirror == "entropy":
            c, assumes = 4 * s.L * log(s.n or 1), "convex on the simplex, from the uniform point"
            bound = Guarantee("gap", "4L ln(n)/(k+1)²", lambda k: c / (k + 1) ** 2, assumes)
            return [bound] if s.n else []
        if self.gap and self.radius:
            c = self.radius * sqrt(2 * s.L * self.gap)
            fits = s.gap <= self.gap and self.radius >= s.R
            return [Guarantee("gap", "R√(2LΔ)/k", lambda k: c / k)] if fits else []
        if not self.epochs:
            return accelerated_bounds(s, s.L)
        if not s.mu:
            return []
        n, formula = _epoch(s.L, s.mu), "(f(x₀)−f*)/2^j after j epochs"
        return [Guarantee("gap", formula, lambda k: s.gap * 0.5 ** (k // n), "strongly convex", n)]


def _epoch(L: float, mu: float) -> int:
    return ceil(4 * sqrt(L / mu))
