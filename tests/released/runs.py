"""Runs of `auto` whose checkpoints are kept. Run this at a release that has a new format:

python -m tests.released.runs
"""

import json
import zipfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import accelplug as ap

FIXTURES = Path(__file__).parent / "fixtures"
PAUSE, LATER = 3, 5

_i = np.arange(60.0)
A = np.c_[np.sin(_i), 9 * np.cos(3 * _i), 5 + _i % 7, np.sin(_i) + np.cos(_i**2) / 3, _i / 20]
A = np.c_[A, np.sin(np.outer(_i, [5, 7, 11])) + A[:, :1]]
B = A @ [1, -0.2, 0.3, 2, 0, 0, 1, -1] + 2 * np.sin(_i**2)
LOGISTIC = ap.Logistic(A, B > 2, l2=1)
FREE_INTERCEPT = [(0, None)] * 8 + [(None, None)]

RUNS = {
    "smooth": {"fun": LOGISTIC},
    "intercept": {"fun": ap.Logistic(sp.csr_array(A), B > 2, l2=1, intercept=True)},
    "least-squares": {"fun": ap.LeastSquares(A, B, intercept=True)},
    "softmax": {"fun": ap.Softmax(A, np.digitize(B, [0, 3]), l2=1, intercept=True)},
    "lasso": {"fun": ap.LeastSquares(A, B), "prox": ap.prox.L1(np.arange(1.0, 9))},
    "lasso-intercept": {"fun": ap.LeastSquares(A, B, intercept=True), "prox": ap.prox.L1(4)},
    "elastic-net": {"fun": LOGISTIC, "prox": ap.prox.ElasticNet(1, 2), "history": True},
    "bounds": {"fun": LOGISTIC, "bounds": (-0.1, 1)},
    "bounds-intercept": {"fun": ap.LeastSquares(A, B, intercept=True), "bounds": FREE_INTERCEPT},
    "bounds-options": {"fun": LOGISTIC, "bounds": (0, None), "options": {"restart": False}},
    "function": {"fun": LOGISTIC.value, "jac": LOGISTIC.grad, "x0": np.zeros(8)},
    "function-bounds": {
        "fun": LOGISTIC.value,
        "jac": LOGISTIC.grad,
        "x0": np.zeros(8),
        "prox": ap.prox.NonNegative(),
    },
    "preconditioned": {"fun": LOGISTIC, "precond": (A**2).sum(axis=0).round()},
}


def record():
    """Save each run at PAUSE, with where it is at LATER and where it ends."""
    answers, scratch = {}, FIXTURES / "scratch"
    for name, settings in RUNS.items():
        paused = ap.minimize(**settings, max_iter=PAUSE, checkpoint=scratch)
        with zipfile.ZipFile(scratch) as archive:
            version = json.loads(archive.read("header.json"))["version"]
        scratch.rename(FIXTURES / f"auto-{name}.v{version}.ckpt")
        later = ap.minimize(**settings, tol=0, max_iter=LATER, resume=paused).x.tolist()
        end = ap.minimize(**settings, tol=1e-12, max_iter=10**6).x.tolist()
        answers[name] = {"method": paused.method, "later": later, "end": end}
    lines = (f"{json.dumps(name)}: {json.dumps(answer)}" for name, answer in answers.items())
    (FIXTURES / f"auto.v{version}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record()
