"""Generated products with a matrix, for a CUDA graph: CuPy cannot capture cuBLAS or cuSPARSE.

Eager steps use them too, so that a replayed step has the same bits. Neighbouring threads read
neighbouring entries, and each sum has a fixed order.
"""

import warnings
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from accelplug.backends.cupy.kernel import (
    MAX_BLOCKS,
    SCRATCH,
    THREADS,
    WARP,
    Kernel,
    Launch,
    count_resident_blocks,
    count_threads,
    prepare_launch,
    round_up_to_power_of_two,
)
from accelplug.backends.loading import first_line
from accelplug.common.arrays import Array

# At 3 TB/s, reading this many doubles takes 45 µs, which hides the launch of a library's product.
MAX_READS = 1 << 24
# A CSR matrix with a few long rows leaves threads idle. That counts as at most this many times its
# entries, so that a small one still gets a graph.
_MAX_PADDING = 16
_TERMS = 8  # A thread loads this many terms at once.
_MIN_TILES = 512  # With fewer tiles, long rows are split into chunks, to balance the blocks.

# A block takes a tile of rows, for one column of x and one chunk of each row. The `group` threads
# of a row are `gap` apart: adjacent if the row is contiguous, and else adjacent to the next row's.
_SIZES = ("rows", "length", "k", "row_threads", "thread_gap", "chunk_count")
_BODY = f"""\
    const int group = row_threads, gap = thread_gap, chunks = chunk_count, columns = k;
    const int height = blockDim.x / group, rank = threadIdx.x / gap % group;
    const int row_in_tile = gap == 1 ? threadIdx.x / group
                                     : threadIdx.x % gap + threadIdx.x / (gap * group) * gap;
    const int task_count = (int)(rows + height - 1) / height * columns * chunks;
    for (int task = blockIdx.x; task < task_count; task += blocks) {{{{
        const int tile = task / chunks, chunk = task % chunks, column = tile % columns;
        const long long row = tile / columns * height + row_in_tile;
        const long long start = row < rows ? {{start}} : 0, stop = row < rows ? {{stop}} : 0;
        const int stride = chunks * group;
        double total = 0;
        long long base = start + chunk * group + rank;
        for (; base < stop; base += {_TERMS} * stride) {{{{
            T terms[{_TERMS}];
            #pragma unroll
            for (int t = 0; t < {_TERMS}; t++) {{{{
                const long long j = base + t * stride < stop ? base + t * stride : base;
                terms[t] = {{entry}} * x[{{index}} * columns + column];
            }}}}
            #pragma unroll
            for (int t = 0; t < {_TERMS}; t++) total += base + t * stride < stop ? terms[t] : T(0);
        }}}}
        total = sum_lanes(total, gap, min(gap * group, 32));
        if (gap * group > 32) {{{{
            __syncthreads();
            shared[threadIdx.x] = total;
            __syncthreads();
            for (int offset = 32; rank == 0 && offset < gap * group; offset += 32)
                total += shared[threadIdx.x + offset];
        }}}}
        if (rank > 0 || row >= rows) continue;
        if (chunks > 1) partials[(chunk * rows + row) * columns + column] = total;
        else out[row * columns + column] = total;
    }}}}
    if (chunks == 1) return;
    synchronize_grid(counters);
    sum_columns(partials, chunks, rows * columns, out);"""


def _make_kernel(name: str, matrix: str, **parts: str) -> Kernel:
    sizes = ", ".join(f"long long {size}" for size in _SIZES)
    return Kernel(name, f"{sizes}, {matrix}, const T* x, T* out, {SCRATCH}", _BODY.format(**parts))


_DENSE = {"start": "0", "stop": "length", "index": "j"}
ROW_MAJOR, COLUMN_MAJOR = (
    _make_kernel(f"{order}_major_product", "const T* A", entry=f"A[{index}]", **_DENSE)
    for order, index in (("row", "row * length + j"), ("column", "j * rows + row"))
)
CSR = _make_kernel(
    "csr_product",
    "const T* A, const int* indices, const int* starts",
    start="starts[row]",
    stop="starts[row + 1]",
    entry="A[j]",
    index="indices[j]",
)
# The product of x with the squares of A − centre, which has an entry for each row.
ROW_MAJOR_SQUARES, COLUMN_MAJOR_SQUARES = (
    _make_kernel(
        f"{order}_major_squares",
        "const T* A, const T* centre",
        entry=f"(A[{index}] - centre[row]) * (A[{index}] - centre[row])",
        **_DENSE,
    )
    for order, index in (("row", "row * length + j"), ("column", "j * rows + row"))
)


