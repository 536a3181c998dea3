"""The simulated device computes what the host does, and keeps true records."""

import numpy as np
import pytest
import scipy.sparse as sp

INDEX = np.arange(32)
EXPRESSIONS = {
    "sin(v) + 2 * cos(v)": lambda v: np.sin(v) + 2 * np.cos(v),
    "floor(v) + 2 * ceil(v)": lambda v: np.floor(v) + 2 * np.ceil(v),
    "cosh(1 / v) + 2 * sinh(1 / v)": lambda v: np.cosh(1 / v) + 2 * np.sinh(1 / v),
    "acosh(v) + hypot(v, T(2))": lambda v: np.arccosh(v) + np.hypot(v, 2),
    "fmod(v, T(1.25))": lambda v: np.fmod(v, 1.25),
    "__dadd_rn(__dmul_rn(v, 3), 1)": lambda v: 3 * v + 1,
    "(((long long)i << 40 | 77) ^ 5) / (i + 3) % 1009": lambda v: (
        ((INDEX << 40 | 77) ^ 5) // (INDEX + 3) % 1009
    ),
    "__ffs(i)": lambda v: [(i & -i).bit_length() for i in range(32)],
    "((const T2*)x)[i / 2].x - ((const T2*)x)[i / 2].y": lambda v: np.repeat(v[::2] - v[1::2], 2),
}


@pytest.mark.parametrize(("dtype", "kind"), [("float32", "float"), ("float64", "double")])
def test_arithmetic_matches_numpy(cupy, dtype, kind):
    """The largest arguments take the slow path of sin and cos, with its table and long products."""
    stores = "".join(f"out[{32 * j} + i] = {text};" for j, text in enumerate(EXPRESSIONS))
    source = f"""
    typedef {kind} T;
    typedef {kind}2 T2;
    extern "C" __global__ void evaluate(const T* x, T* out) {{
        const int i = threadIdx.x;
        const T v = x[i];
        {stores}
    }}"""
    x = np.r_[np.linspace(1.1, 9, 29), 1e6, 3e12, 1e22].astype(dtype)
    out = cupy.empty((len(EXPRESSIONS), 32), dtype)
    cupy.RawKernel(source, "evaluate")((1,), (32,), (cupy.asarray(x), out))
    close = 16 * np.finfo(dtype).eps
    for found, (text, expected) in zip(out.get(), EXPRESSIONS.items(), strict=True):
        np.testing.assert_allclose(found, expected(x), close, close, err_msg=text)


def test_atomics(cupy):
    source = """
    extern "C" __global__ void tally(unsigned* out) {
        const unsigned i = threadIdx.x;
        atomicAdd(out, i), atomicMax(out + 1, i), atomicMin(out + 2, i + 3);
        atomicOr(out + 3, 1 << i), atomicAnd(out + 4, ~(1 << i)), atomicXor(out + 5, 1 << i);
        atomicInc(out + 6, 11), atomicDec(out + 7, 11);
        atomicExch(out + 8, 5), atomicCAS(out + 9, 9, 4), atomicCAS(out + 10, 8, 4);
    }"""
    out = cupy.full(11, 9, "uint32")
    cupy.RawKernel(source, "tally")((1,), (8,), (out,))
    assert out.tolist() == [37, 9, 3, 255, 0, 246, 5, 1, 5, 4, 9]


def test_pinned_allocations_are_recorded(cupy, device):
    cupy.cuda.PinnedMemory(1000)
    assert device.pinned == [1000]


def test_the_mode_of_a_matrix_product_is_recorded(cupy, device):
    from cupy.cublas import gemm
    from cupy_backends.cuda.libs import cublas

    A, handle = cupy.ones((2, 2), "float32"), cupy.cuda.device.get_cublas_handle()
    A @ A
    cublas.setMathMode(handle, cublas.CUBLAS_TENSOR_OP_MATH)
    gemm("N", "N", A, A)
    cublas.setMathMode(handle, cublas.CUBLAS_DEFAULT_MATH)
    assert device.gemms == [
        ("float32", cublas.CUBLAS_COMPUTE_32F, cublas.CUBLAS_DEFAULT_MATH),
        ("float32", None, cublas.CUBLAS_TENSOR_OP_MATH),
    ]


def test_the_buffers_of_sparse_products_are_recorded(cupy, device):
    from cupyx.scipy.sparse import csr_matrix

    from tests.simulator.memory import owner

    A, x = csr_matrix(sp.eye_array(3, format="csr")), cupy.ones(3)
    A @ (A @ x)  # CuPy makes a descriptor for each product.
    [first], [second] = device.sparse_buffers.values()
    assert owner(first) == owner(second) == 0
