"""The time of a whole solve, warm and with set-up.

Each rival gets the fewest iterations, or the loosest tolerance, that reaches the accuracy. So
none pays for its stopping rule, and all are checked to reach the same answer.
"""

import math
import os
from collections.abc import Callable
from functools import partial
from timeit import timeit
from typing import NamedTuple
from unittest.mock import patch

import copt
import copt.penalty
import numpy as np
import pylops
import pyproximal
import scipy.sparse as sp
import skglm
from scipy.io import mmread
from scipy.optimize import minimize, rosen, rosen_der
from scipy.sparse.linalg import LinearOperator, cg, eigsh
from scipy.special import expit
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import Lasso, LogisticRegression

import accelplug as ap
from accelplug.bench.suite import workloads
from benchmarks.peers.race import OURS, Race, in_turn, note, seconds

GAP = 1e-6
_PATIENCE = 2.3  # A rival is given up on at this multiple of our time, and shown with ">".
DEFAULT = "scikit-learn lbfgs (default)"


class Rival(NamedTuple):
    """`solve(effort)` returns x; effort counts iterations, or half-digits of tolerance."""

    solve: Callable
    first: int = 4
    last: int = 10_000


def least_effort(rival, error, patience):
    """The least effort that suffices, to within 5%; or None if none does in time. And its time."""

    def attempt(effort):
        answer = []
        taken = seconds(lambda: answer.append(rival.solve(effort)))
        return error(answer[0]) <= GAP, taken

    low, high = 0, rival.first
    enough, taken = attempt(high)
    while not enough:
        if taken > patience or high >= rival.last:
            return None, taken
        growth = min(4, 1.2 * patience / taken) if rival.last > 100 else 2
        low, high = high, min(math.ceil(growth * high), rival.last)
        enough, taken = attempt(high)
    # A slow search is cut short once the rival is known to be slower than accelplug.
    while high - low > max(1, 0.05 * high):
        if taken > 10 and taken * low / high > patience / _PATIENCE:
            return None, taken * low / high
        enough, spent = attempt(middle := (low + high) // 2)
        low, high, taken = (low, middle, spent) if enough else (middle, high, taken)
    return high, taken


def race(title, ours, rivals, objective, rounds):
    """`ours(**settings)` is accelplug's solve. Run to the end, it supplies the optimum."""
    values = ours(history=True).history["fun"]

    def error(x):
        gap = (objective(x) - values[-1]) / abs(values[-1])
        assert gap > -1e-8, f"{title}: a rival beat the reference"
        return gap

    steps = int(np.argmax(values - values[-1] <= GAP * abs(values[-1])))
    times = {OURS: [seconds(lambda: note(f"{title}: {ours(max_iter=steps).nit} steps"))]}
    finished = {OURS: lambda: ours(max_iter=steps)}
    for name, rival in rivals.items():
        rival.solve(1)  # Compiles.
        effort, taken = least_effort(rival, error, max(4, _PATIENCE * times[OURS][0]))
        note(f"{title}: {name} needs {effort or 'more time'}")
        times[name] = [taken] * rounds
        if effort:
            finished[name] = partial(rival.solve, effort)
    times |= in_turn(finished, rounds)
    return Race(title, times, tuple(set(rivals) - set(finished)))


def by_tolerance(solve):
    return Rival(lambda digits: solve(10 ** (-digits / 2)), 2, 24)


def classification(title, A, y, rounds):
    binary = len(np.unique(y)) == 2
    cls = ap.Logistic if binary else ap.Softmax
    problem = cls(A, y, l2=1)

    def sklearn(solver, **settings):
        model = LogisticRegression(solver=solver, fit_intercept=False, random_state=0, **settings)
        return model.fit(A, y).coef_.T.reshape(problem.shape)

    def iterations(solver, first=4, **settings):
        return Rival(lambda k: sklearn(solver, max_iter=k, tol=1e-15, **settings), first)

    def value_and_grad(x):
        margin = y * (A @ x)
        return np.logaddexp(0, -margin).sum() + x @ x / 2, x - A.T @ (y * expit(-margin))

    def lbfgsb(k):
        options = {"maxiter": k, "ftol": 0, "gtol": 0, "maxcor": 30}
        return minimize(
            value_and_grad, np.zeros(A.shape[1]), jac=True, method="L-BFGS-B", options=options
        ).x

    rivals = {DEFAULT: iterations("lbfgs")}
    rivals |= {f"scikit-learn {s}": iterations(s) for s in ("newton-cg", "sag", "saga")}
    if binary:  # The Hessian of the softmax would not fit, and liblinear has no softmax.
        rivals |= {f"scikit-learn {s}": iterations(s) for s in ("newton-cholesky", "liblinear")}
        rivals["scikit-learn liblinear, dual"] = iterations("liblinear", dual=True)
        rivals["SciPy L-BFGS-B"] = Rival(lbfgsb)

    def ours(**settings):
        return ap.minimize(cls(A, y, l2=1), **settings)

    return race(title, ours, rivals, problem.value, rounds)


def linear_system(title, A, rounds, kernels="auto"):
    b = np.ones(A.shape[0])

    def scipy_cg():
        d = A.diagonal()  # As in accelplug, a constant diagonal is left out.
        M = None if d.min() == d.max() else LinearOperator(A.shape, (1 / d).__mul__, dtype=float)
        return cg(A, b, rtol=1e-8, M=M)[0]

    def ours():
        with patch.dict(os.environ, ACCELPLUG_KERNELS=kernels):
            return ap.minimize(ap.Quadratic(A, b)).x

    rivals = {OURS: ours, "SciPy cg": scipy_cg}
    for solve in rivals.values():
        assert np.linalg.norm(A @ solve() - b) <= 1.01e-8 * np.linalg.norm(b)
    return Race(title, in_turn(rivals, rounds))


def rosenbrock(n, rounds, repeats=20):
    """Ours has its defaults. SciPy gets the fewest iterations that bring its x as near."""
    x0 = np.resize([-1.2, 1.0], n)

    def lbfgsb(k):
        options = {"maxiter": k, "ftol": 0, "gtol": 0}
        return minimize(rosen, x0, jac=rosen_der, method="L-BFGS-B", options=options).x

    def ours():
        return ap.minimize(rosen, x0, jac=rosen_der).x

    error = np.linalg.norm(ours() - 1)
    steps = next(k for k in range(1, 500) if np.linalg.norm(lbfgsb(k) - 1) <= error)
    rivals = {OURS: ours, "SciPy L-BFGS-B": partial(lbfgsb, steps)}
    laps = {name: partial(timeit, solve, number=repeats) for name, solve in rivals.items()}
    times = {name: [t / repeats for t in each] for name, each in in_turn(laps, rounds).items()}
    return Race(f"Rosenbrock's function, n = {n}", times)


def lasso(A, b, share, rounds):
    weight, (m, n) = abs(A.T @ b).max() / share, A.shape
    by_columns = np.asfortranarray(A)  # Coordinate descent's best layout, made outside its time.

    def smoothness():
        gram = LinearOperator((m, m), lambda v: A @ (v @ A), dtype=float)
        return 1.02 * eigsh(gram, 1, tol=0.05, v0=np.ones(m), ncv=10, return_eigenvectors=False)[0]

    def value_and_grad(x):
        r = A @ x - b
        return r @ r / 2, r @ A

    def with_copt(k):
        step, prox = 1 / smoothness(), copt.penalty.L1Norm(weight).prox
        return copt.minimize_proximal_gradient(
            value_and_grad,
            np.zeros(n),
            prox,
            jac=True,
            step=lambda _: step,
            accelerated=True,
            tol=0,
            max_iter=k,
        ).x

    def with_pylops(k):
        return pylops.optimization.sparsity.fista(
            pylops.MatrixMult(A), b, niter=k, eps=2 * weight, alpha=1 / smoothness(), tol=0
        )[0]

    def with_pyproximal(k):
        smooth, solve = (
            pyproximal.L2(
                pylops.aslinearoperator(LinearOperator(A.shape, A.dot, A.T.dot, dtype=float)), b
            ),
            pyproximal.optimization.primal.ProximalGradient,
        )
        return solve(
            smooth,
            pyproximal.L1(sigma=weight),
            np.zeros(n),
            tau=1 / smoothness(),
            niter=k,
            acceleration="fista",
        )

    settings = {"alpha": weight / m, "fit_intercept": False}
    rivals = {
        "PyProximal FISTA": Rival(with_pyproximal, 32),
        "PyLops FISTA": Rival(with_pylops, 32),
        "copt FISTA": Rival(with_copt, 32),
        "scikit-learn": Rival(
            lambda k: (
                Lasso(**settings, max_iter=k, tol=1e-12, copy_X=False).fit(by_columns, b).coef_
            )
        ),
        "skglm": by_tolerance(
            lambda tol: skglm.Lasso(**settings, tol=tol).fit(by_columns, b).coef_
        ),
    }

    def ours(**settings):
        return ap.minimize(ap.LeastSquares(A, b), prox=ap.prox.L1(weight), **settings)

    def objective(x):
        return value_and_grad(x)[0] + weight * abs(x).sum()

    title = f"Lasso, dense 5,000 × 10,000, λmax/{share}"
    return race(title, ours, rivals, objective, rounds)


def libsvm(data, name):
    A, y = load_svmlight_file(data / "libsvm" / name)
    A.indices, A.indptr = A.indices.astype("int32"), A.indptr.astype("int32")
    return A, y


def races(shrink, rounds, data, wanted):
    def dense_logistic():
        A = workloads.dense(20_000 // shrink, 2000 // shrink)
        return A, workloads.labels(A)

    def dense_lasso():
        A, rng = workloads.dense(5000 // shrink, 10_000 // shrink), np.random.default_rng(1)
        x = rng.standard_normal(A.shape[1]) * (rng.random(A.shape[1]) < 0.05)
        return A, A @ x + rng.standard_normal(len(A))

    def stiffness():
        return sp.csr_array(mmread(data / "mtx" / "bcsstk14.mtx", spmatrix=False))

    plan = {
        "a9a": lambda: classification("logistic, a9a", *libsvm(data, "a9a"), rounds),
        "w8a": lambda: classification("logistic, w8a", *libsvm(data, "w8a"), rounds),
        "dense": lambda: classification(
            "logistic, dense 20,000 × 2,000", *dense_logistic(), rounds
        ),
        "news20": lambda: classification(
            "softmax, news20", *libsvm(data, "news20.bz2"), min(rounds, 2)
        ),
        "poisson": lambda: linear_system(
            "Poisson 128³", workloads.poisson(round(128 / shrink ** (1 / 3)))[0], min(rounds, 3)
        ),
        "bcsstk14": lambda: linear_system("bcsstk14, Jacobi", stiffness(), 3 * rounds),
        "bcsstk14-loop": lambda: linear_system(
            "bcsstk14, with `ACCELPLUG_KERNELS=loop`", stiffness(), 3 * rounds, "loop"
        ),
        "rosenbrock": lambda: rosenbrock(10, 3 * rounds),
        "lasso10": lambda: lasso(*dense_lasso(), 10, min(rounds, 3)),
        "lasso100": lambda: lasso(*dense_lasso(), 100, min(rounds, 3)),
    }
    for name, run in plan.items():
        if data is None and name.startswith(("a9a", "w8a", "news20", "bcsstk14")):
            note(f"Skipping {name}: it needs --data.")
        elif wanted(name):
            yield run()
