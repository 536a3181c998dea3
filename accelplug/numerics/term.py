"""The term h of one run: its prox and its gradient mapping, in the run's metric."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from accelplug.common.arrays import Array, clamp, inner, is_complex, namespace
from accelplug.contracts.bounds import Bounds
from accelplug.contracts.inexact import InexactProx
from accelplug.contracts.metric import Map, Metric
from accelplug.contracts.prox import Pieces, ProxFunction, Regulariser
from accelplug.fusion.fused import fused
from accelplug.numerics.metrics import Diagonal, scaled_units

type GradientMapping = Callable[[Array, Array, float], tuple[Array, Any]]
"""(x, g, t) ↦ (x − prox(x − t·g))/t, and its square. It is 0 just where x is a minimiser."""


@dataclass(frozen=True)
class Term:
    """A prox that has been placed on a backend.

    Attributes:
        function: The Euclidean prox, of the `part` of x that h sees.
        projector: Likewise for the nearest point at which h is finite; None if all are.
    """

    prox: Regulariser
    function: ProxFunction
    projector: ProxFunction | None

    @classmethod
    def of(cls, placed: Regulariser, x: Array) -> Self:
        like = cls.part(x)
        return cls(placed, placed.operator(like), placed.projector(like))

    @staticmethod
    def part(x: Array) -> Array:
        """All of it. A specialist's subclass may leave some entries out."""
        return x

    @staticmethod
    def padded(part: Array, like: Array) -> Array:
        """The adjoint of `part`."""
        return part

    @property
    def inexact(self) -> InexactProx | None:
        return self.function if isinstance(self.function, InexactProx) else None

    def penalty(self, x: Array) -> Any:
        return self.prox.value(self.part(x))

    def project(self, x: Array) -> Array:
        """The nearest feasible point."""
        return x if self.projector is None else self.in_metric(self.projector, None)(x, 1.0)

    def pieces(self, like: Array) -> Pieces | None:
        """The pieces of h for all of x, as arrays like this one. A complex x has none."""
        pieces = self.prox.pieces()
        return None if pieces is None or is_complex(like) else self.spread(pieces, like)

    def spread(self, pieces: Pieces, like: Array) -> Pieces:
        """The prox's pieces, for all of x. They are neutral for an entry that h does not see."""
        xp = namespace(like)
        zero = xp.zeros_like(like[(0,) * like.ndim])
        return Pieces(*(xp.broadcast_to(piece + zero, like.shape) for piece in pieces))

    @property
    def scalable(self) -> bool:
        """Whether the coordinates, or groups of them, may have scales of their own."""
        return self.prox.separable or self.prox.groups_of() is not None

    def in_metric(self, function: ProxFunction, metric: Metric | None) -> ProxFunction:
        """A Euclidean prox of `part`, as one of all of x in this metric."""
        if isinstance(metric, Diagonal) and not (self.prox.separable or metric.by_groups):
            raise ValueError(
                "A preconditioner needs a prox that treats each coordinate alone (L1, "
                "ElasticNet, bounds, or a separable one of yours); omit precond."
            )
        return metric.prox(function) if metric else function

    def mapping(
        self, function: ProxFunction, metric: Metric | None, like: Array
    ) -> GradientMapping:
        """The gradient mapping for this Euclidean prox."""
        solve, times = (metric.solve, metric.pull) if metric else (None, None)
        if (pieces := self.prox.pieces()) and not is_complex(like):
            return partial(_mapping_by_pull, self.pull(pieces, metric), solve, times)
        return partial(_mapping_by_prox, self.in_metric(function, metric), solve, times)

    def pull(self, pieces: Pieces, metric: Metric | None) -> Callable[[Array, Array, float], Array]:
        """(x, move, t) ↦ v − prox(v, t) at v = x + move, even if x + move rounds to x."""
        return partial(piecewise_pull, metric.inverse if metric else 1.0, *pieces)

    def bounds(self, metric: Metric | None, like: Array) -> Bounds | None:
        """None unless the term is nothing but bounds."""
        pieces = self.prox.pieces() if self.prox.is_constraint else None
        if pieces is None:
            return None
        units = metric.units(like) if metric else scaled_units(None)
        # A diagonal metric changes no projection onto a box.
        return Bounds(pieces.lower, pieces.upper, partial(projection, self.function), *units)


@fused
def projection(prox: ProxFunction, x: Array) -> Array:
    return prox(x, 1.0)


@fused
def piecewise_pull(
    inverse: Any, l1: Any, l2: Any, lower: Any, upper: Any, x: Array, move: Array, t: float
) -> Array:
    step = t * inverse
    centre, width, shrink = move - step * l2 * x, step * l1, 1 + step * l2
    taken = clamp(-x, (centre - width) / shrink, (centre + width) / shrink)
    return move - clamp(taken, lower - x, upper - x)


@fused
def _mapping_by_pull(
    pull: Callable[..., Array], solve: Map | None, times: Map | None, x: Array, g: Array, t: float
) -> tuple[Array, Any]:
    return _residual(times, g, pull(x, -t * (g if solve is None else solve(g)), t), t)


@fused
def _mapping_by_prox(
    prox: ProxFunction, solve: Map | None, times: Map | None, x: Array, g: Array, t: float
) -> tuple[Array, Any]:
    v = x - t * (g if solve is None else solve(g))
    return _residual(times, g, v - prox(v, t), t)


def _residual(times: Map | None, g: Array, pull: Array, t: float) -> tuple[Array, Any]:
    """(x − prox(v))/t, arranged so that a step that is lost in rounding cannot make it vanish."""
    residual = g + (pull if times is None else times(pull)) / t
    return residual, inner(residual, residual)
