"""A user's own function, given as SciPy takes it: `fun`, `jac` and `args`."""

import math
import sys
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from accelplug.common.arrays import Array, dtype_of, is_complex, namespace
from accelplug.common.checks import is_pair
from accelplug.contracts.backend import SOLE_OWNER, Backend
from accelplug.contracts.objective import Objective
from accelplug.fusion.fused import is_fused
from accelplug.fusion.graph import NotFusable
from accelplug.fusion.program import Call, Kind
from accelplug.fusion.recorder import Recorder
from accelplug.problems.ownership import alone_holds_memory
from accelplug.registry.selection import backend_of

type UserFunction = Callable[[Array], Any]

_CHEAP_TO_COPY = 16_384  # Entries. Such a copy stays in the cache, and costs a few microseconds.
_WATCH_EVERY = 100  # Calls between two copies of a larger x, so that they cost about 1%.


def from_function(
    fun: Any, jac: Any, args: tuple[Any, ...], backend: Backend, x0: Array
) -> Objective:
    def with_args(function: Any) -> Any:
        return (lambda x: function(x, *args)) if args else function

    def prepared(function: Any) -> UserFunction:
        return _shielded(with_args(function), backend, x0)

    if not jac and (jitted := backend.jitted_autodiff(fun, x0, args)):
        fun, jac = jitted, True
    given = _Given(fun, jac, args)
    if callable(jac):
        value = None if fun is None else prepared(fun)
        return _Separate(value, with_args(jac), backend, x0, given)
    joint = prepared(fun) if jac is True else backend.autodiff(with_args(fun))
    if joint is None:
        raise ValueError(
            f"{backend.label} has no automatic differentiation, so pass the gradient as jac= "
            "(ap.check_gradient tests one that you wrote)."
        )
    return _Joint(joint, backend, x0, given)


def with_real_gradient(fun: Any, jac: Any) -> tuple[Any, Any]:
    """For a real x, the gradient is the real part of that for a complex one."""

    def real(g: Any) -> Any:
        return namespace(g).real(g) if is_complex(g) else g.real if isinstance(g, complex) else g

    return mapping_gradient(fun, jac, real)


def mapping_gradient(fun: Any, jac: Any, change: Callable[[Any], Any]) -> tuple[Any, Any]:
    """`fun` and `jac`, with this done to a gradient that either returns."""

    def both(*args: Any) -> Any:
        pair = fun(*args)
        return (pair[0], change(pair[1])) if is_pair(pair) else pair

    if callable(jac):
        return fun, lambda *args: change(jac(*args))
    return both if jac is True else fun, jac


def _shielded(function: UserFunction, backend: Backend, like: Array) -> UserFunction:
    """`function`, kept from changing the run's x.

    It gets a copy if that is cheap. Otherwise it gets one now and then, and always once it
    has been seen to write into it.
    """
    if _is_cheap_to_copy(like):
        return lambda x: function(x.copy())
    dtype, calls, writes = dtype_of(like), 0, False

    def call(x: Array) -> Any:
        nonlocal calls, writes
        calls += 1
        if not writes and calls > 2 and calls % _WATCH_EVERY:
            return function(x)
        result = function(copy := backend.own(x, dtype))
        writes = writes or _differ(backend, copy, x)
        return result

    return call


def _is_cheap_to_copy(x: Array) -> bool:
    return type(x) is np.ndarray and x.size <= _CHEAP_TO_COPY


