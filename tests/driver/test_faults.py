"""Faults that users of other solvers have met, for every method that they can touch."""

import ctypes

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import rosen, rosen_der

import accelplug as ap
from tests.support import CORE, GENERAL, SOLVERS, assert_close, iterates, laplacian, regression

every = pytest.mark.parametrize("method", SOLVERS)
general = pytest.mark.parametrize("method", GENERAL)
precisions = pytest.mark.parametrize("dtype", ["float32", "float64"])


@every
def test_no_false_success_in_single_precision(method):
    A, b = laplacian(200).astype("float32"), (1 + np.sin(np.arange(200) ** 2)).astype("float32")
    start = np.linalg.solve(A.toarray(), b) * 0.99 if method in ("gd", "heavy-ball") else None
    result = ap.minimize(ap.Quadratic(A, b), start, method=method, tol=1e-6)
    assert result.status == "stalled"
    assert result.optimality == pytest.approx(np.linalg.norm(A @ result.x - b), rel=1e-4)


@every
def test_an_impossible_tolerance_stalls_early(method):
    A, b = regression()
    result = ap.minimize(ap.LeastSquares(A, b), method=method, tol=1e-30)
    assert result.status == "stalled"
    assert result.njev < 2500
    assert_close(result.x, np.linalg.lstsq(A, b)[0], 1e-13)


@every
@pytest.mark.parametrize("tol", [None, 0])
def test_nan_is_never_success(method, tol):
    result = ap.minimize(lambda x: np.nan, [1.0], jac=np.zeros_like, method=method, tol=tol)
    assert result.status == "non_finite"


@every
def test_a_gradient_that_turns_nan_ends_the_run(method):
    def jac(x):
        return x * np.array([1, 5]) if x[0] > 0.5 else x * np.nan

    result = ap.minimize(None, [1.0, 1.0], jac=jac, method=method, L=10, mu=1)
    assert result.status in ("non_finite", "stalled")
    assert np.isfinite(result.x).all()
    assert result.nit < 200


@every
@precisions
@pytest.mark.parametrize(
    ("a", "b"), [(1, 1e-12), (1, 1e12), (1e-12, 1e-12), (1e12, 1), (1e-12, 1), (1e15, 1e15)]
)
def test_scale_changes_nothing(method, dtype, a, b):
    d = np.array([1, 2, 3], dtype)
    result = ap.minimize(ap.Quadratic(np.diag(d * a), d * b), method=method)
    assert result.success
    assert_close(result.x, np.full(3, b / a), 1e-3 if dtype == "float32" else 1e-7)


@every
@precisions
@pytest.mark.parametrize(("factor", "shift"), [(1e-20, 0), (1e20, 0), (1, 1e12), (1, -1e12)])
def test_scaling_or_shifting_a_function_changes_nothing(method, dtype, factor, shift):
    d = np.array([1, 2, 30], dtype) * factor
    result = ap.minimize(
        lambda x: (d * (x - 1) ** 2).sum() / 2 + shift,
        np.zeros(3, dtype),
        jac=lambda x: d * (x - 1),
        method=method,
    )
    assert result.success
    assert_close(result.x, np.ones(3), 4e-3 if dtype == "float32" else 4e-7)


@every
def test_already_solved(method):
    A, b = regression()
    for result in (
        ap.minimize(ap.LeastSquares(A, b), np.linalg.lstsq(A, b)[0], method=method),
        ap.minimize(ap.Quadratic(A.T @ A, np.zeros(6)), method=method),
        ap.minimize(ap.Quadratic(A.T @ A, np.zeros(6)), np.ones(6), method=method),
        ap.minimize(lambda x: x @ x, np.zeros(2), jac=lambda x: 2 * x, method=method),
        ap.minimize(ap.LeastSquares(A, 0 * b), prox=ap.prox.L1(1)),
        ap.minimize(ap.LeastSquares(0 * A, b), method=method),
    ):
        assert (result.status, result.nit) == ("converged", 0)


