"""The time of an estimator's fit with an intercept, warm and with set-up, against the specialists.

Each side gets the loosest tolerance, in half-digits, that reaches the accuracy.
"""

from functools import cache, partial

import celer
import glum
import numpy as np
import skglm
from sklearn import linear_model as sklearn
from sklearn.datasets import load_breast_cancer
from sklearnex import linear_model as intelex

from accelplug import estimators
from accelplug.bench.suite import workloads
from benchmarks.peers.race import OURS, Race, in_turn, note
from benchmarks.peers.solves import Rival, by_tolerance, least_effort, libsvm

_PATIENCE = 3  # Seconds.
_MANY = 100_000


def race(title, A, y, objective, models, rounds):
    """`models` has, for each name, a function of the tolerance, and the form of A that it likes."""

    def solver(make, data):
        def solve(tol):
            model = make(tol).fit(data, y)
            return np.ravel(model.coef_), np.ravel(model.intercept_)[0]

        return solve

    solvers = {name: solver(*entry) for name, entry in models.items()}
    best = objective(*solvers[OURS](1e-10))

    def error(answer):
        gap = objective(*answer) / best - 1
        assert gap > -1e-9, f"{title}: a rival beat the reference"
        return gap

    times, finished = {}, {}
    for name, solve in solvers.items():
        solve(0.1)  # Compiles.
        rival = by_tolerance(solve)
        effort, taken = least_effort(Rival(rival.solve, 4, rival.last), error, _PATIENCE)
        note(f"{title}: {name} needs {f'{10 ** (-effort / 2):.0e}' if effort else 'more time'}")
        times[name] = [taken] * rounds
        if effort:
            finished[name] = partial(rival.solve, effort)
    times |= in_turn(finished, rounds)
    return Race(title, times, tuple(set(models) - set(finished)))


def by_columns(A):
    """The best layout for coordinate descent and for glum, made outside their time."""
    return A.tocsc() if hasattr(A, "nnz") else np.asfortranarray(A)


def logistic(title, A, y, rounds):
    y = 1.0 * (y > 0)

    def objective(w, b):
        return np.logaddexp(0, (1 - 2 * y) * (A @ w + b)).sum() + w @ w / 2

    def with_solver(library, solver):
        return lambda tol: library.LogisticRegression(solver=solver, tol=tol, max_iter=_MANY), A

    def with_glum(tol):
        settings = {"family": "binomial", "alpha": 1 / len(y), "l1_ratio": 0}
        return glum.GeneralizedLinearRegressor(**settings, gradient_tol=tol)

    models = {
        OURS: (lambda tol: estimators.LogisticRegression(tol=tol), A),
        "glum": (with_glum, by_columns(A)),
        "scikit-learn newton-cholesky": with_solver(sklearn, "newton-cholesky"),
        "scikit-learn lbfgs (default)": with_solver(sklearn, "lbfgs"),
    }
    return race(title, A, y, objective, models, rounds)


def ridge(title, A, rounds):
    y = workloads.targets(A)
    models = {
        OURS: (lambda tol: estimators.Ridge(tol=tol), A),
        "scikit-learn-intelex": (lambda tol: intelex.Ridge(), A),
        "scikit-learn": (lambda tol: sklearn.Ridge(), A),
    }
    return race(title, A, y, lambda w, b: np.sum((A @ w + b - y) ** 2) + w @ w, models, rounds)


def lasso(title, A, nonzeros, share, rounds):
    y, columns = workloads.targets(A, nonzeros), by_columns(A)
    alpha = abs(A.T @ (y - y.mean())).max() / len(y) / share

    def objective(w, b):
        return np.mean((A @ w + b - y) ** 2) / 2 + alpha * abs(w).sum()

    models = {
        OURS: (lambda tol: estimators.Lasso(alpha, tol=tol), columns),
        "skglm": (lambda tol: skglm.Lasso(alpha, tol=tol), columns),
        "celer": (lambda tol: celer.Lasso(alpha, tol=tol), columns),
        "scikit-learn": (lambda tol: sklearn.Lasso(alpha, tol=tol, max_iter=_MANY), columns),
    }
    return race(f"{title}, λmax/{share}", A, y, objective, models, rounds)


def races(shrink, rounds, data):
    tall = cache(lambda: workloads.correlated(200_000 // shrink, 100, 0.98))
    wide = cache(lambda: workloads.correlated(2000 // shrink, 10_000 // shrink, 0.6))
    for name in ("a9a", "w8a") if data else ():
        yield logistic(f"logistic, {name}", *libsvm(data, name), rounds)
    yield logistic("logistic, 200,000 × 100", tall(), workloads.labels(tall()), rounds)
    yield ridge("ridge, 200,000 × 100", tall(), rounds)
    for share in (10, 100):
        yield lasso("Lasso, 2,000 × 10,000", wide(), 100, share, rounds)
    sparse = workloads.sparse(10_000 // shrink, 100_000 // shrink, 200)
    yield lasso("Lasso, sparse 10,000 × 100,000", sparse, 1000 // shrink, 20, rounds)
    yield logistic("logistic, breast cancer", *load_breast_cancer(return_X_y=True), 3 * rounds)
