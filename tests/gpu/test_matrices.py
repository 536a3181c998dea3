"""Products on a GPU: by our kernels for a small matrix, and by the libraries for a large one."""

from importlib import import_module

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import accelplug as ap
from accelplug.backends.cupy import products
from accelplug.registry.selection import open_backend
from tests.support import assert_close, make_problem, regression

LAYOUTS = {"rows": np.ascontiguousarray, "columns": np.asfortranarray, "csr": sp.csr_array}


@pytest.fixture
def large(monkeypatch):
    """Any matrix counts as large."""
    monkeypatch.setattr(products, "MAX_READS", 0)


def assert_exact_products(A, layout, columns, dtype="float64"):
    """Whole numbers have exact sums, in any order."""
    backend, rng = open_backend("cupy"), np.random.default_rng(0)
    with backend.session(dtype):
        matrix = backend.matrix(backend.store(LAYOUTS[layout](A), dtype))
        for product, M in ((matrix.matvec, A), (matrix.rmatvec, A.T)):
            x = rng.integers(-9, 9, (M.shape[1], *columns))
            np.testing.assert_array_equal(product(backend.asarray(x, dtype)).get(), M @ x)


def whole_numbers(*shape):
    return np.random.default_rng(1).integers(1, 9, shape)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("shape", "columns", "dtype"),
    [
        ((1, 1), (), "float64"),
        ((3, 9001), (), "float32"),
        ((9001, 2), (2,), "float64"),
        ((130, 70), (3,), "float32"),
    ],
)
def test_own_kernels_multiply_exactly(exposed, device, layout, shape, columns, dtype):
    open_backend("cupy")  # The first time, this tries cuBLAS.
    device.clear_records()
    assert_exact_products(whole_numbers(*shape), layout, columns, dtype)
    assert not {"cublas:gemv", "cublas:gemm", "cusparse:SpMV", "cusparse:SpMM"} & {*device.log}


@settings(max_examples=15)
@given(st.integers(1, 90), st.integers(1, 600), st.sampled_from([*LAYOUTS]), st.integers(0, 2))
def test_any_shape(rows, length, layout, k):
    assert_exact_products(whole_numbers(rows, length), layout, (k,) * (k > 0))


def test_empty_rows_beside_a_full_one(exposed):
    A = np.zeros((50, 5000), int)
    A[7], A[:20, 3] = whole_numbers(5000), 2
    assert_exact_products(A, "csr", ())


def test_a_small_csr_matrix_with_one_long_row_gets_a_generated_product(cupy):
    A = sp.vstack([sp.eye_array(50_000, 12_000), np.ones((1, 12_000))], format="csr")
    product = products.make_generated_product(open_backend("cupy").store(A, "float64"))
    assert product.make_launch(1).kernel is products.CSR


@pytest.mark.parametrize("columns", [(), (3,)])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_large_matrix_goes_to_the_libraries(exposed, device, large, layout, columns):
    assert_exact_products(whole_numbers(30, 7), layout, columns)
    assert not any(entry.endswith("_product") for entry in device.log)


@pytest.mark.parametrize("fault", ["out[row * columns + column] = -total", "no such statement"])
def test_a_kernel_that_fails_is_left_to_the_libraries(device, monkeypatch, fault):
    body = products.CSR.body.replace("out[row * columns + column] = total", fault)
    monkeypatch.setattr(products, "CSR", products.CSR._replace(body=body))
    with pytest.warns(RuntimeWarning, match="csr_product fails on GPU") as warned:
        assert_exact_products(whole_numbers(30, 7), "csr", ())
    assert len(warned) == 1
    assert device.log.count("cusparse:SpMV") == 2


@pytest.mark.parametrize(
    ("layout", "library", "binding"),
    [("rows", "cublas", "dgemv"), ("csr", "cusparse", "spMV_bufferSize")],
)
def test_a_binding_that_has_changed_is_done_without(monkeypatch, large, layout, library, binding):
    from accelplug.backends.cupy import libraries

    class Changed:
        def __getattr__(self, name):
            asked.append(name)
            return (lambda: None) if name == binding else getattr(real, name)

    asked, real = [], import_module(f"cupy_backends.cuda.libs.{library}")
    monkeypatch.setattr(
        libraries, "import_module", lambda n: Changed() if n == real.__name__ else import_module(n)
    )
    assert_exact_products(whole_numbers(30, 7), layout, ())
    assert binding in asked


@pytest.mark.parametrize("cls", [ap.Logistic, ap.Softmax])
def test_sparse_products_are_repeatable_and_set_up_once(cupy, device, large, cls):
    from cupyx.scipy.sparse import csr_matrix

    from tests.simulator.libraries import algorithms

    A, b = regression()
    M = csr_matrix(sp.csr_array(A))
    M.indices, M.indptr = M.indices.astype("int64"), M.indptr.astype("int64")
    algorithms.clear()
    problem, marks = cls(M, cupy.asarray(b > 0), l2=1), []
    for _ in range(2):
        ap.minimize(problem, method="nesterov", tol=0, max_iter=5)
        marks.append([entry for entry in device.log if entry.startswith("describe")])
    assert marks[0] == marks[1]
    assert set(marks[0]) == {"describe:i4"}
    assert device.log.count("cusparse:csr2csc") == 1
    assert algorithms <= {("SpMV", 0, 3), ("SpMM", 0, 12)}
    assert {len(set(buffers)) for buffers in device.sparse_buffers.values()} == {1}
    assert M.indices.dtype == "int64"


def test_tf32_is_off_during_a_solve_and_back_after_it(cupy, device, large):
    """`CUPY_TF32=1` sets this when CuPy is imported."""
    from cupy import _core

    def kinds_of_product(run):
        device.gemms.clear()
        run()
        return {gemm[1:] for gemm in device.gemms if gemm.dtype == "float32"}

    problem = make_problem(ap.Softmax, lambda data: data.astype("float32"))
    M, before = cupy.ones((3, 3), "float32"), _core.get_compute_type("float32")
    full = kinds_of_product(lambda: M @ M)
    _core.set_compute_type("float32", _core._routines_linalg.COMPUTE_TYPE_TF32)
    try:
        assert kinds_of_product(lambda: ap.minimize(problem, backend="cupy", max_iter=3)) == full
        assert kinds_of_product(lambda: M @ M) != full
    finally:
        _core.set_compute_type("float32", before)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_uploading_a_large_matrix_pins_no_memory(cupy, device, layout):
    A = whole_numbers(700, 400).astype(float)
    stored = open_backend("cupy").store(LAYOUTS[layout](A), "float64")
    assert max(device.pinned, default=0) < 2**16
    assert_close(stored.get().toarray() if layout == "csr" else stored.get(), A, 0)