@general
def test_value_and_point_agree(method):
    for steps in range(1, 21):
        result = ap.minimize(rosen, [-1.2, 1], jac=rosen_der, method=method, max_iter=steps)
        assert (result.fun, result.nit) == (rosen(result.x), steps)
        assert result.optimality == pytest.approx(np.linalg.norm(rosen_der(result.x)))


def test_the_returned_point_is_feasible():
    for steps in range(21):
        result = ap.minimize(
            rosen, [-1.2, 1], jac=rosen_der, bounds=[(-1, 0.5)] * 2, max_iter=steps
        )
        assert result.fun == rosen(result.x)
        assert (result.x >= -1).all()
        assert (result.x <= 0.5).all()


@general
def test_backtracks_into_the_domain(method):
    result = ap.minimize(
        lambda x: (100 * x - np.log(x)).sum(), [1.0], jac=lambda x: 100 - 1 / x, method=method
    )
    assert result.success
    assert result.x[0] == pytest.approx(0.01)


@general
@pytest.mark.parametrize(
    ("fun", "jac", "x0"),
    [
        (lambda x: np.cosh(x).sum(), np.sinh, [20.0, -3]),
        (lambda x: np.hypot(1, x).sum(), lambda x: x / np.hypot(1, x), [1e4, -3]),
    ],
    ids=["steep start", "flat start"],
)
def test_curvature_that_changes_by_orders_of_magnitude(method, fun, jac, x0):
    result = ap.minimize(fun, x0, jac=jac, method=method, tol=0, atol=1e-8, max_iter=3000)
    assert result.success


def test_a_gradient_that_does_not_match_ends_the_run():
    result = ap.minimize(lambda x: x @ x, [5.0, 1], jac=lambda x: 2 * x + 3, method="gd")
    assert "check_gradient" in result.message
    assert result.nit < 1000


@pytest.mark.parametrize("method", ["lbfgs", "cg", "nesterov"])
@precisions
def test_rosenbrock(method, dtype):
    result = ap.minimize(rosen, np.array([-1.2, 1], dtype), jac=rosen_der, method=method, tol=1e-6)
    assert result.x.dtype == dtype
    assert_close(result.x, [1, 1], 2e-3)


@every
def test_broken_assumptions_are_named(method):
    with pytest.raises(ValueError, match="not symmetric"):
        ap.Quadratic([[2, 1], [0, 2]], [1, 1])
    with pytest.raises(ValueError, match=r"gradient has shape \(2, 1\)"):
        ap.minimize(None, [1.0, 2], jac=lambda x: x[:, None], method=method)
    result = ap.minimize(ap.Quadratic(np.diag([3.0, 1, -1]), [1, 2, 1]), method=method)
    assert result.status == "diverged"
    assert "not positive definite" in result.message
    for L in (None, 2):
        result = ap.minimize(lambda x: x @ x, [1.0, 2], jac=lambda x: -2 * x, method=method, L=L)
        assert result.status == "diverged"
        assert "wrong sign" in result.message
        assert result.nit < 400


@every
def test_no_minimum_is_no_success(method):
    linear = ap.minimize(
        lambda x: x.sum(), [1.0, 2], jac=np.ones_like, method=method, max_iter=3000
    )
    inconsistent = ap.minimize(
        ap.Quadratic(np.diag([1.0, 2, 0]), [1, 1, 1]), method=method, max_iter=3000
    )
    assert not linear.success
    assert not inconsistent.success


@pytest.mark.parametrize(("method", "L"), [("chebyshev", 95), *((name, 3) for name in CORE)])
def test_a_wrong_L_diverges_early_and_says_why(method, L):
    result = ap.minimize(
        ap.Quadratic(np.diag(np.arange(1.0, 101)), np.ones(100)), method=method, L=L, mu=1
    )
    assert result.status == "diverged"
    assert result.nit < 150
    assert "too small" in result.message


