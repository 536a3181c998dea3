"""A small penalty alone decides between points that fit alike, in either precision."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

import accelplug as ap
from accelplug.registry.selection import to_numpy
from tests.support import assert_close, regression

PENALTIES = {"l1": ap.prox.L1, "groups": lambda weight: ap.prox.GroupL1(weight, [[0], [1]])}


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize(
    ("dtype", "weight", "tol"), [("float32", 1e-5, None), ("float64", 1e-4, 1e-4)]
)
def test_of_two_equal_columns_the_longer_is_the_cheaper(penalty, dtype, weight, tol, xp):
    dtype = min(dtype, xp.dtype)
    problem = ap.LeastSquares(xp([[1, 2]], dtype), xp([2], dtype))
    result = ap.minimize(problem, prox=PENALTIES[penalty](weight), tol=tol)
    assert result.success
    assert_close(result.x, [0, 1 - weight / 4], 1e-4)
    assert result.gap_bound < 0.1 * result.fun


@pytest.mark.parametrize("spread", [1, 1e4, 3e5])
def test_a_wide_lasso_with_large_targets_is_as_in_double_precision(spread):
    estimators = pytest.importorskip("accelplug.estimators")
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 100)).astype("float32")
    y = (3e5 + spread * X[:, :5] @ rng.standard_normal(5)).astype("float32")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        single, double = (estimators.Lasso(0.1).fit(X.astype(t), y.astype(t)) for t in "fd")
    assert_close(single.coef_, double.coef_, 1e-2)


def test_each_group_has_its_own_scale(xp):
    problem = ap.LeastSquares(xp(np.diag([1, 1e4])), xp([2.0, 2]))
    result = ap.minimize(problem, prox=PENALTIES["groups"](1), max_iter=100)
    assert result.success
    assert_close(result.x * xp([1, 1e4]), [1, 2 - 1e-4], 1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_groups_of_one_hot_columns_with_signs_meet_the_optimality_conditions(seed, xp):
    rng, groups = np.random.default_rng(seed), [[0, 1, 2], [3, 4, 5, 6]]
    A = np.hstack([np.eye(k)[rng.integers(k, size=80)] for k in (3, 4)])
    y = rng.poisson(np.exp(A @ rng.random(7)))
    problem = ap.LinearModel(xp(A), xp(y * 1.0), "poisson", intercept=True)
    result = ap.minimize(problem, prox=ap.prox.GroupL1(0.5, groups), bounds=(0, None))
    assert result.success
    x = to_numpy(result.x)
    w, residual = x[:-1], np.exp(A @ x[:-1] + x[-1]) - y
    close = 1e-4 if xp.dtype == "float64" else 3e-2  # Of a gradient whose terms sum to 200.
    assert abs(residual.sum()) < close
    for group in groups:
        pull = np.maximum(-A[:, group].T @ residual, 0)
        if size := np.linalg.norm(w[group]):
            assert_close(pull, 0.5 * w[group] / size, 2 * close)
        assert np.linalg.norm(pull) <= 0.5 + close


@pytest.mark.parametrize("l2", [1e-9, 1e-3, 1])
@pytest.mark.parametrize("term", [{"prox": ap.prox.L1(0.5)}, {"bounds": (0, 1)}])
def test_the_free_shift_of_softmax_is_no_dependence_of_the_columns(l2, term):
    A, b = regression(80)
    problem = ap.Softmax(A, np.digitize(b + 3 * np.sin(np.arange(80)), [-1, 1]), l2, True)
    result = ap.minimize(problem, **term)
    assert result.success
    assert result.fun <= ap.minimize(problem, **term, method="gd", tol=0, max_iter=500).fun + 1e-9


def test_the_gap_agrees_under_a_tiny_ridge_term_on_repeated_columns():
    A, b = regression()
    problem = ap.LeastSquares(np.float32(np.c_[A, A]), b + np.sin(np.arange(40)), l2=1e-11)
    result = ap.minimize(problem)
    assert result.success
    assert result.gap_bound < 0.1 * result.fun


def nearly_equal_columns(difference, dtype):
    t, e = np.random.default_rng(0).standard_normal((2, 30))
    A = np.float32(np.c_[100 * t, 100 * t + difference * e])
    return ap.LeastSquares(A.astype(dtype), np.float32(t + e).astype(dtype))


@pytest.mark.parametrize("difference", [1e-2, 1e-3, 3e-4])
def test_the_gap_is_a_bound_even_where_columns_look_equal(difference):
    single, double = (
        ap.minimize(nearly_equal_columns(difference, dtype), prox=ap.prox.L1(1e-4), max_iter=1000)
        for dtype in ("float32", "float64")
    )
    assert double.success
    assert double.gap_bound < 1e-5 * double.fun
    assert single.fun - single.gap_bound <= 1.001 * double.fun
    assert single.status == "stalled"
    assert "double precision" in single.message


@pytest.mark.parametrize("weight", [0, 1e-14])
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_an_exact_fit_converges_under_a_vanishing_penalty(weight, bounds):
    A, x = regression(10, 4)[0], np.arange(1, 5) / 3
    result = ap.minimize(ap.LeastSquares(A, A @ x), prox=ap.prox.L1(weight), bounds=bounds)
    assert result.success
    assert_close(result.x, x, 1e-7)


@pytest.mark.parametrize(("dtype", "weight"), [("float32", 1e-3), ("float64", 1e-7)])
def test_a_penalty_that_the_objective_hides_still_picks_the_groups(dtype, weight):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((80, 6)).astype(dtype)
    B = 100 * A @ rng.standard_normal((6, 3)) + rng.standard_normal((80, 3))
    result = ap.minimize(ap.LeastSquares(np.c_[A, 2 * A], B), prox=ap.prox.GroupL1(weight))
    assert result.success
    assert_close(result.x, np.r_[np.zeros((6, 3)), np.linalg.lstsq(2 * A, B)[0]], 1e-4)


def test_holes_that_a_small_total_variation_has_yet_to_fill_are_not_converged():
    image = np.full((12, 12), 180, "float32")
    image[3:8, 3:8] = 220
    seen = np.random.default_rng(0).random(144) > 0.3
    problem = ap.LeastSquares(np.eye(144, dtype="float32")[seen], image.ravel()[seen])
    result = ap.minimize(problem, 0 * image, prox=ap.prox.TotalVariation(1e-4), max_iter=100)
    assert result.x.min() < 100
    assert result.status == "max_iter"


def test_a_subclass_that_changes_the_term_is_not_held_to_its_parents_gap():
    class Twice(ap.prox.GroupL1):
        def operator(self, like):
            shrink = super().operator(like)
            return lambda v, step: shrink(v, 2 * step)

        def value(self, x):
            return 2 * super().value(x)

    problem = ap.LeastSquares(*regression())
    result = ap.minimize(problem, prox=Twice(1, 2))
    assert result.success
    assert_close(result.x, ap.minimize(problem, prox=ap.prox.GroupL1(2, 2)).x, 1e-6)


@pytest.mark.parametrize("weight", [1e-2, 1])
def test_a_column_that_is_a_rounded_sum_of_others_raises_no_alarm(weight, xp):
    A, b = regression()
    A, b = np.c_[A, A[:, 0] / 3 + A[:, 1] / 3], b + np.sin(np.arange(40))
    problem = ap.LeastSquares(xp(A, "float32"), xp(b, "float32"), intercept=True)
    result = ap.minimize(problem, prox=ap.prox.L1(weight))
    assert result.success
    best = ap.minimize(ap.LeastSquares(A, b, intercept=True), prox=ap.prox.L1(weight))
    assert result.fun == pytest.approx(best.fun, rel=1e-4)


@settings(max_examples=settings().max_examples // 3)
@given(st.integers(0, 2**32 - 1), st.booleans())
def test_an_unpenalised_coefficient_may_rest_on_its_bound(seed, intercept):
    """For x ≥ 0 the penalty is linear, so NNLS solves the problem with a shifted target."""
    rng, (A, b) = np.random.default_rng(seed), regression(seed=seed)
    weights = 5 * rng.random(6) * (np.arange(6) % 2)
    problem = ap.LeastSquares(A, b, intercept=intercept)
    result = ap.minimize(problem, prox=ap.prox.L1(weights), bounds=(0, None))
    A, b = (A - A.mean(axis=0), b - b.mean()) if intercept else (A, b)
    assert result.success
    assert_close(result.x[:6], nnls(A, b - np.linalg.pinv(A).T @ weights)[0], 1e-6)
