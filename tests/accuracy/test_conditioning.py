"""Least squares against LAPACK, and both against a solution in exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import accelplug as ap


def conditioned(rng, m, n, condition, spread, noise):
    """A and b, and the norms of A's columns. Only one direction is soft unless `spread`."""
    U, V = (np.linalg.qr(rng.standard_normal((k, n)))[0] for k in (m, n))
    values = np.geomspace(1, 1 / condition, n) if spread else np.r_[np.ones(n - 1), 1 / condition]
    Z, error = (U * values) @ V.T, rng.standard_normal(m)
    b = Z @ rng.standard_normal(n) + noise * (error - U @ (error @ U)) / np.sqrt(m)
    A = Z * 10 ** rng.uniform(-6, 6, n)
    return A, b, np.linalg.norm(A, axis=0)


def exact(A, b):
    rational = np.vectorize(Fraction)(np.c_[A, b])
    M = rational[:, :-1].T @ rational
    for j in range(len(M)):
        M[j] /= M[j, j]
        M -= np.outer(M[:, j] * (np.arange(len(M)) != j), M[j])
    return M[:, -1].astype(float)


def digits(x, truth, norms):
    return -np.log10(1e-17 + np.linalg.norm((x - truth) * norms) / np.linalg.norm(truth * norms))


@given(
    st.integers(0, 10**6),
    st.sampled_from([2, 3, 7]),
    st.integers(0, 13),
    st.booleans(),
    st.sampled_from([0, 1e-4, 1]),
    st.sampled_from([np.asarray, sp.csr_array, sp.csc_array, aslinearoperator]),
)
def test_it_is_as_accurate_as_promised_or_says_why(seed, n, exponent, spread, noise, form):
    A, b, norms = conditioned(np.random.default_rng(seed), 25, n, 10.0**exponent, spread, noise)
    result, truth = ap.minimize(ap.LeastSquares(form(A), b)), exact(A, b)
    found = digits(result.x, truth, norms)
    if (condition := np.linalg.cond(A / norms)) <= 1e7:
        lapack = digits(np.linalg.lstsq(A / norms, b, rcond=0)[0] / norms, truth, norms)
        assert result.success
        assert found >= min(7, lapack - 2)
    elif result.success:  # The limit itself is an estimate, so it has some room.
        assert found >= (2 if condition < 3e7 else 5.5)
    else:
        assert "condition number" in result.message


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("condition", [1e7, 1e12])
def test_one_soft_direction_among_many_is_not_overlooked(form, condition):
    """The gradient hardly shows it, and the solve is too quick to have paid for a factor."""
    A, b, norms = conditioned(np.random.default_rng(0), 1500, 400, condition, False, 0)
    result = ap.minimize(ap.LeastSquares(form(A), b))
    if condition > 1e7:
        assert "nearly dependent" in result.message
    else:
        assert result.success
        assert digits(result.x, np.linalg.lstsq(A / norms, b)[0] / norms, norms) >= 7


@pytest.mark.parametrize("dependent", [False, True])
def test_a_dear_factor_is_not_built_for_a_quick_solve(monkeypatch, dependent):
    monkeypatch.delattr("accelplug.linear.accuracy.hessian.factorise")
    rng = np.random.default_rng(0)
    A, b = sp.random_array((8000, 1000), density=0.01, rng=rng), rng.standard_normal(8000)
    A = sp.hstack([A, A.tocsc()[:, :5]]) if dependent else A
    assert ap.minimize(ap.LeastSquares(A, b, intercept=True)).success
