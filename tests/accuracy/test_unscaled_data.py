"""Ordinary data on which a small gradient does not mean a right answer."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from sklearn.exceptions import ConvergenceWarning

import accelplug as ap
from accelplug import estimators
from tests.support import CORE, GENERAL, SOLVERS, assert_close, regression

ROW = np.arange(200.0)
U, V, YEAR = np.sin(ROW), np.cos(3 * ROW), np.arange(1990.0, 2021)
forms = pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
stored = pytest.mark.parametrize("form", [np.asarray, sp.csr_array])


@stored
def test_ridge_with_a_year_column_in_single_precision(form):
    w = U + 0.1 * V
    X, y = np.c_[1990 + ROW % 30, U, w], 500 + 0.5 * (ROW % 30) + U - 2 * w
    fit = estimators.Ridge(alpha=1e-6).fit(form(X.astype("float32")), y.astype("float32"))
    np.testing.assert_allclose(fit.coef_, [0.5, 1, -2], rtol=1e-3)


@stored
def test_lasso_with_a_timestamp(form):
    X, y = np.c_[1.7e9 + 86400 * ROW, U, V], 1000 + 0.0864 * ROW + 2 * U - 3 * V
    coefficients = estimators.Lasso(alpha=1e-6).fit(form(X), y).coef_
    np.testing.assert_allclose(coefficients, [1e-6, 2, -3], rtol=2e-6)


@forms
@pytest.mark.parametrize("method", SOLVERS)
def test_an_offset_in_the_target(form, method):
    w = U + 0.01 * V
    problem = ap.LeastSquares(form(np.c_[U, w]), 1e7 + U - 2 * w, intercept=True)
    result = ap.minimize(problem, method=method)
    assert result.success
    np.testing.assert_allclose(result.x, [1, -2, 1e7], rtol=1e-6)


@forms
def test_a_cubic_in_the_year(form):
    problem = ap.LeastSquares(form(YEAR[:, None] ** [1, 2, 3]), (YEAR - 2000) ** 3, intercept=True)
    result = ap.minimize(problem)
    assert result.success
    np.testing.assert_allclose(result.x, [1.2e7, -6000, 1, -8e9], rtol=1e-7)


@pytest.mark.parametrize("method", SOLVERS)
@pytest.mark.parametrize("settings", [{}, {"precond": False}, {"precond": "jacobi"}, {"L": 3e21}])
def test_no_method_claims_a_cubic_that_it_has_not_found(method, settings):
    problem = ap.LeastSquares(YEAR[:, None] ** [1, 2, 3], (YEAR - 2000) ** 3, intercept=True)
    result = ap.minimize(problem, method=method, max_iter=500, **settings)
    if method in CORE:  # The condition number is 1e10 or more, even after scaling.
        assert (result.status, result.nit) == ("max_iter", 500)
    elif method == "lbfgs" and settings in ({"precond": False}, {"L": 3e21}):
        # Unscaled, it gets there for about one order of the rows in five.
        assert result.status == "stalled" or np.allclose(result.x, [1.2e7, -6000, 1, -8e9], 1e-6)
    else:
        assert result.success
        np.testing.assert_allclose(result.x, [1.2e7, -6000, 1, -8e9], rtol=1e-6)


def test_each_coefficient_of_a_polynomial_is_accurate():
    """Wampler's (1970) quintic, whose coefficients differ by a million in standardised units."""
    A = np.arange(21.0)[:, None] ** np.arange(1, 6)
    result = ap.minimize(ap.LeastSquares(A, 1 + A.sum(axis=1), intercept=True))
    np.testing.assert_allclose(result.x, np.ones(6), rtol=1e-8)


