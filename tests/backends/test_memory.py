"""The peak memory of a whole complex64 solve, in copies of x. It includes the operator's own."""

import tracemalloc

import numpy as np
import pytest
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator

import accelplug as ap
from tests.support import assert_close

SHAPE = (41, 41, 41)  # Just large enough for kernels.
_SMALL_THINGS = 0.25  # Python's objects, and masks of a byte for each entry.


class Scan:
    """MRI, with most of the frequencies."""

    def __init__(self):
        self.mask = (np.random.default_rng(0).random(SHAPE) < 0.9).astype("float32")
        self.mask[0, 0, 0] = 1
        image = np.zeros(SHAPE, "complex64")
        image[10:30, 8:35, 5:20] = 1 + 1j
        self.data = self.forward(image)
        n = self.mask.size
        self.matrix = sparse.diags_array(
            [1, 0.3j], offsets=[0, 1], shape=(n, n), format="csr", dtype="complex64"
        )

    def forward(self, x):
        y = fft.fftn(x.reshape(SHAPE), norm="ortho")
        y *= self.mask
        return y.ravel()

    def adjoint(self, y):
        return fft.ifftn(self.mask * y.reshape(SHAPE), norm="ortho", overwrite_x=True)

    def function(self):
        def value_and_gradient(x):
            residual = self.forward(x)
            residual -= self.data
            return np.vdot(residual, residual).real / 2, self.adjoint(residual)

        return {"fun": value_and_gradient, "jac": True}

    def operator(self):
        n, adjoint = self.mask.size, lambda y: self.adjoint(y).ravel()
        A = LinearOperator((n, n), self.forward, adjoint, dtype="complex64")
        return {"fun": ap.LeastSquares(A, self.data)}

    def operator_and_L(self):
        return self.operator() | {"L": 1}

    def unchecked(self):
        return self.operator_and_L() | {"tol": 0, "max_iter": 20}

    def banded(self):
        """A stored matrix, whose test of convergence runs conjugate gradients."""
        return {"fun": ap.LeastSquares(self.matrix, self.data)}


@pytest.mark.parametrize(
    ("prox", "posed", "kernels", "copies"),
    [
        (ap.prox.L1, Scan.function, "auto", 8),
        (ap.prox.L1, Scan.function, "never", 9),
        (ap.prox.L1, Scan.operator, "auto", 11),
        (ap.prox.L1, Scan.operator_and_L, "auto", 8.5),
        (ap.prox.L1, Scan.unchecked, "auto", 6),
        (ap.prox.L1, Scan.banded, "auto", 16.5),
        (ap.prox.TotalVariation, Scan.function, "auto", 19),
        (ap.prox.TotalVariation, Scan.operator, "auto", 20),
        (ap.prox.TotalVariation, Scan.operator, "never", 21),
    ],
)
def test_copies_of_x(monkeypatch, prox, posed, kernels, copies):
    monkeypatch.setenv("ACCELPLUG_KERNELS", kernels)
    scan, x0 = Scan(), np.zeros(SHAPE, "complex64")
    tol = None if prox is ap.prox.L1 else 0.03

    def solve():
        return ap.minimize(**{"tol": tol} | posed(scan), x0=x0, prox=prox(0.01))

    solve()  # Compiling takes memory too.
    tracemalloc.start()
    try:
        result, peak = solve(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.success or posed is Scan.unchecked
    assert result.nit > 10  # The best iterate is then an array of its own.
    assert peak / x0.nbytes < copies + _SMALL_THINGS


@pytest.fixture
def float16_data(tmp_path, monkeypatch):
    """A memory map, and a target. The blocks are as much smaller than usual as the matrix is."""
    monkeypatch.setattr("accelplug.backends.numpy.mapped._BLOCK_ENTRIES", 1 << 14)
    rng = np.random.default_rng(0)
    np.save(tmp_path / "A.npy", rng.standard_normal((4000, 500), "float32").astype("float16"))
    A = np.load(tmp_path / "A.npy", mmap_mode="r")
    return A, A[:, :3].astype(float).sum(axis=1) + rng.standard_normal(len(A))


@pytest.mark.parametrize("interface", ["problem", "estimator"])
def test_a_float16_memory_map_is_not_copied(float16_data, interface):
    estimators = pytest.importorskip("accelplug.estimators")
    A, b = float16_data

    def fit(A):
        if interface == "problem":
            return ap.minimize(ap.LeastSquares(A, b, 1), method="cg").x
        return estimators.Ridge(method="cg").fit(A, b).predict(A)

    expected = fit(A.astype(float))
    tracemalloc.start()
    try:
        actual, peak = fit(A), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < A.nbytes
    assert_close(actual, expected, 1e-3)


def test_a_lasso_on_a_float16_memory_map_equals_one_on_its_copy(float16_data):
    A, b = float16_data
    actual, expected = (
        ap.minimize(ap.LeastSquares(data, b, intercept=True), prox=ap.prox.L1(200))
        for data in (A, A.astype(float))
    )
    assert actual.success
    assert_close(actual.x, expected.x, 1e-3)


def test_softmax_refuses_more_classes_than_fit_in_memory(monkeypatch):
    monkeypatch.setattr("accelplug.linear.models.classification.get_memory_limit", lambda: 10**8)
    with pytest.raises(ValueError, match=r"3,000 classes.*0\.3 GB"):
        ap.Softmax(np.ones((3000, 1)), np.arange(3000))
