"""A preconditioner, as the metric M in which a method measures its steps."""

from collections.abc import Callable
from functools import partial

from accelplug.common.arrays import Array, inner
from accelplug.contracts.prox import ProxFunction
from accelplug.fusion.fused import fused

type Map = Callable[[Array], Array]
type InnerProduct = Callable[[Array, Array], Array]


@fused
def _inner_in(times: Map, a: Array, b: Array) -> Array:
    return inner(times(a), b)


class Metric:
    """A positive definite M, of which only M⁻¹ may be known.

    Attributes:
        solve: g ↦ M⁻¹g.
        times: d ↦ M d, if M is known.
        inner: (a, b) ↦ Re⟨M a, b⟩ without waiting for a device; Re⟨a, b⟩ if M is not known.
        exact: M is the Hessian itself, or near it, so that the curvature in M is about 1.
        pull: `times`, for a d by which this metric's prox has moved a point.
        inverse: If a prox can work in this metric, the factor of its step for each coordinate.
    """

    inverse: Array = None

    def __init__(self, solve: Map, times: Map | None = None, exact: bool = False) -> None:
        self.solve, self.exact = solve, exact
        self.times = self.pull = times
        self.inner: InnerProduct = inner if times is None else partial(_inner_in, times)

    def prox(self, prox: ProxFunction) -> ProxFunction:
        """The prox in this metric, given the Euclidean one."""
        raise ValueError(
            "A prox needs a diagonal preconditioner; pass precond='jacobi' or a diagonal, "
            "not an operator."
        )

    def units(self, like: Array) -> tuple[Map, Map, Map]:
        """If a prox can work in this metric: `Bounds.point`, `original` and `gradient`."""
        raise NotImplementedError

    def rescale(self, mu: float) -> float:
        """The strong convexity in this metric that follows from `mu` in the Euclidean one."""
        return 0.0
