"""Turn a traced program into the launches of a CUDA graph."""

from collections import Counter
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np

from accelplug.backends.cupy import scalar_source as scalars
from accelplug.backends.cupy.fused_source import make_fused_launch
from accelplug.backends.cupy.gradient import make_gradient_launch
from accelplug.backends.cupy.kernel import (
    SCRATCH,
    Kernel,
    Launch,
    count_blocks,
    count_threads,
    render_loop_head,
)
from accelplug.backends.cupy.matrices import CupyDense, TwoProducts
from accelplug.backends.cupy.products import COLUMN_MAJOR, make_product_launch
from accelplug.backends.cupy.words import Node, Words
from accelplug.fusion.graph import Graph, NotFusable
from accelplug.fusion.program import Block, Call, Instruction, Path, origins

type _BoundLaunch = tuple[Launch, list[int]]  # With the words of its operands.

_GATHER = Kernel(
    "gather",
    f"long long n, long long start, const T* x, const long long* origins, T* out, {SCRATCH}",
    f"{render_loop_head('n')} out[start + i] = x[origins[i]];",
)
_MAX = Kernel(
    "largest_entry",
    f"long long n, const T* x, Result* result, {SCRATCH}",
    f"""\
    double found = -INF;
    const auto take = [&](double value) {{ if (value > found || value != value) found = value; }};
    const auto take_from_block = [&]() {{
        for (int half = blockDim.x / 2; half > 0; half /= 2) {{
            shared[threadIdx.x] = found;
            __syncthreads();
            if (threadIdx.x < half) take(shared[threadIdx.x + half]);
            __syncthreads();
        }}
    }};
{render_loop_head("n")} take(x[i]);
    take_from_block();
    if (threadIdx.x == 0) partials[blockIdx.x] = found;
    if (!arrive_and_test_last(counters)) return;
    for (int b = threadIdx.x; b < gridDim.x; b += blockDim.x) take(partials[b]);
    take_from_block();
    if (threadIdx.x == 0) *result = found;""",
)


