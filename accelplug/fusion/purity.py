"""Trace code that nobody has marked as pure, such as a stranger's step or a schedule.

A loop repeats a trace without calling the code, so a count, a random number or a log in it would be
frozen. Such code can reach the outside only through its globals, its closure and its attributes.
Each is vetted as it is looked up, so tracing ends before anything has had an effect.
"""

import dis
import sys
from dataclasses import is_dataclass
from enum import Enum
from functools import lru_cache, partial
from itertools import pairwise
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np
from array_api_compat import is_array_api_obj

from accelplug.fusion.fused import is_fused
from accelplug.fusion.graph import NotFusable
from accelplug.fusion.rebinding import Module, Rebound, as_in_python, copied, with_rebound_methods

_CONSTANTS = (int, float, complex, str, bytes, range, slice, frozenset, type(None), Enum, np.ufunc)
_PURE_PACKAGES = {"accelplug", "array_api_compat", "numpy", "math", "builtins"}
_PURE_PACKAGES |= {"dataclasses", "typing", "operator", "_operator", "functools", "_functools"}
_IMPURE = {"print", "input", "open", "breakpoint", "exec", "eval", "globals", "vars", "setattr"}
_EFFECTS = {
    "STORE_GLOBAL": "assigns to a global variable",
    "STORE_ATTR": "assigns to an attribute",
    "IMPORT_NAME": "imports a module",
    "PUSH_EXC_INFO": "has a `try` or a `with`",  # A loop raises nothing, and a trace other things.
}


def vetted(value: Any) -> Any:
    """`rebound`, in a form that cannot be changed. Raises `NotFusable` if it may not be pure."""
    if isinstance(value, (*_CONSTANTS, Rebound)) or is_fused(value):
        return value
    if isinstance(value, tuple | list | dict | set):
        return _frozen(value)
    if isinstance(value, np.ndarray):
        return np.broadcast_to(value, value.shape, subok=True)  # A view that is read-only.
    if isinstance(value, ModuleType):
        return Module(value, vetted)
    if isinstance(value, MethodType):
        return MethodType(vetted(value.__func__), vetted(value.__self__))
    if type(value) is partial:
        return partial(vetted(value.func), *map(vetted, value.args), **vetted(value.keywords))
    if _is_known_as_pure(value):
        return as_in_python(value)
    if isinstance(value, FunctionType):
        if effect := _effect(value.__code__, frozenset(value.__code__.co_freevars)):
            raise NotFusable(f"{value.__name__} {effect}")
        return copied(value, vetted)
    if is_dataclass(value):
        return value if isinstance(value, type) else with_rebound_methods(value, vetted)
    if is_array_api_obj(value):
        return value
    name = getattr(value, "__name__", f"a {type(value).__name__}")
    raise NotFusable(f"it uses {name}, which may have a state or an effect")


def _frozen(items: Any) -> Any:
    if isinstance(items, dict):
        return MappingProxyType({key: vetted(item) for key, item in items.items()})
    if isinstance(items, set):
        return frozenset(items)
    found = tuple(map(vetted, items))
    if isinstance(items, tuple) and all(a is b for a, b in zip(found, items, strict=True)):
        return items
    return type(items)(*found) if hasattr(items, "_fields") else found


def _is_known_as_pure(value: Any) -> bool:
    """By where it is from. A class of the user's counts, since a state is made by calling one."""
    is_function = isinstance(value, FunctionType)
    module = value.__globals__.get("__name__") if is_function else getattr(value, "__module__", "")
    package, *inner = str(module).split(".")
    if "random" in inner or (package == "builtins" and getattr(value, "__name__", "") in _IMPURE):
        return False
    own_class = isinstance(value, type) and package not in sys.stdlib_module_names
    return own_class or package in _PURE_PACKAGES


@lru_cache(maxsize=256)
def _effect(code: CodeType, outer: frozenset[str]) -> str | None:
    """What this code does that a trace cannot. `outer` are the variables that outlive a call."""
    for before, instruction in pairwise(dis.get_instructions(code)):
        if instruction.opname == "IS_OP" and isinstance(before.argval, bool):
            return f"tests `is {before.argval}`"
        if instruction.opname == "STORE_DEREF" and instruction.argval in outer:
            return "assigns to a nonlocal variable"
        if instruction.opname in _EFFECTS:
            return _EFFECTS[instruction.opname]
    inner = (c for c in code.co_consts if isinstance(c, CodeType))
    return next(filter(None, (_effect(c, outer.intersection(c.co_freevars)) for c in inner)), None)
