"""The simulated device captures and replays a stream, and refuses what CUDA and CuPy refuse."""

import numpy as np
import pytest
import scipy.sparse as sp

AFFINE = """
extern "C" __global__ void affine(double* x, double scale) {
    x[threadIdx.x] = scale * x[threadIdx.x] + 1;
}
"""


@pytest.fixture
def affine(cupy):
    kernel = cupy.RawKernel(AFFINE, "affine")
    return lambda x, scale: kernel((1,), (x.size,), (x, np.float64(scale)))


def captured(cupy, work, non_blocking=True, mode=None):
    with cupy.cuda.Stream(non_blocking=non_blocking) as stream:
        stream.begin_capture(mode)
        try:
            work()
        finally:
            graph = stream.end_capture()
    return graph


def test_a_replay_is_one_launch_of_all_that_was_captured(cupy, device, affine):
    x, y = cupy.zeros(4), cupy.zeros(4)
    device.clear_records()
    graph = captured(cupy, lambda: (affine(x, 2), affine(x, 3), cupy.copyto(y, x)))
    assert device.log == device.launches == device.streams == []
    assert not x.get().any()
    device.clear_records()
    graph.launch(cupy.cuda.Stream.null)
    with cupy.cuda.Stream() as other:
        graph.launch()
    assert (device.log, device.streams) == (["graph"] * 2, [0, other.ptr])
    assert device.launches == [("affine", (1, 1, 1), (4, 1, 1), 32)] * 4
    assert y.tolist() == [28] * 4


def test_arguments_are_frozen_by_value(cupy, device):
    x, scale = cupy.ones(1), np.array([2.0])
    graph = captured(cupy, lambda: cupy.RawKernel(AFFINE, "affine")((1,), (1,), (x, scale)))
    scale[0] = 100
    graph.launch()
    assert x.tolist() == [3]


def wait_for_an_event(cupy, x):
    cupy.cuda.get_current_stream().record().synchronize()


@pytest.mark.parametrize(
    ("act", "settings"),
    [
        (lambda cupy, x: cupy.cuda.get_current_stream().synchronize(), {}),
        (lambda cupy, x: cupy.cuda.get_current_stream().done, {}),
        (lambda cupy, x: cupy.cuda.Device().synchronize(), {}),
        (wait_for_an_event, {}),
        (lambda cupy, x: x.sort(), {}),
        (lambda cupy, x: cupy.cuda.Memory(8), {"mode": 0}),
        (lambda cupy, x: cupy.cuda.Memory(8), {"mode": 1}),
        (lambda cupy, x: cupy.cuda.runtime.memset(x.data.ptr, 0, 8), {"non_blocking": False}),
    ],
    ids=["stream", "query", "device", "event", "sort", "malloc", "local malloc", "legacy"],
)
def test_a_forbidden_call_invalidates_the_capture(cupy, device, affine, act, settings):
    x = cupy.ones(4)

    def work():
        with pytest.raises(RuntimeError, match=r"(?i)capture"):
            act(cupy, x)
        with pytest.raises(RuntimeError, match="INVALIDATED"):
            affine(x, 2)

    with pytest.raises(RuntimeError, match="cudaErrorStreamCaptureInvalidated"):
        captured(cupy, work, **settings)
    affine(x, 2)
    assert x.tolist() == [3] * 4


@pytest.mark.parametrize("call", ["to host", "from host", "cuBLAS", "cuSPARSE"])
def test_cupy_refuses_transfers_and_libraries(cupy, device, call):
    from cupyx.scipy.sparse import csr_matrix

    dense, sparse = cupy.eye(2), csr_matrix(sp.eye_array(2, format="csr"))
    calls = {
        "to host": dense.get,
        "from host": lambda: cupy.asarray(np.ones(2)),
        "cuBLAS": lambda: dense @ dense,
        "cuSPARSE": lambda: sparse @ dense[0],
    }
    calls[call]()
    with pytest.raises(RuntimeError, match=r"(?i)captur"):
        captured(cupy, calls[call])


def test_what_is_allowed_beside_a_capture(cupy, device):
    """CuPy's mode is the relaxed one, and the legacy stream ignores a non-blocking one."""
    x = cupy.ones(1)
    captured(cupy, lambda: (cupy.cuda.Memory(8), cupy.cuda.runtime.memset(x.data.ptr, 0, 8)))
    assert x.tolist() == [0]


def test_captures_do_not_nest(cupy, device):
    with pytest.raises(RuntimeError, match="cudaErrorIllegalState"):
        captured(cupy, lambda: cupy.cuda.get_current_stream().begin_capture())


@pytest.mark.parametrize("node", ["kernel", "memset", "copy"])
def test_a_replay_on_freed_memory_fails(cupy, device, affine, node):
    nodes = {
        "kernel": lambda x: affine(x, 2),
        "memset": lambda x: x.fill(0),
        "copy": lambda x: x[2:].data.copy_from_device_async(x.data, 16),
    }
    with cupy.cuda.using_allocator(None):
        arrays = [cupy.ones(4)]
        graph = captured(cupy, lambda: nodes[node](arrays[0]))
        graph.launch()
        arrays.clear()
        successors = [cupy.ones(4) for _ in range(8)]
    with pytest.raises(RuntimeError, match="cudaErrorIllegalAddress"):
        graph.launch()
    assert all(array.tolist() == [1] * 4 for array in successors)


def test_a_replay_follows_the_pointers_that_a_table_holds_now(cupy, device):
    source = """extern "C" __global__ void scaled(const long long* table) {
        const double* x = (const double*)table[0];
        ((double*)table[1])[threadIdx.x] = __longlong_as_double(table[2]) * x[threadIdx.x ^ 1];
    }"""
    kernel, table = cupy.RawKernel(source, "scaled"), cupy.empty(3, "int64")
    graph = captured(cupy, lambda: kernel((1,), (2,), (table,)))

    def replay(x, out, scale):
        table.set(np.array([x.data.ptr, out.data.ptr, np.float64(scale).view("int64")]))
        graph.launch()
        return out.tolist()

    x, y = cupy.array([1.0, 2.0]), cupy.empty(2)
    assert (replay(x, y, 3), replay(y, x, 0.5)) == ([6, 3], [1.5, 3])
    with pytest.raises(RuntimeError):
        replay(x, x, 1)
    assert device.races.pop().startswith("scaled: race in global memory")
