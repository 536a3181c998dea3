"""The dual side of a loss, for the duality gap."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

from accelplug.common.arrays import Array, conj, namespace
from accelplug.contracts.loss import RowFunction
from accelplug.fusion.fused import fused

type Total = Callable[[Array], Array]


@fused
def _shifted(function: RowFunction, offset: Array, theta: Array, target: Array) -> Array:
    return function(theta, target) - namespace(theta).real(conj(theta) * offset)


@dataclass(frozen=True)
class Conjugate:
    """The dual side of a loss. The domain of loss*, which is `function`, is an interval with 0."""

    function: RowFunction
    reach: ClassVar[float] = 1.0

    def shifted(self, offset: Array) -> "Conjugate":
        return replace(self, function=partial(_shifted, self.function, offset))

    def room(self, theta: Array) -> Array:
        """θ is likely to stay in the domain if it moves by less than `reach` times this."""
        return abs(theta)

    def balance(self, theta: Array, total: Total) -> Array:
        """A θ nearby, still in the domain, whose weighted sum is zero."""
        xp = namespace(theta)
        up, down = xp.where(theta > 0, theta, 0.0), xp.where(theta < 0, -theta, 0.0)
        above, below = total(up), total(down)
        excess = above - below
        up = up * (1 - xp.where(excess > 0, excess / above, 0.0))
        return up - down * (1 + xp.where(excess < 0, excess / below, 0.0))


class SquaredConjugate(Conjugate):
    reach = math.inf

    def room(self, theta: Array) -> Array:
        return namespace(theta).ones_like(theta)

    def balance(self, theta: Array, total: Total) -> Array:
        return theta - total(theta) / total(namespace(theta).ones_like(theta))


class LogisticConjugate(Conjugate):
    def room(self, theta: Array) -> Array:
        return abs(theta) * (1 - abs(theta))
