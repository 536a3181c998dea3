"""The time to a solution with `method="auto"`: warm, and in a new process."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

import accelplug as ap

from . import grid, problems, workloads
from .measurement import Point, for_asv, laps, seconds

_BATCH = 500  # Logistic fits of 100 × 10: enough that Python is not most of the time.
_SCRIPT = """
import sys, numpy as np, accelplug as ap
A = np.random.default_rng(0).standard_normal((20_000, 20))
problem = ap.Logistic(A, A[:, 0] + A[:, 1] ** 2 > 1, l2=1)
assert ap.minimize(problem, backend=sys.argv[1]).success
"""


def _solver(kind: str, backend: ap.Backend) -> Callable[[], ap.Result]:
    if kind == "linear system":
        A = workloads.poisson(32)[0]
        y = np.ones(A.shape[0])
    elif kind == "logistic":
        y = workloads.labels(A := workloads.correlated(20_000, 100, 0.9))
    else:
        y = workloads.targets(A := workloads.correlated(500, 2000, 0.6), 20)
    prox = ap.prox.L1(abs(A.T @ y).max() / 10) if kind == "lasso" else None
    A, y = problems.stored(A, backend), backend.asarray(y, "float64")
    make: Callable[[], object] = {
        "linear system": lambda: ap.Quadratic(A, y),
        "logistic": lambda: ap.Logistic(A, y, l2=1, intercept=True),
        "lasso": lambda: ap.LeastSquares(A, y, intercept=True),
    }[kind]
    return lambda: ap.minimize(make(), prox=prox)


def _batch_solver(backend: ap.Backend) -> Callable[[], ap.Result]:
    """It gives the first result that has failed, if any has."""
    A, y = (backend.asarray(data, "float64") for data in workloads.classifications(_BATCH))

    def solve() -> ap.Result:
        results = ap.minimize_batch(ap.LinearBatch(A, y, "logistic", l2=1), progress=False)
        return results[int(np.argmin(results.success))]

    return solve


def seconds_to_solution(name: str, kind: str) -> Point:
    """At the default tolerance, with set-up."""
    backend = problems.opened(name)
    with backend.session("float64"):
        solve = _batch_solver(backend) if kind == "batch" else _solver(kind, backend)
        if not (result := solve()).success:
            raise RuntimeError(result.message)
        [least], excess = laps(solve)
    return Point(least, excess / least, result.kernels)


def seconds_for_a_script(name: str, state: str) -> Point:
    """One that imports accelplug and fits 20,000 × 20, with the cache of kernels in this state."""
    return Point(_cold_starts(name)[state])


@cache
def _cold_starts(name: str) -> dict[str, float]:
    problems.opened(name)
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | dict.fromkeys(("ACCELPLUG_CACHE_DIR", "CUPY_CACHE_DIR"), folder)
        run = partial(subprocess.run, [sys.executable, "-c", _SCRIPT, name], env=env, check=True)
        return {state: seconds(run) for state in grid.CACHES}


class Auto(grid.Benchmark, name=grid.SOLVE):
    def track_seconds_to_solution(self, *parameters: Any) -> float:
        return for_asv(seconds_to_solution, parameters)


class ColdStart(grid.Benchmark, name=grid.COLD_START):
    def track_seconds(self, *parameters: Any) -> float:
        return for_asv(seconds_for_a_script, parameters)
