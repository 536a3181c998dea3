"""What a whole solve asks of the device, from the call to the result."""

import math
from importlib import import_module

import numpy as np
import pytest

import accelplug as ap
from accelplug.bench.suite.workloads import correlated, labels, targets
from tests.gpu.test_counts import LAUNCHES, count
from tests.support import assert_close

KINDS = pytest.mark.parametrize(
    ("rho", "intercept", "dtype"),
    [(0, False, "float64"), (0.9, True, "float64"), (0.5, True, "float32")],
    ids=["plain", "correlated", "single"],
)
REDUCTIONS = ("sum", "mean", "max", "min", "argmax", "argmin", "any", "all")
LARGE, ENOUGH_BLOCKS = 30_000, 8  # The entries of an array, and the blocks that must share them.


@pytest.fixture(autouse=True)
def use_libraries_for_large_products(monkeypatch):
    """Their stand-ins are 100 times as fast as a simulated kernel. This only adds launches."""
    monkeypatch.setattr("accelplug.backends.cupy.gradient.MAX_COLUMNS", 0)
    monkeypatch.setattr("accelplug.backends.cupy.products.MAX_READS", 1 << 16)


def counts(device, problem, **settings):
    """The launches and the waits of a solve, which must agree with NumPy's."""
    device.clear_records()
    result = ap.minimize(problem, backend="cupy", **settings)
    found = count(device.log, LAUNCHES), count(device.log, ["D2H"])
    expected = ap.minimize(problem, backend="numpy", **settings)
    assert result.status == expected.status == "converged"
    assert_close(result.x, expected.x, 1e-6 if result.x.dtype == "float64" else 1e-2)
    return found


def logistic(rows, rho=0, intercept=False, dtype="float64"):
    A = correlated(rows, 100, rho).astype(dtype)
    return ap.Logistic(A, labels(A), 1, intercept)


@KINDS
def test_logistic_regression(device, rho, intercept, dtype):
    launches, waits = counts(device, logistic(20_000, rho, intercept, dtype))
    assert launches <= 300
    assert waits <= 30


def test_launches_do_not_grow_with_the_rows(device):
    few, many = (counts(device, logistic(rows))[0] for rows in (20_000, 200_000))
    assert many <= 1.2 * few


@KINDS
def test_logistic_regression_with_bounds(device, rho, intercept, dtype):
    launches, waits = counts(device, logistic(20_000, rho, intercept, dtype), bounds=(-0.1, 0.1))
    assert launches <= 700
    assert waits <= 60


@KINDS
def test_the_lasso(device, rho, intercept, dtype):
    A = correlated(500, 2000, rho).astype(dtype)
    b = targets(A, 30).astype(dtype)
    prox = ap.prox.L1(0.05 * float(abs(A.T @ (b - b.mean())).max()))
    launches, waits = counts(device, ap.LeastSquares(A, b, intercept=intercept), prox=prox)
    assert launches <= 700
    assert waits <= 70


def test_a_named_method_takes_its_own_steps_on_a_working_set(device):
    A = correlated(250, 2000, 0)
    settings = {"method": "nesterov", "prox": ap.prox.L1(200), "backend": "cupy"}
    result = ap.minimize(ap.LeastSquares(A, targets(A, 5)), **settings)
    assert result.success
    assert "working sets" in str(result.assists)
    assert "Newton" not in str(result.assists)


def test_a_gram_matrix_copies_a_part_of_the_rows(device, cupy):
    A = cupy.asarray(correlated(80_000, 100, 0.9).astype("float32"))
    problem, pool = ap.LeastSquares(A, A[:, 0] + 1, intercept=True), cupy.cuda.MemoryPool()
    with cupy.cuda.using_allocator(pool.malloc):
        assert ap.minimize(problem).success
    assert "standardised" in {launch.name for launch in device.launches}
    assert pool.total_bytes() < 0.4 * A.nbytes


def test_a_step_within_bounds_reads_its_pairs_in_one_launch(device):
    result = ap.minimize(logistic(300, 0.9), method="lbfgs", bounds=(-0.3, 0.3), backend="cupy")
    assert result.nit <= count(device.log, ["kernel:grams"]) <= result.njev
    assert count(device.log, ["cublas:gemm"]) <= 2  # They are the Hessian's.


@pytest.fixture
def narrow_reductions(device, monkeypatch):
    """Those along an axis of a large matrix that ran in a handful of blocks.

    CUB takes the reductions of a whole array. The simulated device lacks it, so they are left out.
    """
    xp, found = import_module("array_api_compat.cupy"), []

    def watch(name, reduce):
        def watched(a, axis=None, **settings):
            result = reduce(a, axis=axis, **settings)
            along = axis is not None and a.ndim > 1 and a.size >= LARGE
            if along and math.prod(device.launches[-1].grid) < ENOUGH_BLOCKS:
                found.append((name, a.shape, axis))
            return result

        monkeypatch.setattr(xp, name, watched)

    for name in REDUCTIONS:
        watch(name, getattr(xp, name))
    xp.sum(xp.ones((LARGE, 3)), axis=0)
    assert found.pop() == ("sum", (LARGE, 3), 0)
    return found


TALL, WIDE = correlated(LARGE // 2, 6, 0.7), correlated(8, LARGE // 2, 0.3)
SEVERAL = np.c_[targets(TALL), TALL[:, 0] ** 2]
SOLVES = {
    "softmax": (ap.Softmax(TALL, np.digitize(targets(TALL), [0, 2]), 1, True), {}),
    "targets": (ap.LeastSquares(TALL, SEVERAL, intercept=True), {"prox": ap.prox.L1(9)}),
    "complex": (ap.LeastSquares(TALL + 1j * TALL[::-1], SEVERAL[:, 0]), {}),
    "unpenalised": (
        ap.Logistic(TALL, labels(TALL), intercept=True),
        {"prox": ap.prox.L1(np.array([0, 0, 9, 9, 9, 9.0]))},
    ),
    "wide": (ap.LeastSquares(WIDE, WIDE[:, :2], 1e4, True), {}),
}


@pytest.mark.parametrize("name", SOLVES)
def test_no_large_reduction_runs_in_a_handful_of_blocks(narrow_reductions, name):
    problem, settings = SOLVES[name]
    assert ap.minimize(problem, backend="cupy", **settings).success
    assert narrow_reductions == []
