"""In single precision a run says when it cannot tell, and ordinary fits still converge."""

import numpy as np
import pytest

import accelplug as ap
from tests.accuracy import reference

ROWS = np.arange(31.0)


def fit(A, y, x0):
    """The result for a function in single precision, and its error over the least."""
    A, y, x0 = (a.astype("float32") for a in (A, y, x0))
    result = ap.minimize(
        lambda x: (np.mean((A @ x - y) ** 2), 2 * (A @ x - y) @ A / 31), x0, jac=True
    )
    A, y = A.astype(float), y.astype(float)
    best = np.linalg.lstsq(A, y)[0]
    return result, np.sum((A @ result.x - y) ** 2) / np.sum((A @ best - y) ** 2)


def line(first, seed):
    rng = np.random.default_rng(seed)
    y = 14 + 0.02 * ROWS + 0.1 * rng.standard_normal(31)
    return np.c_[first + ROWS, np.ones(31)], y, rng.uniform(-1, 1, 2)


def test_a_line_through_years_is_right_or_names_the_fix():
    for seed in range(30):
        result, ratio = fit(*line(1990, seed))
        assert result.success == (ratio < 1.02)
        assert result.success or "double precision" in result.message


@pytest.mark.parametrize("first", [0, 100])
@pytest.mark.parametrize("copies", [1, 2])
def test_an_ordinary_line_converges_even_with_repeated_columns(first, copies):
    for seed in range(10):
        A, y, x0 = line(first, seed)
        result, ratio = fit(np.tile(A, copies), y, np.tile(x0, copies))
        assert result.success
        assert ratio < 1.02


def test_a_large_mean_is_named_as_the_cause():
    A, y = np.float32(1e6 + ROWS[:, None]), np.float32(np.sin(ROWS))
    result = ap.minimize(ap.LeastSquares(A, y, intercept=True))
    assert result.status == "stalled"
    assert "subtract the mean" in result.message
    assert ap.minimize(ap.LeastSquares(A - A.mean(), y, intercept=True)).success


@pytest.mark.parametrize("method", ["auto", "gd"])
def test_auto_is_advised_only_where_it_is_not_in_use(method):
    def cycle(v, step):
        return np.where(v > 0, -1.0, 1.0)

    problem = ap.LeastSquares(np.eye(2), np.zeros(2))
    result = ap.minimize(problem, np.ones(2), prox=cycle, L=10, method=method)
    assert result.status == "stalled"
    assert ("method='auto'" in result.message) == (method != "auto")


@pytest.mark.parametrize("term", [{"bounds": (0, None)}, {"prox": ap.prox.L1(1e-3)}])
@pytest.mark.parametrize("seed", range(4))
def test_a_ridge_term_beside_a_large_column_far_from_zero(term, seed):
    """The rounding of that column's pull is far more than the ridge term could balance."""
    rng, scales = np.random.default_rng(seed), np.array([0.2, 70, 1e6])
    Z = rng.standard_normal((110, 3))
    y = Z @ [1, 1, 2] + rng.standard_normal(110)
    problem = ap.LeastSquares(np.float32((Z + 100) * scales), y, l2=1, intercept=True)
    result = ap.minimize(problem, **term)
    assert result.success
    l2, l1 = np.r_[scales**-2, 0], np.r_[1e-3 / scales, 0] * ("prox" in term)
    A, ones = np.c_[Z, np.ones(110)], np.ones(110)
    best = reference.solve(reference.squared, A, y, ones, l2, l1, *np.outer([-1, 1], [np.inf] * 4))
    assert result.x[:3] * scales == pytest.approx(best[:3], rel=1e-3)
    assert result.gap_bound < 0.1 * result.fun
