"""Several smooth functions, placed on a backend: what the driver of a batch sees of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

from accelplug.common.arrays import Array
from accelplug.contracts.backend import Backend
from accelplug.contracts.metric import Map


class Point(NamedTuple):
    """Each problem's x, with its value and its gradient."""

    x: Array
    value: Array
    gradient: Array


class Hessians(NamedTuple):
    """Each problem's Hessian, as a matrix, a product, or a product and a matrix that is near it.

    Attributes:
        error: How far the entries may be off, once the diagonal has been scaled to 1.
        unused: True for a coordinate that may lack curvature because f does not depend on it.
        may_be_singular: Whether directions with less curvature than that error may count as flat.
    """

    matrices: Array | None
    times: Map | None
    error: float
    unused: Array | bool
    may_be_singular: bool = False


class BatchObjective(ABC):
    """A frozen dataclass, whose arrays have one row for each problem, or one row for all.

    So some problems can be taken from it. x is (B, n), and a number for each problem is (B, 1).

    Attributes:
        mu: The strong convexity that is known.
        newton_cost: That of one of Newton's steps, in steps of a method.
        while_loop: `python_while`, or that of a library which is tracing the solve.
    """

    backend: Backend
    quadratic: bool
    is_function: bool
    mu: Array | float
    newton_cost: int
    while_loop: Any

    @abstractmethod
    def evaluate(self, x: Array) -> Point:
        """As accurately as it can be. The values are 0 if there is no way to compute them."""

    @abstractmethod
    def gradient(self, x: Array) -> Array:
        """For a step."""

    @abstractmethod
    def hessians(self, at: Point, has_term: bool) -> Hessians:
        """For Newton's step. Without a term h, they may curve where f is constant."""

    @abstractmethod
    def curvature(self, at: Point, v: Array) -> Array:
        """The Hessian times v."""

    @abstractmethod
    def relative_error(self, step: Array, x: Array) -> Array:
        """That of x, if the minimiser is a step away."""

    def bound(self) -> Array | None:
        """Matrices that the Hessians nowhere exceed, if any are known."""
        return None

    def spectrum_is_known(self) -> bool:
        """Whether the `bound` is the Hessian itself."""
        return False

    def diagonal(self) -> Array | None:
        """Of the Hessians, up to a factor for each problem."""
        return None

    def not_finite(self) -> Array:
        """Unless it is a function: true for a problem whose data holds a NaN or an infinity."""
        raise NotImplementedError

    def propose_starts(self, x: Array) -> Iterator[Array]:
        """Yield alternatives to a default start x, for problems that are not finite there."""
        yield from ()

    def is_empty(self) -> Array | bool:
        """True for a problem that is left without any data."""
        return False

    def has_underflowed(self, at: Point) -> Array | bool:
        """True where the gradient is 0 only because it is too small for its dtype."""
        return False

    def no_minimum(self, x: Array) -> tuple[Array, str] | None:
        """True where x shows that f, without a prox, has no minimum; and the message."""
        return None

    def inward(self, x: Array) -> Array:
        """The user's x, in the variables that this objective takes."""
        return x

    def outward(self, x: Array) -> Array:
        """The reverse."""
        return x

    def outward_gradient(self, g: Array) -> Array:
        """A gradient, with respect to the user's variables."""
        return g
