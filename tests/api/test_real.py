"""Real unknowns with complex data."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import nnls
from scipy.sparse.linalg import aslinearoperator

import accelplug as ap
from tests.support import assert_close

rng = np.random.default_rng(0)
A = (rng.standard_normal((30, 5, 2)) @ [1, 1j] + 2 - 3j) * [1, 100, 1, 0.01, 1]
B, WEIGHTS = rng.standard_normal((30, 2)) @ [1, 1j] + 4j, rng.random(30)


def parts(array):
    return np.concatenate([array.real, array.imag])


@pytest.mark.parametrize("intercept", [False, True])
def test_least_squares(xp, intercept):
    problem = ap.LeastSquares(xp(A), xp(B), intercept=intercept, sample_weight=xp(WEIGHTS))
    design = np.sqrt(WEIGHTS)[:, None] * np.c_[A, np.ones((30, int(intercept)))]
    x, [squares], *_ = np.linalg.lstsq(parts(design), parts(np.sqrt(WEIGHTS) * B))
    result = ap.minimize(problem, real=True)
    assert result.success
    assert str(result.x.dtype).endswith(xp.dtype)
    assert_close(result.x, x, 100 * xp.close)
    assert result.fun == pytest.approx(squares / 2, rel=xp.close)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("x0", [None, np.ones(5)])
@pytest.mark.parametrize("term", [{"bounds": (0, None)}, {"prox": ap.prox.NonNegative()}])
def test_bounds_imply_it(form, x0, term):
    result = ap.minimize(ap.LeastSquares(form(A), -B), x0, **term)
    assert result.success
    assert_close(result.x, nnls(parts(A), parts(-B))[0], 1e-7)


def test_a_real_start_is_otherwise_promoted():
    problem = ap.LeastSquares(A, B)
    assert_close(ap.minimize(problem, np.ones(5)).x, np.linalg.lstsq(A, B)[0], 1e-7)
    assert ap.minimize(problem, np.ones(5), prox=ap.prox.L1(1)).x.dtype == complex
    with pytest.raises(ValueError, match="x0 is complex"):
        ap.minimize(problem, 1j * np.ones(5), real=True)
    with pytest.raises(ValueError, match="needs real unknowns"):
        ap.minimize(problem, 1j * np.ones(5), bounds=(0, 1))


def test_a_quadratic_a_function_and_a_lasso():
    x, H, c = np.linalg.lstsq(parts(A), parts(B))[0], A.conj().T @ A, A.conj().T @ B
    assert_close(ap.minimize(ap.Quadratic(H, c), real=True, tol=1e-13).x, x, 1e-7)
    result = ap.minimize(None, np.zeros(5), jac=lambda x: H @ x - c, real=True)
    assert_close(result.x, x, 1e-6)
    lasso = ap.minimize(ap.LeastSquares(A, B), prox=ap.prox.L1(3), real=True)
    assert_close(
        lasso.x, ap.minimize(ap.LeastSquares(parts(A), parts(B)), prox=ap.prox.L1(3)).x, 1e-7
    )
    assert lasso.gap_bound < 1e-4
