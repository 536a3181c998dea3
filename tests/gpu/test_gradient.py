"""The gradient of a linear model reads a row-major matrix once."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import accelplug as ap
from accelplug.backends.cupy.gradient import MAX_COLUMNS, OnePassLoss
from accelplug.contracts.loss import Loss
from accelplug.fusion.graph import NotFusable
from accelplug.registry.selection import open_backend
from tests.support import PseudoHuber, assert_close


@ap.fused
def compute_value(z, y):
    return (z - y) * (z - y) / 2


@ap.fused
def compute_slope(z, y):
    return z - y


def assert_exact_gradient(cupy, m, n, dtype, skipped=0):
    """Small integers have exact sums, in any order. A starts `skipped` entries into its buffer."""
    rng = np.random.default_rng(m * n)
    A, x, y, weights = (rng.integers(-1, 2, shape) for shape in ((m, n), n + 1, m, m))
    device_A = cupy.asarray(np.r_[np.zeros(skipped), A.ravel()], dtype)[skipped:].reshape(m, n)
    loss = Loss(compute_value, compute_slope, *(cupy.asarray(v, dtype) for v in (y, weights)), True)
    with open_backend("cupy").session(dtype):
        value, gradient = OnePassLoss(device_A, loss, with_value=True)(cupy.asarray(x, dtype))
    residual = A @ x[:-1] + x[-1] - y
    np.testing.assert_array_equal(gradient.get(), (weights * residual) @ np.c_[A, np.ones(m)])
    assert float(value) == weights @ residual**2 / 2


@pytest.mark.parametrize(
    ("m", "n", "dtype", "skipped"),
    [
        (1, 1, "float64", 0),
        (3001, 7, "float64", 0),
        (1300, 100, "float32", 0),
        (1300, 100, "float32", 1),
        (45, 1001, "float64", 0),
        (13, MAX_COLUMNS, "float32", 0),
        (7, MAX_COLUMNS, "float64", 0),
    ],
)
def test_each_tiling_is_exact(cupy, exposed, m, n, dtype, skipped):
    assert_exact_gradient(cupy, m, n, dtype, skipped)


@settings(max_examples=20)
@given(st.integers(1, 700), st.integers(17, 64))
def test_any_shape_is_exact(cupy, m, n):
    assert_exact_gradient(cupy, m, 2 * n, "float64")


@pytest.mark.parametrize("method", ["nesterov", "lbfgs"])
@pytest.mark.parametrize("loss", ["logistic", PseudoHuber()], ids=["built-in", "third-party"])
def test_a_gradient_reads_the_matrix_once(device, loss, method):
    rng = np.random.default_rng(0)
    A, y, offset = rng.standard_normal((1500, 100)), rng.random(1500) > 0.5, rng.random(1500)
    problem = ap.LinearModel(A, 1.0 * y, loss, intercept=True, offset=offset, sample_weight=offset)
    options = {"method": method, "L": 1e4, "precond": False, "max_iter": 3, "tol": 0}
    marks = []
    result = ap.minimize(
        problem, backend="cupy", callback=lambda _: marks.append(len(device.launches)), **options
    )
    step = device.launches[marks[0] : marks[1]]
    assert A.nbytes < sum(launch.bytes_read for launch in step) < 1.5 * A.nbytes
    assert not any(entry.startswith("cublas") for entry in device.log[-len(step) :])
    assert_close(result.x, ap.minimize(problem, **options).x, 1e-10)


def test_the_logistic_gradient_matches_its_formula_and_repeats(cupy):
    rng = np.random.default_rng(0)
    A, y, x = rng.standard_normal((900, 50)), rng.choice([-1.0, 1.0], 900), rng.standard_normal(50)
    problem = ap.Logistic(cupy.asarray(A), cupy.asarray(y))
    first, second = (problem.grad(cupy.asarray(x)) for _ in range(2))
    assert_close(first, (-y * expit(-y * (A @ x))) @ A, 1e-13)
    assert_close(first, second, 0)


@pytest.mark.parametrize(("shape", "order"), [((3, MAX_COLUMNS + 1), "C"), ((5, 3), "F")])
def test_other_layouts_take_two_products(cupy, shape, order):
    A, b = cupy.ones(shape, order=order), cupy.ones(shape[0])
    with pytest.raises(NotFusable):
        OnePassLoss(A, Loss(compute_value, compute_slope, b, None, False), with_value=False)
    gradient = ap.LeastSquares(A, b).grad(cupy.ones(shape[1]))
    assert_close(gradient, np.full(shape[1], shape[0] * (shape[1] - 1)), 0)