@pytest.mark.parametrize("method", ["auto", "gd", "nesterov"])
@pytest.mark.parametrize("kind", ["LeastSquares", "Quadratic", "function"])
@pytest.mark.parametrize("prox", [ap.prox.NonNegative(), lambda x, step: np.maximum(x, 0)])
def test_a_large_gradient_against_a_bound(method, kind, prox):
    A, b = np.eye(2, dtype="float32"), np.array([1, -2e4], "float32")
    if kind == "function":
        settings = {"fun": None, "jac": lambda x: x - b, "x0": 0 * b}
    else:
        settings = {"fun": getattr(ap, kind)(A, b)}
    result = ap.minimize(**settings, prox=prox, method=method)
    assert result.success
    assert_close(result.x, [1, 0], 1e-3)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("settings", [{}, {"bounds": (0, None)}], ids=["smooth", "bounded"])
def test_the_factor_on_every_backend(xp, sparse, settings):
    w = U + (1e-4 if xp.dtype == "float64" else 0.1) * V
    X = np.c_[1e3 * (U + 30), w / 1e3, ROW % 2, 1 - ROW % 2]
    problem = ap.LeastSquares(xp(sp.csr_array(X) if sparse else X), xp(2 * w + U), intercept=True)
    result = ap.minimize(problem, **settings)
    assert result.success
    assert_close(xp.backend.to_host(result.x)[:2] * [1e3, 1e-3], [1, 2], 100 * xp.close)


@forms
@pytest.mark.parametrize("cls", [ap.LeastSquares, ap.Logistic, ap.Huber, ap.Softmax])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_dependent_columns_are_ordinary(form, cls, dtype):
    groups = np.eye(5)[ROW.astype(int) % 5]
    full = np.c_[groups * [1, 10, 1e3, 1, 1], U, 3 * U, np.full(200, 0.1), np.zeros(200), 50 + V]
    b = U + ROW % 5 / 2 + 3 * np.sin(ROW**2)
    b = {ap.Logistic: b > 1, ap.Softmax: np.digitize(b, [0, 2])}.get(cls, b)
    expected = ap.minimize(cls(np.c_[groups, U, V], b))
    result = ap.minimize(cls(form(full.astype(dtype)), b, intercept=True))
    assert result.success
    assert result.fun == pytest.approx(expected.fun, rel=1e-5 if dtype == "float32" else 1e-12)
    assert abs(result.x).max() < 100


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_long_constant_column_beside_the_intercept(dtype):
    A, b = regression(300_000, 2)
    problem = ap.LeastSquares(np.c_[A, np.full(len(A), 0.1)].astype(dtype), b, intercept=True)
    result = ap.minimize(problem)
    assert result.success
    assert_close(result.x[:2], np.linalg.lstsq(np.c_[A, np.ones(len(A))], b)[0][:2], 1e-4)
    assert abs(result.x).max() < 10


def test_an_operator_keeps_the_solution_of_least_norm():
    A, b = regression(12, 30)
    A = A * np.geomspace(1, 100, 30)
    assert_close(
        ap.minimize(ap.LeastSquares(aslinearoperator(A), b)).x, np.linalg.pinv(A) @ b, 1e-7
    )


def test_each_right_hand_side_has_its_own_scale():
    A, x = np.c_[U, U + 0.01 * V, ROW], np.array([[1e9, 1], [0, -2], [1e9, 3]])
    result = ap.minimize(ap.LeastSquares(A, A @ x), method="cg")
    assert result.success
    assert_close(result.x[:, 1], x[:, 1], 1e-7)


@pytest.mark.parametrize("method", SOLVERS)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_solution_of_zero_is_reached_as_far_as_rounding_allows(method, dtype):
    A, b = regression()
    orthogonal = b - A @ np.linalg.lstsq(A, b)[0]
    for target, intercept in ((orthogonal, False), (np.full(40, 1e3 / 3), True)):
        result = ap.minimize(ap.LeastSquares(A.astype(dtype), target, 0, intercept), method=method)
        assert result.success
        assert abs(result.x[:6]).max() < 100 * np.finfo(dtype).eps * abs(target).max()


SEPARABLE = {
    "wholly": ([[-2], [-1], [1], [2]], [0, 0, 1, 1], False),
    "by a rare column": (np.c_[U, ROW < 3], (ROW < 3) | (V > 0), True),
    "by a difference": (np.c_[U, U + (ROW < 3)], (ROW < 3) | (V > 0), True),
    "one class of three": (np.c_[U, V], np.where(U > 0.5, 2, ROW % 2), True),
}