def _differ(backend: Backend, a: Array, b: Array) -> bool:
    """Compared by halves, to keep the temporary small."""
    xp = backend.xp
    a, b = xp.reshape(a, (-1,)), xp.reshape(b, (-1,))
    halves = (slice(a.shape[0] // 2), slice(a.shape[0] // 2, None))
    return any(bool(xp.any(a[half] != b[half])) for half in halves)


class _Given(NamedTuple):
    fun: Any
    jac: Any
    args: tuple[Any, ...]


class _Function(Objective):
    is_function = True

    def __init__(self, backend: Backend, x0: Array, given: _Given) -> None:
        self.backend, self.precision, self.shape = backend, dtype_of(x0), tuple(x0.shape)
        self.kind, self.given = type(x0), given

    @property
    def worth_tracing(self) -> bool:
        fun, jac, _ = self.given
        gradient = jac if callable(jac) else fun if jac else None
        return is_fused(gradient) or self.backend.is_jitted(gradient)

    def traced(self, recorder: Recorder) -> Objective:
        return _Marked(self.backend, self.precision, self.given, recorder)

    def _conform(self, g: Any) -> Array:
        """A checked copy of a gradient: the user's code may reuse its buffer."""
        if type(g) is not self.kind:
            backend_of(g)  # It refuses an array that another library is tracing.
        found = tuple(g.shape if hasattr(g, "shape") else np.shape(g))
        lone = math.prod(found) == math.prod(self.shape) == 1
        if g is None or (found != self.shape and not lone):
            what = "is None" if g is None else f"has shape {found}"
            raise ValueError(
                f"The gradient {what}, but x has shape {self.shape}; make jac return one "
                "derivative for each entry of x."
            )
        if (is_complex(g) or isinstance(g, complex)) and not self.precision.startswith("complex"):
            raise ValueError(
                "The gradient is complex but x0 is real; pass a complex x0, or real=True."
            )
        g = self.backend.own(g, self.precision)
        return g if found == self.shape else self.backend.xp.reshape(g, self.shape)


class _Separate(_Function):
    def __init__(
        self,
        fun: UserFunction | None,
        jac: UserFunction,
        backend: Backend,
        x0: Array,
        given: _Given,
    ) -> None:
        super().__init__(backend, x0, given)
        self.copies = _is_cheap_to_copy(x0)  # `gradient` then shields jac, which spares a call.
        self.fun, self.jac = fun, jac if self.copies else _shielded(jac, backend, x0)
        self.native = x0.dtype

    def gradient(self, x: Array) -> tuple[None, Array]:
        g: Array = self.jac(x.copy() if self.copies else x)
        # An array whose memory nothing else refers to cannot be reused, and needs no copy.
        fits = type(g) is self.kind and g.dtype is self.native and g.shape == self.shape
        private = fits and sys.getrefcount(g) == SOLE_OWNER and alone_holds_memory(self.backend, g)
        return None, g if private else self._conform(g)

    def value(self, x: Array) -> tuple[Any, None]:
        return None if self.fun is None else _scalar(self.fun(x), self.backend), None


class _Joint(_Function):
    def __init__(self, fun: UserFunction, backend: Backend, x0: Array, given: _Given) -> None:
        super().__init__(backend, x0, given)
        self.fun = fun

    def value(self, x: Array) -> tuple[Any, Array]:
        pair = self.fun(x)
        if not is_pair(pair):
            raise TypeError("With jac=True, fun must return the pair (value, gradient).")
        return _scalar(pair[0], self.backend), self._conform(pair[1])

    gradient = value


class _Marked(Objective):
    """Only a function that the user has marked as pure may be left to a compiled loop."""

    is_function = True

    def __init__(self, backend: Backend, precision: str, given: _Given, recorder: Recorder) -> None:
        self.backend, self.precision = backend, precision
        self.given, self.recorder = given, recorder

    def gradient(self, x: Array) -> tuple[Any, Array]:
        fun, jac, _ = self.given
        if callable(jac):
            return None, self._call(jac, x, x.shape)[0]
        value, g = self._call(fun if jac else None, x, "cell", x.shape)
        return value, g

    def value(self, x: Array) -> tuple[Any, Array | None]:
        fun, jac, _ = self.given
        if not callable(jac):
            return self.gradient(x)
        return None if fun is None else self._call(fun, x, "cell")[0], None

    def _call(self, function: Any, x: Array, *kinds: Kind) -> Sequence[Any]:
        recorder, args = self.recorder, self.given.args
        if is_fused(function):
            found = function(x, *args)
            found = found if len(kinds) > 1 else (found,)
            return [
                recorder.reshape(v, x.shape) if kind == x.shape else v
                for v, kind in zip(found, kinds, strict=True)
            ]
        if not self.backend.is_jitted(function):
            raise NotFusable("its function is not marked as pure, with ap.fused or jax.jit")
        call = Call(
            "function", weakref.ref(function)
        )  # Compiled code must not keep its data alive.
        return recorder.emit(call, [x, *map(recorder.constant, args)], *kinds)


def _scalar(value: Any, backend: Backend) -> Any:
    """A user's function value, as a float or a real 0-d array."""
    if isinstance(value, int | float | complex | np.generic):
        return float(value.real)
    if not hasattr(value, "shape") or any(n != 1 for n in value.shape):
        what = f"shape {tuple(value.shape)}" if hasattr(value, "shape") else type(value).__name__
        raise ValueError(
            f"fun must return one number, but it returned {what}; if that includes the "
            "gradient, pass jac=True."
        )
    backend_of(value)
    value = backend.xp.reshape(backend.own(value, dtype_of(value)), ())
    return backend.xp.real(value) if is_complex(value) else value
