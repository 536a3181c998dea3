"""The gradient of a linear model in one pass over a row-major matrix, for any traced loss.

A group of threads holds a row in registers. It takes the row's product with x, evaluates the
loss, and adds the row times the slope to its part of the gradient.
"""

from functools import lru_cache
from importlib import import_module
from typing import Any, NamedTuple

from accelplug.backends.cupy import fused_source
from accelplug.backends.cupy.compiler import CudaCompiler
from accelplug.backends.cupy.fused_source import SPELLING, indent, render_definitions
from accelplug.backends.cupy.kernel import (
    SCRATCH,
    THREADS,
    Kernel,
    Launch,
    count_resident_blocks,
    count_threads,
    prepare_launch,
    round_up_to_power_of_two,
)
from accelplug.common.arrays import Array
from accelplug.contracts.loss import Loss, slopes_and_sums
from accelplug.fusion.graph import Graph, NotFusable, Stage

# A thread has 128 registers of 4 bytes. They hold its part of x and of the gradient, and
# `_TILE_BYTES` of the rows in flight.
_ROW_BYTES, _TILE_BYTES = 64, 128
MAX_COLUMNS = 8192
_VECTOR_BYTES = 16

_BODY = """\
    constexpr int LANES = GROUP < 32 ? GROUP : 32, WARPS = GROUP / LANES;
    struct alignas(VECTOR * sizeof(T)) Vector {{ T entries[VECTOR]; }};
    const int lane = threadIdx.x % GROUP, group = threadIdx.x / GROUP;
    const auto get_column = [&](int j) {{
        return (j / VECTOR * GROUP + lane) * VECTOR + j % VECTOR;
    }};
    T local_x[ITEMS], gradient[ITEMS];
    #pragma unroll
    for (int j = 0; j < ITEMS; j++) {{
        local_x[j] = get_column(j) < n ? x[get_column(j)] : 0;
        gradient[j] = 0;
    }}

    const int tile_rows = blockDim.x / GROUP * ROWS, tile_bytes = tile_rows * n * sizeof(T);
    T* warp_sums = (T*)shared;
    for (long long start = blockIdx.x * tile_rows; start < m; start += blocks * tile_rows) {{
        // Rows past the end repeat the last one, with a slope of 0.
        const long long first_row = start + group * ROWS, i = min(first_row + lane % ROWS, m - 1);
        Vector tile[ROWS][ITEMS / VECTOR];
        #pragma unroll
        for (int r = 0; r < ROWS; r++) {{
            const T* row = A + min(first_row + r, m - 1) * n;
            #pragma unroll
            for (int j = 0; j < ITEMS; j += VECTOR)
                tile[r][j / VECTOR] =
                    get_column(j) < n ? *(const Vector*)(row + get_column(j)) : Vector{{}};
        }}
{loads}
        // The next tile travels to L2 while this one is in use.
        if (start + (blocks + 1) * tile_rows <= m)
            for (int k = 128 * threadIdx.x; k < tile_bytes; k += 128 * THREADS)
                asm("prefetch.global.L2 [%0];"
                    :: "l"((const char*)(A + (start + blocks * tile_rows) * n) + k));

        T prediction = 0;  // Of row i: the lanes of a group take its rows in turn.
        #pragma unroll
        for (int r = 0; r < ROWS; r++) {{
            T product = 0;
            #pragma unroll
            for (int j = 0; j < ITEMS; j++)
                product += tile[r][j / VECTOR].entries[j % VECTOR] * local_x[j];
            product = sum_lanes(product, 1, LANES);
            if (WARPS == 1 && lane % ROWS == r) prediction = product;
            if (WARPS > 1 && lane % 32 == 0) warp_sums[threadIdx.x / 32 * ROWS + r] = product;
        }}
        if (WARPS > 1) {{
            __syncthreads();
            #pragma unroll
            for (int w = 0; w < WARPS; w++)
                prediction += warp_sums[(group * WARPS + w) * ROWS + lane % ROWS];
            // Two buffers alternate, so that a tile needs one barrier.
            warp_sums = (T*)shared + (warp_sums == (T*)shared) * THREADS / 2;
        }}

{loss}
        const bool is_inside = first_row + lane % ROWS < m;
        if (is_inside && lane < ROWS) {{ {accumulations} }}
        #pragma unroll
        for (int r = 0; r < ROWS; r++) {{
            T slope = is_inside ? T({slope}) : T(0);
            if (ROWS > 1) slope = __shfl_sync(~0u, slope, r, LANES);
            #pragma unroll
            for (int j = 0; j < ITEMS; j++)
                gradient[j] += slope * tile[r][j / VECTOR].entries[j % VECTOR];
        }}
    }}

    volatile double* block_gradients = partials + {sum_count} * blocks;
    const auto store = [&](int column, double total) {{
        if (gridDim.x == 1) out0[column] = total;
        else block_gradients[blockIdx.x * n + column] = total;
    }};
    constexpr int SPAN = 32 * WARPS;  // The threads that fill one row of `partial_gradients`.
    #pragma unroll
    for (int j = 0; j < ITEMS; j++) {{
        const T total = sum_lanes(gradient[j], LANES, 32);
        if (threadIdx.x % SPAN >= GROUP || get_column(j) >= n) continue;
        if (SPAN == THREADS) store(get_column(j), total);
        else partial_gradients[threadIdx.x / SPAN * n + get_column(j)] = total;
    }}
    __syncthreads();
    for (int column = threadIdx.x; SPAN < THREADS && column < n; column += blockDim.x) {{
        double total = 0;
        for (int k = 0; k < blockDim.x / SPAN; k++) total += partial_gradients[k * n + column];
        store(column, total);
    }}"""
