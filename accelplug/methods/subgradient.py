"""The subgradient method."""

from dataclasses import dataclass
from math import inf, sqrt
from typing import NamedTuple

from accelplug.common.arrays import Array
from accelplug.common.checks import number, whole
from accelplug.common.records import stored_as
from accelplug.contracts.guarantee import Guarantee, Setting
from accelplug.contracts.method import Method
from accelplug.contracts.oracle import Oracle
from accelplug.methods.gd import averaged_update


@stored_as("subgradient")
class State(NamedTuple):
    x: Array  # The mean of x_0 … x_{k−1}
    point: Array  # x_k
    alpha: float
    k: int


@dataclass(frozen=True)
class Subgradient(Method):
    """The subgradient method, for convex f that need not be smooth.

        x_{k+1} = x_k − R/(G√K) · g(x_k)

    It returns the mean of x_0 … x_{k−1}. Away from smooth minima no subgradient is small, so
    a run usually ends as `max_iter`, and the guarantee says how good the point is.

    Attributes:
        lipschitz: G, a bound on ‖g‖. Without it ‖g(x₀)‖ stands in, with no guarantee.
        radius: R ≥ ‖x₀ − x*‖. Without it max(‖x₀‖, 1) stands in, with no guarantee.
        horizon: K, which is also the default `max_iter`.
    """

    name = "subgradient"
    takes_precond = False
    takes_help = True
    lipschitz: float | None = None
    radius: float | None = None
    horizon: int = 1000

    def __post_init__(self) -> None:
        whole("horizon", self.horizon, minimum=1)
        for option in ("lipschitz", "radius"):
            if getattr(self, option) is not None:
                number(option, getattr(self, option), positive=True)

    def init(self, problem: Oracle, x0: Array) -> State:
        G = self.lipschitz or problem.norm(problem.grad(x0)) or 1
        R = self.radius or max(problem.norm(x0), 1)
        return State(x0, x0, float(R / (G * sqrt(self.horizon))), 0)

    def step(self, problem: Oracle, state: State) -> State:
        mean, x, alpha, k = state
        mean, x = averaged_update(mean, 1 / (k + 1), x, problem.grad(x), alpha, None)
        return State(mean, x, alpha, k + 1)

    @property
    def planned_steps(self) -> int:
        return int(self.horizon)

    def guarantees(self, s: Setting) -> list[Guarantee]:
        G, R, K = self.lipschitz, self.radius, self.planned_steps
        if G is None or R is None or R < s.R:
            return []
        bound, assumes = G * R / sqrt(K), "convex and G-Lipschitz"
        return [Guarantee("gap", "GR/√K at k = K", lambda k: bound if k == K else inf, assumes, K)]
