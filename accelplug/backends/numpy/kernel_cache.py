"""Compile generated source with Numba, and keep the machine code on disk."""

import hashlib
import os
import sys
import threading
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from accelplug.files.atomic import open_atomically

_HEADER = """\
import numpy as np
from numba import cfunc, njit, types
from accelplug.backends.numpy import loops, neighbours
from accelplug.backends.numpy.intrinsics import accumulate, at, call, exchange, peek, pointer
from accelplug.backends.numpy.intrinsics import on_stack, reinterpret, smaller
from accelplug.backends.numpy.vector_math import exp, expm1, log, log1p

INF = np.inf
T, WORD = np.{dtype}, np.intp
OPTIONS = dict(cache=CACHE, error_model="numpy", _nrt=False)
CONTRACTING = dict(OPTIONS, fastmath={{"contract"}})
ENTRY = dict(nogil=True, no_cfunc_wrapper=True)
SCALAR, INDEX, DOUBLES, WORDS = types.float64, types.intp, types.float64[::1], types.intp[::1]
PT, TABLE = types.CPointer(types.{dtype}), types.CPointer(INDEX)
OUT = types.{dtype}[::1]
IN = OUT.copy(readonly=True)
"""
_LINKED = ("intrinsics.py", "loops.py", "neighbours.py", "vector_math.py")
_lock = threading.Lock()


def _directory() -> Path:
    if chosen := os.environ.get("ACCELPLUG_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "accelplug"


@cache
def _toolchain() -> bytes:
    """What else a kernel depends on. Numba's cache misses a change in the modules it calls."""
    linked = ((Path(__file__).parent / f).read_bytes() for f in _LINKED)
    return b"".join([import_module("numba").__version__.encode(), *linked])


def _store(name: str, source: str) -> Path:
    path = _directory() / f"{name}.py"
    if not (path.is_file() and path.read_bytes() == source.encode()):
        path.parent.mkdir(parents=True, exist_ok=True)
        with open_atomically(path) as file:
            file.write(source.encode())
    return path


def _discard_machine_code(path: Path) -> None:
    """Numba never replaces a file that it cannot read. Only it knows where they are."""
    stub = eval(compile("lambda: None", str(path), "eval"), {"__name__": path.stem})
    folder = import_module("numba.core.caching").FunctionCache(stub).cache_path
    for file in Path(folder).glob(f"{path.stem}.*.nb?"):
        file.unlink(missing_ok=True)


def _execute(name: str, source: str, path: Path | None) -> Any:
    module = sys.modules[name] = ModuleType(name)
    vars(module)["CACHE"] = path is not None
    exec(compile(source, str(path or "<accelplug kernel>"), "exec"), vars(module))
    return module.kernel


@cache
def load_kernel(body: str, dtype: str) -> Any:
    """The function `kernel` that `body` defines, with a signature and the header's options."""
    source = _HEADER.format(dtype=dtype) + body
    name = "accelplug_kernel_" + hashlib.sha256(source.encode() + _toolchain()).hexdigest()[:24]
    with _lock:
        with suppress(Exception):
            path = _store(name, source)
            with suppress(Exception):
                return _execute(name, source, path)
            _discard_machine_code(path)
            return _execute(name, source, path)
        # The cache is out of reach. A fault of ours raises again.
        return _execute(name, source, None)