_PARTIAL_GRADIENTS = f"__shared__ T partial_gradients[THREADS * {_ROW_BYTES} / sizeof(T)];"
_SUM_BLOCKS = "synchronize_grid(counters), sum_columns(block_gradients, blocks, n, out0);"


class Tiling(NamedTuple):
    """How the threads of a block share the rows.

    Attributes:
        group: The number of threads that share a row.
        items: The number of entries of a row that each of them holds.
        rows: The number of rows that a group holds at once.
        vector: The number of entries in one load.
    """

    group: int
    items: int
    rows: int
    vector: int


def choose_tiling(A: Array) -> Tiling:
    n = A.shape[1]
    group = min(round_up_to_power_of_two(-(-n * A.itemsize // _ROW_BYTES)), THREADS)
    items = max(_ROW_BYTES // A.itemsize, round_up_to_power_of_two(-(-n // group)))
    is_aligned = A.data.ptr % _VECTOR_BYTES == n * A.itemsize % _VECTOR_BYTES == 0
    rows = min(_TILE_BYTES // (items * A.itemsize), group)
    return Tiling(group, items, rows, _VECTOR_BYTES // A.itemsize if is_aligned else 1)


def make_gradient_launch(A: Array, graph: Graph, z_index: int) -> Launch:
    """For Aᵀr, where r is the graph's array result and its input `z_index` is A x.

    The operands are A and then the graph's, with x for that input and Aᵀr for that result. Raises
    `NotFusable` unless A and the graph suit one pass.
    """
    m, n = A.shape
    if not (A.flags.c_contiguous and m > 0 and 0 < n <= MAX_COLUMNS):
        raise NotFusable(f"A is empty, is not row-major, or has over {MAX_COLUMNS} columns")
    is_elementwise = not (graph.by_rows or graph.longer or graph.last_entries or graph.neighbours)
    is_real = not any(node.is_complex for node in graph.nodes)
    if not (is_elementwise and is_real and len(graph.array_outputs) == 1):
        raise NotFusable("the loss is not a real function of each row's prediction")
    tiling = choose_tiling(A)
    thread_count = -(-m // tiling.rows) * tiling.group
    blocks = count_resident_blocks(-(-thread_count // THREADS))
    partials = blocks * (n + len(graph.find("sum")))
    kernel = _make_kernel(graph, z_index, tiling)
    return Launch(kernel, blocks, count_threads(thread_count), (m, n), partials, cooperative=True)


@lru_cache(maxsize=256)
def _make_kernel(graph: Graph, z_index: int, tiling: Tiling) -> Kernel:
    loads, sums = list(graph.loads()), graph.find("sum")
    row_data = [(i, text) for i, text in loads if text != f"a{z_index}[i]"]
    predictions = [(i, "prediction") for i, text in loads if (i, text) not in row_data]
    loss = [*predictions, *graph.expressions(Stage.LOOP, SPELLING)]
    constants = ", ".join(f"{name.upper()} = {value}" for name, value in tiling._asdict().items())
    body = [
        f"    constexpr int {constants};",
        f"    const T* x = a{z_index};",
        "    const int n = column_count;",
        *fused_source.render_prologue(graph),
        _BODY.format(
            loads="\n".join(indent(indent(render_definitions(graph, row_data, "T")))),
            loss="\n".join(indent(indent(render_definitions(graph, loss, "T")))),
            accumulations=" ".join(f"v{i} += v{graph.nodes[i].args[0]};" for i in sums),
            slope=f"v{graph.array_outputs[0]}",
            sum_count=len(sums),
        ),
        *fused_source.render_sums(graph, _SUM_BLOCKS),
        *fused_source.render_epilogue(graph, fused_source.FIRST_THREAD),
    ]
    operands = ["const T* A", *fused_source.render_operands(graph)]
    parameters = ", ".join(["long long m", "long long column_count", *operands, SCRATCH])
    return Kernel("one_pass_gradient", parameters, "\n".join(body), _PARTIAL_GRADIENTS)


class OnePassLoss:
    """The gradient of a loss at a vector x, and its value if `with_value`, in one launch.

    Raises `NotFusable` unless A and the loss suit one pass.
    """

    def __init__(self, A: Array, loss: Loss, with_value: bool) -> None:
        self._cupy = cupy = import_module("cupy")
        z, intercept = cupy.empty(1, A.dtype), cupy.empty((), A.dtype) if loss.intercept else None
        value = loss.value if with_value else None
        arguments = value, loss.slope, z, intercept, loss.target, loss.weights
        graph, inputs = CudaCompiler().graph(slopes_and_sums, arguments)
        if len(graph.scalar_outputs) != with_value + loss.intercept:
            raise NotFusable("the value of the loss is its slope")
        self._x_index = _find_index(inputs, z)
        self._intercept_index = _find_index(inputs, intercept) if loss.intercept else None
        self._inputs = [v if v is z else _to_operand(v, A) for v in inputs]
        launch = make_gradient_launch(A, graph, self._x_index)
        self._run, sizes, self._allocate_scratch = prepare_launch(launch, A.dtype.name)
        self._leading, self._with_value = (*sizes, A), with_value

    def __call__(self, x: Array) -> tuple[Any, Array]:
        """x must be contiguous, with A's dtype and an entry for each column and any intercept."""
        inputs, gradient = self._inputs.copy(), self._cupy.ndarray(x.shape, x.dtype)
        value = self._cupy.ndarray((), x.dtype) if self._with_value else None
        inputs[self._x_index], results = x, [gradient] if value is None else [gradient, value]
        if self._intercept_index is not None:
            inputs[self._intercept_index] = x[-1]
            results.append(gradient[-1])
        self._run((*self._leading, *inputs, *results, *self._allocate_scratch()))
        return value, gradient


def _find_index(values: list[Any], target: Any) -> int:
    return [value is target for value in values].index(True)


def _to_operand(value: Any, A: Array) -> Any:
    """A raw kernel checks nothing."""
    if not isinstance(value, type(A)):
        return float(value)
    if value.dtype != A.dtype or value.shape not in ((), A.shape[:1]):
        raise NotFusable("an array of the loss does not have A's dtype and one entry for each row")
    return value if value.flags.c_contiguous else value.copy()