class Assembler:
    """Of the path with this number, whose inputs are in these words.

    Attributes:
        step: Its launches. The last takes the step, unless a guard fails or a check is due.
        check: Likewise; the last of these takes the step that they have checked.
        tally: The word that counts its steps.
    """

    def __init__(
        self, paths: Sequence[Path], number: int, words: Words, inputs: Sequence[int]
    ) -> None:
        program, constants = paths[number]
        self.program, self.words, self.tally = program, words, words.add()
        self._number, self._paths = number, len(paths)
        self._constants = dict(zip(program.constants, constants, strict=True))
        self._places = dict(zip(program.inputs, inputs, strict=True))
        self._use_counts = Counter[int]()
        for block in filter(None, (program.step, program.check)):
            self._use_counts.update(i for each in block.instructions for i in each.args)
            self._use_counts.update(new for _, new in block.moves)

        taken = [*self._moves(program.step), scalars.step_taken(self.tally)]
        self.check: list[Node] = []
        if program.check:
            phase = len(paths) + number
            passed = [*self._moves(program.check), scalars.check_passed(), *taken]
            self.check = self._block(program.check, phase, passed)
            taken = [scalars.check_if_due(phase), *taken]
        self.step = self._block(program.step, number, taken)

    def _place(self, register: int) -> int:
        if register not in self._places:
            shape, value = self.program.like(register).shape, self._constants.get(register)
            if value is not None and shape:
                value = import_module("cupy").ascontiguousarray(value)
            words = self.words
            self._places[register] = words.temporary(shape) if value is None else words.add(value)
        return self._places[register]

    def _moves(self, block: Block) -> Sequence[str]:
        pairs = self.program.moves_by_address(block).items()
        return scalars.moves({self._place(old): self._place(new) for old, new in pairs})

    def _block(self, block: Block, phase: int, ending: Sequence[str]) -> list[Node]:
        """Work on scalars waits until an array needs it, so that few launches do it all."""
        nodes: list[Node] = []
        waiting: dict[int, str] = {}
        pending = list(block.instructions)
        while pending:
            op, args, results = pending[0]
            if isinstance(op, str):
                operands = map(self._place, args)
                waiting[results[0]] = scalars.assignment(op, self._place(results[0]), operands)
                del pending[0]
                continue
            launches, count = self._make_launches(pending)
            if any(waiting.keys() & instruction.args for instruction in pending[:count]):
                nodes.append(Node(scalars.scalar_launch(waiting.values()), phase, ()))
                waiting = {}
            del pending[:count]
            nodes += [Node(launch, phase, operands) for launch, operands in launches]
        guards = [scalars.guard(self._place(i), self._number, self._paths) for i in block.guards]
        last = scalars.scalar_launch([*waiting.values(), *guards, *ending])
        return [*nodes, Node(last, phase, ())]

    def _make_launches(self, pending: Sequence[Instruction]) -> tuple[list[_BoundLaunch], int]:
        """Return those of the first instruction or instructions, and how many they stand for."""
        if gradient := self._make_gradient(pending[:3]):
            return [gradient], 3
        op, args, results = pending[0]
        if isinstance(op, Graph):
            return [self._fused(op, args, results)], 1
        assert isinstance(op, Call)
        return self._call(op, args, results[0]), 1

    def _fused(self, graph: Graph, args: Sequence[int], results: Sequence[int]) -> _BoundLaunch:
        shape = graph.loop_shape([*map(self.program.like, args)])[0]
        outputs = _order_results(graph, results)
        return make_fused_launch(graph, shape), [*map(self._place, [*args, *outputs])]

    def _make_gradient(self, instructions: Sequence[Instruction]) -> _BoundLaunch | None:
        """One launch for A x, a loss on each row and the product with Aᵀ, if they suit one."""
        if not self.program.is_one_pass(instructions):
            return None
        product, (graph, args, results), adjoint = instructions
        matrix, (z,), slopes = self._constants[product.args[0]], product.results, adjoint.args[1]
        # The kernel stores neither z nor the slopes.
        has_single_use = self._use_counts[z] == self._use_counts[slopes] == args.count(z) == 1
        is_dense = isinstance(matrix, CupyDense) and matrix.allows_one_pass
        if not (is_dense and has_single_use and self.program.like(z).ndim == 1):
            return None
        assert isinstance(graph, Graph)
        if matrix.A.dtype != self.program.dtype:
            return None
        try:
            launch = make_gradient_launch(matrix.A, graph, args.index(z))
        except NotFusable:
            return None
        inputs = [product.args[1] if i == z else i for i in args]
        outputs = [*adjoint.results, *_order_results(graph, results)[1:]]
        return launch, [self.words.add(matrix.A), *map(self._place, [*inputs, *outputs])]

    def _call(self, op: Call, args: Sequence[int], result: int) -> list[_BoundLaunch]:
        cupy, out, x = import_module("cupy"), self._place(result), self.program.like(args[-1])
        if op.name == "function":
            raise NotFusable("a graph cannot call its function")
        if op.name in ("matvec", "rmatvec"):
            launch, arrays = self._product(self._constants[args[0]], op.name, x[0].size)
            return [(launch, [*map(self.words.add, arrays), self._place(args[1]), out])]
        if op.name == "column_sums":
            ones = self.words.add(cupy.ones(len(x), x.dtype))
            launch = make_product_launch(COLUMN_MAJOR, x[0].size, len(x), 1)
            return [(launch, [self._place(args[0]), ones, out])]
        if op.name == "max":
            return [(_over(_MAX, x.size), [self._place(args[0]), out])]
        launches, start = [], 0
        for register in args:  # The rest only rearrange entries, which a table of indices can do.
            part = self.program.like(register)
            index = np.arange(part.size) if op.name == "concat" else origins(op, part.shape)
            operands = [self._place(register), self.words.add(cupy.asarray(index, "int64")), out]
            launches.append((_over(_GATHER, index.size, start), operands))
            start += index.size
        return launches

    def _product(self, matrix: Any, name: str, columns: int) -> tuple[Launch, list[Any]]:
        if isinstance(matrix, TwoProducts):
            product = (matrix.forward if name == "matvec" else matrix.backward).generated
            launch = product and product.make_launch(columns)
            if product and launch and product.dtype == self.program.dtype:
                return launch, product.arrays
        raise NotFusable("its products need cuBLAS or cuSPARSE, which a graph cannot hold")


def _order_results(graph: Graph, results: Sequence[int]) -> list[int]:
    """As the graph's kernel takes them: the arrays first."""
    registers = dict(zip(graph.outputs, results, strict=True))
    return [registers[i] for i in graph.array_outputs + graph.scalar_outputs]


def _over(kernel: Kernel, n: int, *sizes: int) -> Launch:
    return Launch(kernel, count_blocks(n), count_threads(n), (n, *sizes), count_blocks(n))
