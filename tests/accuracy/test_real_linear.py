"""A complex x under an operator that is linear only over the reals."""

from types import SimpleNamespace

import numpy as np
import pytest

import accelplug as ap
from tests.support import GENERAL, assert_close

ROWS, N = 40, 4
outputs = pytest.mark.parametrize("output", ["real", "real, from any vector", "complex"])


def parts(z):
    return np.concatenate([z.real, z.imag])


def weighing(imaginary, output, dtype=complex):
    """An operator that weighs the imaginary parts so, its real matrix, and an x."""
    rng = np.random.default_rng(0)
    R = rng.standard_normal((ROWS, 2 * N, 2)) @ ([1, 1j] if output == "complex" else [1, 0])
    R = R * np.repeat([1, imaginary], N)

    def adjoint(r):
        g = (R.conj().T @ (r.astype(float, casting="safe") if output == "real" else r)).real
        return g[:N] + 1j * g[N:]

    A = SimpleNamespace(
        shape=(ROWS, N), matvec=lambda x: R @ parts(x), rmatvec=adjoint, dtype=np.dtype(dtype)
    )
    return A, R, rng.standard_normal((N, 2)) @ [1, 1j]


@outputs
@pytest.mark.parametrize("imaginary", [1, 1e-5, 1e-7])
@pytest.mark.parametrize("l2", [0, 1e-12, 3])
@pytest.mark.parametrize("intercept", [False, True])
def test_auto_is_right(output, imaginary, l2, intercept):
    A, R, x = weighing(imaginary, output)
    rng = np.random.default_rng(1)
    weights, noise = 0.1 + rng.random(ROWS), imaginary * rng.standard_normal((ROWS, 2))
    b = (R @ parts(x))[:, None] * [1, -2] + noise + intercept * (3 - 2j)
    result = ap.minimize(ap.LeastSquares(A, b, l2, intercept, sample_weight=weights))
    assert result.success
    M = np.c_[parts(R), np.kron(np.eye(2), np.ones((ROWS, int(intercept))))]
    root, ridge = np.tile(weights, 2)[:, None] ** 0.5, l2**0.5 * np.eye(2 * N, M.shape[1])
    best = np.linalg.lstsq(np.r_[root * M, ridge], np.r_[root * parts(b), np.zeros((2 * N, 2))])[0]
    assert_close(np.r_[parts(result.x[:N]), parts(result.x[N:])], best, 1e-6)


@outputs
@pytest.mark.parametrize("method", GENERAL)
def test_no_method_claims_a_wrong_answer(output, method):
    A, R, x = weighing(1e-5, output)
    result = ap.minimize(ap.LeastSquares(A, R @ parts(x)), method=method, max_iter=200)
    assert result.status == "max_iter" or (result.success and abs(result.x - x).max() < 1e-2)


@outputs
@pytest.mark.parametrize("prox", [ap.prox.L1(1e-20), ap.prox.GroupL1(1e-20, 2), ap.prox.L2Ball(99)])
def test_nor_does_a_run_with_a_prox(output, prox):
    A, R, x = weighing(1e-5, output)
    result = ap.minimize(ap.LeastSquares(A, R @ parts(x)), prox=prox, max_iter=200)
    assert not result.success or abs(result.x - x).max() < 1e-2


@outputs
@pytest.mark.parametrize("dtype", [np.complex64, complex])
@pytest.mark.parametrize("intercept", [False, True])
def test_an_ordinary_lasso_converges_and_has_a_gap(output, dtype, intercept):
    A, R, x = weighing(0.5, output, dtype)
    b = R @ parts(x) + np.sin(np.arange(ROWS)) + intercept * (3 - 2j)
    problem = ap.LeastSquares(A, b.astype(dtype), intercept=intercept)
    result = ap.minimize(problem, prox=ap.prox.L1(2))
    assert result.success
    assert result.gap_bound < 1e-2 * result.fun
    w, residual = result.x[:N], R @ parts(result.x[:N]) + result.x[N:].sum() - b
    assert_close((R.conj().T @ residual).real, parts(-2 * w / abs(w)), 1e-2)
