"""One large component must not loosen the convergence test for the others."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize

import accelplug as ap
from accelplug.prox import L1, Box, L2Ball, NonNegative


def solve_huber_ridge(A, y):
    """By SciPy, with an intercept, which is left out of the result."""

    def evaluate(x):
        residual = A @ x[:-1] + x[-1] - y
        slopes = residual.clip(-1, 1)
        value = slopes @ (residual - slopes / 2) + x[:-1] @ x[:-1] / 2
        return value, np.r_[slopes @ A + x[:-1], slopes.sum()]

    return minimize(evaluate, np.zeros(A.shape[1] + 1), jac=True, tol=1e-12).x[:-1]


@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from([("float32", 1e4), ("float32", 1e5), ("float64", 1e9)]))
def test_an_offset_leaves_the_coefficients_of_a_batch(seed, case):
    (dtype, offset), rng = case, np.random.default_rng(seed)
    A = rng.standard_normal((80, 3)).astype(dtype)
    targets = (rng.uniform(0.3, 1, (4, 3)) @ A.T + rng.normal(offset, 0.1, (4, 80))).astype(dtype)
    results = ap.minimize_batch(ap.LinearBatch(A, targets, "huber", l2=1, intercept=True))
    expected = [solve_huber_ridge(A.astype(float), y.astype(float) - offset) for y in targets]
    errors = np.linalg.norm(results.x[:, :-1] - expected, axis=1) / np.linalg.norm(expected, axis=1)
    assert np.all(errors[results.success] < (1e-2 if dtype == "float32" else 1e-4))
    assert results.success.all() or offset == 1e5


@pytest.mark.parametrize(("dtype", "level"), [("float32", 300), ("float32", 1e4), ("float64", 1e8)])
@pytest.mark.parametrize("norm", [2, np.inf])
def test_a_bounded_constraint_is_met_relative_to_its_radius(norm, dtype, level):
    rng = np.random.default_rng(1)
    A, noise = rng.standard_normal((30, 5)).astype(dtype), rng.uniform(-1, 1, 30)
    b, radius = (A @ np.full(5, level) + noise).astype(dtype), 1.2 * np.linalg.norm(noise, norm)
    constraint = (L2Ball(radius) if norm == 2 else Box(-radius, radius)).of(A, b)
    result = ap.minimize(None, np.zeros(5, dtype), prox=[L1(), constraint], max_iter=3000)
    distance = np.linalg.norm(A.astype(float) @ result.x - b, norm)
    assert not result.success or distance < 1.02 * radius
    assert result.success or level > 300


@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from([1e3, 1e5]), st.booleans())
def test_a_large_cost_of_a_slack_variable_leaves_the_optimum(seed, slack_cost, is_penalty):
    rng = np.random.default_rng(seed)
    C, lower = np.c_[rng.uniform(0.2, 1, (2, 4)), np.eye(2)].astype("float32"), rng.uniform(1, 2, 2)
    costs = np.r_[rng.uniform(1, 3, 4), slack_cost, slack_cost].astype("float32")
    x0, terms = np.zeros(6, "float32"), [NonNegative(), Box(lower, np.inf).of(C)]
    if is_penalty:
        result = ap.minimize(None, x0, prox=[L1(costs), *terms])
    else:
        result = ap.minimize(lambda x: (costs @ x, costs), x0, jac=True, prox=terms)
    assert result.success
    assert result.fun == pytest.approx(linprog(costs, -C, -lower).fun, rel=2e-3)


@pytest.mark.parametrize(("dtype", "offset"), [("float32", 1e5), ("float64", 1e9)])
def test_an_offset_leaves_the_coefficients_of_a_penalised_batch(dtype, offset):
    """Far from the intercept's optimum, the L1 penalty holds all coefficients at 0."""
    A = np.random.default_rng(0).standard_normal((60, 4)).astype(dtype)
    y = (A @ [1, 2, -1, 0.5] + offset).astype(dtype)
    results = ap.minimize_batch(ap.LinearBatch(A, y[None], "huber", intercept=True), prox=L1(3))
    centred = ap.Huber(A.astype(float), y.astype(float) - offset, intercept=True)
    assert results.success.all()
    np.testing.assert_allclose(results.x[0, :-1], ap.minimize(centred, prox=L1(3)).x[:-1], 1e-2)


@pytest.mark.parametrize(("dtype", "radius"), [("float32", 1e-4), ("float64", 1e-8)])
def test_a_tiny_radius_takes_few_steps(dtype, radius):
    A, x = np.random.default_rng(0).standard_normal((30, 100)).astype(dtype), np.zeros(100, dtype)
    x[[7, 40, 77]] = 2, -1, 3
    result = ap.minimize(None, 0 * x, prox=[L1(), L2Ball(radius).of(A, A @ x)], max_iter=1000)
    assert result.success
    np.testing.assert_allclose(result.x, x, atol=radius)