@pytest.mark.parametrize("method", ["gd", "nesterov"])
def test_a_wrong_L_is_named_where_the_gradient_is_bounded(method):
    A, b = regression(200)
    result = ap.minimize(ap.Logistic(A, b > 0), method=method, L=0.5)
    assert result.status == "diverged"
    assert result.nit < 500


def test_a_tiny_L_cannot_pass_a_point_in_a_box():
    result = ap.minimize(ap.Quadratic(np.eye(2), [0.5, 0.5]), bounds=(0, 1), L=1e-12, method="gd")
    assert result.status == "diverged"


def test_a_huge_L_cannot_pass_a_point_either():
    result = ap.minimize(
        ap.Quadratic(np.eye(2), [5, 5]), [1.0, 1.0], prox=ap.prox.L1(1), L=1e30, method="gd"
    )
    assert result.status == "stalled"


@pytest.mark.parametrize("method", CORE)
def test_our_own_low_estimate_corrects_itself(method, monkeypatch):
    monkeypatch.setattr("accelplug.numerics.spectrum._MARGIN", 0.02)
    result = ap.minimize(ap.Quadratic(np.diag(np.arange(1.0, 101)), np.ones(100)), method=method)
    assert result.success


def test_chebyshev_corrects_its_estimate_of_mu():
    problem = ap.Quadratic(laplacian(400), np.ones(400))
    exact = ap.minimize(problem, method="chebyshev", L=4, mu=4 * np.sin(np.pi / 802) ** 2)
    estimated = ap.minimize(problem, method="chebyshev")
    assert estimated.success
    assert estimated.nit < 1.6 * exact.nit


def test_L_comes_from_singular_values():
    assert 101.99 <= ap.LeastSquares([[1, 10], [0, 1]], [1, 1]).L <= 102


@every
@pytest.mark.parametrize("d", [[2, 2, 2], [5], [1, 0, 3]])
def test_estimators_do_not_break_down(method, d):
    result = ap.minimize(ap.Quadratic(np.diag(d), d), method=method)
    assert result.success
    assert_close(result.x, np.sign(d), 1e-7)


def test_chebyshev_with_L_equal_to_mu_takes_one_step():
    assert ap.minimize(ap.Quadratic(2 * np.eye(2), [1, 3]), method="chebyshev", L=2, mu=2).nit == 1


@every
def test_no_hidden_randomness(method):
    results = []
    for seed in (1, 2):
        np.random.seed(seed)
        results.append(ap.minimize(ap.LeastSquares(*regression(80, 40)), method=method).x)
        assert np.random.random() == np.random.RandomState(seed).random()
    np.testing.assert_array_equal(*results)


@every
@pytest.mark.parametrize("L", [None, 3])
def test_shared_buffers(method, L, monkeypatch):
    monkeypatch.setenv("ACCELPLUG_KERNELS", "always")
    d, buffer = np.linspace(1, 3, 20_000), np.empty(20_000)
    settings = {"method": method, "L": L, "steps": 6}
    fresh = iterates(None, d, jac=lambda x: d * x, **settings)
    np.testing.assert_array_equal(
        iterates(None, d, jac=lambda x: np.multiply(d, x, out=buffer), **settings), fresh
    )
    np.testing.assert_array_equal(
        iterates(None, d, jac=lambda x: np.multiply(d, x, out=buffer)[:], **settings), fresh
    )
    np.testing.assert_array_equal(
        iterates(None, d, jac=lambda x: x, **settings), iterates(None, d, jac=np.copy, **settings)
    )
    kept = []

    def hoarding(x):
        kept.append((x[::2], x[::2].copy()))
        return d * x

    ap.minimize(None, d, jac=hoarding, method=method, L=L, tol=0, max_iter=6)
    assert all((view == copy).all() for view, copy in kept)


