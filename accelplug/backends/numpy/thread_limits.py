"""How many threads the kernels may use."""

import math
import os
from functools import cache

from accelplug.common import blas
from accelplug.common.cgroups import cpu_quota

_BLAS_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_SETTINGS = ("ACCELPLUG_NUM_THREADS", "NUMBA_NUM_THREADS", *_BLAS_SETTINGS)


def thread_count() -> int:
    """The environment's number, or the cores that we may use; fewer under `threadpool_limits`."""
    return min([_allowed(), *(n for n in blas.thread_counts() if 0 < n < _unlimited())])


def _settings(names: tuple[str, ...]) -> list[int]:
    values = (os.environ.get(name, "").partition(",")[0].strip() for name in names)
    return [int(value) for value in values if value.isdecimal() and int(value) > 0]


def _cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@cache
def _allowed() -> int:
    return next(iter(_settings(_SETTINGS)), 0) or math.ceil(min(_cores(), cpu_quota()))


@cache
def _unlimited() -> int:
    """The threads that BLAS has unless threadpoolctl limits them."""
    return min([_cores(), *_settings(_BLAS_SETTINGS)])
