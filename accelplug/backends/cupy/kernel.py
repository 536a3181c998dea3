"""The form that all generated CUDA kernels share, their device functions, and their launch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache, partial
from importlib import import_module
from typing import Any, NamedTuple

THREADS, WARP = 512, 32
MAX_BLOCKS = 1024  # For a kernel without a grid barrier. It fills an A100 or an H100 twice.
_MAX_SERIAL_TILES = 4  # Up to this many tiles go to one block, which needs no grid barrier.

# Each sum has a fixed order, which idle threads do not change: they add zeros.
_PRELUDE = f"""\
#define INF __longlong_as_double(0x7ff0000000000000LL)
#define THREADS {THREADS}
__shared__ double shared[THREADS];

template <typename Real> __device__ inline Real sum_lanes(Real value, int from, int to) {{
    for (int offset = from; offset < to; offset *= 2) value += __shfl_xor_sync(~0u, value, offset);
    return value;
}}

__device__ inline double sum_block(double value) {{
    value = sum_lanes(value, 1, 32);
    if (blockDim.x == 32) return value;
    __syncthreads();
    if (threadIdx.x % 32 == 0) shared[threadIdx.x / 32] = value;
    __syncthreads();
    value = 0;
    #pragma unroll 2
    for (int warp = 0; warp < blockDim.x / 32; warp++) value += shared[warp];
    return value;
}}

// It needs a cooperative launch. The increments add up to the top bit of the counter.
__device__ inline void synchronize_grid(unsigned* counters) {{
    __syncthreads();
    if (gridDim.x == 1) return;
    if (threadIdx.x == 0) {{
        unsigned before, now, increment = blockIdx.x ? 1 : 0x80000001 - gridDim.x;
        asm volatile("atom.add.release.gpu.u32 %0, [%1], %2;"
                     : "=r"(before) : "l"(counters + 1), "r"(increment) : "memory");
        do asm volatile("ld.acquire.gpu.u32 %0, [%1];" : "=r"(now) : "l"(counters + 1) : "memory");
        while ((int)(before ^ now) >= 0);
    }}
    __syncthreads();
}}

// Whether this block is the last to arrive, and so is to add the partial sums of all. The fences
// make them visible before the increment that announces them. The counter wraps to 0.
__device__ inline bool arrive_and_test_last(unsigned* counters) {{
    __shared__ bool is_last;
    __threadfence();
    __syncthreads();
    if (threadIdx.x == 0) is_last = atomicInc(counters, gridDim.x - 1) == gridDim.x - 1;
    __syncthreads();
    if (is_last) __threadfence();
    return is_last;
}}