def awkward_matrices(A, folder):
    np.save(folder / "A.npy", A)
    csr = sp.csr_array(A)
    doubled = sp.csr_array(
        (np.repeat(csr.data / 2, 2), np.repeat(csr.indices, 2), 2 * csr.indptr), A.shape
    )
    order = np.concatenate(
        [np.arange(b - 1, a - 1, -1) for a, b in zip(csr.indptr, csr.indptr[1:], strict=False)]
    )
    unsorted = sp.csr_array(
        (csr.data[order], csr.indices[order].astype("int64"), csr.indptr.astype("int64")), A.shape
    )
    padded = np.hstack([A, A])
    return [
        A.copy(),
        np.asfortranarray(A),
        np.repeat(A, 2, axis=1)[:, ::2],
        padded[:, : A.shape[1]],
        np.asfortranarray(np.vstack([A, A]))[: len(A)],
        A[::-1].copy()[::-1],
        np.load(folder / "A.npy", mmap_mode="r"),
        doubled,
        unsorted,
        sp.csc_matrix(A),
        sp.coo_array(A),
    ]


@pytest.mark.parametrize("kernels", ["never", "always"])
def test_inputs_work_and_stay_untouched(tmp_path, monkeypatch, kernels):
    monkeypatch.setenv("ACCELPLUG_KERNELS", kernels)
    A, b = regression()
    b, x0 = np.repeat(b, 2)[::2], np.ones(12)[::2]
    for M in awkward_matrices(A, tmp_path):
        parts = (
            [getattr(M, n) for n in ("data", "indices", "indptr") if hasattr(M, n)]
            if sp.issparse(M)
            else [M]
        )
        for part in (*parts, b, x0):
            part.flags.writeable = False
        before = [(part.tobytes(), str(part.flags)) for part in (*parts, b, x0)]
        assert_close(ap.minimize(ap.LeastSquares(M, b), x0).x, np.linalg.lstsq(A, b)[0], 1e-7)
        assert [(part.tobytes(), str(part.flags)) for part in (*parts, b, x0)] == before


@every
def test_no_silent_promotion(xp, method):
    A, b = regression()
    problem, seen = ap.LeastSquares(xp(A, "float32"), xp(b, "float32"), l2=np.float64(1)), set()
    result = ap.minimize(
        problem, method=method, L=np.float64(60), callback=lambda at: seen.add(str(at.x.dtype))
    )
    assert result.success
    assert [name[-7:] for name in seen | {str(result.x.dtype)}] == ["float32"]


@every
def test_integers(method):
    result = ap.minimize(
        ap.Quadratic(2 * np.eye(2, dtype=int), np.array([1, 3])), np.array([0, 0]), method=method
    )
    assert_close(result.x, [0.5, 1.5], 1e-7)


@every
def test_complex_numbers(xp, method):
    A, x = np.array([[2, 1j], [-1j, 2]]), np.array([1, 1j])
    for problem in (ap.LeastSquares(xp(A), xp(x)), ap.Quadratic(xp(sp.csr_array(A)), xp(x))):
        assert_close(ap.minimize(problem, method=method).x, x, 100 * xp.close**0.9)


def test_proxes_keep_the_phase():
    b = np.array([3 + 4j, 0.1j, 0])
    assert_close(
        ap.minimize(ap.LeastSquares(np.eye(3), b), prox=ap.prox.L1(1)).x, [2.4 + 3.2j, 0, 0], 1e-7
    )


@every
def test_a_column_does_not_broadcast(method):
    A, b = regression()
    expected = np.linalg.lstsq(A, b)[0]
    assert_close(
        ap.minimize(ap.LeastSquares(A, b[:, None]), np.zeros(6), method=method).x, expected, 1e-7
    )
    assert ap.minimize(ap.LeastSquares(A, b[:, None]), method=method).x.shape == (6, 1)


def test_heavy_balls_cycle_is_not_converged():
    case = ap.theory.cycling_function()
    result = ap.minimize(case.fun, case.x0, jac=case.jac, method="heavy-ball", L=25, mu=1)
    assert (result.status, result.success) == ("stalled", False)
    assert "cycle" in result.message
    assert result.nit < 1000


