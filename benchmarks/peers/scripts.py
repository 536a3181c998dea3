"""The time of a whole script in a new process, with the cache of kernels empty and full."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from benchmarks.peers.race import OURS, Race, in_turn

_DATA = """
import numpy as np
rng = np.random.default_rng(0)
A = rng.standard_normal(({rows}, 200))
y = A @ rng.standard_normal(200) / 7 + rng.logistic(size=len(A)) > 0
"""
_ESTIMATOR = "from {} import LogisticRegression; LogisticRegression().fit(A, y)"
_OURS = {
    "`minimize`": "import accelplug as ap; ap.minimize(ap.Logistic(A, y, 1, True))",
    "the estimator": _ESTIMATOR.format("accelplug.estimators"),
}


def run(code, cache=None):
    """Bytecode is kept, as it is for an installed package."""
    env = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryDirectory() as empty:
        env["ACCELPLUG_CACHE_DIR"] = cache or empty
        subprocess.run([sys.executable, "-c", code], env=env, check=True)


def races(shrink, rounds):
    data = _DATA.format(rows=50_000 // shrink)
    peer = {"scikit-learn": partial(run, data + _ESTIMATOR.format("sklearn.linear_model"))}
    with tempfile.TemporaryDirectory() as full:
        for name, code in _OURS.items():
            run(data + code, full)
            for which, cache in (("first", None), ("later", full)):
                times = in_turn({OURS: partial(run, data + code, cache)} | peer, rounds)
                yield Race(f"{name}, {which} run", times)
