"""Recognise the run that a saved state belongs to."""

import hashlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from accelplug.common.arrays import Array, dtype_of
from accelplug.contracts.method import Method
from accelplug.contracts.objective import Objective
from accelplug.contracts.prox import Prox
from accelplug.registry.selection import backend_of, to_numpy

_GAP = "\0"


class Description(NamedTuple):
    """Text with a gap for each array. Reading it hashes them, which only a resume needs."""

    text: str
    arrays: tuple[Array, ...] = ()

    def __str__(self) -> str:
        text = self.text
        for array in self.arrays:
            text = text.replace(_GAP, _digest(array), 1)
        return text


type Identity = dict[str, Description]


def identify(method: Method, objective: Objective, x: Array, given: Mapping[str, Any]) -> Identity:
    """The keys are part of the format, and are also the words of the refusal."""
    settings = {
        "method": method.name,
        "set of options": method,
        "shape of x": str(tuple(x.shape)),
        "dtype": dtype_of(x),
        **given,
        "kind of problem": "function" if objective.is_function else "object",
    }
    return {what: _describe(value) for what, value in settings.items()}


def _describe(value: Any) -> Description:
    """What is the same for equal settings in any process and on any backend."""
    arrays: list[Array] = []
    text = _text(value, arrays)
    return Description(text, tuple(arrays))


def check_identity(source: str, stored: Identity, current: Identity) -> None:
    for what, description in current.items():
        if (then := str(stored.get(what))) != (now := str(description)):
            raise ValueError(
                f"{source} is from a run with another {what} ({then}, not {now}); use the same "
                "arguments, or start afresh without it."
            )


def _digest(array: Array) -> str:
    host = to_numpy(array)
    host = host.data if hasattr(host, "nnz") else host
    data = np.ascontiguousarray(host, complex if host.dtype.kind in "biufc" else str)
    return f"array {hashlib.sha256(data.tobytes()).hexdigest()[:12]}"


def _text(value: Any, arrays: list[Array]) -> str:
    if value is None or isinstance(value, bool | str):
        return str(value)
    if isinstance(value, int | float | np.number):
        return repr(float(value))
    if isinstance(value, tuple | list):
        return f"({', '.join(_text(item, arrays) for item in value)})"
    if backend_of(value):
        arrays.append(value)
        return _GAP
    if isinstance(value, partial):
        return _text((value.func, value.args, *sorted(value.keywords.items())), arrays)
    if hasattr(value, "__qualname__"):
        return str(value.__qualname__)
    if is_dataclass(value):
        # Defaults are left out, so that a method can gain an option and keep its checkpoints.
        pairs = ((f, _text(getattr(value, f.name), arrays)) for f in fields(value))
        settings = [
            f"{f.name}={text}" for f, text in pairs if _GAP in text or text != _text(f.default, [])
        ]
    elif isinstance(value, Prox):
        settings = [_text(setting, arrays) for setting in vars(value).values()]
    else:  # A foreign object: its plain numbers, but not what it may count or cache.
        numbers = getattr(value, "__dict__", {}).items()
        settings = [f"{k}={v}" for k, v in numbers if isinstance(v, float) and k[0] != "_"]
    return f"{type(value).__name__}({', '.join(settings)})"