@pytest.mark.parametrize("method", CORE[1:])
@pytest.mark.parametrize("with_values", [True, False])
def test_long_transients_are_not_stalls(method, with_values):
    d = np.array([1e-6, 1e-3, 1.0])
    fun = (lambda x: d @ (x - 1) ** 2 / 2 + 1e9) if with_values else None
    assert ap.minimize(
        fun, np.zeros(3), jac=lambda x: d * (x - 1), method=method, L=1, mu=1e-6
    ).success


@pytest.mark.parametrize("method", ["gd", "heavy-ball", "nesterov"])
def test_slow_progress_is_not_a_stall(method):
    d = np.array([1e-8, 1.0])
    result = ap.minimize(
        None, np.zeros(2), jac=lambda x: d * x - 1, method=method, L=1, max_iter=5000
    )
    assert result.status == "max_iter"


@every
@pytest.mark.parametrize("n", [3, 20_000])
@pytest.mark.parametrize("form", ["fun", "jac", "joint"])
def test_a_function_may_change_its_argument(method, n, form):
    def jac(x):
        x = x if form != "fun" else x.copy()
        x -= 1
        return 2 * x

    def fun(x):
        x = x if form == "fun" else x.copy()
        x -= 1
        return x @ x

    settings = {"fun": fun, "jac": jac}
    if form == "joint":
        settings = {"fun": lambda x: (fun(x), jac(x)), "jac": True}
    result = ap.minimize(x0=np.linspace(2, 3, n), method=method, **settings)
    assert result.success
    assert_close(result.x, np.ones(n), 1e-7)


def test_a_gradient_may_change_its_argument_on_any_backend(xp):
    def jac(x):
        x -= 1
        return x

    assert_close(ap.minimize(None, xp([2, 3]), jac=jac).x, [1, 1], 100 * xp.close)


def test_a_gradient_in_memory_that_numpy_does_not_own():
    """An extension in C can wrap its own buffer in an array that has no base."""
    d, buffer = np.linspace(1, 3, 5), np.empty(5)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    api = (ctypes.c_void_p * 94).from_address(pointer(np._core._multiarray_umath._ARRAY_API, None))
    kinds = [ctypes.py_object, ctypes.c_int, ctypes.c_void_p, ctypes.c_int, *[ctypes.c_void_p] * 2]
    new_array = ctypes.PYFUNCTYPE(ctypes.py_object, *kinds, *[ctypes.c_int] * 2, ctypes.c_void_p)

    def jac(x):
        np.multiply(d, x, out=buffer)
        shape, data = (ctypes.c_ssize_t * 1)(5), buffer.ctypes.data
        return new_array(api[93])(np.ndarray, 1, shape, d.dtype.num, None, data, 0, 0x501, None)

    assert jac(d).base is None
    np.testing.assert_array_equal(
        iterates(None, d, jac=jac, steps=4), iterates(None, d, jac=lambda x: d * x, steps=4)
    )


@pytest.mark.parametrize("x0", [[0], 0, [[0]]], ids=repr)
@pytest.mark.parametrize("form", [float, np.float64, lambda g: [g]])
def test_any_one_number_is_the_gradient_for_one_unknown(x0, form):
    def fun(x):
        return (x.item() - 3) ** 2, form(2 * (x.item() - 3))

    for settings in ({"jac": lambda x: fun(x)[1], "fun": None}, {"jac": True, "fun": fun}):
        assert_close(ap.minimize(x0=x0, **settings).x, np.full(np.shape(x0), 3.0), 1e-7)


@pytest.mark.parametrize("method", ["lbfgs", "cg"])
def test_a_rejected_point_outside_the_domain_does_not_end_the_run(method):
    c = 5 * np.random.default_rng(0).standard_normal(30)
    fun, jac = lambda x: x @ (np.log(x) + c), lambda x: np.log(x) + 1 + c
    result = ap.minimize(fun, np.ones(30), jac=jac, method=method, max_iter=50)
    assert result.status != "non_finite"
    assert result.fun < fun(np.ones(30))
