import numpy as np
import pytest
import scipy.sparse as sp
from scipy import optimize

import accelplug as ap
from accelplug.registry.selection import open_backend
from tests import simulator
from tests.support import assert_close, make_problem, python, regression

A, B = regression()
libraries = pytest.mark.parametrize("name", ["torch", "jax"])


@libraries
@pytest.mark.parametrize("sparse", [False, True])
def test_a_name_or_the_environment_moves_the_problem(monkeypatch, name, sparse):
    pytest.importorskip(name)
    problem = make_problem(ap.Logistic, sparse=sparse)
    moved = ap.minimize(problem, backend=name, tol=1e-11)  # Its help may differ from NumPy's.
    assert (moved.backend, ap.find_backend(moved.x).name) == (name, name)
    assert_close(moved.x, ap.minimize(problem, tol=1e-11).x)
    monkeypatch.setenv("ACCELPLUG_BACKEND", name)
    returned = ap.minimize(problem, np.zeros(6))
    assert (returned.backend, type(returned.x)) == (name, np.ndarray)
    assert ap.minimize(problem, backend="numpy").backend == "numpy"


def test_any_backends_problem_can_come_to_numpy(xp):
    result = ap.minimize(make_problem(ap.Logistic, xp, sparse=True), backend="numpy")
    assert result.fun == pytest.approx(ap.minimize(make_problem(ap.Logistic)).fun, rel=xp.close)


def test_without_a_gpu_cupy_is_an_error_and_auto_falls_back():
    code = """
    import accelplug as ap
    problem = ap.Quadratic([[2.0]], [1.0])
    print(ap.minimize(problem, backend="auto").backend)
    try:
        ap.minimize(problem, backend="cupy")
    except ValueError as error:
        print("install" in str(error))
    """
    assert python(code, CUDA_VISIBLE_DEVICES="", ACCELPLUG_GPU_MIN_ENTRIES=0).split() == [
        "numpy",
        "True",
    ]


def test_auto_imports_cupy_only_from_five_million_entries(tmp_path):
    (tmp_path / "cupy.py").write_text("print('imported')\nraise ImportError")
    code = f"""
    import sys
    sys.path.insert(0, {str(tmp_path)!r})
    import numpy as np, accelplug as ap
    for m in (4999, 5000):
        problem = ap.LeastSquares(np.ones((m, 1000), "float32"), np.ones(m))
        print(ap.minimize(problem, backend="auto", method="gd", L=1, tol=0, max_iter=0).backend)
    """
    assert python(code, ACCELPLUG_KERNELS="never").split() == ["numpy", "imported", "numpy"]


def test_scipy_gets_numpy_arrays_from_a_named_backend():
    pytest.importorskip("torch")
    method, seen = ap.scipy_method(backend="torch"), []
    fun, x0 = lambda x: ((x - 1) ** 2).sum(), np.zeros(2)
    result = optimize.minimize(fun, x0, method=method, callback=lambda x: seen.append(x))
    assert (type(result.x), type(result.jac), len(seen)) == (np.ndarray, np.ndarray, result.nit)


@pytest.mark.parametrize("setting", ["many", "-1", "nan", "5,000"])
def test_a_bad_size_for_the_gpu_is_named(monkeypatch, setting):
    monkeypatch.setenv("ACCELPLUG_GPU_MIN_ENTRIES", setting)
    with pytest.raises(ValueError, match=f"ACCELPLUG_GPU_MIN_ENTRIES must be.*'{setting}'"):
        ap.minimize(ap.LeastSquares(A, B), backend="auto")


def test_under_auto_x_is_where_the_data_is(xp):
    problem, seen = make_problem(ap.Logistic, xp), []
    quiet = ap.minimize(problem, backend="auto")
    watched = ap.minimize(problem, backend="auto", callback=lambda at: seen.append(at.x))
    for x in (quiet.x, watched.x, *seen):
        assert (type(x), x.dtype, x.device) == (type(xp(B)), xp(B).dtype, xp(B).device)
    assert_close(quiet.x, ap.minimize(make_problem(ap.Logistic)).x, 1e4 * xp.close)


