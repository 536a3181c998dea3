"""What every penalty and constraint shares."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self
from weakref import WeakValueDictionary

from array_api_compat import device

from accelplug.common.arrays import (
    Array,
    complex_dtype,
    dtype_of,
    is_complex,
    is_differentiated,
    multiply,
    namespace,
    on_device_of,
    real_dtype,
)
from accelplug.fusion.fused import fused
from accelplug.fusion.methods import arrays_among

type ProxFunction = Callable[[Array, Array], Array]
type Move = Callable[[Array, str], Array]
"""Brings a parameter to the backend of a run, in this dtype."""


class Pieces(NamedTuple):
    """h(x) = Σ l1·|x_i| + (l2/2)·x_i², for lower ≤ x ≤ upper. Each is a number or an array."""

    l1: Any = 0.0
    l2: Any = 0.0
    lower: Any = -math.inf
    upper: Any = math.inf


class Groups(NamedTuple):
    """h(x) = weight · Σ_g ‖x_g‖₂, for lower ≤ x ≤ upper, where each bound is 0 or infinite.

    Attributes:
        labels: Each coordinate's group, as a flat array on the device; `number` if it has none.
        number: How many groups there are.
        sums: Takes an array like x, and gives each coordinate the sum over its group, or itself.
    """

    weight: float
    labels: Array
    number: int
    sums: Callable[[Array], Array]
    lower: Any = -math.inf
    upper: Any = math.inf


class Prox:
    """The base of a convex penalty or constraint h. A subclass defines `prox` and `value`.

    Both are Array API code. If they are elementwise, they join the update's kernel as a `fused`
    function does. Attributes that are arrays go to the backend of the solve.

    Attributes:
        separable: h is a sum over the coordinates. `step` may then be an array like v, the
            variables are scaled, and `bounds` may be added.
        is_constraint: h is 0 on a set and infinite outside. It then needs no `value`.
        real_only: x must not be complex.
    """

    separable: bool = False
    is_constraint: bool = False
    real_only: bool = False

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        prox = super().__new__(cls)
        if any(map(is_differentiated, (*args, *kwargs.values()))):
            _given_tracked[id(prox)] = prox
        return prox

    def prox(self, v: Array, step: Any) -> Array:
        """The x that minimises h(x) + ‖x − v‖²/(2·step)."""
        raise TypeError(f"{type(self).__name__} must define prox(self, v, step).")

    def value(self, x: Array) -> Any:
        """h(x) at a feasible x, as a number or a 0-d array."""
        if not self.is_constraint:
            raise TypeError(
                f"{type(self).__name__} must define value(self, x), or set is_constraint = True."
            )
        return 0.0

    def __call__(self, v: Array, step: float = 1.0) -> Array:
        with on_device_of(v):
            return self.prox(_floating(v), step)

    def of(self, K: Any, b: Any = None) -> "Composed":
        """The term h(Kx − b), for `prox=`, alone or in a list.

        Args:
            K: A dense or sparse matrix, an operator, `Differences`, or None for the identity.
            b: A number, or an array like Kx.

        Examples:
            The median minimises the sum of the distances.

            >>> import accelplug as ap
            >>> distances = ap.prox.L1().of([[1], [1], [1]], [2, 3, 40])
            >>> ap.minimize(None, [0], prox=distances).x.round(5).tolist()
            [3.0]
        """
        return Composed(self, K, b)

    def penalty(self, x: Array) -> float:
        """h(x) at a feasible x. It is 0 for a constraint."""
        with on_device_of(x):
            return float(self.value(_floating(x)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"


@dataclass(frozen=True, eq=False)
class Composed:
    """What `h.of(K, b)` returns."""

    h: Any
    K: Any
    b: Any = None

    def of(self, K: Any, b: Any = None) -> "Composed":
        """This term of Kx − b."""
        return Composed(self, K, b)


_given_tracked: WeakValueDictionary[int, Prox] = WeakValueDictionary()


def was_given_tracked(prox: object) -> bool:
    """Whether autograd tracked an argument, of which the prox may have kept only the value."""
    return id(prox) in _given_tracked


class Regulariser(Prox):
    """A prox as a run uses it: first `placed`, and then through its `operator`."""

    has_value: bool = True  # If not, it may be any map, such as a denoiser, and no prox of an h.

    def __init_subclass__(cls) -> None:
        """One that changes the term no longer has its parent's form."""
        if {"operator", "value"} & set(vars(cls)):
            for form in {"pieces", "groups_of", "norm_weight", "conjugate"} - set(vars(cls)):
                setattr(cls, form, getattr(Regulariser, form))

    def prox(self, v: Array, step: Any) -> Array:
        with on_device_of(v):
            v = _floating(v)
            return self.placed(v).operator(v)(v, step)

    def penalty(self, x: Array) -> float:
        with on_device_of(x):
            x = _floating(x)
            return float(self.placed(x).value(x))

    def operator(self, like: Array) -> ProxFunction:
        """The prox for arrays like this one; a `partial` of a fused function if it can fuse."""
        raise NotImplementedError

    def projector(self, like: Array) -> ProxFunction | None:
        """Likewise for the nearest point at which h is finite; None if all are."""
        return self.operator(like) if self.is_constraint else None

    def conjugate(self, like: Array) -> ProxFunction:
        """Likewise for the prox of h's convex conjugate."""
        return partial(_by_moreau, self.operator(like))

    def norm_weight(self) -> float | None:
        """If h is a sum of norms, their mean weight."""
        return None

    def pieces(self) -> Pieces | None:
        """h in that form, if it has it. It shows which coordinates are held at a kink."""
        return None

    def groups_of(self) -> Groups | None:
        """h in that form, if it has it. Its step may then be an array that is constant on each."""
        return None

    def within(self, lower: Any, upper: Any, like: Array) -> "Regulariser | None":
        """This placed term, if it couples coordinates, under bounds; None if that is not exact."""
        return None

    def arrays(self) -> dict[str, Array]:
        """The parameters that have an entry for each unknown, or broadcast to that."""
        return arrays_among(vars(self))

    def placed(self, x: Array, move: Move | None = None) -> Self:
        """A copy whose array parameters have the library, device, precision and shape of x."""
        name = type(self).__name__
        if self.real_only and is_complex(x):
            raise ValueError(f"{name} needs real unknowns, but x is complex.")
        placed = copy.copy(self)
        for key, value in self.arrays().items():
            value = beside(x, value, move)
            if not fits(value, x):
                raise ValueError(
                    f"{name}'s {key} has shape {tuple(value.shape)}, but it acts on unknowns of "
                    f"shape {tuple(x.shape)}; give one number, or one for each."
                )
            setattr(placed, key, spread(value, x))
        return placed


