"""x0, a prox and bounds as vectors, by operations that autodiff can follow."""

import math
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any

from accelplug.api.bounds import for_vector, make_box
from accelplug.api.trees import (
    list_leaves,
    parse_parameters,
    spread_over,
)
from accelplug.common.arrays import (
    FLOATING,
    Array,
    dtype_of,
    is_differentiated,
    namespace,
    real_dtype,
)
from accelplug.common.pytree import (
    Node,
    format_key_path,
    iterate_leaves,
    tree_unflatten,
)
from accelplug.contracts.prox import Pieces, fits
from accelplug.prox import Box
from accelplug.prox.elementwise import laid_out


class Layout:
    """`library` converts values to arrays beside `like`. x0 may be a nest of arrays."""

    def __init__(self, x0: Any, library: Any, like: Array) -> None:
        self.root, self.xp = parse_parameters(x0), namespace(like)
        self._converted: Callable[..., Array] = partial(library.converted, like=like, dtype=None)
        self.arrays = {path: self._converted(leaf) for path, leaf in iterate_leaves(self.root)}
        own = [leaf for _, leaf in iterate_leaves(self.root) if library.holds(leaf)] or [like]
        dtypes = [d for d in map(dtype_of, own) if d in FLOATING] or [
            dtype_of(self._converted(0.0))
        ]
        self.dtype = max(dtypes, key=lambda d: ("complex" in d, FLOATING.index(d)))
        self.ends = [0, *accumulate(math.prod(a.shape) for a in self.arrays.values())]
        if not self.ends[-1]:
            raise ValueError("x0 is empty; give it at least one entry.")
        self.start = self.flattened(x0)
        self.shape = tuple(
            self.start.shape if isinstance(self.root, Node) else self.arrays[()].shape
        )

    def flattened(self, x: Any) -> Array:
        """x, or a gradient."""
        given = dict(spread_over(self.root, x, "The gradient"))
        parts = (self._converted(given[path], dtype=self.dtype) for path in self.arrays)
        return self.xp.concat([self.xp.reshape(part, (-1,)) for part in parts])

    def restored(self, x: Array) -> Any:
        spans = zip(self.ends, self.ends[1:], self.arrays.values(), strict=False)
        return tree_unflatten(
            self.root, (self.xp.reshape(x[a:b], like.shape) for a, b, like in spans)
        )

    def vector(self, name: str, values: Any, default: float | None = None) -> Array:
        """As `Tree.vector`."""
        given, parts = dict(spread_over(self.root, values, name)), []
        for path, like in self.arrays.items():
            if (value := default if given.get(path) is None else given[path]) is None:
                raise ValueError(f"{name} has nothing for {format_key_path('x0', path)}.")
            parts.append(self._spread(name, value, like))
        return self.xp.concat(parts)

    def _spread(self, name: str, value: Any, like: Array) -> Array:
        value = self._converted(value, dtype=real_dtype(self.dtype))
        if not fits(value, like):
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, but it acts on unknowns of shape "
                f"{tuple(like.shape)}; give one number, or one for each."
            )
        return self.xp.reshape(self.xp.broadcast_to(value, like.shape), (-1,))

    def pieces(self, prox: Any, bounds: Any) -> Pieces:
        """`prox` is None or has pieces."""
        xp, like = self.xp, self.xp.reshape(self.start, self.shape)
        own, box = (
            Pieces(*(self._spread(name, piece, like) for piece in term.pieces() or ()))
            for name, term in (
                ("The prox's parameter", laid_out(prox or Box(), self.vector)),
                ("A bound", self._box(bounds)),
            )
        )
        lower = xp.where(own.lower > box.lower, own.lower, box.lower)
        return own._replace(
            lower=lower, upper=xp.where(own.upper < box.upper, own.upper, box.upper)
        )

    def _box(self, bounds: Any) -> Box:
        if bounds is None:
            return Box()
        if isinstance(self.root, Node):
            bounds = for_vector(bounds, self)  # type: ignore[arg-type]
        ends = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
        if not any(is_differentiated(leaf) for leaf in list_leaves(ends)):
            return make_box(bounds, self.shape)
        if hasattr(bounds, "lb") or (len(ends) == 2 and not any(map(_has_axes, ends))):
            return Box(*ends)
        if len(ends) != self.ends[-1] or any(not _has_axes(p) or len(p) != 2 for p in ends):
            raise ValueError(
                "bounds must be a (lower, upper) pair for each unknown, or one pair for all; for "
                "two arrays use prox=ap.prox.Box(lower, upper)."
            )
        return Box(*(self._side(ends, side) for side in (0, 1)))

    def _side(self, pairs: Any, side: int) -> Array:
        ends = ((-math.inf, math.inf)[side] if pair[side] is None else pair[side] for pair in pairs)
        arrays = [self._converted(end, dtype=real_dtype(self.dtype)) for end in ends]
        return self.xp.reshape(self.xp.stack(arrays), self.shape)


def _has_axes(value: Any) -> bool:
    return isinstance(value, tuple | list) or bool(getattr(value, "ndim", 0))
