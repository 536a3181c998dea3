"""A sum of terms, g(x) + Σ hᵢ(Kᵢx − bᵢ). Only g has a prox that a method can apply exactly."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from accelplug.common.arrays import Array, dtype_of, is_complex, namespace
from accelplug.contracts.linear_map import Identity
from accelplug.contracts.prox import Composed, Move, ProxFunction, Regulariser, beside, fits, spread
from accelplug.contracts.terms import Composition
from accelplug.fusion.fused import fused
from accelplug.fusion.methods import replaced
from accelplug.prox.bounded import joined
from accelplug.prox.differences import Stencil, total
from accelplug.prox.dual_blocks import (
    general_block,
    is_variation,
    variation,
    variation_block,
)
from accelplug.prox.dual_gradient import DualGradient
from accelplug.prox.elementwise import Box, Origin
from accelplug.prox.exact import as_term, exact_form


class Terms(Regulariser):
    """The sum before it is placed.

    Each item is a `Regulariser`, or one `Composed` with a K whose `placed` gives a `LinearMap`.
    It belongs to one solve, which places it just once.
    """

    __slots__ = ("_placed",)  # So it is not among the `vars`, by which a checkpoint knows a prox.

    def __init__(self, items: Sequence[Any]) -> None:
        self.items = tuple(items)
        self._placed: dict[tuple[int, ...], Sum] = {}

    def placed(self, x: Array, move: Move | None = None) -> Any:
        if (shape := tuple(x.shape)) not in self._placed:
            terms = [term for item in self.items for term in _compositions(item, x, move)]
            self._placed[shape] = _with_one_exact(terms, x)
        return self._placed[shape]


def _with_one_exact(terms: list[Composition], x: Array) -> "Sum":
    """A constraint is the first choice for g, since every iterate then meets it."""
    for term in sorted(terms, key=lambda t: (not isinstance(t.K, Identity), not t.h.is_constraint)):
        if g := exact_form(term, x):
            return Sum(g, tuple(other for other in terms if other is not term))
    return Sum(None, tuple(terms))


def _compositions(item: Any, like: Array, move: Move | None) -> tuple[Composition, ...]:
    if not isinstance(item, Composed):
        placed = item.placed(like, move)
        return placed.terms if isinstance(placed, Sum) else (Composition(placed, Identity()),)
    K = Identity() if item.K is None else item.K.placed(like, move)
    z, h = K.forward(like), item.h
    ends = (h.lower, h.upper) if isinstance(h, Box) else (None,)
    if is_complex(z) and all(isinstance(end, float) and end == 0 for end in ends):
        h = Origin()
    b = None if item.b is None else _offset(item.b, z, move)
    terms = (term.after(K, b) for term in _compositions(h, z, move))
    return tuple(
        term._replace(K=replaced(term.K, {"masks": False})) if is_variation(term) else term
        for term in terms
    )


def _offset(b: Array, z: Array, move: Move | None) -> Array:
    if is_complex(b) and not is_complex(z):
        raise TypeError("The b of a term is complex, but its Kx is real; pass a complex x0.")
    xp, b = namespace(z), beside(z, b, move, dtype_of(z))
    if math.prod(b.shape) == math.prod(z.shape) and 1 in (b.ndim, z.ndim):
        b = xp.reshape(b, z.shape)
    if not fits(b, z):
        raise ValueError(
            f"The b of a term has shape {tuple(b.shape)}, but its Kx has shape {tuple(z.shape)}; "
            "give one number, or one for each entry."
        )
    return spread(b, z)


class Sum(Regulariser):
    """The placed sum. If each hᵢ is a norm, its prox is found by iteration.

    `direct` is g.
    """

    def __init__(self, direct: Regulariser | None, terms: tuple[Composition, ...]) -> None:
        self.direct = direct
        self.terms = tuple(term for term in terms if term.h.norm_weight() != 0)
        self.has_value = all(h.has_value for h in (direct, *(t.h for t in terms)) if h)

    def operator(self, like: Array) -> ProxFunction:
        prox = self.direct and self.direct.operator(like)
        if any(term.h.norm_weight() is None for term in self.terms):
            return _no_prox
        blocks = [
            (variation_block if is_variation(t) else general_block)(t, like) for t in self.terms
        ]
        blind = all(isinstance(term.K, Stencil) and term.b is None for term in self.terms)
        return DualGradient(blocks, prox, like, blind) if blocks else prox or _unchanged

    def projector(self, like: Array) -> ProxFunction | None:
        return self.direct.projector(like) if self.direct else None

    def value(self, x: Array) -> Any:
        values = [variation(t)(x) if is_variation(t) else t.value(x) for t in self.terms]
        values += [self.direct.value(x)] if self.direct else []
        return total(values) if values else 0.0

    def within(self, lower: Any, upper: Any, like: Array) -> "Sum":
        box = replaced(Box(), {"lower": lower, "upper": upper})
        if self.direct is None:
            return Sum(box, self.terms)
        with suppress(ValueError):  # The two have no exact prox, or no point in common.
            return Sum(joined(self.direct, box, like), self.terms)
        return Sum(box, (*self.terms, as_term(self.direct)))


@fused
def _unchanged(v: Array, step: Any) -> Array:
    return v


def _no_prox(v: Array, step: Any) -> Array:
    raise ValueError(
        "This method needs the prox of the whole sum, which can be found only if its terms are "
        "norms, beside one that has no K; use method='pdhg' or 'auto'."
    )


class Split(Regulariser):
    """A placed sum for a method that `takes_terms`. Its prox is that of g alone."""

    def __init__(self, whole: Sum) -> None:
        self.whole, self.has_value, direct = whole, whole.has_value, whole.direct
        # Scales of their own would spoil the conditioning of differences and transforms.
        units = all(term.K.explicit or term.h.is_constraint for term in whole.terms)
        self.separable = units and (direct is None or direct.separable)

    def operator(self, like: Array) -> ProxFunction:
        direct = self.whole.direct
        return direct.operator(like) if direct else _unchanged

    def projector(self, like: Array) -> ProxFunction | None:
        return self.whole.projector(like)

    def value(self, x: Array) -> Any:
        return self.whole.value(x)
