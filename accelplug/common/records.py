"""Records: the NamedTuples and dataclasses that a state is made of."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any

TYPES: dict[str, type] = {}
TAGS: dict[type, str] = {}


def stored_as[T: type](tag: str) -> Callable[[T], T]:
    """Give a record the name that checkpoints know it by, so that its class can be moved.

    The tag and the names of the fields are part of the format. A new field needs a default.
    """

    def register(cls: T) -> T:
        TYPES[tag], TAGS[cls] = cls, tag
        return cls

    return register


def fields_of(value: Any) -> dict[str, Any] | None:
    """The fields of a NamedTuple or a dataclass."""
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    return value._asdict() if hasattr(value, "_asdict") else None
