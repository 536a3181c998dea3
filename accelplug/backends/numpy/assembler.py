"""Turn a traced program into code for the loop of `replay_kernels.py`."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from accelplug.backends.numpy import layouts
from accelplug.backends.numpy import replay_kernels as kernels
from accelplug.backends.numpy.matrix_kernels import sweep_address
from accelplug.backends.numpy.thread_limits import thread_count
from accelplug.backends.numpy.workspace import Workspace
from accelplug.fusion.graph import Graph, NotFusable
from accelplug.fusion.program import Block, Call, Instruction, Path, Program, origins

_DENSE = ("row_major", "column_major")
# Handing a part to a spinning thread, and adding its sums, is as slow as reading so many entries.
# With p threads a sweep costs entries/p + p times this, which is least at a square root.
_HANDOVER = 2500


def most_words(program: Program) -> int:
    """For its count of steps, its registers, its sums, and two more for each instruction."""
    blocks = [program.step, program.check] if program.check else [program.step]
    ops = [op for block in blocks for op, _, _ in block.instructions]
    sums = sum(len(op.find("sum")) for op in ops if isinstance(op, Graph))
    return 1 + len(program.kinds) + 2 * len(ops) + sums


class Assembler:
    """Of one path, whose inputs are in these words.

    Attributes:
        code: It may stand anywhere, with the code of the next path after it.
        tally: The word that counts its steps.
        parts: The most threads that one of its sweeps can use.
        entries: How many a step reads of its matrices.
    """

    def __init__(self, path: Path, space: Workspace, inputs: Sequence[int]) -> None:
        self.program, self.space = (program := path.program), space
        self.constants = dict(zip(program.constants, path.constants, strict=True))
        self.slots = dict(zip(program.inputs, inputs, strict=True))
        self.tally, self.parts, self.entries = space.allot(), 1, 0
        step, check = self._block(program.step), program.check and self._block(program.check)
        code = self._moves(program.step) + _instruction("done", self.tally)
        if program.check and check:
            checked = _guarded(check, self._moves(program.check) + code)
            code = _instruction("due", len(checked) - len(code)) + checked
        self.code = np.array(_guarded(step, code), np.intp)

    def _slot(self, register: int) -> int:
        if register not in self.slots:
            kind, value, space = (
                self.program.kinds[register],
                self.constants.get(register),
                self.space,
            )
            if isinstance(kind, tuple) and value is None:
                self.slots[register] = space.temporary(kind)
            elif isinstance(kind, tuple):
                self.slots[register] = slot = space.allot()
                space.words[slot] = space.address(layouts.flat(value))
            else:
                self.slots[register] = slot = space.allot()
                space.doubles[slot] = 0.0 if value is None else value
        return self.slots[register]

    def _block(self, block: Block) -> list[tuple[list[int], list[int]]]:
        """Pieces of code, each with the guards that can be tested after it."""
        pieces, waiting, guards = [], list(block.instructions), dict.fromkeys(block.guards)
        while waiting:
            code = self._next(waiting)
            later = {i for instruction in waiting for i in instruction.results}
            ready = [i for i in guards if i not in later]
            guards = {i: None for i in guards if i in later}
            pieces.append((code, [*map(self._slot, ready)]))
        return [*pieces, ([], [*map(self._slot, guards)])]

    def _next(self, waiting: list[Instruction]) -> list[int]:
        """The code for the first instruction, or the first few, which it removes."""
        op, args, results = first = waiting.pop(0)
        if isinstance(op, str):
            return _instruction(op, *map(self._slot, results + args))
        if isinstance(op, Graph):
            return _instruction("fused", *self._fused(first))
        if op.name == "rmatvec":
            return self._sweep(None, None, first)
        if op.name != "matvec":
            return self._call(op, args, results[0])
        if self.program.is_one_pass([first, *waiting[:2]]):
            return self._sweep(first, waiting.pop(0), waiting.pop(0))
        return self._sweep(first, None, None)

    def _moves(self, block: Block) -> list[int]:
        pairs = self.program.moves_by_address(block).items()
        return _instruction("move", *(self._slot(i) for pair in pairs for i in pair))

    def _fused(self, instruction: Instruction) -> list[int]:
        """The operands of "fused"."""
        graph, args, results = instruction
        assert isinstance(graph, Graph)
        shape, sums = graph.loop_shape([*map(self.program.like, args)])[0], len(graph.find("sum"))
        result_of = dict(zip(graph.outputs, results, strict=True))
        scalars = self.space.allot(number := sums + len(graph.scalar_outputs))
        self.slots |= {result_of[i]: scalars + sums + j for j, i in enumerate(graph.scalar_outputs)}
        operands = map(self._slot, [*args, *(result_of[i] for i in graph.array_outputs)])
        address, width = kernels.fused_address(graph, self.program.dtype), shape[-1]
        return [address, scalars, number, math.prod(shape), width, *operands]

    def _call(self, op: Call, args: tuple[int, ...], result: int) -> list[int]:
        """Most of them only rearrange entries, which a table of indices can do."""
        out, like, source = (
            self._slot(result),
            self.program.like(result),
            self.program.like(args[0]),
        )
        if op.name == "function":
            raise NotFusable("Numba cannot call its function")
        if op.name == "max":
            return _instruction("max", out, self._slot(args[0]), source.size)
        if op.name == "column_sums":
            index = np.arange(source.size) % like.size
            return self._indexed("scatter", out, self._slot(args[0]), index, like.size)
        if op.name == "concat":
            code, ends = [], np.cumsum([0, *(self.program.like(i).size for i in args)])
            for i, (start, stop) in zip(args, pairwise(ends), strict=True):
                cleared = 0 if start else like.size
                code += self._indexed(
                    "scatter", out, self._slot(i), np.arange(start, stop), cleared
                )
            return code
        return self._indexed("gather", out, self._slot(args[0]), origins(op, source.shape))

    def _indexed(self, op: str, out: int, source: int, index: Any, *more: int) -> list[int]:
        return _instruction(
            op, out, source, self.space.address(index.astype(np.intp).ravel()), index.size, *more
        )

    def _sweep(
        self, product: Instruction | None, fused: Instruction | None, adjoint: Instruction | None
    ) -> list[int]:
        some = product or adjoint
        assert some is not None
        k = self.program.like(some.args[1])[0].size
        A, before, after = self.space.layout(self.constants[some.args[0]].A, k), [], []
        if A.dtype != self.program.dtype:  # Its kernel would run past the end of x.
            raise NotFusable("its matrix and x have different dtypes")
        n = A.shape[1]
        x, z = map(self._slot, (product.args[1], *product.results)) if product else (0, 0)
        r, g = map(self._slot, (adjoint.args[1], *adjoint.results)) if adjoint else (0, 0)
        if k > 1 and A.name == "row_major":  # Its sweep takes the columns one after another.
            if x:
                x, given = self.space.temporary(n * k), x
                before = self._indexed("gather", x, given, np.arange(n * k).reshape(n, k).T)
            if g:
                g, wanted = self.space.temporary(n * k), g
                after = self._indexed("gather", wanted, g, np.arange(n * k).reshape(k, n).T)
        address, scalars, number, _, *operands = self._fused(fused) if fused else (0, 0, 0, 0)
        parts = A.parts(min(thread_count(), math.isqrt(A.entries * k // _HANDOVER)))
        self.parts, self.entries = max(self.parts, parts), self.entries + A.entries * k
        if (
            k == 1 and A.name in _DENSE
        ):  # The layout depends on the size, which must compile nothing.
            for name in _DENSE:
                sweep_address(name, A.table.dtypes, False)
        space, own = self.space, list[int]()
        for lo, hi in A.split(parts):
            own += kernels.Part(lo, hi, space.zeros(n * k, A.dtype), space.zeros(number, float))
        sweep = kernels.Sweep(
            kernel=kernels.part_address(A.dtype.name),
            parts=parts,
            sweep=sweep_address(A.name, A.table.dtypes, k > 1),
            A=space.address(A.table.words),
            block=A.block,
            k=k,
            size=n * k if g else 0,
            x=x,
            z=z,
            r=r,
            g=g,
            fused=address,
            scalars=space.address(space.words[scalars:]),
            number=number,
        )
        return before + _instruction("sweep", *sweep, *own, *operands) + after


def _instruction(op: str, *operands: int) -> list[int]:
    return [kernels.OPERATIONS[op], len(operands) + 2, *operands]


def _guarded(pieces: list[tuple[list[int], list[int]]], code: list[int]) -> list[int]:
    """The pieces, followed by this code. A guard that fails skips all that is left."""
    for piece, guards in reversed(pieces):
        for guard in guards:
            code = _instruction("guard", guard, len(code)) + code
        code = piece + code
    return code