@pytest.mark.parametrize("name", ["AUTO", " auto ", "NumPy", "cpu", "CPU:0", "numpy:cpu"])
def test_spellings_of_the_cpu(monkeypatch, name):
    assert ap.minimize(ap.LeastSquares(A, B), backend=name).backend == "numpy"
    monkeypatch.setenv("ACCELPLUG_BACKEND", name)
    assert ap.minimize(ap.LeastSquares(A, B)).backend == "numpy"


@libraries
def test_a_device_alone_keeps_a_library_that_can_run_there(name):
    library = pytest.importorskip("jax.numpy" if name == "jax" else name)
    for spelling in (f"{name}:cpu", f"{name.upper()}:cpu:0"):
        assert ap.minimize(ap.LeastSquares(A, B), backend=spelling).backend == name
    fun, x0 = lambda x: ((x - 1) ** 2).sum(), library.zeros(2)
    assert ap.minimize(fun, x0, backend="cpu").backend == name
    for spelling in ("cuda:99", "gpu:99"):
        with pytest.raises(ValueError, match=f"{name} .*{spelling}"):
            ap.minimize(fun, x0, backend=spelling)


def test_a_variable_that_cannot_be_used_is_named(monkeypatch):
    monkeypatch.setenv("ACCELPLUG_BACKEND", "numpi")
    with pytest.raises(ValueError, match=r"ACCELPLUG_BACKEND=numpi.*did you mean 'numpy'"):
        ap.minimize(ap.LeastSquares(A, B))


def test_a_variable_that_hands_numpy_code_a_tensor_is_named(monkeypatch):
    pytest.importorskip("torch")
    monkeypatch.setenv("ACCELPLUG_BACKEND", "torch")
    problem, x0 = ap.LeastSquares(A, B), np.zeros(6)
    fun, jac = lambda x: np.sum((A @ x - B) ** 2) / 2, lambda x: A.T @ (A @ x - B)
    for solve in (
        lambda: ap.minimize(fun, x0, jac=jac),
        lambda: ap.check_gradient(fun, x0, jac=jac),
        lambda: optimize.minimize(fun, x0, jac=jac, method=ap.scipy_method()),
        lambda: ap.minimize(problem, prox=lambda v, step: v.copy()),
        lambda: ap.minimize(problem, callback=lambda at: A @ at.x),
    ):
        with pytest.raises((TypeError, AttributeError)) as caught:
            solve()
        assert "ACCELPLUG_BACKEND=torch hands your code torch arrays" in str(caught.value)
    assert ap.minimize(fun, x0, jac=jac, backend="auto").success
    assert ap.minimize(lambda x: ((x - 1) ** 2).sum(), x0).backend == "torch"
    assert [result.backend for result in ap.path(problem, [2, 1])] == ["torch"] * 2


def test_numpy_operands_join_the_matrix(xp):
    rows, name = np.linspace(0.5, 1, 40), xp.backend.name
    named = name if name in ap.list_backends() else None
    for make in (
        lambda M: ap.LinearModel(M, B, "huber", sample_weight=rows, offset=rows),
        lambda M: ap.Logistic(M, np.where(B > 0, "yes", "no"), l2=1),
        lambda M: ap.Softmax(M, np.digitize(B, [-1, 1]), l2=1, sample_weight=rows),
    ):
        problem = make(xp(A))
        x0, bounds = np.zeros(problem.shape, xp.dtype), optimize.Bounds(np.full(problem.shape, -1))
        settings = {"bounds": bounds, "method": "gd", "L": 50, "tol": 0, "max_iter": 3}
        for backend in (None, named):
            result = ap.minimize(problem, x0, backend=backend, **settings)
            assert (result.backend, type(result.x)) == (xp.backend.label, np.ndarray)
            assert_close(result.x, ap.minimize(make(A), x0, **settings).x, xp.close)


def test_mixed_libraries_and_devices_are_named():
    torch, strict = pytest.importorskip("torch"), pytest.importorskip("array_api_strict")
    with pytest.raises(ValueError, match=r"A is on numpy.* b is on torch"):
        ap.LeastSquares(A, torch.asarray(B))
    with pytest.raises(ValueError, match=r"numpy.* x0 is on torch"):
        ap.minimize(ap.LeastSquares(A, B), torch.zeros(6))
    with pytest.raises(ValueError, match=r"CPU_DEVICE.*device1"):
        ap.LeastSquares(strict.asarray(A), strict.asarray(B, device=strict.Device("device1")))


