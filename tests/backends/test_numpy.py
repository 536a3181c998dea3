import os
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import log_softmax, softmax
from threadpoolctl import threadpool_info, threadpool_limits

import accelplug as ap
from accelplug.common import cgroups
from accelplug.methods.nesterov import Nesterov
from tests.support import CORE, assert_close, python, regression

COMPILED = "numba converged True"
LARGE = """
import numpy as np, accelplug as ap
rng = np.random.default_rng(0)
A = rng.standard_normal((5000, 60))
problem = lambda: ap.Logistic(A, A[:, 0] + A[:, 1] ** 2 > 1, l2=1)
"""


@given(
    st.sampled_from([(1, 1), (3, 7), (513, 5), (1031, 9), (2100, 101), (9, 30_001)]),
    st.sampled_from([np.asarray, np.asfortranarray, sp.csr_array, sp.csc_array]),
    st.booleans(),
    st.sampled_from([(), (3,)]),
)
def test_tuned_gradients_equal_the_formula(monkeypatch, shape, form, intercept, columns):
    monkeypatch.setenv("ACCELPLUG_KERNELS", "always")
    A, rng = regression(*shape)[0], np.random.default_rng(1)
    design = np.c_[A, np.ones(len(A))] if intercept else A
    x, b = rng.standard_normal((design.shape[1], *columns)), rng.standard_normal((len(A), *columns))
    w = rng.random(len(A))
    problem, r = ap.LeastSquares(form(A), b, 0, intercept, sample_weight=w), design @ x - b
    assert_close(problem.grad(x), design.T @ (w * r.T).T, 1e-12)
    assert problem.value(x) == pytest.approx((w * r.T**2).sum() / 2, rel=1e-12)
    backend = ap.find_backend(A)
    squares = backend.matrix(form(A)).column_squares(w, w @ A / w.sum())
    np.testing.assert_allclose(squares, w @ (A - w @ A / w.sum()) ** 2, atol=1e-11 * len(A))


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("classes", [2, 5])
def test_a_tall_gradient_takes_one_pass(monkeypatch, form, dtype, classes):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((40_003, 12)) * (rng.random((40_003, 12)) < 0.6)
    y, w = rng.integers(classes, size=len(A)), rng.random(len(A))
    cls = ap.Logistic if classes == 2 else ap.Softmax
    problem = cls(form(A.astype(dtype)), y, 0, True, sample_weight=w)
    x = rng.standard_normal(problem.shape)
    z = np.c_[0 * y, A @ x[:-1] + x[-1]] if classes == 2 else A @ x[:-1] + x[-1]
    r = w[:, None] * (softmax(z, axis=1) - np.eye(classes)[y])
    if form is not np.asfortranarray or classes == 2:
        for name in ("matvec", "rmatvec"):
            monkeypatch.setattr(type(problem._matrix(problem.home)), name, None)
    close = 1e3 * float(np.finfo(dtype).eps)
    assert_close(problem.grad(x), np.c_[A, 1 + 0 * y].T @ (r[:, 1] if classes == 2 else r), close)
    loss = -w @ log_softmax(z, axis=1)[np.arange(len(y)), y]
    assert problem.value(x) == pytest.approx(loss, rel=close)


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array, sp.csc_array])
def test_the_pass_that_finds_the_means_finds_the_spreads(form):
    A = np.random.default_rng(0).standard_normal((50_000, 6))
    A[0] *= 1e6
    A += 0 if sp.issparse(form(A)) else 1e9
    matrix, centred = ap.find_backend(A).matrix(form(A)), A - A[1]
    mean = matrix.column_means(A[0])
    np.testing.assert_allclose(mean, A[1] + centred.mean(axis=0), rtol=1e-11)
    np.testing.assert_allclose(
        matrix.column_squares(None, mean), len(A) * centred.var(axis=0), 1e-10
    )
    np.testing.assert_allclose(matrix.column_squares(None, None), (A * A).sum(axis=0), 1e-10)


def peak_bytes(function):
    function()  # Compiles.
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array])
def test_the_matrix_is_not_copied(form):
    A, b = regression(4000, 300)
    M = form(A)
    assert (
        peak_bytes(lambda: ap.minimize(ap.Logistic(M, b > 0, 1, True), max_iter=10)) < A.nbytes / 10
    )


@pytest.mark.parametrize("method", CORE)
def test_a_core_method_holds_at_most_eight_vectors(method):
    d = np.linspace(1, 100, 400_000)
    peak = peak_bytes(lambda: ap.minimize(None, d, jac=lambda x: d * x, method=method, L=100, mu=1))
    assert peak < 8.1 * d.nbytes


def test_small_problems_and_the_import_load_nothing_heavy():
    code = """
    import sys, accelplug as ap
    ap.minimize(ap.Logistic([[1, 2], [2, 1], [1, 1]], [0, 1, 1], l2=1))
    heavy = {"numba", "cupy", "torch", "jax", "scipy", "dask", "matplotlib"}
    print(*sorted(heavy & set(sys.modules)))
    """
    assert python(code) == ""


