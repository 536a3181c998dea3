"""Make a fused function of an object's method, such as a user's loss or prox."""

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import partial
from typing import Any

from array_api_compat import is_array_api_obj

from accelplug.fusion.fused import fused, traced_now


def attributes(instance: Any) -> dict[str, Any]:
    """Those in the slots of a dataclass too."""
    declared = fields(instance) if is_dataclass(instance) else ()
    return {f.name: getattr(instance, f.name) for f in declared} | dict(vars(instance))


def arrays_among(values: dict[str, Any]) -> dict[str, Any]:
    return {key: v for key, v in values.items() if is_array_api_obj(v) and v.ndim}


def replaced(instance: Any, changes: dict[str, Any]) -> Any:
    """A copy with these attributes, even if the class is frozen."""
    instance = copy.copy(instance)
    for name, value in changes.items():
        object.__setattr__(instance, name, value)
    return instance


def fused_method(instance: Any, name: str, kinds: Sequence[str]) -> partial[Any]:
    """The method, whose arguments are of these kinds, as a `partial` of a fused function.

    Attributes that are arrays or floats are its first arguments, so changing one compiles nothing.
    But if the method needs a float's value, as for a branch, the floats are fixed. A user's method
    may read a global, so its trace is part of its identity.
    """
    found = attributes(instance)
    arrays = dict.fromkeys(arrays_among(found), "array")
    floats = {key: "scalar" for key, value in found.items() if isinstance(value, float)}
    for live in (arrays | floats, arrays):
        fixed = {key: value for key, value in found.items() if key not in live}
        identity = type(instance), *((k, type(v), _hashable(v)) for k, v in fixed.items())
        method = _Method(name, tuple(live), identity, replaced(instance, dict.fromkeys(live)))
        if not floats and method.is_builtin:
            break
        version = traced_now(method, pattern := (*live.values(), *kinds))
        method = replace(method, pattern=pattern, version=version)
        if not (floats and isinstance(version, str)):
            break
    return partial(method, *(found[key] if key in arrays else float(found[key]) for key in live))


def is_outdated(function: Callable[..., Any]) -> bool:
    """Return True if a result of `fused_method` reads a global that has changed since the call."""
    method = getattr(function, "func", None)
    if not isinstance(method, _Method) or method.is_builtin or not method.pattern:
        return False
    return traced_now(method, method.pattern) != method.version


def _hashable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return object()  # It equals no other, so it is traced anew.
    return value  # type: ignore[no-any-return]


@dataclass(frozen=True)
class _Method:
    """Equal ones share a trace. Unlike a closure, it can be pickled."""

    name: str
    live: tuple[str, ...]
    identity: Hashable
    instance: Any = field(compare=False)
    pattern: tuple[str, ...] = ()
    version: Hashable = None
    fusable = True

    @property
    def __name__(self) -> str:
        return self.name

    @property
    def is_builtin(self) -> bool:
        return type(self.instance).__module__.startswith("accelplug.")

    def __call__(self, *args: Any) -> Any:
        return _call(self, *args)


@fused
def _call(method: _Method, *args: Any) -> Any:
    instance, live = method.instance, method.live
    if live:
        instance = replaced(instance, dict(zip(live, args, strict=False)))
    return getattr(instance, method.name)(*args[len(live) :])