// out[j] = the sum of column j of partials. A warp takes the four columns of one 32-byte sector.
// Its 8 lanes for a column load 17 rows each at once, which covers the 132 blocks of an H100.
__device__ inline void sum_columns(volatile double* partials, int rows, int columns, T* out) {{
    const int lane = threadIdx.x % 32, warp = threadIdx.x / 32 * gridDim.x + blockIdx.x;
    for (int start = 4 * warp; start < columns; start += gridDim.x * blockDim.x / 8) {{
        const int column = start + lane % 4;
        double total = 0;
        for (int base = lane / 4; base < rows; base += 8 * 17) {{
            double terms[17];
            #pragma unroll
            for (int k = 0; k < 17; k++) {{
                const int row = base + 8 * k;
                terms[k] = row < rows && column < columns ? partials[row * columns + column] : 0;
            }}
            #pragma unroll
            for (int k = 0; k < 17; k++) total += terms[k];
        }}
        total = sum_lanes(total, 4, 32);
        if (lane < 4 && column < columns) out[column] = total;
    }}
}}
"""
SCRATCH = "volatile double* partials, unsigned* counters"


class Kernel(NamedTuple):
    """CUDA C, in which `T` is the arrays' type. A scalar result goes out through a `Result*`.

    Attributes:
        declarations: Source that must precede it, at file scope.
    """

    name: str
    parameters: str
    body: str
    declarations: str = ""


class Launch(NamedTuple):
    """A kernel at one size. It takes `sizes`, then its operands, and then `SCRATCH`.

    Attributes:
        partials: The number of partial sums that it stores. If 0, its scratch may be null.
        cooperative: Whether it has a grid barrier.
    """

    kernel: Kernel
    blocks: int
    threads: int
    sizes: tuple[int, ...]
    partials: int = 0
    cooperative: bool = False


def render_loop_head(n: str, index: str = "i") -> str:
    """Return the head of a loop in which the threads of the grid share the range of n."""
    first = "(long long)blockIdx.x * blockDim.x + threadIdx.x"
    stride = "(long long)gridDim.x * blockDim.x"
    return f"    for (long long {index} = {first}; {index} < {n}; {index} += {stride})"


def count_resident_blocks(tile_count: int) -> int:
    """Return the size of a grid whose blocks all run at once, as a grid barrier requires."""
    if tile_count <= _MAX_SERIAL_TILES:
        return 1
    return min(tile_count, _count_multiprocessors(import_module("cupy").cuda.runtime.getDevice()))


@cache
def _count_multiprocessors(device: int) -> int:
    return int(import_module("cupy").cuda.Device(device).attributes["MultiProcessorCount"])


def count_blocks(n: int) -> int:
    """For `render_loop_head`."""
    return min(-(-n // THREADS), MAX_BLOCKS)


def count_threads(n: int) -> int:
    """Return the size of a block for n threads in all: whole warps, and a power of two."""
    return min(max(round_up_to_power_of_two(n), WARP), THREADS)


def round_up_to_power_of_two(n: int) -> int:
    return 1 << max(n - 1, 0).bit_length()


def render_source(kernel: Kernel, dtype: str, result: str = "T") -> str:
    return (
        f"typedef {'float' if dtype == 'float32' else 'double'} T;\n"
        f"typedef {result} Result;\n{_PRELUDE}\n{kernel.declarations}\n"
        f'extern "C" __global__ void __launch_bounds__(THREADS) {kernel.name}({kernel.parameters})'
        f" {{\n    const int blocks = gridDim.x;\n{kernel.body}\n}}\n"
    )


@lru_cache(maxsize=1024)
def compile_kernel(kernel: Kernel, dtype: str, result: str = "T") -> Any:
    """Return a function of the grid, the block and the arguments, none of which it checks.

    It passes a Python int as a `long long`, and a float as a `double`.
    """
    return import_module("cupy").RawKernel(render_source(kernel, dtype, result), kernel.name)


def prepare_launch(
    launch: Launch, dtype: str, result: str = "T"
) -> tuple[Any, tuple[int, ...], Callable[[], Any]]:
    """To launch on the current stream: `run((*sizes, *operands, *allocate_scratch()))`.

    A function that did just that would add a tenth to the Python calls of a step. A cooperative
    launch is tied to the current device.
    """
    kernel, blocks, threads, sizes, partials, cooperative = launch
    function, cupy = compile_kernel(kernel, dtype, result), import_module("cupy")
    if cooperative and blocks > 1:
        # RawKernel's own flag would also link the device runtime, which needs CUDA's toolkit.
        function = partial(function.kernel, enable_cooperative_groups=True)
    run = partial(function, (blocks,), (threads,))
    if blocks > 1 and (partials or cooperative):
        return run, sizes, lambda: (cupy.ndarray(partials), get_counters(cupy))
    return run, sizes, partial(tuple, (0, 0))


_counters: ContextVar[dict[tuple[int, int], Any]] = ContextVar("counters")


@contextmanager
def sharing_counters() -> Iterator[None]:
    """Within one solve, the kernels on a stream run in turn, and so can share their counters."""
    token = _counters.set({})
    try:
        yield
    finally:
        _counters.reset(token)


def get_counters(cupy: Any) -> Any:
    """Return those of `arrive_and_test_last` and `synchronize_grid` for the current stream."""
    by_stream = _counters.get({})
    stream = cupy.cuda.runtime.getDevice(), cupy.cuda.get_current_stream().ptr  # Each has a 0.
    if stream not in by_stream:
        by_stream[stream] = cupy.zeros(2, "uint32")
    return by_stream[stream]
