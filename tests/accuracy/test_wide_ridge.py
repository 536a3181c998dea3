"""In single precision, no gradient shows an error along the directions that a wide A ignores."""

import numpy as np
import pytest

import accelplug as ap


def fit(seed, level, intercept):
    """The result, and the relative error of its weights against the closed form of the dual."""
    rng, (m, n) = np.random.default_rng(seed), (100, 2200)
    A = np.float32(100 * (rng.standard_normal((m, n)) + rng.uniform(0, 8, n)))
    y = np.float32(level + rng.standard_normal(m))
    result = ap.minimize(ap.LeastSquares(A, y, l2=1, intercept=intercept))
    B, b = (data - intercept * data.mean(axis=0) for data in (A.astype(float), y.astype(float)))
    exact = B.T @ np.linalg.solve(B @ B.T + np.eye(m), b)
    return result, np.linalg.norm(result.x[:n] - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("level", [100, 1000])
@pytest.mark.parametrize("seed", range(2))
def test_a_target_far_from_zero_is_taken_up_by_the_intercept_first(seed, level):
    result, error = fit(seed, level, intercept=True)
    assert result.success
    assert error < 1e-2
    assert "step 0: moved to a better start" in result.assists


@pytest.mark.parametrize("level", [300, 1000])
@pytest.mark.parametrize("seed", range(2))
def test_cg_does_not_solve_for_the_rounding_of_its_first_gradient(seed, level):
    result, error = fit(seed, level, intercept=False)
    assert result.success
    assert error < 1e-2


@pytest.mark.parametrize("method", ["auto", "cg", "gd"])
@pytest.mark.parametrize("level", [0, 5])
def test_a_constant_target_is_solved_at_the_start(method, level):
    A = np.random.default_rng(0).random((20, 50), dtype=np.float32)
    result = ap.minimize(ap.LeastSquares(A, np.full(20, level), 1, True), method=method)
    assert result.success
    np.testing.assert_allclose(result.x, np.r_[np.zeros(50), level], atol=1e-5)
