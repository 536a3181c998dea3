"""Arrays of integers, images without a shape, and maps that are no prox of anything."""

import warnings

import numpy as np
import pytest
from scipy.ndimage import median_filter

import accelplug as ap
from tests.support import assert_close


@pytest.mark.parametrize(
    ("term", "x", "expected"),
    [
        (ap.prox.TotalVariation(1), np.uint8([20, 220]), 200),
        (ap.prox.TotalVariation(1), np.uint8([220, 20]), 200),
        (ap.prox.GroupL1(1, [[0, 1]]), np.uint8([120, 160]), 200),
        (ap.prox.L1(1), np.int8([-128, 1]), 129),
    ],
)
def test_the_penalty_of_integers_does_not_wrap_around(term, x, expected):
    assert term.penalty(x) == pytest.approx(expected)
    assert_close(term(x, 0.5), term(x.astype(float), 0.5), 1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_a_denoiser_that_ignores_its_step_gets_a_fixed_one(seed):
    rng, steps = np.random.default_rng(seed), []
    A, x = rng.standard_normal((60, 40)), np.repeat(rng.standard_normal(4), 10)
    problem = ap.LeastSquares(A, A @ x)

    def denoise(v, step):
        steps.append(step)
        return median_filter(v, 3)

    result = ap.minimize(problem, prox=denoise, tol=0, max_iter=300)
    assert_close(result.x, x, 1e-4)
    assert set(steps[-200:]) == {steps[-1]}
    assert steps[-1] == pytest.approx(1 / np.linalg.norm(A, 2) ** 2, rel=0.06)


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_an_image_of_unknown_shape_is_not_smoothed_as_a_row_in_silence(bounds):
    A = np.random.default_rng(0).random((12, 16))
    problem = ap.LeastSquares(A, A.sum(axis=1).reshape(3, 4))
    settings = {"prox": ap.prox.TotalVariation(1), "bounds": bounds}
    with pytest.warns(UserWarning, match="pass an x0"):
        ap.minimize(problem, **settings, max_iter=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_close(ap.minimize(problem, np.zeros((4, 4)), **settings).x, np.ones((4, 4)), 1e-3)
