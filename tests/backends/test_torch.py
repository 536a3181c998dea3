from contextlib import ExitStack
from contextvars import Context
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

import accelplug as ap
from accelplug.backends.torch import TorchBackend
from tests.support import assert_close, python, regression


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.mark.parametrize(
    ("library", "old", "lowest"), [("torch", "2.9.1+cu128", "2.11"), ("jax", "0.9.2", "0.11")]
)
def test_an_old_library_is_refused(monkeypatch, library, old, lowest):
    module, problem = pytest.importorskip(library), ap.Quadratic([[2.0]], [1.0])
    monkeypatch.setattr(module, "__version__", f"{lowest}.0a0+git12")
    x0 = ap.minimize(problem, backend=library).x
    monkeypatch.setattr(module, "__version__", old)
    for settings in ({"backend": library}, {"x0": x0}):
        with pytest.raises(ValueError, match=f"is too old; install {library}>={lowest}"):
            ap.minimize(problem, **settings)


def test_convolutions_on_a_cpu_keep_full_precision(torch, request):
    seen, mkldnn = set(), torch.backends.mkldnn

    def fun(x):
        seen.add((mkldnn.conv.fp32_precision, mkldnn.rnn.fp32_precision))
        return (torch.conv1d(x - 1, torch.ones(1, 1, 1)) ** 2).sum()

    for settings in (mkldnn.conv, mkldnn.rnn):
        request.addfinalizer(partial(setattr, settings, "fp32_precision", "none"))
        settings.fp32_precision = "bf16"
    assert ap.minimize(fun, torch.zeros(1, 3)).success
    assert (seen, mkldnn.conv.fp32_precision) == ({("ieee", "ieee")}, "bf16")


def test_a_solve_leaves_an_inherited_precision_inherited(torch, request):
    libraries = torch.backends
    request.addfinalizer(partial(setattr, libraries, "fp32_precision", "none"))
    libraries.mkldnn.matmul.fp32_precision = "none"  # Another test may have given it a value.
    libraries.fp32_precision = "tf32"
    with TorchBackend.open(None).session("float32"):
        assert libraries.mkldnn.matmul.fp32_precision == "ieee"
    assert libraries.mkldnn.matmul.fp32_precision == "tf32"
    libraries.fp32_precision = "bf16"
    assert libraries.mkldnn.matmul.fp32_precision == "bf16"


def test_the_last_of_two_overlapping_solves_restores_the_precision(torch, request):
    matmul = torch.backends.mkldnn.matmul
    request.addfinalizer(partial(setattr, matmul, "fp32_precision", "none"))
    matmul.fp32_precision = "bf16"
    first, second = ExitStack(), ExitStack()
    contexts = Context(), Context()  # As in two threads.
    for context, stack in zip(contexts, (first, second), strict=True):
        context.run(stack.enter_context, TorchBackend.open(None).session("float32"))
    contexts[0].run(first.close)
    during_second = matmul.fp32_precision
    contexts[1].run(second.close)
    assert (during_second, matmul.fp32_precision) == ("ieee", "bf16")


def test_an_operator_that_holds_numpy_arrays_is_named_as_the_cause(torch):
    A, b = regression()
    operator = ap.Operator(lambda x: A @ x, lambda r: A.T @ r, A.shape[1], A.shape[0])
    with pytest.raises(ValueError, match=r"accepts NumPy arrays.*backend='numpy'"):
        ap.minimize(ap.LeastSquares(operator, b), backend="torch")
    with pytest.raises(ValueError, match="accepts NumPy arrays"):
        ap.minimize(ap.LeastSquares(A, b), prox=ap.prox.L1().of(operator), backend="torch")


def test_convolutions_on_a_gpu_keep_full_precision(torch):
    """torch keeps these settings without a GPU too. They cannot all be reset, hence the process."""
    code = """
    import torch
    from accelplug.backends.torch import TorchBackend
    cudnn, backend = torch.backends.cudnn, TorchBackend(torch.device("cuda"))
    each = cudnn.conv, cudnn.rnn, torch.backends.cuda.matmul
    reduced = lambda: [settings.fp32_precision == "tf32" for settings in each]
    assert reduced() == [True, True, False]
    with backend.session("float32"):
        assert not cudnn.allow_tf32  # Reading it raises if the older and newer switches differ.
    assert cudnn.allow_tf32
    for change in ("", "torch.backends.fp32_precision = 'tf32'", "each[1].fp32_precision = 'ieee'"):
        exec(change)
        before = reduced()
        with backend.session("float32"):
            inside = reduced()
        print(before[0], any(inside), reduced() == before)
    """
    assert python(code).splitlines() == ["True False True"] * 3


@pytest.mark.parametrize("factor", [1, 1 - 2j])
def test_the_squares_of_sparse_columns_are_summed_in_a_fixed_order(torch, monkeypatch, factor):
    A = regression()[0] * factor * [0, 1, 1, 0, 1, 0]
    weights, backend = np.linspace(0, 1, len(A)), TorchBackend.open(None)
    matrix = backend.matrix(backend.store(sp.csr_array(A), A.dtype.name))
    for name in ("index_add", "index_add_", "scatter_add", "scatter_add_"):  # Atomic on CUDA.
        monkeypatch.setattr(torch.Tensor, name, None)
    assert_close(matrix.column_squares(None, None), (abs(A) ** 2).sum(axis=0))
    assert_close(matrix.column_squares(torch.asarray(weights), None), weights @ abs(A) ** 2)