def test_without_numba_it_warns_once_and_works():
    code = "import sys, warnings; sys.modules['numba'] = None" + LARGE
    code += """with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    results = [ap.minimize(problem()) for _ in range(2)]
print(len(caught), results[1].kernels, results[1].status)"""
    assert python(code) == "1 portable converged"


def test_a_second_run_compiles_nothing_and_a_bad_cache_does_no_harm(tmp_path):
    code = (
        LARGE
        + """from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    result = ap.minimize(problem(), method="gd", L=2000)
print(result.kernels, result.status, bool(compiled.buffer))"""
    )
    assert python("import os; os.umask(0o022)" + code, ACCELPLUG_CACHE_DIR=tmp_path) == COMPILED
    assert all(path.stat().st_mode & 0o044 == 0o044 for path in tmp_path.rglob("*"))
    for i, path in enumerate(sorted(tmp_path.rglob("*.nbi"))):
        path = path if i % 2 else path.with_suffix(".1.nbc")
        path.write_bytes(path.read_bytes()[:40])
    assert python(code, ACCELPLUG_CACHE_DIR=tmp_path) == COMPILED
    assert python(code, ACCELPLUG_CACHE_DIR=tmp_path) == "numba converged False"
    assert python(code, ACCELPLUG_CACHE_DIR=path / "unwritable") == COMPILED


def test_versions_of_numba_share_no_kernel(tmp_path):
    code = """
    import numba, numpy as np, accelplug as ap
    numba.__version__ += "{}"
    ap.minimize(None, [1.0], jac=np.sinh, method="gd", L=2, tol=0, max_iter=1)
    """
    counts = []
    for suffix in ("", ".post1"):
        python(code.format(suffix), ACCELPLUG_CACHE_DIR=tmp_path, ACCELPLUG_KERNELS="always")
        counts.append(len(list(tmp_path.glob("*.py"))))
    assert 0 < 2 * counts[0] == counts[1]


def test_with_numbas_jit_disabled_it_runs_as_written():
    code = LARGE + "result = ap.minimize(problem()); print(result.kernels, result.status)"
    assert python(code, NUMBA_DISABLE_JIT=1) == "portable converged"


def test_threads_and_forks():
    code = (
        LARGE
        + """import multiprocessing
from concurrent.futures import ThreadPoolExecutor
def solve(_):
    return ap.minimize(problem()).x.tobytes()
answers = {solve(0), *ThreadPoolExecutor(2).map(solve, range(4))}
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(len(answers | set(pool.map(solve, range(2)))))"""
    )
    assert python(code, ACCELPLUG_NUM_THREADS=3) == "1"


def test_the_usual_thread_settings_are_respected():
    code = LARGE + "import threading; ap.minimize(problem()); print(threading.active_count())"
    assert python(code, OMP_NUM_THREADS=1) == "1"
    assert python(code, OMP_NUM_THREADS=1, NUMBA_NUM_THREADS=2) == "2"


@pytest.mark.skipif(os.cpu_count() == 1, reason="one core leaves no thread to take away")
def test_threadpoolctls_limits_are_obeyed():
    code = (
        LARGE
        + """import threading, threadpoolctl
with threadpoolctl.threadpool_limits(1):
    ap.minimize(made := problem())
print(threading.active_count(), ap.minimize(made).status, threading.active_count())"""
    )
    assert python(code, ACCELPLUG_NUM_THREADS=2, OMP_NUM_THREADS=2) == "1 converged 2"


def test_blas_has_one_thread_beside_ours_but_all_in_a_callback_and_afterwards():
    def counts():
        return {
            library["num_threads"]
            for library in threadpool_info()
            if "numpy" in library["filepath"]
        }

    class Watching(Nesterov):
        def step(self, problem, state):
            seen["step"] = counts()
            return super().step(problem, state)

    def callback(_):
        seen["callback"] = counts()
        raise KeyError

    seen, problem = {}, ap.LeastSquares(*regression(4000, 60))
    with threadpool_limits(2):
        with pytest.raises(KeyError):
            ap.minimize(problem, method=Watching(), callback=callback)
        assert (seen, counts()) == ({"step": {1}, "callback": {2}}, {2})


@pytest.mark.parametrize(
    ("group", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/a/b", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "max 100000"}, 2),
        (
            "3:cpu,cpuacct:/a",
            {"cpu/cpu.cfs_quota_us": "50", "cpu/cpu.cfs_period_us": "100"},
            0.5,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, np.inf),
        ("", {}, np.inf),
    ],
)
def test_a_cgroups_quota_is_found(tmp_path, monkeypatch, group, files, cores):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": group}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    assert cgroups.cpu_quota() == cores
