"""The record of one run of the benchmarks, and its form in JSON.

A record may be untrusted, so msgspec checks the type and the size of each field.
"""

import json
import re
import unicodedata
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from accelplug.bench.suite import grid
from accelplug.bench.suite.grid import Key
from accelplug.bench.suite.measurement import Point

VERSION = 2
LONGEST_NAME, _NAME_BYTES = 80, 160  # With a run's own name, a machine's must fit a file's.
_MAX_NUMBER = 1e15  # No time, size or ratio comes near it or its inverse.
_MAX_TIMESTAMP = 2**33  # In the year 2242, which every platform can print.
# These lengths are several times those of any real run.
_SHORT = Meta(max_length=100)
type _Text = Annotated[str, Meta(max_length=200, pattern=r"^[^\x00-\x1f]*\Z")]
type _Number = Annotated[float, Meta(ge=0, lt=_MAX_NUMBER)]


class Later(ValueError):
    """It is in the format of a later accelplug."""


class Hardware(Struct, frozen=True):
    cpu: _Text
    num_cpu: _Text
    ram: _Text
    os: _Text
    arch: _Text

    def __str__(self) -> str:
        return f"{self.cpu}, {self.num_cpu} cores, {self.ram}, {self.os}"


class Package(Struct, frozen=True):
    """`commit` ends in "-dirty" if the source has been edited; `digest` is a hash of the source."""

    version: _Text
    commit: _Text | None
    digest: _Text | None

    @property
    def short_commit(self) -> str | None:
        return self.commit and self.commit[:8] + "-dirty" * self.commit.endswith("-dirty")

    def __str__(self) -> str:
        return f"{self.version} ({self.short_commit})" if self.commit else self.version


class Run(Struct, frozen=True):
    """The earliest format lacks `threads` and `libraries`.

    Attributes:
        name: Hexadecimal digits that no other run has.
        packages: accelplug, and each plugin that was measured.
        devices: What each backend said of itself.
        on_host: The backends that share the processor's memory.
        loaded: Whether other work was seen on the machine.
    """

    name: Annotated[str, Meta(pattern=r"^[0-9a-f]{8,64}\Z")]
    time: Annotated[float, Meta(ge=0, lt=_MAX_TIMESTAMP)]
    machine: _Text
    hardware: Hardware
    packages: Annotated[dict[_Text, Package], _SHORT]
    libraries: Annotated[dict[_Text, _Text], _SHORT]
    threads: Annotated[int, Meta(ge=0, lt=int(_MAX_NUMBER))] | None
    devices: Annotated[dict[_Text, _Text], _SHORT]
    on_host: Annotated[list[_Text], _SHORT]
    loaded: bool
    points: dict[Key, Point]

    @property
    def environment(self) -> dict[str, str]:
        """The libraries and the devices."""
        return self.libraries | {f"backend {name}": text for name, text in self.devices.items()}

    @property
    def code(self) -> str:
        return ", ".join(f"{name} {package}" for name, package in self.packages.items())


class _StoredPoint(Struct):
    """The fields of a `Key`, and then those of its `Point`."""

    benchmark: _Text
    parameters: tuple[int | _Text, ...]
    value: _Number
    spread: _Number | None
    kernels: _Text | None
    reference: _Number | None


def check_machine_name(name: str) -> str:
    """It becomes part of the names of files, and of addresses in asv's site."""
    name = unicodedata.normalize("NFC", name)
    too_long = len(name) > LONGEST_NAME or len(name.encode(errors="replace")) > _NAME_BYTES
    if too_long or not re.fullmatch(r"\w([\w .+-]*\w)?", name):
        raise ValueError(
            f"{name[:LONGEST_NAME]!r} cannot name a machine; use a short name of letters "
            "and digits, with spaces, dots or hyphens between them"
        )
    return name


def to_json(run: Run) -> dict[str, Any]:
    fields: dict[str, Any] = msgspec.to_builtins(msgspec.structs.replace(run, points={}))
    points = [key._asdict() | point._asdict() for key, point in run.points.items()]
    return fields | {"points": points, "version": VERSION}


def from_json(stored: Any) -> Run:
    """Raises `ValueError`, `KeyError` or `TypeError` if it is damaged."""
    check_version(stored)
    run = msgspec.convert(stored | {"points": {}}, Run)
    check_machine_name(run.machine)
    for row in msgspec.convert(stored["points"], list[_StoredPoint]):
        key = Key(row.benchmark, row.parameters)
        _check_parameters(key, run)
        if row.value <= 1 / _MAX_NUMBER and key.benchmark != grid.MEMORY:
            raise ValueError(f"a time is {row.value:g}")
        run.points[key] = Point(row.value, row.spread, row.kernels, row.reference)
    # `_Text` excludes the control characters that JSON escapes. This finds all other unprintables.
    if not json.dumps(to_json(run), ensure_ascii=False).isprintable():
        raise ValueError("it has a character that is not printable")
    return run


def check_version(stored: Any) -> int:
    if (version := msgspec.convert(stored["version"], int)) > VERSION:
        raise Later
    return version


def _check_parameters(key: Key, run: Run) -> None:
    allowed = grid.Grid([str(key.named.get("method")), "auto"], [*run.devices], full=True)
    pairs = zip(key.parameters, allowed.axes(key.benchmark), strict=True)
    if any(value not in choices for value, choices in pairs):
        raise ValueError("a point has a parameter that its benchmark lacks")
