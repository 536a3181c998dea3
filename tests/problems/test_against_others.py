"""Each loss against scikit-learn, SciPy or a closed form."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scipy.sparse.linalg import aslinearoperator
from sklearn import linear_model

import accelplug as ap
from tests.support import assert_close, make_problem, problem_classes, regression

A, B = regression()
WEIGHTS = np.random.default_rng(1).random(40) * (np.arange(40) > 2)
forms = pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
intercepts = pytest.mark.parametrize("intercept", [False, True])


def stacked(model, intercept):
    w = np.atleast_2d(model.coef_).T
    return np.squeeze(np.vstack([w, model.intercept_]) if intercept else w)


@forms
@intercepts
@pytest.mark.parametrize("b", [B, np.c_[B, B**2]], ids=["one", "two"])
def test_least_squares(form, intercept, b):
    expected = linear_model.Ridge(2, fit_intercept=intercept).fit(A, b, WEIGHTS)
    result = ap.minimize(ap.LeastSquares(form(A), b, 2, intercept, sample_weight=WEIGHTS))
    assert_close(result.x, stacked(expected, intercept), 1e-7)


@forms
@intercepts
@pytest.mark.parametrize("cls", [ap.Logistic, ap.Softmax])
def test_classification(form, intercept, cls):
    y = np.array(["b", "c", "a"])[np.digitize(B, [0] if cls is ap.Logistic else [-1, 1])]
    expected = linear_model.LogisticRegression(
        alpha=2, fit_intercept=intercept, solver="newton-cg", tol=1e-12
    ).fit(A, y, WEIGHTS)
    result = ap.minimize(cls(form(A), y, 2, intercept, sample_weight=WEIGHTS))
    assert_close(result.x, stacked(expected, intercept), 1e-6)


@forms
def test_huber(form):
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    expected = least_squares(
        lambda x: A @ x - B, np.zeros(6), lambda x: A, loss="huber", f_scale=0.7, **tight
    )
    result = ap.minimize(ap.Huber(form(A), B, 0.7))
    assert result.fun == pytest.approx(expected.cost, rel=1e-12)
    assert_close(result.x, expected.x, 1e-6)


@forms
def test_quadratic_with_several_right_hand_sides(form):
    b = A[:6, :2]
    assert_close(ap.minimize(ap.Quadratic(form(A.T @ A), b)).x, np.linalg.solve(A.T @ A, b), 1e-7)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("cls", problem_classes())
def test_every_backend_solves_every_problem(xp, cls, sparse):
    settings = {} if cls is ap.Quadratic else {"intercept": True, "sample_weight": WEIGHTS}
    expected = ap.minimize(make_problem(cls, **settings))
    settings = {name: xp(v) if name == "sample_weight" else v for name, v in settings.items()}
    result = ap.minimize(make_problem(cls, xp, sparse, **settings))
    assert result.success
    assert type(result.x) is type(xp(B))
    assert result.fun == pytest.approx(expected.fun, rel=xp.close)


def test_complex_data_with_an_intercept():
    C, b = A + 1j * A[::-1] + (2 - 1j), B * 1j + B[::-1]
    expected = np.linalg.lstsq(np.c_[C, np.ones(40)], b)[0]
    for form in (np.asarray, sp.csr_array):
        assert_close(ap.minimize(ap.LeastSquares(form(C), b, intercept=True)).x, expected, 1e-6)


def test_images_keep_their_shape():
    image, M = np.arange(12.0).reshape(3, 4), sp.diags_array(np.arange(1.0, 13))
    for cls in (ap.Quadratic, ap.LeastSquares):
        result = ap.minimize(
            cls(M, (M @ image.ravel()).reshape(3, 4)), prox=ap.prox.Box(image * 0, 8)
        )
        assert_close(result.x, image.clip(0, 8), 1e-6)
    assert ap.minimize(ap.LeastSquares(A, B), np.zeros((2, 3))).x.shape == (2, 3)


def test_a_pylops_operator():
    pylops = pytest.importorskip("pylops")
    operator, image = pylops.Diagonal(np.arange(1.0, 13).reshape(3, 4)), np.ones((3, 4))
    assert_close(ap.minimize(ap.LeastSquares(operator, operator @ image)).x, image, 1e-6)


def test_x0_decides_the_precision_of_the_result():
    for data, start in (("float32", "float64"), ("float64", "float32")):
        result = ap.minimize(ap.LeastSquares(A.astype(data), B), np.zeros(6, start))
        assert (result.success, result.x.dtype) == (True, start)


@pytest.mark.parametrize("kernels", ["never", "always"])
def test_logistic_does_not_overflow(monkeypatch, kernels):
    monkeypatch.setenv("ACCELPLUG_KERNELS", kernels)
    problem = ap.Logistic([[1.0], [1.0]], [0, 1])
    assert (problem.value([1e4]), problem.grad([1e4])[0]) == (1e4, 1)


@given(st.integers(0, 1000), st.integers(1, 80), st.integers(1, 80))
def test_L_is_safe_and_close(seed, m, n):
    M = np.random.default_rng(seed).standard_normal((m, n))
    assert 1 <= ap.LeastSquares(M, np.ones(m)).L / np.linalg.norm(M, 2) ** 2 <= 1.0501


@given(
    st.integers(0, 1000),
    st.sampled_from([ap.LeastSquares, ap.Logistic]),
    st.booleans(),
    st.integers(0, 60),
    st.integers(0, 3),
)
def test_gap_bound_is_never_below_the_gap(seed, cls, intercept, steps, kind):
    M, b = regression(seed=seed)
    prox = [None, ap.prox.L1(1), ap.prox.L1(np.arange(1, 7)), ap.prox.ElasticNet(1, 2)][kind]
    problem = cls(
        M,
        b if cls is ap.LeastSquares else b > 0,
        0 if prox else 0.5,
        intercept,
        sample_weight=WEIGHTS,
    )
    best = ap.minimize(problem, prox=prox, tol=1e-12)
    early = ap.minimize(problem, prox=prox, method="gd", tol=0, max_iter=steps)
    if prox is None and intercept:
        assert early.gap_bound is None
    else:
        assert early.gap_bound >= early.fun - best.fun - 4 * np.spacing(best.fun)
        assert 0 <= best.gap_bound < 1e-7 * best.fun


def test_no_gap_bound_from_an_estimate():
    assert ap.minimize(make_problem(ap.Quadratic), method="chebyshev").gap_bound is None
    assert ap.minimize(ap.LeastSquares(A, B), bounds=(0, 1)).gap_bound is None
    assert ap.minimize(None, [1.0], jac=lambda x: 4 * x, mu=4, max_iter=0).gap_bound == 2


def test_the_duality_gap_on_every_backend(xp):
    settings = {"prox": ap.prox.L1(2), "method": "gd", "L": 20, "tol": 0, "max_iter": 3}
    expected = ap.minimize(make_problem(ap.Logistic, intercept=True), **settings).gap_bound
    actual = ap.minimize(make_problem(ap.Logistic, xp, intercept=True), **settings).gap_bound
    assert actual == pytest.approx(expected, rel=10 * xp.close)


@pytest.mark.parametrize("cls", [ap.LeastSquares, ap.Logistic])
@pytest.mark.parametrize("intercept", [False, True])
def test_the_duality_gap_with_columns_that_have_no_penalty(xp, cls, intercept):
    A, b = regression(80)
    A[:, 0] = 1e3 * (A[:, 0] + 3)
    target, weights = 1.0 * (b > 0) if cls is ap.Logistic else b, np.linspace(0, 2, 80)
    problem = cls(xp(A), xp(target), intercept=intercept, sample_weight=xp(weights))
    prox = ap.prox.L1([0, 0, 3, 3, 3, 3])
    best = ap.minimize(problem, prox=prox)
    assert best.gap_bound < xp.close**0.55 * best.fun
    for steps in (0, 2, 5, 9):
        early = ap.minimize(problem, prox=prox, max_iter=steps)
        assert early.gap_bound >= early.fun - best.fun
