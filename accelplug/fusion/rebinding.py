"""Let code that is written for Python's numbers take traced ones.

`math.sqrt`, `float` and `max` cannot be overloaded. So a step is traced through copies of its
functions, in which those names mean functions that can be. The originals are left as they are.
"""

import builtins
import copy
import math
import operator
from collections.abc import Callable
from functools import cache, partial, reduce
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from accelplug.fusion.fused import is_fused
from accelplug.fusion.graph import FUNCTIONS, NotFusable
from accelplug.fusion.program import SCALAR_FUNCTIONS
from accelplug.fusion.traced import Traced, shape_of

type Resolve = Callable[[Any], Any]
"""What a copy gets in place of each value that it looks up."""


def _overloaded(plain: Callable[..., Any], traced: Callable[..., Any]) -> Callable[..., Any]:
    """`traced` takes the namespace first."""

    def call(*args: Any, **kwargs: Any) -> Any:
        for arg in args:
            if isinstance(arg, Traced):
                return traced(arg.tape, *args, **kwargs)
        return plain(*args, **kwargs)

    return call


def _by_name(name: str, xp: Any, *args: Any) -> Any:
    return getattr(xp, name)(*(_Float(arg) for arg in args))


def _extreme(name: str, beats: Callable[[Any, Any], Any], xp: Any, *args: Any) -> Any:
    """Python's `max` or `min`: of one vector, or of several numbers."""
    if [len(shape_of(arg)) for arg in args] == [1]:
        return getattr(xp, name)(*args)
    if any(map(shape_of, args)):
        raise NotFusable(f"it gives arrays to Python's {name}")
    return reduce(lambda a, b: xp.where(beats(b, a), b, a), args)


class _Number(type):
    """The metaclass of the stand-ins for `float` and `int`, so that `isinstance` takes them."""

    def __call__(cls, *args: Any) -> Any:
        plain = cls.__mro__[1]
        if args and isinstance(args[0], Traced):
            return args[0].tape.converted(args[0], plain.__name__)
        return plain(*args)

    def __instancecheck__(cls, value: Any) -> bool:
        plain = cls.__mro__[1]
        return value.kind == plain.__name__ if type(value) is Traced else isinstance(value, plain)


_Float, _Int = (_Number(t.__name__, (t,), {"dtype": np.dtype(t)}) for t in (float, int))


def _by_example(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that looks only at the type of its argument."""

    def call(value: Any, *args: Any) -> Any:
        return rebound(function(value.example if isinstance(value, Traced) else value, *args))

    return call


_BY_EXAMPLE = {id(function): _by_example(function) for function in (type, isinstance, np.isscalar)}


def as_in_python(value: Any) -> Any:
    """`rebound`, for code that must not see that it is traced."""
    return _BY_EXAMPLE.get(id(value)) or rebound(value)


_TRACED: dict[Any, Callable[..., Any]] = {
    getattr(math, name): partial(_by_name, name)
    for name in (*FUNCTIONS, *SCALAR_FUNCTIONS, "isfinite", "isinf", "isnan")
    if hasattr(math, name)
} | {
    math.fabs: partial(_by_name, "abs"),
    math.log: lambda xp, x, *base: xp.log(x) / xp.log(*base) if base else xp.log(x),
    math.log2: lambda xp, x: xp.log(x) / math.log(2),
    math.log10: lambda xp, x: xp.log(x) / math.log(10),
    max: partial(_extreme, "max", operator.gt),
    min: partial(_extreme, "min", operator.lt),
}
_REPLACED = {plain: _overloaded(plain, traced) for plain, traced in _TRACED.items()}


class Module:
    def __init__(self, module: ModuleType, resolve: Resolve) -> None:
        self._module, self._resolve = module, resolve

    def __getattr__(self, name: str) -> Any:
        return self._resolve(getattr(self._module, name))


def rebound(value: Any) -> Any:
    """A function that takes traced numbers, as do those it calls. Anything else is as it was."""
    if isinstance(value, BuiltinFunctionType):
        return _REPLACED.get(value, value)
    if isinstance(value, FunctionType):
        ours = is_fused(value) or value.__globals__ is globals()
        return value if ours else copied(value, rebound)
    if isinstance(value, MethodType):
        return MethodType(rebound(value.__func__), value.__self__)
    if type(value) is partial and not is_fused(value.func):
        return partial(rebound(value.func), *value.args, **value.keywords)
    if value is math:
        return Module(math, rebound)
    return _Float if value is float else _Int if value is int else value


class Rebound:
    """A base of the classes that `with_rebound_methods` makes."""

    __slots__ = ()


def with_rebound_methods[T](instance: T, resolve: Resolve = rebound) -> T:
    """A shallow copy whose methods and attributes are resolved."""
    other = copy.copy(instance)
    object.__setattr__(other, "__class__", _rebinding(type(instance), resolve))  # type: ignore[arg-type]
    return other


@cache
def _rebinding(cls: Any, resolve: Resolve) -> type:
    def get(self: Any, name: str) -> Any:
        value = cls.__getattribute__(self, name)
        return value if name.startswith("__") else resolve(value)

    members = {"__getattribute__": get, "__slots__": (), "__module__": cls.__module__}
    if any("__call__" in vars(base) for base in cls.__mro__):
        members["__call__"] = resolve(cls.__call__)
    return type(cls)(cls.__name__, (cls, Rebound), members)  # type: ignore[no-any-return]


class _Globals(dict[str, Any]):
    """Those of a copy. It looks into the modules of its own package too."""

    def __init__(self, original: dict[str, Any], resolve: Resolve) -> None:
        super().__init__({name: v for name, v in original.items() if name.startswith("__")})
        self.original, self.resolve = original, resolve

    def __missing__(self, name: str) -> Any:
        try:
            value = self.original[name]
        except KeyError:
            value = vars(builtins)[name]
        package = str(self.get("__name__")).partition(".")[0]
        own = isinstance(value, ModuleType) and value.__name__.partition(".")[0] == package
        return Module(value, self.resolve) if own else self.resolve(value)


def copied(function: FunctionType, resolve: Resolve) -> Callable[..., Any]:
    """It is copied when it is called, since a closure may hold itself."""

    def call(*args: Any, **kwargs: Any) -> Any:
        cells = tuple(_resolved_cell(cell, resolve) for cell in function.__closure__ or ())
        names = _Globals(function.__globals__, resolve)
        defaults = tuple(map(resolve, function.__defaults__ or ()))
        other = FunctionType(function.__code__, names, None, defaults, cells)
        other.__kwdefaults__ = {k: resolve(v) for k, v in (function.__kwdefaults__ or {}).items()}
        return other(*args, **kwargs)

    call.__name__ = function.__name__
    return call


def _resolved_cell(cell: CellType, resolve: Resolve) -> CellType:
    try:
        value = cell.cell_contents
    except ValueError:  # It is empty.
        return cell
    return cell if (other := resolve(value)) is value else CellType(other)
