"""The `problem` of a method that `takes_terms`: f + g + Σ hᵢ(Kᵢx − bᵢ), each apart."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from accelplug.common.arrays import Array, anywhere, multiply, random_like, subtract
from accelplug.contracts.prox import Pieces, ProxFunction, Regulariser
from accelplug.contracts.terms import Composition, ProximalTerm, shifted
from accelplug.numerics.oracle import RunOracle, StepRule, proximal_step
from accelplug.numerics.rounding import perturbation, random_signs
from accelplug.numerics.spectrum import operator_norm

# A set's width is |P(v) − P(−v)|, for its projection P and a v of this many times ‖Kx‖.
_PROBE_DISTANCE = 1e3


class Scales(NamedTuple):
    """Sizes that follow from the data, and change with its units. Norms are those of the metric.

    Attributes:
        length: How far from 0 the offsets and the constraints put x; 0 if they do not.
        start: ‖x₀‖.
        reach: The farthest that x is expected to be.
        force: The usual size of the penalties' pull on x.
        duals: That of each term's dual variable.
        offsets: Each ‖b‖.
        least_at_zero: Whether each penalty h is least at 0.
        cones: Whether each is a constraint whose bounds are all 0 or infinite.
        norms: Whether each h is a norm.
        widths: The extent of each constraint's set along an entry: one for each entry if it is
            separable. It is infinite for a penalty, an equality, or where the set is unbounded.
    """

    length: float
    start: float
    reach: float
    force: float
    duals: tuple[float, ...]
    offsets: tuple[float, ...]
    least_at_zero: bool
    cones: tuple[bool, ...]
    norms: tuple[bool, ...]
    widths: tuple[Any, ...]


class SplitOracle(RunOracle):
    """`prox` is that of g alone.

    Attributes:
        compositions: What `terms` stand for.
        direct: g.
        direct_pieces: Those of g with any bounds, if it is separable.
        unit_perturbation: Under backtracking, a tiny random move of an x whose entries are 1.
        smooth: Whether f is apart from the terms. If not, its gradient and its L are 0.
    """

    compositions: tuple[Composition, ...]
    direct: Composition | None
    direct_pieces: Pieces | None
    unit_perturbation: Array | None = None
    smooth: bool
    scales: Scales

    def take(self, compositions: Sequence[Composition], x: Array) -> None:
        """Estimate each term's norm and first step. The oracle is at the start x."""
        self.compositions = tuple(compositions)
        if self.rule is StepRule.backtracking:
            self.unit_perturbation = perturbation(self.eps, self.xp.ones_like(abs(x)))
        norms = [operator_norm(self.f, self.preconditioner, c.K, x) or 1.0 for c in compositions]
        likes = [c.K.forward(x) if c.b is None else c.b for c in compositions]
        proxes = [c.h.operator(z) for c, z in zip(compositions, likes, strict=True)]
        self.scales, reach = self._scales(proxes, norms, likes, x)
        terms = []
        for i, (h, K, b) in enumerate(compositions):
            prox, conjugate = proxes[i], h.conjugate(likes[i])
            if b is not None:
                prox, conjugate = partial(shifted, prox, b), partial(proximal_step, conjugate, b)
            adjoint = _followed_by(K.adjoint, self.preconditioner and self.preconditioner.solve)
            step = self.scales.duals[i] / (reach * norms[i])
            terms.append(ProximalTerm(K.forward, adjoint, prox, conjugate, norms[i], step))
        self.terms = tuple(terms)

    def _scales(
        self, proxes: list[ProxFunction], norms: list[float], likes: list[Array], x: Array
    ) -> tuple[Scales, float]:
        """Also a guess at the distance that x has to go."""
        norm, terms = self.backend.norm, self.compositions
        offsets = [0.0 if c.b is None else norm(c.b) for c in terms]
        length, least_at_zero = 0.0, True
        for i, (h, _, b) in enumerate(terms):
            z = -b if h.is_constraint and b is not None else 0 * likes[i]
            away = norm(subtract(z, proxes[i](z, 1.0)))
            length = max(length, (away if h.is_constraint else offsets[i]) / norms[i])
            least_at_zero &= h.is_constraint or away == 0
        if (g := self.direct) and self.prox:
            away = self.length(self.prox(0 * x, 1.0)) if g.h.is_constraint else 0.0
            length = max(length, away, 0.0 if g.b is None else self._length_of_offset(g, x))
            plain = g.h.pieces() is not None or g.h.norm_weight() is not None
            least_at_zero &= g.h.is_constraint or plain
        slope = self.length(self.grad(x)) if self.smooth else 0.0
        slope = slope if math.isfinite(slope) else 0.0
        start = self.length(x)
        reach = max(length, slope / (self.known_L or math.inf)) or start or 1.0
        duals = [
            self._slope(c.h.value, norm, z, k * reach)
            for c, z, k in zip(terms, likes, norms, strict=True)
        ]
        force = sum(y * k for y, k in zip(duals, norms, strict=True)) + self._slope(
            self.direct_value, self.length, x, reach
        )
        # A constraint has to balance the rest, if there is any.
        duals = [y or (force + slope or reach) / k for y, k in zip(duals, norms, strict=True)]
        scales = Scales(
            length=length,
            start=start,
            reach=max(reach, start),
            force=force,
            duals=tuple(duals),
            offsets=tuple(offsets),
            least_at_zero=least_at_zero,
            cones=tuple(not b and _is_cone(c.h) for c, b in zip(terms, offsets, strict=True)),
            norms=tuple(c.h.norm_weight() is not None for c in terms),
            widths=tuple(
                self._measure_width(c.h, prox, z, k * max(reach, start))
                for c, prox, z, k in zip(terms, proxes, likes, norms, strict=True)
            ),
        )
        return scales, reach

    def _measure_width(self, h: Regulariser, prox: ProxFunction, like: Array, size: float) -> Any:
        """Project two opposite points that are far outside a set of about this size."""
        if not h.is_constraint or _is_cone(h):
            return math.inf
        xp, distance = self.xp, _PROBE_DISTANCE * size
        probe = distance * random_signs(abs(like)) + xp.zeros_like(like)
        width = abs(prox(probe, 1.0) - prox(-probe, 1.0))
        width = width if h.separable else xp.max(width)
        return xp.where((width > 0) & (width < distance / 4), width, math.inf)

    def _length_of_offset(self, g: Composition, x: Array) -> float:
        """Of the x at which Kx is b. K is the identity, or near an isometry."""
        assert self.f.term is not None
        back = g.K.adjoint(g.b)
        gain = self.backend.norm(back) / (self.backend.norm(g.b) or 1)
        return self.length(self.f.term.padded(back, x)) / (gain * gain or 1)

    def _slope(self, value: Any, norm: Any, like: Array, size: float) -> float:
        """The mean slope of a penalty over so long a move; 0 for a constraint."""
        move = abs(random_like(like)) + 0 * like
        found = abs(float(value(multiply(size / norm(move), move)))) / size
        return found if math.isfinite(found) else 0.0

    def direct_value(self, x: Array) -> Any:
        """g(x)."""
        return self.direct.value(self.f.term.part(x)) if self.direct and self.f.term else 0.0

    def square(self, x: Array) -> Any:
        """‖x‖² in the metric, without waiting for a device."""
        return self.inner(x, x) if self.preconditioner else self.backend.inner(x, x)

    def length(self, x: Array) -> float:
        return math.sqrt(max(float(self.square(x)), 0))

    def grad(self, x: Array) -> Array:
        return super().grad(x) if self.smooth else self.xp.zeros_like(x)


def _is_cone(h: Regulariser) -> bool:
    if not (h.is_constraint and (pieces := h.pieces())):
        return False
    return not any(anywhere((end != 0) & (abs(end) != math.inf)) for end in pieces[2:])


def _followed_by(first: Any, second: Any) -> Any:
    return (lambda y: second(first(y))) if second else first