def make_product_launch(kernel: Kernel, rows: int, length: int, k: int) -> Launch:
    """For rows of about this length, and k columns of x. It takes A's arrays, x and the result."""
    gap = min(round_up_to_power_of_two(rows), WARP) if kernel is COLUMN_MAJOR else 1
    group = min(round_up_to_power_of_two(length // _TERMS), THREADS // gap)
    threads = count_threads(round_up_to_power_of_two(rows) * group)
    tile_count = k * -(-rows * group // threads)
    chunks = max(min(length // (group * _TERMS), _MIN_TILES // tile_count), 1)
    resident_blocks = count_resident_blocks(tile_count * chunks)
    chunks = chunks if resident_blocks > 1 else 1
    blocks = resident_blocks if chunks > 1 else min(tile_count, MAX_BLOCKS)
    partials = rows * k * chunks if chunks > 1 else 0
    return Launch(
        kernel, blocks, threads, (rows, length, k, group, gap, chunks), partials, chunks > 1
    )


def make_squares_launch(A: Array) -> Launch | None:
    """For the columns of A, if it is contiguous and the product of this form is correct."""
    is_row_major, (m, n) = A.flags.c_contiguous, A.shape  # Its transpose is in the other order.
    product = COLUMN_MAJOR if is_row_major else ROW_MAJOR
    if not (A.flags.forc and verify_product(product, A.dtype.name, A.device.id)):
        return None
    squares = COLUMN_MAJOR_SQUARES if is_row_major else ROW_MAJOR_SQUARES
    return make_product_launch(product, n, m, 1)._replace(kernel=squares)


class GeneratedProduct:
    """With a real matrix that is contiguous, or CSR with 32-bit indices.

    Attributes:
        arrays: The matrix's, as the kernel takes them.
        length: The length of row for which the threads are laid out.
    """

    def __init__(self, A: Any) -> None:
        self.rows, self.length = A.shape
        self.dtype, self.arrays, self._work = A.dtype, [A], A.size
        self.kernel = (
            CSR if hasattr(A, "indptr") else ROW_MAJOR if A.flags.c_contiguous else COLUMN_MAJOR
        )
        if self.kernel is CSR:
            self.arrays = [A.data, A.indices, A.indptr]
            # The longest row must not keep one group of threads for long.
            longest = int((A.indptr[1:] - A.indptr[:-1]).max())
            self.length = max(-(-A.nnz // self.rows), longest // (4 * _TERMS))
            self._work = min(self.rows * self.length, _MAX_PADDING * max(A.nnz, self.rows))

    def make_launch(self, k: int) -> Launch | None:
        """For k columns of x; None if that is over `MAX_READS`."""
        if not 0 < k * self._work <= MAX_READS:
            return None
        return make_product_launch(self.kernel, self.rows, self.length, k)

    def make_function(self, columns: tuple[int, ...]) -> Callable[[Array], Array] | None:
        """For an x whose shape ends with `columns`."""
        if (launch := self.make_launch(columns[0] if columns else 1)) is None:
            return None
        ndarray, arrays, dtype = import_module("cupy").ndarray, self.arrays, self.dtype
        run, sizes, allocate_scratch = prepare_launch(launch, dtype.name)
        shape = (self.rows, *columns)

        def multiply(x: Array) -> Array:
            x, out = x if x.flags.c_contiguous else x.copy("C"), ndarray(shape, dtype)
            run((*sizes, *arrays, x, out, *allocate_scratch()))
            return out

        return multiply


def make_generated_product(A: Any) -> GeneratedProduct | None:
    is_sparse = hasattr(A, "indptr")
    has_layout = A.indices.dtype == "int32" if is_sparse else A.flags.forc
    is_small = 0 < (A.nnz if is_sparse else A.size) <= MAX_READS
    if not (has_layout and is_small and A.dtype.char in "fd"):
        return None
    product = GeneratedProduct(A)
    is_correct = verify_product(product.kernel, A.dtype.name, product.arrays[0].device.id)
    return product if is_correct else None


def _multiplies_exactly(kernel: Kernel, dtype: str, length: int) -> bool:
    """Multiply two rows of integers, whose sums are exact."""
    cupy, rng = import_module("cupy"), np.random.default_rng(0)
    A, x = (rng.integers(-9, 9, shape).astype(dtype) for shape in ((2, length), length))
    arrays: list[Any] = [A.ravel("F" if kernel is COLUMN_MAJOR else "C")]
    if kernel is CSR:
        arrays += [np.int32(np.arange(A.size) % length), np.int32(np.arange(3) * length)]
    run, sizes, scratch = prepare_launch(make_product_launch(kernel, 2, length, 1), dtype)
    run((*sizes, *map(cupy.asarray, [*arrays, x]), out := cupy.empty(2, dtype), *scratch()))
    return bool((out.get() == A @ x).all())


@cache
def verify_product(kernel: Kernel, dtype: str, device: int) -> bool:
    """Try the kernel once on `device`, on short rows and on rows that span several blocks."""
    try:
        if all(_multiplies_exactly(kernel, dtype, n) for n in (WARP, 8 * THREADS * _TERMS + 1)):
            return True
        reason = "its result is wrong"
    except MemoryError:
        raise
    except Exception as error:
        reason = first_line(error)
    warnings.warn(
        f"accelplug's kernel {kernel.name} fails on GPU {device} ({reason}), so it uses cuBLAS or "
        "cuSPARSE, and replays no loop; please report this.",
        RuntimeWarning,
        stacklevel=1,
    )
    return False
