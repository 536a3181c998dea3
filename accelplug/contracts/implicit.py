"""What a library with autodiff is handed, to make a minimiser differentiable."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

from accelplug.common.arrays import Array, Host
from accelplug.contracts.backend import Backend
from accelplug.contracts.prox import Pieces

type Joint = Callable[[Array], tuple[Any, Array]]
"""x ↦ (f(x), ∇f(x)). The value is None if the user gave only a gradient."""


class Transforms(NamedTuple):
    """What a library can do with a function, in the form that JAX has it."""

    backend: Backend
    vmap: Callable[..., Any]
    while_loop: Callable[..., Any]
    jvp: Any = None


class Solver(Protocol):
    """The settings of one call of `argmin`. x is a vector, and each piece is an array like it.

    Attributes:
        differentiable: Whether the pieces are all of h.
    """

    differentiable: bool

    def solve(self, f: Joint, x0: Array, pieces: Pieces) -> Array:
        """Raises `RuntimeError` unless it converges."""

    def probe_prox(self, x: Array) -> Iterator[Array]:
        """Yield results of the user's code in the prox, which show what that closes over."""

    def solve_traced(
        self, f: Joint, x0: Array, pieces: Pieces, transforms: Transforms
    ) -> Array | None:
        """A pure function, with NaN for a failure; None if the method or the prox cannot be one."""

    def solve_many(self, f: Joint, one: Callable[[int], Joint], x0: Host, pieces: Pieces) -> Host:
        """With a leading axis, on the host. A problem that fails gets NaN."""