@pytest.mark.parametrize("name", SEPARABLE)
def test_separable_classes_are_named(name):
    A, y, intercept = SEPARABLE[name]
    cls = ap.Logistic if len(set(y)) == 2 else ap.Softmax
    result = ap.minimize(cls(A, y, intercept=intercept))
    assert result.status == "stalled"
    assert "separable" in result.message
    assert "l2" in result.message
    assert ap.minimize(cls(A, y, 1e-3, intercept)).success
    assert ap.minimize(cls(A, y, 0, intercept), prox=ap.prox.L1(0.1)).success
    assert ap.minimize(cls(A, y, 0, intercept), bounds=(-9, 9)).success
    with pytest.warns(ConvergenceWarning, match="separable"):
        estimators.LogisticRegression(penalty=None, fit_intercept=intercept).fit(A, y)


@pytest.mark.parametrize("method", GENERAL)
def test_every_method_names_separable_classes(method):
    problem = ap.Logistic(*SEPARABLE["wholly"][:2])
    result = ap.minimize(problem, method=method, max_iter=300)
    assert not result.success
    assert "separable" in result.message


def test_a_bound_that_leaves_the_way_open_does_not_hide_separable_classes():
    problem = ap.Logistic(*SEPARABLE["wholly"][:2])
    assert "separable" in ap.minimize(problem, bounds=(0, None)).message
    assert ap.minimize(problem, bounds=(None, 0)).success


@pytest.mark.parametrize("start", [0, 1])
def test_softmax_with_a_ridge_that_one_column_dwarfs(start):
    A, y = np.c_[U, 1e7 * V], np.digitize(U + V + np.sin(ROW**2), [-0.5, 0.5])
    result = ap.minimize(ap.Softmax(A, y, 1e-9, True), np.full((3, 3), start) / [[1], [1e7], [1]])
    expected = ap.minimize(ap.Softmax(np.c_[U, V], y, 0, True))
    assert result.success
    assert_close(result.x[:2] * [[1], [1e7]], expected.x[:2], 1e-7)


def test_a_class_without_weight_has_no_minimum_but_the_others_are_fitted():
    A, y = np.c_[U, 1e4 * V + 1e6], np.digitize(U + np.sin(ROW**2), [-0.5, 0.5])
    result = ap.minimize(ap.Softmax(A, y, 1, True, sample_weight=1.0 * (y < 2)))
    expected = ap.minimize(ap.Softmax(A[y < 2], y[y < 2], 1, True))
    assert (result.status, "no minimum" in result.message) == ("stalled", True)
    np.testing.assert_allclose(np.diff(result.x[:2, :2]), np.diff(expected.x[:2]), rtol=1e-6)


@pytest.mark.parametrize("seed", range(3, 7))
def test_a_coefficient_that_the_ridge_term_all_but_removes(seed):
    rng = np.random.default_rng(seed)
    z, other = rng.standard_normal((2, 80))
    y = z - other + rng.logistic(size=80) > 0
    A = np.c_[(z + 50) * 3e-7, (other + 50) * 1e-3]
    exact, single = (
        ap.minimize(ap.Logistic(A.astype(dtype), y, 1, True), bounds=(0, None))
        for dtype in ("float64", "float32")
    )
    slope = A[:, 0] @ (y - y.mean())
    assert single.success
    assert exact.x[0] == pytest.approx(slope, rel=1e-6)
    assert single.x[0] == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("mean", [1e5, 2e5, 1e6, 2e6])
@pytest.mark.parametrize("l2", [0, 1])
def test_a_column_with_a_large_mean_is_not_taken_for_a_constant(mean, l2):
    u = np.random.default_rng(0).standard_normal((200, 3))
    A = (u + np.array([mean, 0, 0])).astype("float32")
    result = ap.minimize(ap.LeastSquares(A, u.sum(axis=1), l2, intercept=True))
    if result.success:
        np.testing.assert_allclose(result.x[:3], 1, atol=0.02)
    else:
        assert "subtract the mean" in result.message
