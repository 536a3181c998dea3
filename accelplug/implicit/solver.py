"""Run the solves behind `argmin`, given the values of all that a library was tracing."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from accelplug.api.assembly import check_compatible
from accelplug.api.minimize import minimize
from accelplug.api.terms import items_of, make_prox
from accelplug.batch.function import Function
from accelplug.batch.minimize import minimize_batch
from accelplug.batch.oracle import Coupled
from accelplug.batch.plan import Plan, stand_in
from accelplug.common.arrays import Array, Host, is_complex, namespace, random_like
from accelplug.contracts.backend import Backend
from accelplug.contracts.implicit import Joint, Transforms
from accelplug.contracts.matrix import is_operator
from accelplug.contracts.prox import Composed, Pieces, Regulariser
from accelplug.contracts.result import Result
from accelplug.fusion.methods import replaced
from accelplug.implicit import traced
from accelplug.problems.term_maps import GivenMap, read_map
from accelplug.prox import L1, Box, ElasticNet
from accelplug.prox.custom import Custom
from accelplug.prox.foreign import Foreign
from accelplug.registry.selection import find_backend, to_numpy

_PROBE_SCALE = 100  # Relative to x: far enough to leave a constraint that is active at x.


def x_of(result: Result) -> Array:
    if not result.success:
        raise RuntimeError(f"argmin ended as {result.status}. {result.message}")
    return result.x


@dataclass(frozen=True)
class Solver:
    """`settings` are arguments of `minimize`.

    Attributes:
        shape: That in which the prox and the method see x.
        kind: The class of the prox, if the pieces stand for it.
        other: Any other prox.
    """

    settings: dict[str, Any]
    shape: tuple[int, ...]
    dtype: str
    kind: type | None
    other: Any
    bounded: bool
    has_value: bool

    @property
    def differentiable(self) -> bool:
        return self.other is None

    @property
    def _prox(self) -> Regulariser | None:
        """One of the same kind."""
        prox = L1() if self.kind in (L1, ElasticNet) else make_prox(self.other, None, self.shape)
        return prox or (Box() if self.bounded or self.kind else None)

    @property
    def _stand_in(self) -> Any:
        return stand_in(find_backend(None), self.dtype, quadratic=False, is_function=True)

    def probe_prox(self, x: Array) -> Iterator[Array]:
        return _call_user_code(self.other, x.reshape(self.shape))

    def check(self) -> None:
        """Under `jit` the solve comes later, where it can raise no error of its own."""
        automatic = Plan.read(self.settings | {"options": None}, self.dtype).automatic
        if not automatic:
            check_compatible(
                Plan.read(self.settings, self.dtype).method, self._stand_in, self._prox, None
            )

    def solve_traced(
        self, f: Joint, x0: Array, pieces: Pieces, transforms: Transforms
    ) -> Array | None:
        if self.other is not None or is_complex(x0):
            return None
        plan = Plan.read(self.settings | {"options": None}, self.dtype)
        if plan.automatic and self.settings["options"]:  # They may be for another method.
            return None
        plan = Plan.read(self.settings, self.dtype)
        if not (tried := plan.tried(self._stand_in, x0.shape[0], bool(self._prox))):
            return None
        try:
            x = traced.solve(f, x0, pieces if self._prox else None, tried, transforms)
        except (TypeError, Coupled):  # The method wants the value of a number, as for a branch.
            return None
        return namespace(x).where(namespace(x).all(_is_sound(x0, pieces)), x, math.nan)

    def _terms(self, pieces: Pieces) -> dict[str, Any]:
        """The `prox` and `bounds` of a solve. The pieces are on the host."""
        l1, l2, lower, upper = (
            a.flat[0] if np.all(a == a.flat[0]) else a.reshape(*a.shape[:-1], *self.shape)
            for a in pieces
        )
        prox = L1(l1) if self.kind is L1 else self.other
        if self.kind is ElasticNet:  # Its l2 is one number, but may differ between the problems.
            prox = replaced(ElasticNet(l1, 0), {"l2": l2 if np.ndim(l2) else float(l2)})
        bounds = SimpleNamespace(lb=lower, ub=upper) if self.bounded or self.kind is Box else None
        return {"prox": prox, "bounds": bounds}

    def _function(self, f: Joint, vectors: tuple[int, ...]) -> dict[str, Any]:
        """`f` takes x in the shape of `vectors`."""

        def both(x: Array) -> tuple[Any, Array]:
            value, g = f(x.reshape(vectors))
            return value, g.reshape(x.shape)

        return (
            {"fun": both, "jac": True}
            if self.has_value
            else {"fun": None, "jac": lambda x: both(x)[1]}
        )

    def _minimize(self, f: Joint, x0: Array, pieces: Pieces) -> Result:
        given = (
            self._function(f, x0.shape)
            | self._terms(Pieces(*map(to_numpy, pieces)))
            | self.settings
        )
        given["backend"] = find_backend(x0)
        return minimize(x0=x0.reshape(self.shape), **given)

    def solve(self, f: Joint, x0: Array, pieces: Pieces) -> Array:
        return x_of(self._minimize(f, x0, pieces)).reshape(-1)

    def solve_many(self, f: Joint, one: Callable[[int], Joint], x0: Host, pieces: Pieces) -> Host:
        sound = np.all(_is_sound(x0, pieces), axis=1, keepdims=True)
        pairs = zip((x0, *pieces), (0, *Pieces()), strict=True)
        x0, *arrays = (np.where(sound, array, neutral) for array, neutral in pairs)
        if len(x0) == 1:
            result = self._minimize(one(0), x0[0], Pieces(*(a[0] for a in arrays)))
            return np.where(sound & result.success, result.x.ravel(), math.nan)
        starts, host = x0.reshape(-1, *self.shape), find_backend(x0)
        batch = _Mapped(**self._function(f, x0.shape), args=(), home=host, x0=starts)
        batch.single = lambda i: self._function(one(i), x0.shape[1:])
        given = self._terms(Pieces(*arrays)) | self.settings
        given["backend"] = host
        results = minimize_batch(batch, starts, progress=False, **given)
        return np.where(sound & results.success[:, None], results.x.reshape(x0.shape), math.nan)


def _call_user_code(prox: Any, x: Array) -> Iterator[Array]:
    """Yield results of each user-defined prox and operator in the `prox` argument, near x."""
    for term in items_of(prox):
        if isinstance(term, Composed):
            K = read_map(term.K)
            if isinstance(K, GivenMap) and is_operator(K.K):
                yield K.K.matvec(namespace(x).asarray(x.reshape(-1)[: K.K.shape[1]], copy=True))
            yield from _call_user_code(term.h, x if K is None else K.placed(x).forward(x))
        elif isinstance(h := make_prox(term, None, tuple(x.shape)), Foreign | Custom):
            # A projection may return a feasible point as it is, without reading its parameters.
            yield from (h.prox(v, 1.0) for v in (x, _PROBE_SCALE * (1 + abs(x)) * random_like(x)))


def _is_sound(x0: Array, pieces: Pieces) -> Array:
    """What the prox and the bounds could not check when they were made."""
    l1, l2, lower, upper = pieces
    ordered = (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
    return (l1 >= 0) & (l2 >= 0) & ordered & namespace(x0).isfinite(x0 + l1 + l2)


class _Mapped(Function):
    """One problem can be evaluated without the others."""

    single: Callable[[int], dict[str, Any]]

    def member(self, i: int, backend: Backend) -> dict[str, Any]:
        return self.single(i)
