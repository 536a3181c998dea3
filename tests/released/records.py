"""The runs whose checkpoints of format 2 are stored, and the objects in that release's pickles."""

import shutil
import zipfile
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytest

import accelplug as ap
from tests.released.runs import LOGISTIC, A, B
from tests.support import assert_close


def noise(rows, columns):
    """It looks random, and depends on no generator."""
    return np.sin(np.arange(1.0, rows * columns + 1) ** 2 % 1009.3).reshape(rows, columns)


WIDE, TALL = noise(250, 2400), noise(12_000, 10).cumsum(axis=1)
WIDE_LASSO = ap.LeastSquares(WIDE, WIDE[:, :2400:200] @ np.arange(12.0), intercept=True)
TALL_LOGISTIC = ap.Logistic(TALL, TALL[:, 3] + 3 * np.sin(np.arange(12_000)) > 0, 1, True)
NEARLY_DEPENDENT = ap.Logistic(A[:, :1] + A / 30, np.sin(9 * B) > 0, intercept=True)
PICTURE = np.kron(np.eye(2), np.ones((3, 4))) + noise(6, 8) / 5
CURVATURES = np.linspace(1, 50, 900)
QUADRATIC = ap.Quadratic(np.diag(np.arange(1.0, 31)), np.ones(30))


def separable(x):
    return CURVATURES @ (x - 1) ** 2 / 2, CURVATURES * (x - 1)


def of_a_dict(p):
    x = np.r_[p["w"].ravel(), p["b"]]
    g = LOGISTIC.grad(x)
    return LOGISTIC.value(x), {"w": g[:6].reshape(2, 3), "b": g[6:]}


class Memory(NamedTuple):
    previous: Any
    notes: dict


class State(NamedTuple):
    x: Any
    memory: Memory


@dataclass(frozen=True)
class Damped(ap.Method):
    """A plugin whose state has a record inside it."""

    name = "damped"
    momentum: float = 0.5

    def init(self, problem, x0):
        return State(x0, Memory(x0, {"steps": [0]}))

    def step(self, problem, state):
        x, (previous, notes) = state
        x_next = x - problem.grad(x) / problem.L + self.momentum * (x - previous)
        return State(x_next, Memory(x, {"steps": [notes["steps"][0] + 1]}))


UNSCALED = ap.LeastSquares(A * np.arange(1, 9), B)


def soft_threshold(v, step):
    return np.sign(v) * np.maximum(abs(v) - step, 0)


class Kind(NamedTuple):
    settings: dict
    pause: int
    holds: str  # Text that the file's header must contain.
    textbook: bool = False


def textbook(method, **settings):
    return Kind({"fun": QUADRATIC, "method": method} | settings, 5, "State", textbook=True)


KINDS = {
    "working-set": Kind({"fun": WIDE_LASSO, "prox": ap.prox.L1(20)}, 1, "Round"),
    "sketch": Kind({"fun": TALL_LOGISTIC}, 3, '"sketched", {"array"'),
    "sketch-named": Kind({"fun": TALL_LOGISTIC, "method": "gd"}, 28, '"sketched", {"array"'),
    "factor": Kind({"fun": NEARLY_DEPENDENT}, 9, '"metric_at", {"array"'),
    "newton": Kind({"fun": NEARLY_DEPENDENT, "prox": ap.prox.L1(1e-3)}, 12, '"inferred": {"tuple"'),
    "total-variation": Kind(
        {
            "fun": ap.LeastSquares(np.diag(np.linspace(1, 3, 48)), PICTURE),
            "prox": ap.prox.TotalVariation(0.1),
        },
        4,
        '"prox": {"tuple"',
    ),
    "groups": Kind({"fun": UNSCALED, "prox": ap.prox.GroupL1(1, 2)}, 5, '"inferred": {"tuple"'),
    "function-prox": Kind({"fun": LOGISTIC, "prox": soft_threshold}, 5, "soft_threshold"),
    "bounded-lbfgs": Kind({"fun": LOGISTIC, "bounds": (-0.1, 1)}, 4, "ReducedHessian"),
    "long-lbfgs": Kind(
        {"fun": separable, "jac": True, "x0": np.zeros(900), "options": {"memory": 300}}, 2, "Shelf"
    ),
    "dict": Kind(
        {"fun": of_a_dict, "jac": True, "x0": {"w": np.zeros((2, 3)), "b": np.zeros(2)}}, 4, "Stack"
    ),
    "backtracking": Kind(
        {"fun": LOGISTIC.value, "jac": LOGISTIC.grad, "x0": np.zeros(8), "method": "heavy-ball"},
        6,
        '"uses_L": true',
    ),
    "plugin": textbook(Damped(), L=30),
    "gd": textbook("gd", L=30, mu=1),
    "heavy-ball": textbook("heavy-ball", L=30, mu=1),
    "nesterov": textbook("nesterov", L=30, prox=ap.prox.L1(0.1)),
    "linear-coupling": textbook("linear-coupling", L=30, mu=1),
    "chebyshev": textbook("chebyshev"),
    "cg": textbook("cg"),
    "subgradient": textbook("subgradient", tol=0.2),
}
LATER = 4  # Steps after the pause.


def flat(x):
    return np.concatenate([np.ravel(v) for v in x.values()]) if isinstance(x, dict) else x.ravel()


def header(path):
    with zipfile.ZipFile(path) as archive:
        return archive.read("header.json").decode()


def assert_resumes_exactly(kind, expected, fixture_path, directory):
    """A textbook method reaches the iterate that the release reached `LATER` steps on."""
    settings, pause, _, _ = kind
    path = shutil.copy(fixture_path, directory)
    result = ap.minimize(**settings | {"tol": 0}, max_iter=pause + LATER, checkpoint=path)
    assert_close(result.x, expected["later"], 1e-13)


def assert_resumes(kind, expected, **stored):
    """Assert that the run in `checkpoint=` or `resume=` keeps its step count and its history."""
    steps = []
    result = ap.minimize(
        **kind.settings, **stored, history=True, callback=lambda iterate: steps.append(iterate.nit)
    )
    assert result.success
    assert steps == list(range(kind.pause + 1, result.nit + 1))
    assert result.history["fun"][: kind.pause + 1].tolist() == expected["history"]
    assert result.fun == pytest.approx(expected["fun"], rel=1e-8, abs=1e-12)


COUNTS = np.round(abs(B))
PROBLEMS = {
    "quadratic": QUADRATIC,
    "least-squares": ap.LeastSquares(A, B, 1, True),
    "huber": ap.Huber(A, B),
    "logistic": LOGISTIC,
    "softmax": ap.Softmax(A, np.digitize(B, [0, 3]), l2=1),
    "tweedie": ap.LinearModel(A, COUNTS, ap.losses.Tweedie(1.2), 1, offset=B / 9),
    "squared-hinge": ap.LinearModel(A, B > 2, "squared-hinge", 1),
}
ESTIMATORS = {"LogisticRegression": B > 2, "Lasso": B, "PoissonRegressor": COUNTS}
RESULTS = ("working-set", "factor", "total-variation", "bounded-lbfgs", "long-lbfgs", "nesterov")
