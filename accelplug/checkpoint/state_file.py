"""The checkpoint format: a ZIP archive of `.npy` arrays and one JSON header, without pickle.

The header has "format", "version", "identity" and "content". In the content, a JSON object
with one key stands for what JSON lacks: {"array": member}, {"tuple": items}, {"dict": pairs},
{"complex": [re, im]}, {"tagged": [tag, fields]} for a record of accelplug's own, and
{"record": [module, class name, fields]} for a plugin's.
"""

import json
import sys
import zipfile
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from array_api_compat import is_array_api_obj

from accelplug.checkpoint import earlier
from accelplug.common.arrays import Array
from accelplug.common.pytree import flatten_tree, iterate_nodes
from accelplug.common.records import TAGS, TYPES, fields_of
from accelplug.files.atomic import open_atomically

_FORMAT = "accelplug checkpoint"
_VERSION = 3


def write(
    path: Path, identity: dict[str, str], content: Any, to_host: Callable[[Array], Any]
) -> None:
    arrays: dict[int, tuple[str, Array]] = {}

    def encode(value: Any) -> Any:
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, complex):
            return {"complex": [value.real, value.imag]}
        if is_array_api_obj(value):
            return {"array": arrays.setdefault(id(value), (f"{len(arrays)}.npy", value))[0]}
        if (record := fields_of(value)) is not None:
            encoded = {name: encode(item) for name, item in record.items()}
            if tag := TAGS.get(type(value)):
                return {"tagged": [tag, encoded]}
            return {"record": [type(value).__module__, type(value).__qualname__, encoded]}
        if isinstance(value, dict):
            return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
        if isinstance(value, tuple | list):
            items = [encode(item) for item in value]
            return {"tuple": items} if isinstance(value, tuple) else items
        raise TypeError(
            f"A checkpoint cannot hold the {type(value).__name__} in this method's state; keep "
            "only arrays, numbers, text, and tuples, lists or dicts of those."
        )

    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "identity": identity,
        "content": encode(content),
    }
    with open_atomically(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("header.json", json.dumps(header))
        for name, array in arrays.values():
            with archive.open(name, "w", force_zip64=True) as member:
                host = array if isinstance(array, np.ndarray | np.generic) else to_host(array)
                np.lib.format.write_array(member, np.asarray(host), allow_pickle=False)


def read(path: Path) -> tuple[dict[str, str], Callable[[Any], Any]]:
    """The identity, and a function that builds the content, given what makes an example state."""
    damaged = f"{path} is damaged or is not a checkpoint; move it away, or choose another path."
    arrays: dict[str, Array] = {}
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise ValueError
            header = json.loads(archive.read("header.json"))
            version, identity = header["version"], dict(header["identity"])
            if header["format"] != _FORMAT or not isinstance(version, int):
                raise ValueError
            for name in set(archive.namelist()) - {"header.json"} if version <= _VERSION else ():
                with archive.open(name) as member:
                    arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
    except PermissionError:
        raise
    except Exception:  # The ZIP, JSON and NPY readers raise many kinds.
        raise ValueError(damaged) from None
    if version > _VERSION:
        raise ValueError(f"{path} has format version {version}; upgrade accelplug to read it.")

    def build(example: Callable[[], Any]) -> Any:
        known = cache(lambda: _find_record_types(example()))

        def untagged(module: str, name: str) -> Any:
            cls = earlier.record_type(version, module, name) or known().get(name)
            return cls or _loaded_named_tuple(module, name)

        def decode(value: Any) -> Any:
            if not isinstance(value, dict):
                return [decode(item) for item in value] if isinstance(value, list) else value
            ((kind, data),) = value.items()
            if kind in ("tagged", "record"):
                *names, record = data
                cls = TYPES[names[0]] if kind == "tagged" else untagged(*names)
                return cls(**{field: decode(item) for field, item in record.items()})
            if kind == "array":
                return arrays[data]
            if kind == "complex":
                return complex(*data)
            return {"tuple": tuple, "dict": dict}[kind](decode(data))

        try:
            return decode(header["content"])
        except (KeyError, TypeError, ValueError):
            raise ValueError(damaged) from None

    return identity, build


def _find_record_types(state: Any) -> dict[str, type]:
    nodes = iterate_nodes(flatten_tree(state)[1])
    classes = (node.constructor for node in nodes if node.fields or is_dataclass(node.constructor))
    return {cls.__qualname__: cls for cls in classes}


def _loaded_named_tuple(module: str, name: str) -> Any:
    """A file can name only a NamedTuple that is already imported, so it can run no code."""
    cls = vars(sys.modules[module])[name]
    if not (isinstance(cls, type) and cls.__bases__ == (tuple,) and hasattr(cls, "_fields")):
        raise TypeError(name)
    return cls
