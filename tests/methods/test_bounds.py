"""`lbfgs` with bounds, and the promise that a function is not called outside them."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy.optimize import lsq_linear, rosen, rosen_der

import accelplug as ap
from benchmarks.peers.bounded import evaluations, small_problems
from tests.support import assert_close, iterates, regression


@given(st.integers(0, 10**6), st.integers(1, 30), st.booleans(), st.sampled_from([None, 1, 3]))
def test_it_agrees_with_an_active_set_solver(seed, n, as_function, memory):
    rng = np.random.default_rng(seed)
    A, b = (
        rng.standard_normal((3 * n + 5, n)) * np.geomspace(1, 5, n),
        rng.standard_normal(3 * n + 5),
    )
    lower = np.where(rng.random(n) < 0.7, -rng.random(n) / 10, -np.inf)
    upper = np.where(rng.random(n) < 0.5, rng.random(n) / 10, np.inf)
    problem = ap.LeastSquares(A, b)
    fun, jac = (problem.value, problem.grad) if as_function else (problem, None)
    settings = {"method": "lbfgs", "options": {"memory": memory}, "prox": ap.prox.Box(lower, upper)}
    result = ap.minimize(fun, rng.standard_normal(n), jac=jac, **settings)
    assert result.success
    assert_close(result.x, lsq_linear(A, b, (lower, upper), "bvls", tol=1e-14).x, 1e-6)
    assert (lower <= result.x).all()
    assert (result.x <= upper).all()


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("precond", ["jacobi", False])
def test_on_every_backend(xp, sparse, intercept, precond):
    A, b = regression()
    A = (A + 1) * np.geomspace(1, 5, 6)
    lower = np.r_[np.zeros(6), [-np.inf] * intercept]
    expected = lsq_linear(np.c_[A, np.ones((40, int(intercept)))], b + 3, (lower, np.inf), "bvls").x
    problem = ap.LeastSquares(xp(sp.csr_array(A) if sparse else A), xp(b + 3), intercept=intercept)
    result = ap.minimize(problem, prox=ap.prox.NonNegative(), precond=precond)
    assert (result.status, result.method) == ("converged", "lbfgs")
    assert_close(result.x, expected, 100 * xp.close**0.9)
    assert ((xp.backend.to_host(result.x) == 0) == (expected == 0)).all()


def test_bounds_that_are_never_met_change_no_step():
    problem = ap.Logistic(regression()[0], regression()[1] > 0, 1, intercept=True)
    assert_close(iterates(problem, bounds=(-99, 99), steps=6), iterates(problem, steps=6))


@pytest.mark.parametrize("scale", [1.0, np.geomspace(1, 9, 8)], ids=["plain", "diagonal"])
def test_the_free_coordinates_minimise_the_dense_bfgs_model(scale):
    A, b = regression(n=8)
    H, c, M = A.T @ A + 9, A.T @ b, np.diag(scale * np.ones(8))
    settings = {"bounds": (-0.3, 0.3), "precond": M.diagonal(), "options": {"memory": 3}}
    xs = np.vstack([0 * c, iterates(None, 0 * c, jac=lambda x: H @ x - c, steps=7, **settings)])
    held = 0
    for k in range(3, 7):
        s = np.diff(xs[k - 3 : k + 1], axis=0)
        at_bounds = abs(xs[k - 1 : k + 2]) == 0.3
        if (at_bounds != at_bounds[0]).any():
            continue
        free, y = ~at_bounds[0], s @ H
        B = M * (y[-1, free] ** 2 / M.diagonal()[free]).sum() / (s[-1] @ y[-1])
        for si, yi in zip(s, y, strict=True):
            B = B - np.outer(B @ si, B @ si) / (si @ B @ si) + np.outer(yi, yi) / (si @ yi)
        d, step = -np.linalg.solve(B[free][:, free], (H @ xs[k] - c)[free]), xs[k + 1] - xs[k]
        assert_close(step[free] / np.linalg.norm(step), d / np.linalg.norm(d), 1e-8)
        held += sum(~free)
    assert held


@pytest.mark.parametrize("factor", [1e-20, 1e20])
def test_the_scale_of_f_changes_nothing(xp, factor):
    d = xp(np.array([1, 2, 30]) * factor, "float32")
    box = ap.prox.Box(0, [2, 0.5, 2])
    result = ap.minimize(None, 0 * d, jac=lambda x: d * (x - 1), prox=box)
    assert result.success
    assert result.nit < 15
    assert_close(result.x, [1, 0.5, 1], 1e-3)


@pytest.mark.parametrize("method", ["lbfgs", "nesterov"])
def test_a_bound_holds_though_the_gradient_step_is_lost_in_rounding(method):
    d = np.array([1e20, 1.0])
    result = ap.minimize(
        None, [1.0, 1], jac=lambda x: d * (x - [1, 9]), bounds=(0, 1), L=1e20, method=method
    )
    assert (result.status, result.optimality) == ("converged", 0)


def test_it_needs_about_as_many_evaluations_as_scipy():
    counts = np.array([evaluations(*problem)[:2] for problem in small_problems().values()])
    assert np.exp(np.log(counts[:, 0] / counts[:, 1]).mean()) <= 1.2


def fenced(function, lower, upper):
    def inside(x):
        assert (lower <= x).all()
        assert (x <= upper).all()
        return function(x)

    return inside


LOWER, UPPER = np.array([1e-9, -2, 0.3]), np.array([0.5, 2, 0.3])
FUNCTIONS = {
    "valley": (rosen, rosen_der),
    "logarithm": (
        lambda x: 1e3 * x[0] - np.log(x[0]) + x[1] ** 4,
        lambda x: [1e3 - 1 / x[0], 4 * x[1] ** 3, 0],
    ),
    "wrong sign": (rosen, lambda x: -rosen_der(x)),
    "kink": (
        lambda x: abs(x[0] - x[1]) + x[1],
        lambda x: np.sign(x[0] - x[1]) * np.r_[1, -1, 0] + [0, 1, 0],
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("x0", [[-5, 9, 9], [0.4, 0.1, 0.3]], ids=["outside", "inside"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "lbfgs"},
        {"tol": 1e-30},
        {"options": {"restart": True}},
        {"precond": [1, 9, 2]},
    ],
    ids=repr,
)
def test_a_function_is_never_called_outside_its_bounds(tmp_path, name, x0, settings):
    fun, jac = (fenced(f, LOWER, UPPER) for f in FUNCTIONS[name])
    settings = settings | {"jac": jac, "prox": ap.prox.Box(LOWER, UPPER), "history": True}
    for steps in (3, 400):
        result = ap.minimize(fun, x0, **settings, max_iter=steps, checkpoint=tmp_path / "state")
    assert result.fun == fun(result.x) <= fun(np.clip(x0, LOWER, UPPER)) or name == "wrong sign"


@pytest.mark.parametrize("method", ["auto", "lbfgs", "nesterov", "gd"])
def test_scipys_keep_feasible(method):
    c = np.array([1, 3, 1e3])
    fun, jac = (
        fenced(f, 0.01, 0.5) for f in (lambda x: c @ x - np.log(x).sum(), lambda x: c - 1 / x)
    )
    bounds = optimize.Bounds(0.01, 0.5, keep_feasible=True)
    result = optimize.minimize(
        fun, [0.1] * 3, jac=jac, bounds=bounds, method=ap.scipy_method(method)
    )
    assert result.success
    assert_close(result.x, [0.5, 1 / 3, 0.01], 1e-7)