@libraries
@pytest.mark.parametrize("method", ["auto", "nesterov"])
@pytest.mark.parametrize(
    "target", [np.float32([1, 2]), np.complex64([1j, 2 - 1j])], ids=["real", "complex"]
)
def test_autodiff(name, method, target):
    library = pytest.importorskip("jax.numpy" if name == "jax" else name)
    c = library.asarray(target)
    result = ap.minimize(
        lambda x: (abs(x - c) ** 2).sum() + (abs(x - c) ** 4).sum(),
        c * 0,
        method=method,
        backend="auto",
    )
    assert (result.success, result.x.dtype) == (True, c.dtype)
    assert result.kernels == ("jit" if name == "jax" and np.isrealobj(target) else "portable")
    assert_close(result.x, target, 1e-3)


@pytest.mark.parametrize("jac", [False, True])
def test_torch_builds_no_graph_across_steps(jac):
    torch = pytest.importorskip("torch")
    c, seen = torch.tensor([1.0, 5.0], requires_grad=True), []

    def fun(x):
        value = (c * (x - 1) ** 2).sum()
        return (value, 2 * c * (x - 1)) if jac else value

    with pytest.warns(UserWarning, match="counts as a constant"):
        result = ap.minimize(
            fun, c * 2, jac=jac, method="nesterov", callback=lambda at: seen.append(at.x)
        )
    assert result.success
    assert not any(x.requires_grad for x in [*seen, result.x])
    assert c.grad is None


def test_torch_keeps_full_precision_inside_a_solve():
    torch, seen = pytest.importorskip("torch"), set()
    M, b = torch.asarray(A, dtype=torch.float32), torch.asarray(B, dtype=torch.float32)

    def fun(x):
        seen.add(((M @ x[:, None]).dtype, torch.backends.mkldnn.matmul.fp32_precision))
        return ((M @ x - b) ** 2).sum()

    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            results = ap.minimize(fun, torch.zeros(6)), ap.minimize(ap.LeastSquares(M, b))
            assert (M.T @ M).dtype == torch.bfloat16
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {(torch.float32, "ieee")}
    for result in results:
        assert_close(result.x, np.linalg.lstsq(A, B)[0], 1e-3)


def test_jax_keeps_full_precision_inside_a_solve():
    jax, seen = pytest.importorskip("jax"), set()

    def fun(x):
        seen.add(jax.config.jax_default_matmul_precision)
        return (x - 1) @ (x - 1)

    with jax.default_matmul_precision("tensorfloat32"):
        assert ap.minimize(fun, jax.numpy.zeros(2)).success
    assert seen == {"highest"}


def test_a_sharded_jax_array_is_refused_with_the_reason():
    pytest.importorskip("jax")
    code = """
    import jax, accelplug as ap
    sharding = jax.NamedSharding(jax.make_mesh((2,), "i"), jax.sharding.PartitionSpec("i"))
    A = jax.device_put(jax.numpy.eye(2), sharding)
    try:
        ap.LeastSquares(A, [1, 2])
    except ValueError as error:
        print(error)
    print(ap.minimize(ap.LeastSquares(jax.numpy.asarray(jax.device_get(A)), [1, 2])).status)
    """
    lines = python(code, XLA_FLAGS="--xla_force_host_platform_device_count=2").splitlines()
    assert "spread over 2 devices" in lines[0]
    assert lines[1] == "converged"


def test_the_simulated_device_does_not_hide_a_gpu_that_cannot_be_used(tmp_path, monkeypatch):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    with pytest.raises(pytest.UsageError, match=r"There is a GPU, but.*install"):
        simulator.has_real_gpu()


def test_a_bound_in_numpy_joins_the_other(xp):
    ends = np.full(6, 0.25)
    for box in (ap.prox.Box(-ends, xp(ends)), ap.prox.Box(xp(-ends), list(ends))):
        assert_close(box(xp(B[:6])), B[:6].clip(-0.25, 0.25), xp.close)
    with pytest.raises(ValueError, match="exceeds its upper"):
        ap.prox.Box(ends, xp(-ends))


def test_jax_refuses_a_sparse_index_that_would_wrap_around():
    pytest.importorskip("jax")
    matrix = sp.csr_array(([1.0], ([0], [2**31])), (1, 2**31 + 1))
    with pytest.raises(ValueError, match="32-bit indices"):
        open_backend("jax").store(matrix, "float32")
