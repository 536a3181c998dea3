"""The inverse Hessian of L-BFGS for a short x, where a step costs as much as it has array calls.

Each pair is scaled so that ⟨s, y⟩ = 1. In the terms of `inverse_hessian.py`, with U = R⁻¹Sᵀ,

    H = (I − YU)ᵀ γM⁻¹ (I − YU) + UᵀU.

That needs no table of inner products, but each pair changes all of U.
"""

from collections.abc import Iterable
from functools import partial
from math import inf, sqrt
from typing import NamedTuple

from array_api_compat import device

from accelplug.common.arrays import Array, Host, is_complex, is_safe
from accelplug.common.records import stored_as
from accelplug.contracts.oracle import Evaluation, Oracle
from accelplug.methods.lbfgs.approximation import PendingUpdate

_MOST_ENTRIES = 4096  # Of U. Beyond that, changing it costs more than the calls that it saves.


def is_short(problem: Oracle, x: Array, pairs: int) -> bool:
    """Whether this form suits. It reads numbers one by one, so no device must be waited for."""
    short = x.ndim == 1 and pairs * x.shape[0] <= _MOST_ENTRIES
    return short and not (problem.backend.asynchronous or is_complex(x))


@stored_as("product form")
class ProductForm(NamedTuple):
    """A `HessianApproximation` at the point whose gradient is g.

    U and Y have a row for each pair, oldest first, and zeros for those that are yet to come.
    """

    g: Array
    gamma: float
    U: Array | None = None
    Y: Array | None = None

    @property
    def has_pairs(self) -> bool:
        return self.U is not None

    def steps(self, problem: Oracle, x: Array) -> Iterable[tuple[Array, Array]]:
        g, gamma, U, Y = self
        if U is None:
            d = -gamma * problem.precondition(g)
        else:
            a = (times := problem.backend.matmul)(U, g)
            r = gamma * problem.precondition(g - times(a, Y))
            d = times(times(Y, r) - a, U) - r
        return ((x + d, d),)

    def begin_update(
        self, problem: Oracle, old: Evaluation, new: Evaluation, d: Array, pairs: int
    ) -> PendingUpdate:
        times = problem.backend.matmul
        slopes = float(times(old.gradient, d)), float(times(new.gradient, d))
        return PendingUpdate(slopes, (), partial(self._updated, problem, old, new, pairs))

    def _updated(
        self, problem: Oracle, old: Evaluation, new: Evaluation, pairs: int, _: Host
    ) -> "ProductForm":
        """With the pair of this move, unless it has no curvature."""
        (g, gamma, U, Y), xp = self, problem.xp
        s, y = new.x - old.x, new.gradient - g
        times, z = problem.backend.matmul, problem.precondition(y)
        sy, yz = float(times(s, y)), float(times(y, z))
        if not (is_safe(sy, y) and is_safe(yz, y)):
            sy, yz = problem.dot(s, y), problem.dot(y, z)
        if not (0 < sy < inf and 0 < yz < inf):
            return ProductForm(new.gradient, gamma, U, Y)
        if U is None or Y is None:
            U = Y = xp.zeros((pairs, s.shape[0]), dtype=s.dtype, device=device(s))
        size, U = sqrt(sy), U[1:, :]
        s, y = s[None, :] / size, y[None, :] / size
        U, Y = xp.concat((U - times(times(U, y.T), s), s)), xp.concat((Y[1:, :], y))
        return ProductForm(new.gradient, sy / yz, U, Y)
