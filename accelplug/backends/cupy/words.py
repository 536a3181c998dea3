"""The table through which the kernels of a CUDA graph find their operands, and learn their turn.

A graph freezes the arguments of its kernels. So each takes only the places of its operands in a
table on the device, whose words are doubles, or the bits of an array's address. A step hands on an
array by moving its address. Every kernel belongs to one phase, which is a path's step or its check,
and returns at once if the loop is in another. That is how a graph of fixed form branches and ends.
"""

import math
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from accelplug.backends.cupy.kernel import SCRATCH, Kernel, Launch, prepare_launch
from accelplug.common.arrays import Array
from accelplug.fusion.program import Shape

ENDED = -1  # The phase in which no kernel runs.


class Control(NamedTuple):
    """The first words of the table.

    Attributes:
        phase: p for the step of path p, and the number of paths more for its check.
        left: The steps that may still be taken.
        due: Those before the next check.
        likely: The path that each step tries first.
        failures: The paths that this step has tried in vain.
    """

    phase: int
    left: int
    due: int
    interval: int
    likely: int
    failures: int


PLACES = Control(*range(len(Control._fields)))


class Node(NamedTuple):
    """A launch in a graph. Its operands are words, by their places."""

    launch: Launch
    phase: int
    operands: Sequence[int]


class Words:
    """The table while it is laid out.

    Attributes:
        values: A number or an array for each word.
    """

    def __init__(self, dtype: str) -> None:
        self.dtype = dtype
        self.values: list[Any] = [0.0 for _ in PLACES]
        self._temporaries: list[int] = []

    def add(self, value: Any = 0.0) -> int:
        self.values.append(value)
        return len(self.values) - 1

    def temporary(self, shape: Shape) -> int:
        """For a result: an array, or a scalar if the shape is empty."""
        place = self.add(import_module("cupy").empty(shape, self.dtype) if shape else math.nan)
        self._temporaries.append(place)
        return place

    def forget_results(self) -> None:
        """Or one that is left from before could stand in for a kernel that has not run."""
        for place in self._temporaries:
            if isinstance(self.values[place], float):
                self.values[place] = math.nan
            else:
                self.values[place].fill(math.nan)


def encoded(values: Sequence[Any]) -> Any:
    table = np.empty(len(values))
    for i, value in enumerate(values):
        if getattr(value, "ndim", 0):
            table.view(np.uint64)[i] = value.data.ptr
        else:
            table[i] = float(value)
    return table


def decoded(table: Any, before: Sequence[Any]) -> list[Any]:
    """The values of a table in which the arrays of `before` have changed places."""
    arrays = {value.data.ptr: value for value in before if getattr(value, "ndim", 0)}
    words = zip(before, table.tolist(), table.view(np.uint64).tolist(), strict=True)
    return [arrays[bits] if getattr(old, "ndim", 0) else number for old, number, bits in words]


class Launcher:
    """Launches nodes on one table. It holds all that they use besides, so it allocates nothing."""

    def __init__(self, nodes: Sequence[Node], table: Array, dtype: str) -> None:
        cupy, self.table, self.dtype = import_module("cupy"), table, dtype
        partials = max(node.launch.partials for node in nodes)
        self.scratch = cupy.empty(max(partials, 1)), cupy.zeros(2, "uint32")

    def __call__(self, nodes: Sequence[Node]) -> None:
        for launch, phase, operands in nodes:
            indirect = launch._replace(kernel=_indirect(launch.kernel, len(launch.sizes)))
            run, sizes, _ = prepare_launch(indirect, self.dtype, "double")
            run((*sizes, self.table, phase, *operands, *self.scratch))


def _indirect(kernel: Kernel, sizes: int) -> Kernel:
    """The same kernel, with its operands in words."""
    given = kernel.parameters.removesuffix(SCRATCH).split(", ")[:-1]
    parameters = [*given[:sizes], "double* words", "long long phase"]
    lines = [f"    if (words[{PLACES.phase}] != phase) return;"]
    for operand in given[sizes:]:
        kind, name = operand.rsplit(" ", 1)
        word = f"words[{name}_place]"
        address = f"&{word}" if kind == "Result*" else f"({kind})__double_as_longlong({word})"
        parameters.append(f"long long {name}_place")
        lines.append(f"    {operand} = {word if kind == 'double' else address};")
    body = "\n".join([*lines, kernel.body])
    return Kernel(
        f"looped_{kernel.name}", ", ".join([*parameters, SCRATCH]), body, kernel.declarations
    )
