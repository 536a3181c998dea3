"""The second simulated device works, and neither can reach the other's memory or handles."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

import accelplug as ap
from tests.support import assert_close, make_problem

pytestmark = pytest.mark.usefixtures("device")
DOUBLE = 'extern "C" __global__ void twice(double* x) { x[threadIdx.x] *= 2; }'


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "csr"])
def test_a_solve_on_the_second_device(cupy, sparse):
    problem = make_problem(ap.Logistic, sparse=sparse)
    result = ap.minimize(problem, backend="cupy:1")
    assert (result.x.device.id, cupy.cuda.Device().id) == (1, 0)
    assert_close(result.x, ap.minimize(problem).x, 1e-6)


def test_memory_belongs_to_a_device_and_can_be_copied(cupy):
    x = cupy.arange(3.0)
    with cupy.cuda.Device(1):
        y = x.copy() + 1
    owners = [cupy.cuda.runtime.pointerGetAttributes(a.data.ptr).device for a in (x, y)]
    assert (owners, y.tolist()) == ([0, 1], [1, 2, 3])


def test_each_thread_has_its_current_device(cupy):
    with cupy.cuda.Device(1), ThreadPoolExecutor(1) as pool:
        assert pool.submit(cupy.cuda.runtime.getDevice).result() == 0
    with pytest.raises(RuntimeError, match="cudaErrorInvalidDevice"):
        cupy.cuda.Device(2).use()


def test_a_kernel_cannot_reach_the_other_device(cupy):
    x, kernel = cupy.ones(4), cupy.RawKernel(DOUBLE, "twice")
    with cupy.cuda.Device(1):
        with pytest.raises(ValueError, match="device"):
            x + 1
        with pytest.raises(RuntimeError, match="on another device"):
            kernel((1,), (4,), (np.uint64(x.data.ptr),))
    assert x.tolist() == [1] * 4


def test_a_library_cannot_reach_the_other_device(cupy):
    from cupy.cublas import gemv
    from cupyx.cusparse import spmv
    from cupyx.scipy.sparse import csr_matrix

    dense, sparse = cupy.eye(2), csr_matrix(sp.eye_array(2, format="csr"))
    assert sparse.has_canonical_format
    with cupy.cuda.Device(1):
        x = cupy.ones(2)
        with pytest.raises(RuntimeError, match="CUBLAS_STATUS_EXECUTION_FAILED"):
            gemv("N", 1, dense, x, 0, cupy.empty(2))
        with pytest.raises(RuntimeError, match="memory of device 0"):
            spmv(sparse, x)


def test_a_function_and_a_stream_belong_to_a_device(cupy):
    kernel, stream = cupy.RawKernel(DOUBLE, "twice"), cupy.cuda.Stream()
    function = kernel.kernel
    with cupy.cuda.Device(1):
        x = cupy.ones(4)
        with pytest.raises(RuntimeError, match="handle of another device"):
            function((1,), (4,), (x,))
        with pytest.raises(RuntimeError, match="handle of another device"):
            kernel((1,), (4,), (x,), stream=stream)
        kernel((1,), (4,), (x,))
    assert x.tolist() == [2] * 4
