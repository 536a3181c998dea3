"""What L-BFGS knows of the Hessian at its current point."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

from accelplug.common.arrays import Array, Host
from accelplug.contracts.oracle import Evaluation, Oracle


class PendingUpdate(NamedTuple):
    """The work for one more pair, begun on the device, so that one transfer can serve it all.

    Attributes:
        slopes: Those along the direction, at the old point and at the new one.
        waiting: Further numbers to fetch.
        finish: Takes those, and returns the curvature at the new point.
    """

    slopes: Sequence[Any]
    waiting: Sequence[Any]
    finish: Callable[[Host], "HessianApproximation"]


class HessianApproximation(Protocol):
    """A record that never changes. γM⁻¹ is the inverse Hessian before the pairs."""

    @property
    def gamma(self) -> float: ...

    @property
    def has_pairs(self) -> bool: ...

    def steps(self, problem: Oracle, x: Array) -> Iterable[tuple[Array, Array]]:
        """The quasi-Newton point and the step to it; then others, in case that goes uphill."""

    def begin_update(
        self, problem: Oracle, old: Evaluation, new: Evaluation, d: Array, pairs: int
    ) -> PendingUpdate:
        """From a move along d, keeping at most this many pairs."""
