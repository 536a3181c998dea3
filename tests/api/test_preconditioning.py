import numpy as np
import pytest
import scipy.sparse as sp

import accelplug as ap
from tests.support import SOLVERS, assert_close, iterates, laplacian, regression

SCALES = np.geomspace(1e-3, 1e3, 30)
A = (laplacian(30) + sp.eye_array(30)).toarray() * np.outer(SCALES, SCALES)
B = A @ (1 / SCALES)


@pytest.mark.parametrize("method", SOLVERS)
@pytest.mark.parametrize(
    "precond",
    ["jacobi", np.diag(A), sp.diags_array(1 / np.diag(A)), lambda g: g / np.diag(A)],
    ids=["jacobi", "diagonal", "matrix", "function"],
)
def test_every_form_of_preconditioner(method, precond):
    result = ap.minimize(ap.Quadratic(A, B), method=method, precond=precond, tol=1e-12)
    assert result.success
    assert result.nit < 700
    assert_close(result.x * SCALES, np.ones(30), 1e-5)


@pytest.mark.parametrize("method", ["cg", "chebyshev", "nesterov"])
def test_a_multigrid_cycle(method):
    pyamg = pytest.importorskip("pyamg")
    poisson = pyamg.gallery.poisson((40, 40), format="csr")
    cycle = pyamg.ruge_stuben_solver(poisson).aspreconditioner()
    result = ap.minimize(ap.Quadratic(poisson, np.ones(1600)), method=method, precond=cycle)
    assert result.success
    assert result.nit < 20


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("prox", [None, ap.prox.L1(1e-9)], ids=["smooth", "l1"])
def test_auto_scales_and_centres(xp, sparse, prox):
    X, b = regression(60)
    X = X * np.geomspace(1e-2, 1e2, 6) + (xp.dtype == "float64") * np.geomspace(1, 1e3, 6)
    design = np.c_[X, np.ones(60)]
    problem = ap.LeastSquares(xp(sp.csr_array(X) if sparse else X), xp(b), intercept=True)
    result = ap.minimize(problem, prox=prox)
    assert result.success
    assert result.nit < 80
    assert result.fun == pytest.approx(np.linalg.lstsq(design, b)[1][0] / 2, rel=1e-4)


@pytest.mark.parametrize("listed", ["bounds", "weights"])
def test_an_entry_that_leaves_the_intercept_free_changes_nothing(listed):
    X, b = regression()
    problem = ap.LeastSquares(X * np.geomspace(1, 1e4, 6) + 1e3, b, intercept=True)
    short, full = {
        "bounds": ({"bounds": (0, None)}, {"bounds": [(0, None)] * 6 + [(None, None)]}),
        "weights": ({"prox": ap.prox.L1(2)}, {"prox": ap.prox.L1([2] * 6 + [0])}),
    }[listed]
    expected = iterates(problem, **short, steps=9)
    assert_close(iterates(problem, **full, steps=9), expected)


def test_constant_and_empty_columns_do_no_harm():
    X, b = regression()
    design = np.c_[X, np.full(40, 0.3), np.zeros(40)]
    for M in (design, sp.csr_array(design)):
        result = ap.minimize(ap.LeastSquares(M, b, intercept=True))
        assert result.fun == pytest.approx(np.linalg.lstsq(design[:, :-1], b)[1][0] / 2)
        assert abs(result.x).max() < 10


def test_a_preconditioner_never_sees_a_trial_outside_the_domain():
    c = np.array([1.0, 300])
    result = ap.minimize(
        lambda x: (c @ x - 2 * np.sqrt(x).sum(), c - 1 / np.sqrt(x)),
        [9.0, 9],
        jac=True,
        precond=np.asarray_chkfinite,
    )
    assert result.success
    np.testing.assert_allclose(result.x, c**-2, atol=1e-7)