@fused
def _by_moreau(prox: ProxFunction, v: Array, step: Any) -> Array:
    u = multiply(1 / step, v)
    return _scaled_difference(step, u, prox(u, 1 / step))


@fused
def _scaled_difference(t: Any, a: Array, b: Array) -> Array:
    return t * (a - b)


def _floating(x: Array) -> Array:
    """Differences and squares of integers would wrap around."""
    if not (hasattr(x, "dtype") and dtype_of(x).startswith(("bool", "int", "uint"))):
        return x
    xp = namespace(x)
    return xp.astype(x, xp.asarray(0.0).dtype)


def beside(x: Array, value: Array, move: Move | None, dtype: str | None = None) -> Array:
    """In the library of x and on its device; by default, real and in its precision."""
    xp, dtype = namespace(x), dtype or real_dtype(dtype_of(x))
    return xp.asarray(
        move(value, dtype) if move else value, dtype=getattr(xp, dtype), device=device(x)
    )


def beside_as_it_is(x: Array, value: Array, move: Move | None) -> Array:
    """Likewise for an array of the user's, which may be complex, or hold indices or a mask."""
    own = dtype_of(value)
    dtype = complex_dtype(dtype_of(x)) if "complex" in own else None if "float" in own else own
    return beside(x, value, move, dtype)


def fits(value: Array, x: Array) -> bool:
    tail = zip(reversed(value.shape), reversed(x.shape), strict=False)
    return bool(value.ndim <= x.ndim) and all(n in (1, size) for n, size in tail)


def spread(value: Array, x: Array) -> Array:
    return namespace(x).asarray(namespace(x).broadcast_to(value, x.shape), copy=True)
