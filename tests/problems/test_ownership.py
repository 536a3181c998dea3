"""A result is copied if the code that returned it could still change it."""

from weakref import WeakValueDictionary

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import accelplug as ap
from accelplug.problems.ownership import owned_result
from accelplug.registry.selection import backend_of
from tests.support import assert_close, iterates

KEPT = np.zeros((2, 3))
MEMORY = bytearray(KEPT.nbytes)


@pytest.mark.parametrize(
    ("function", "copied"),
    [
        (lambda x: 2 * x, False),
        (lambda x: (2 * x.reshape(2, 3)).ravel(), False),
        (lambda x: x, True),
        (lambda x: x[:], True),
        (lambda x: KEPT, True),
        (lambda x: KEPT.ravel(), True),
        (lambda x: np.frombuffer(MEMORY), True),
        (lambda x: np.frombuffer(MEMORY)[:], True),
        (lambda x: np.tile(x, 9)[:6], True),
        (lambda x: (2 * x)[::-1], True),
        (lambda x: x.astype("float32"), True),
    ],
)
def test_only_a_private_result_is_not_copied(function, copied):
    x, addresses = np.arange(6.0), []

    def noting(x):
        y = function(x)
        addresses.append(y.ctypes.data)
        return y

    y = owned_result(backend_of(x), "float64", noting, x)
    assert (y.ctypes.data != addresses[0]) == copied
    np.testing.assert_array_equal(y, function(x))


def test_an_operator_may_reuse_its_buffers():
    rng = np.random.default_rng(0)
    A, b, rows, columns = rng.normal(size=(30, 8)), rng.normal(size=30), np.empty(30), np.empty(8)
    products = lambda x: np.matmul(A, x, out=rows), lambda r: np.matmul(r, A, out=columns)
    problem = ap.LeastSquares(LinearOperator(A.shape, *products, dtype=float), b)
    result = ap.minimize(problem, method="lbfgs")
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, b, rcond=None)[0], atol=1e-6)


@pytest.mark.parametrize("returns_view", [False, True])
def test_a_gradient_that_caches_its_buffer_weakly_does_not_corrupt_the_iterates(returns_view):
    curvatures, cache = np.array([1.0, 4, 9]), WeakValueDictionary()

    def compute_gradient(x):
        buffer = cache.setdefault("gradient", np.empty(3))
        buffer[:] = curvatures * x - 1
        return buffer[:] if returns_view else buffer

    settings = {"steps": 5, "method": "lbfgs"}
    expected = iterates(None, np.zeros(3), jac=lambda x: curvatures * x - 1, **settings)
    assert_close(iterates(None, np.zeros(3), jac=compute_gradient, **settings), expected)
