import numpy as np
import pytest

import accelplug as ap
from accelplug import theory
from tests.support import CORE, assert_close, iterates, make_problem


@pytest.mark.parametrize(
    "case",
    [
        theory.random_quadratic(20, 0, 5),
        theory.random_logistic(80, 4, 0),
        theory.worst_function(9, 3),
        theory.strongly_convex_worst_function(7),
    ],
    ids=lambda case: case.name,
)
def test_the_stated_answers_are_right(case):
    assert np.linalg.norm(case.fun.grad(case.minimizer)) < 1e-12
    assert case.fun.value(case.minimizer) == pytest.approx(case.minimum, rel=1e-13)
    assert case.fun.L <= 1.06 * case.L


@pytest.mark.parametrize("k", [1, 4, 20])
@pytest.mark.parametrize("method", ["gd", "nesterov", "lbfgs", "cg"])
def test_nesterovs_lower_bound(method, k):
    case = theory.worst_function(2 * k + 1, L=2)
    result = ap.minimize(case.fun, method=method, L=2, tol=0, max_iter=k)
    assert not result.x[k:].any()
    assert case.lower_bounds["gap"](k) == pytest.approx(2 / (16 * (k + 1)))
    assert (
        result.fun - case.minimum + 1e-15
        >= 2 / (16 * (k + 1))
        >= 6 * case.minimizer @ case.minimizer / (32 * (k + 1) ** 2)
    )


def test_the_strongly_convex_lower_bound_is_geometric():
    case, rho = theory.strongly_convex_worst_function(1000, 1, 100), 9 / 11
    R = np.linalg.norm(case.minimizer)
    assert case.lower_bounds["distance"](30) == pytest.approx(rho**30 * R)
    assert case.lower_bounds["gap"](30) == pytest.approx(rho**60 * R**2 / 2)


@pytest.mark.parametrize("method", CORE)
def test_the_polynomial_predicts_the_error(method):
    case = theory.random_quadratic(12, 1, 30)
    values, Q = np.linalg.eigh(case.fun._A)
    predicted = Q @ (
        theory.residual_polynomial(method, 7, values, L=30, mu=1) * (Q.T @ -case.minimizer)
    )
    assert_close(
        iterates(case.fun, method=method, L=30, mu=1, steps=7)[-1] - case.minimizer, predicted
    )


@pytest.mark.parametrize("a", [0.01, 1, 5, 40])
def test_the_spectral_radius(a):
    expected = abs(np.linalg.eigvals([[1.5 - 0.1 * a, -0.5], [1, 0]])).max()
    assert theory.heavy_ball_radius(0.1, 0.5, a) == pytest.approx(expected)


def test_the_cycling_function_has_its_gradient():
    case = theory.cycling_function()
    assert all(ap.check_gradient(case.fun, [x], jac=case.jac) < 1e-8 for x in (0.5, 1.5, 3))
    assert case.fun(np.array([2 - 1e-12])) == pytest.approx(case.fun(np.array([2.0])))


def test_compare_gives_curves_bounds_and_reasons(xp):
    problem = make_problem(ap.Logistic, xp)
    nesterov, chebyshev = ap.compare(problem, methods=["nesterov", "chebyshev"], max_iter=12).rows
    assert "needs a quadratic" in chebyshev.reason
    assert len(nesterov.curves["gap"]) == nesterov.result.nit + 1
    assert (np.array(nesterov.curves["gap"]) <= nesterov.bounds["gap"]).all()


def test_compare_shows_no_quadratic_bound_off_quadratics():
    [row] = ap.compare(theory.cycling_function(), methods=["heavy-ball"]).rows
    assert row.bounds == {}
    assert not row.result.success
