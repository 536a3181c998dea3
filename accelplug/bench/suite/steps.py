"""The time and the memory of a step, and the bandwidth that limits it."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import lru_cache, partial
from typing import Any

import numpy as np

import accelplug as ap

from . import grid, problems
from .measurement import Point, Unavailable, Unsuitable, for_asv, laps

# The short run's steps. A compiled loop starts with one in Python, and compares two more.
_SHORT, _SHORT_LOOP = 2, 4
# The long run has so many more, or the fewer if each reads over so many entries.
_STEPS, _FEWER_STEPS, _MANY_ENTRIES = 40, 10, 10**6
# In a compiled loop it reads so many entries in all, which outweighs the noise of tracing it.
_LOOP_ENTRIES = 10**8
_UNKNOWNS = 1_000_000
_MMAP_THRESHOLD = -3
_BEYOND_THE_CACHE = (20_000, 2000)
_KERNELS = "ACCELPLUG_KERNELS"


def _take(steps: int, method: str, arguments: dict[str, Any]) -> ap.Result:
    """With tol=0 there are no checks. The result's numbers wait for a device."""
    try:
        result = ap.minimize(**arguments, method=method, tol=0, max_iter=steps)
    except ValueError as refusal:
        raise Unsuitable(refusal) from None
    if result.status in ("non_finite", "diverged"):
        raise ArithmeticError(result.message)
    if min(result.nit, result.njev + result.nfev) < steps:
        raise Unsuitable(f"it has nothing left to do within {steps} steps.")
    return result


@contextmanager
def _compiling_at_once() -> Iterator[None]:
    os.environ[_KERNELS] = "loop"
    try:
        yield
    finally:
        del os.environ[_KERNELS]


@lru_cache(maxsize=1)
def _arguments(name: str, kind: str, entries: int, dtype: str) -> dict[str, Any]:
    return problems.arguments(kind, entries, dtype, problems.opened(name))


def seconds_per_step(method: str, name: str, kind: str, entries: int, dtype: str) -> Point:
    """Of a long run: in a compiled loop, if the method gets one and lasts for long enough."""
    backend = problems.opened(name)
    if entries > grid.MOST_ON_A_CPU and not backend.asynchronous:
        raise Unsuitable("that size is for a GPU.")
    with problems.memory_allowing(), backend.session(dtype):
        take = partial(_take, method=method, arguments=_arguments(name, kind, entries, dtype))
        with (
            nullcontext() if _KERNELS in os.environ else _compiling_at_once(),
            suppress(Unsuitable),
        ):
            if take(_SHORT_LOOP).kernels.endswith("loop"):
                return _difference(take, _SHORT_LOOP, max(_LOOP_ENTRIES // entries, _FEWER_STEPS))
        return _difference(take, _SHORT, _FEWER_STEPS if entries > _MANY_ENTRIES else _STEPS)


def _difference(take: Any, first: int, more: int) -> Point:
    """A short run's time is subtracted from a long one's, which leaves out set-up."""
    kernels = take(first + more).kernels
    (short, long), excess = laps(partial(take, first), partial(take, first + more))
    if long <= short:
        raise Unavailable("the machine was too busy to tell its steps from its set-up.")
    return Point((long - short) / more, excess / (long - short), kernels)


def peak_bytes(method: str, name: str) -> Point:
    """What 12 steps on a function of a million unknowns add to the peak of a new process."""
    backend = problems.opened(name)
    _return_freed_memory()
    with backend.session("float64"):
        small, large = (
            problems.arguments("diagonal", n, "float64", backend)
            | {"callback": lambda at: float(at.x[0])}  # Steps in a queue would hold memory.
            for n in (70_000, _UNKNOWNS)
        )
        _take(12, method, small)  # Compiles.
        if not hasattr(backend, "peak_bytes") or (before := backend.peak_bytes()) is None:
            raise Unsuitable("its memory cannot be seen.")
        _take(12, method, large)
        return Point((backend.peak_bytes() or 0) - before)


def _return_freed_memory() -> None:
    """glibc keeps freed vectors for a while, and the peak would vary twofold between runs."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_MMAP_THRESHOLD, 1 << 17)


def seconds_per_gigabyte(name: str) -> Point:
    """The faster of the library's product with a vector and the backend's."""
    backend, (m, n) = problems.opened(name), _BEYOND_THE_CACHE
    with problems.memory_allowing(), backend.session("float64"):
        A, x = (backend.asarray(np.ones(shape), "float64") for shape in ((m, n), n))
        matrix, times = backend.matrix(A), []

        def read(product: Any) -> None:
            float(product(x)[0])

        for product in (matrix.matvec, A.__matmul__):
            read(product)
            times += laps(partial(read, product))[0]
    return Point(min(times) / (8e-9 * m * n))


class Steps(grid.Benchmark, name=grid.STEPS):
    def track_seconds_per_step(self, *parameters: Any) -> float:
        return for_asv(seconds_per_step, parameters)


class Memory(grid.Benchmark, name=grid.MEMORY, unit="bytes"):
    def track_peak_bytes(self, *parameters: Any) -> float:
        return for_asv(peak_bytes, parameters)


class Bandwidth(grid.Benchmark, name=grid.BANDWIDTH):
    def track_seconds_per_gigabyte(self, *parameters: Any) -> float:
        return for_asv(seconds_per_gigabyte, parameters)
