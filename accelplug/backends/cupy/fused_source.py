"""Write a traced graph as one CUDA kernel."""

import math
from functools import lru_cache

from accelplug.backends.cupy.kernel import (
    SCRATCH,
    Kernel,
    Launch,
    count_blocks,
    count_threads,
    render_loop_head,
)
from accelplug.fusion.graph import FUNCTIONS, Graph, Stage

SPELLING = {op: f"{op}({{}})" for op in FUNCTIONS} | {
    "abs": "fabs({})",
    "pow": "pow({}, {})",
    "copysign": "copysign({}, {})",
    "where": "{} ? {} : {}",
}
_ROW_START = {"row_sum": "0", "row_max": "-INF"}
_ROW_UPDATE = {"row_sum": "{0} += {1};", "row_max": "if ({1} > {0} || {1} != {1}) {0} = {1};"}
FIRST_THREAD = "threadIdx.x == 0 && blockIdx.x == 0"
_STORE_PARTIAL = "if (threadIdx.x == 0) partials[{j} * blocks + blockIdx.x] = v{i};"
_ADD_PARTIALS = """\
v{i} = 0;
        #pragma unroll 1
        for (int b = threadIdx.x; b < blocks; b += blockDim.x) v{i} += partials[{j} * blocks + b];
        v{i} = sum_block(v{i});"""


def make_fused_launch(graph: Graph, shape: tuple[int, ...]) -> Launch:
    """For a loop of this shape. Its operands are the inputs, then array and scalar results.

    If it works by rows, each thread takes whole ones, and its sizes are their number and width.
    A complex array is passed as it is. No result may share memory with the graph's `neighbours`.
    """
    sizes = shape if graph.by_rows else (math.prod(shape), *graph.extents(shape))
    blocks, sum_count = count_blocks(sizes[0]), len(graph.find("sum"))
    return Launch(_make_kernel(graph), blocks, count_threads(sizes[0]), sizes, sum_count * blocks)


@lru_cache(maxsize=1024)
def _make_kernel(graph: Graph) -> Kernel:
    sizes = ["n", *["width"] * graph.by_rows, *graph.extent_names]
    parameters = [*(f"long long {name}" for name in sizes), *render_operands(graph), SCRATCH]
    loop = [*_render_neighbours(graph), *_render_element(graph)]
    has_sums = bool(graph.find("sum"))
    body = [
        *render_prologue(graph),
        f"{render_loop_head('n', 'row' if graph.by_rows else 'i')} {{",
        *indent(indent(loop)),
        "    }",
        *(render_sums(graph, "if (!arrive_and_test_last(counters)) return;") if has_sums else []),
        *render_epilogue(graph, "threadIdx.x == 0" if has_sums else FIRST_THREAD),
    ]
    name = "".join(c for c in graph.name.strip("_") if c.isascii() and (c.isalnum() or c == "_"))
    return Kernel(f"fused_{name}", ", ".join(parameters), "\n".join(body))


def render_operands(graph: Graph) -> list[str]:
    declarations = {"array": "const T* a{}", "cell": "const T* a{}", "scalar": "double v{}"}
    return [
        *(declarations[graph.nodes[i].op].format(i) for i in graph.inputs),
        *(f"T* out{j}" for j in range(len(graph.array_outputs))),
        *(f"Result* result{j}" for j in range(len(graph.scalar_outputs))),
    ]


def render_prologue(graph: Graph) -> list[str]:
    """Define the scalars that precede the loop, and zero the sums."""
    lines = [
        *(f"const double v{i} = *a{i};" for i in graph.find("cell")),
        *(f"const double v{i} = a{graph.nodes[i].args[0]}[n];" for i in graph.reads("last")),
        *render_definitions(graph, graph.expressions(Stage.BEFORE, SPELLING), "double"),
        *(f"double v{i} = 0;" for i in graph.find("sum")),
    ]
    return indent(lines)


def render_sums(graph: Graph, barrier: str) -> list[str]:
    """Add each sum over the block, and after the statement `barrier`, over the grid."""
    sums = graph.find("sum")
    across_blocks = [
        *(_STORE_PARTIAL.format(i=i, j=j) for j, i in enumerate(sums)),
        barrier,
        *(_ADD_PARTIALS.format(i=i, j=j) for j, i in enumerate(sums)),
    ]
    within_block = (f"v{i} = sum_block(v{i});" for i in sums)
    return indent([*within_block, "if (gridDim.x > 1) {", *indent(across_blocks), "}"])


def render_epilogue(graph: Graph, is_writer: str) -> list[str]:
    """Store the scalar results, in the thread for which the C expression `is_writer` holds."""
    lines = [
        f"if (!({is_writer})) return;",
        *render_definitions(graph, graph.expressions(Stage.AFTER, SPELLING), "double"),
        *(f"out{j}[n] = v{i};" for j, i in graph.last_entries.items()),
        *(f"*result{j} = T(v{i});" for j, i in enumerate(graph.scalar_outputs)),
    ]
    return indent(lines)


def _render_neighbours(graph: Graph) -> list[str]:
    """Pointers that lead from entry i to its neighbours. At an edge they wrap around, or stay."""
    lines = [f"const long long index{k} = i / stride{k} % length{k};" for k in graph.axes]
    for name, (i, (k, step, periodic)) in graph.neighbours.items():
        at_edge = f"index{k} == {f'length{k} - 1' if step > 0 else 0}"
        steps = f"({at_edge} ? {f'1 - length{k}' if periodic else 0} : 1)"
        lines.append(
            f"const T* {name} = a{i} + {steps} * {step * graph.nodes[i].reals} * stride{k};"
        )
    return lines


def _render_element(graph: Graph) -> list[str]:
    lines = []
    for once, each, reduction in graph.passes(SPELLING):
        lines += render_definitions(graph, once, "T")
        loop = render_definitions(graph, [*graph.loads(), *each], "T")
        if reduction is None:
            loop += [f"{store};" for store in graph.stores()]
            loop += [f"v{i} += v{graph.nodes[i].args[0]};" for i in graph.find("sum")]
        else:
            node = graph.nodes[reduction]
            lines.append(f"T v{reduction} = {_ROW_START[node.op]};")
            loop.append(_ROW_UPDATE[node.op].format(f"v{reduction}", f"v{node.args[0]}"))
        if graph.by_rows:
            span = "long long i = row * width; i < (row + 1) * width; i++"
            loop = [f"for ({span}) {{", *indent(loop), "}"]
        lines += loop
    return lines


def render_definitions(graph: Graph, expressions: list[tuple[int, str]], kind: str) -> list[str]:
    return [
        f"const {'bool' if graph.nodes[i].boolean else kind} v{i} = {text};"
        for i, text in expressions
    ]


def indent(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]
