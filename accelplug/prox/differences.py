"""Forward differences, as kernels that read each entry's neighbours."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, reduce
from operator import add
from typing import Any

from array_api_compat import device

from accelplug.common import checks
from accelplug.common.arrays import Array, dtype_of, namespace, neighbour, real_dtype
from accelplug.common.pytree import map_arrays
from accelplug.contracts.linear_map import LinearMap
from accelplug.contracts.prox import Move
from accelplug.fusion.fused import fused

type Parts = tuple[Array, ...]
"""The differences along each axis, before they are stacked."""


@dataclass(init=False, eq=False)
class Differences:
    """The forward differences of x along each of `axes`, stacked along a new first axis.

        (Dx)[k] = (x moved one place back along axes[k]) − x

    It serves as the K of a term, and as the A of a problem object whose b has the shape of Dx.

    Args:
        axes: An axis or several. The default is all of them.
        periodic: The last difference along an axis wraps around. Otherwise it is 0.

    Examples:
        >>> import numpy as np
        >>> Differences()(np.array([1.0, 4.0, 9.0])).tolist()
        [[3.0, 5.0, 0.0]]
    """

    axes: tuple[int, ...] | None
    periodic: bool

    def __init__(self, axes: int | Iterable[int] | None = None, periodic: bool = False) -> None:
        self.axes, self.periodic = checks.axes("axes", axes), bool(periodic)

    def __call__(self, x: Array) -> Array:
        return self.placed(x).forward(x)

    def placed(self, like: Array, move: Move | None = None) -> "Stencil":
        if not like.ndim:
            raise ValueError("Differences needs an x with at least one axis.")
        return Stencil(checks.axes_of("Differences", self.axes, tuple(like.shape)), self.periodic)


class Stencil(LinearMap):
    """`Differences` for arrays with a known number of axes.

    Attributes:
        parts: x ↦ its `Parts`. It fuses.
        from_parts: The adjoint of that, for parts that are 0 wherever a difference must be.
        masks: Whether `adjoint` may be handed other parts, and so must first make them 0 there.
    """

    def __init__(self, axes: tuple[int, ...], periodic: bool, masks: bool = True) -> None:
        self.axes, self.periodic, self.bound = axes, periodic, 2 * math.sqrt(len(axes))
        self.parts, self.from_parts = _kernels(axes, periodic)
        self.masks = masks and not periodic
        self._masks: list[Array] = []

    def forward(self, x: Array) -> Array:
        return namespace(x).stack(self.parts(x))

    def adjoint(self, y: Array) -> Array:
        parts = unstacked(y)
        if not self.masks:
            return self.from_parts(*parts)
        self._masks = self._masks or [_all_but_last(parts[0], axis) for axis in self.axes]
        return self.from_parts(*(p * mask for p, mask in zip(parts, self._masks, strict=True)))

    def on_view(self, shape: tuple[int, ...]) -> "Stencil":
        """For an x that has this shape only once it is reshaped. It has no masks."""

        def reshaping(kernel: Callable[..., Any]) -> Callable[..., Any]:
            def call(*arrays: Array) -> Any:
                xp, own = namespace(arrays[0]), arrays[0].shape
                found = kernel(*(xp.reshape(array, shape) for array in arrays))
                return map_arrays(found, lambda array: xp.reshape(array, own))

            return call

        other = Stencil(self.axes, self.periodic, masks=False)
        other.parts, other.from_parts = reshaping(self.parts), reshaping(self.from_parts)
        return other


def unstacked(y: Array) -> Parts:
    return tuple(y[k, ...] for k in range(y.shape[0]))


def total(terms: Iterable[Array]) -> Array:
    """Unlike `sum`, it adds no 0, which would cost a pass."""
    return reduce(add, terms)


def _all_but_last(like: Array, axis: int) -> Array:
    xp, n = namespace(like), like.shape[axis]
    mask = xp.arange(n, device=device(like)) < n - 1
    shape = tuple(n if k == axis else 1 for k in range(like.ndim))
    return xp.reshape(xp.astype(mask, getattr(xp, real_dtype(dtype_of(like)))), shape)


@cache
def _kernels(
    axes: tuple[int, ...], periodic: bool
) -> tuple[Callable[[Array], Parts], Callable[..., Any]]:
    @fused
    def differences(x: Array) -> Parts:
        return tuple(neighbour(x, axis, 1, periodic) - x for axis in axes)

    @fused
    def adjoint(*parts: Array) -> Array:
        """The 0 at a part's far edge wraps around to the near one."""
        pairs = zip(axes, parts, strict=True)
        return total(neighbour(part, axis, -1, periodic=True) - part for axis, part in pairs)

    return differences, adjoint
