"""A traced step of a method and the check before it, as instructions that a backend can loop over.

A value is known by its register, which is written once. A branch that the Python code took while
it was traced becomes a guard. Steps are pure, so when a guard fails the loop can try a program for
other branches, or leave that step to the host.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from accelplug.fusion.fused import running
from accelplug.fusion.graph import Graph, NotFusable

type Shape = tuple[int, ...]
type Kind = Shape | str
"""An array's shape; "bool", "int" or "float" for a Python number; "cell" for a 0-d array; and
"data" for a matrix or an argument of the user's function."""

# Whole numbers in a loop stay below this. Doubles hold twice as many, which leaves room to count.
EXACT = 2**52
# What scalars have besides the operations of a graph. In a loop they are all doubles.
BITWISE = ("bitwise_and", "bitwise_or", "bitwise_xor")
SCALAR_FUNCTIONS = ("floor", "ceil", "cos", "sin", "cosh", "sinh", "acosh")


class Call(NamedTuple):
    """An operation that is not elementwise. `evaluate` defines each by its name."""

    name: str
    parameter: Any = None


class Instruction(NamedTuple):
    """`op` is the name of an operation on scalars, a fused function's graph, or a call."""

    op: str | Graph | Call
    args: tuple[int, ...]
    results: tuple[int, ...]


class Block(NamedTuple):
    """Instructions, and what follows from them.

    Attributes:
        guards: The registers that must not be 0.
        moves: Pairs of an input, and the register that holds its next value.
    """

    instructions: tuple[Instruction, ...]
    guards: tuple[int, ...]
    moves: tuple[tuple[int, int], ...]


class Program(NamedTuple):
    """It holds no data, so runs on other data share its compiled code.

    Attributes:
        kinds: That of each register.
        inputs: The registers that go from one step to the next.
        constants: Those that stay the same for a whole run.
        check: It judges the inputs, and may use what `step` has computed from them.
    """

    dtype: str
    kinds: tuple[Kind, ...]
    inputs: tuple[int, ...]
    constants: tuple[int, ...]
    step: Block
    check: Block | None

    def like(self, register: int) -> Any:
        """Something with its shape and dtype."""
        kind = self.kinds[register]
        return np.broadcast_to(np.zeros((), self.dtype), kind if isinstance(kind, tuple) else ())

    def is_one_pass(self, instructions: Sequence[Instruction]) -> bool:
        """Whether they are a product, a fused call on each row, and the adjoint product."""
        if len(instructions) != 3:
            return False
        product, (graph, args, results), adjoint = instructions
        return (
            (product.op, adjoint.op) == (Call("matvec"), Call("rmatvec"))
            and isinstance(graph, Graph)
            and adjoint.args[0] == product.args[0]
            and adjoint.args[1] in results
            and not (graph.longer or graph.last_entries)
            and graph.loop_shape([*map(self.like, args)])[0] == self.kinds[product.results[0]]
        )

    def moves_by_address(self, block: Block) -> dict[int, int]:
        """Its moves, and more, in which each array that has moved takes over a spare buffer."""
        moves, kinds = dict(block.moves), self.kinds
        arrays = {old: new for old, new in moves.items() if isinstance(kinds[old], tuple)}
        free = [old for old in arrays if old not in arrays.values()]
        for emptied in (new for new in arrays.values() if new not in arrays):
            moves[emptied] = next(old for old in free if kinds[old] == kinds[emptied])
            free.remove(moves[emptied])
        return moves


class Path(NamedTuple):
    """One way through the branches of a step: a program, with the values of its constants."""

    program: Program
    constants: list[Any]


class LoopResult(NamedTuple):
    """What one call of a compiled loop did.

    Attributes:
        values: The inputs after the last step that was taken. Scalars are floats.
        steps: How many were taken along each path.
    """

    values: list[Any]
    steps: list[int]


class LoopFault(NotFusable):
    """A loop that was traced does not work."""


class CompiledLoop(Protocol):
    def __call__(
        self, inputs: Sequence[Any], most: int, due: int, interval: int, likely: int
    ) -> LoopResult:
        """Take at most so many steps, trying the paths in turn from the `likely` one.

        The first check comes after `due` steps. The call ends before a step if that, or its check,
        fails a guard on every path.
        """


class LoopCompiler(ABC):
    """Runs many steps without returning to Python.

    Attributes:
        name: What `result.kernels` then says.
        break_even: The number of steps from which that is worth its cost.
        exits_for_a_path: The number of returns to the host from which another path is worth it.
        entries_for_a_call: A call ends after reading about so many numbers, which takes some 10 ms,
            so that Ctrl-C and `max_time` are heard.
        overhead: What a step costs however small it is, in numbers read.
        warns: Whether a `LoopFault` is worth a warning, and ends all attempts in that run.
    """

    name: str
    break_even: int
    exits_for_a_path = 8  # Tracing one takes as long as so many returns.
    entries_for_a_call, overhead = 3e7, 1e3
    warns = False

    @abstractmethod
    def compile(self, paths: Sequence[Path]) -> CompiledLoop:
        """The paths take the same inputs. It, or the loop, may raise `NotFusable`."""


def evaluate(op: Graph | Call, xp: Any, values: Sequence[Any]) -> Sequence[Any]:
    """The results of an instruction on arrays."""
    with running(None):
        if isinstance(op, Graph):
            results = op.function(*values)
            return (results,) if op.single else results
        name, parameter = op
        if name == "function":
            results = parameter()(*values)
            return results if isinstance(results, tuple | list) else (results,)
        return (_call(name, parameter, xp, *values),)


def _call(name: str, parameter: Any, xp: Any, first: Any, *others: Any) -> Any:
    match name:
        case "matvec" | "rmatvec":
            return getattr(first, name)(*others)
        case "rows":
            return first[slice(*parameter), ...]
        case "reshape" | "broadcast_to":
            return getattr(xp, name)(first, parameter)
        case "concat":
            return xp.concat([first, *others])
        case "column_sums":
            return xp.sum(first, axis=0)
    assert name == "max"
    return xp.max(first)


def origins(op: Call, shape: Shape) -> Any:
    """For a call that rearranges an array of this shape: the flat index that each entry had."""
    return evaluate(op, np, [np.arange(math.prod(shape)).reshape(shape)])[0].ravel()


def evaluate_scalar(op: str, xp: Any, values: Sequence[Any]) -> Any:
    """The result of an instruction on doubles, as a double."""
    if op == "where":
        return xp.where(values[0] != 0, *values[1:])
    if op == "single":
        return xp.astype(xp.astype(values[0], xp.float32), xp.float64)
    if op in BITWISE:
        values = [xp.astype(value, xp.int64) for value in values]
    return xp.astype(getattr(xp, op)(*values), xp.float64)


def needed(blocks: Sequence[Block]) -> set[int]:
    """The registers that the guards and the moves of these blocks depend on."""
    found: set[int] = set()
    for instructions, guards, moves in reversed(blocks):
        found.update(guards, (result for _, result in moves))
        for _, args, results in reversed(instructions):
            found.update(args if found.intersection(results) else ())
    return found
