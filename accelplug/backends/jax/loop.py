"""Run a traced program in `lax.while_loop`."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial
from importlib import import_module
from itertools import chain
from typing import Any

import numpy as np

from accelplug.backends.jax import matrices
from accelplug.contracts.matrix import Dense, Sparse
from accelplug.fusion.graph import NotFusable
from accelplug.fusion.program import (
    Block,
    CompiledLoop,
    LoopCompiler,
    LoopResult,
    Path,
    Program,
    evaluate,
    evaluate_scalar,
)

# XLA takes about as long to compile a loop as Python does for so many small steps. A step over so
# many unknowns wastes as much again on its temporaries.
_BREAK_EVEN, _AS_COSTLY = 1000, 20_000
_SHORT = 2048  # Copying so many entries costs about as much as calling a kernel.


class JaxLoops(LoopCompiler):
    name = "jit loop"

    def __init__(self, size: int, at_once: bool) -> None:
        break_even = round(_BREAK_EVEN / (1 + size / _AS_COSTLY))
        self.break_even = 0 if at_once else break_even
        self.exits_for_a_path += break_even  # The whole loop is compiled again.

    def compile(self, paths: Sequence[Path]) -> CompiledLoop:
        jax, first = import_module("jax"), paths[0].program
        numbers, data = zip(*(_parted(p, p.constants, values) for p, values in paths), strict=True)
        is_matrix = tuple(tuple(isinstance(v, Dense | Sparse) for v in each) for each in data)
        arrays = [[v.A if isinstance(v, Dense | Sparse) else v for v in each] for each in data]
        double = bool(jax.dtypes.canonicalize_dtype(np.float64) == np.float64)
        jitted = _jitted(tuple(path.program for path in paths), is_matrix, double)

        def loop(
            inputs: Sequence[Any], most: int, due: int, interval: int, likely: int
        ) -> LoopResult:
            scalars, state = _parted(first, first.inputs, inputs)
            # Each argument costs a transfer, so the scalars go in and out together.
            fixed = np.array([most, interval, likely, *chain(*numbers)], float)
            start = np.array([due, 0, *(0 for _ in paths), *map(float, scalars)], float)
            try:
                with jax.enable_x64(True):  # Python's numbers are doubles, whatever the arrays are.
                    found, state = jitted(fixed, arrays, start, state)
            except (TypeError, ValueError, jax.errors.JaxRuntimeError) as error:
                raise NotFusable(f"JAX cannot compile it: {error}") from error
            _, _, *rest = np.asarray(found).tolist()
            values = _joined(first, first.inputs, rest[len(paths) :], state).values()
            return LoopResult([*values], [*map(int, rest[: len(paths)])])

        return loop


def _is_scalar(program: Program, register: int) -> bool:
    return program.kinds[register] in ("bool", "int", "float", "cell")


def _parted(
    program: Program, registers: Sequence[int], values: Iterable[Any]
) -> tuple[list[Any], list[Any]]:
    """The scalars among their values, and the rest."""
    parts: tuple[list[Any], list[Any]] = [], []
    for register, value in zip(registers, values, strict=True):
        parts[not _is_scalar(program, register)].append(value)
    return parts


def _joined(program: Program, registers: Sequence[int], *parts: Iterable[Any]) -> dict[int, Any]:
    """The reverse, by register."""
    remaining = [*map(iter, parts)]
    return {i: next(remaining[not _is_scalar(program, i)]) for i in registers}


@lru_cache(maxsize=32)
def _jitted(programs: tuple[Program, ...], is_matrix: Any, double: bool) -> Any:
    """XLA would run a kernel for each scalar that a loop carries, so they are carried as one array.

    That holds the step of the next check; the paths that have failed for this step; the steps along
    each path; and the programs' own scalars.
    """
    jax, jnp, count = import_module("jax"), import_module("jax.numpy"), len(programs)

    def loop(fixed: Any, data: list[list[Any]], *start: Any) -> Any:
        most, interval, likely, *others = fixed
        attempts, numbers = [], iter(others)
        for program, own, wrapped in zip(programs, data, is_matrix, strict=True):
            own = [matrices.plain(A) if wrap else A for A, wrap in zip(own, wrapped, strict=True)]
            constants = _joined(program, program.constants, numbers, own)
            attempts.append(partial(_attempt, program, lambda: jax.enable_x64(double), constants))

        def step(carry: Any) -> Any:
            (due, failures, *rest), arrays = carry
            is_due = sum(tallies := rest[:count]) == due
            path = (likely + failures).astype(int) % count if count > 1 else 0
            taken, scalars, arrays = jax.lax.switch(path, attempts, is_due, rest[count:], arrays)
            due = jnp.where(taken & is_due, due + interval, due)
            failures = jnp.where(taken, 0, failures + 1)
            tallies = [tally + (taken & (path == i)) for i, tally in enumerate(tallies)]
            return jnp.stack([due, failures, *tallies, *scalars]), arrays

        def goes_on(carry: Any) -> Any:
            _, failures, *rest = carry[0]
            return (failures < count) & (sum(rest[:count]) < most)

        return _while_loop(goes_on, step, start)

    return jax.jit(loop)


def _while_loop(goes_on: Callable[[Any], Any], step: Callable[[Any], Any], start: Any) -> Any:
    """A short carry is one array. XLA schedules a step of over 8 kernels in a slower way."""
    jax, ravel = import_module("jax"), import_module("jax.flatten_util").ravel_pytree
    if sum(leaf.size for leaf in jax.tree.leaves(start)) > _SHORT:
        return jax.lax.while_loop(goes_on, step, start)
    flat, nested = ravel(start)
    return nested(
        jax.lax.while_loop(lambda v: goes_on(nested(v)), lambda v: ravel(step(nested(v)))[0], flat)
    )


def _attempt(
    program: Program,
    precision: Callable[[], Any],
    constants: dict[int, Any],
    is_due: Any,
    *parts: Any,
) -> tuple[Any, ...]:
    """Whether the guards hold, and the next scalars and arrays."""
    jax, jnp = import_module("jax"), import_module("jax.numpy")
    inputs = _joined(program, program.inputs, *parts)
    taken, moved = _run(program, precision, program.step, values := constants | inputs)
    if program.check:
        check = partial(_run, program, precision, program.check, values)
        skipped = jnp.asarray(True), {i: inputs[i] for i, _ in program.check.moves}
        routine, noted = jax.lax.cond(is_due, check, lambda: skipped)
        taken, moved = taken & routine, moved | noted
    if program.step.guards or program.check:
        moved = {i: jnp.where(taken, value, inputs[i]) for i, value in moved.items()}
    return taken, *_parted(program, program.inputs, (inputs | moved).values())


def _run(
    program: Program, precision: Callable[[], Any], block: Block, values: dict[int, Any]
) -> tuple[Any, dict[int, Any]]:
    """Whether the block's guards hold, and its moves. It adds its results to the values."""
    jnp = import_module("jax.numpy")
    for instruction in block.instructions:
        op, args, results = instruction
        if isinstance(op, str):
            values[results[0]] = evaluate_scalar(op, jnp, [values[i] for i in args])
            continue
        operands = [
            values[i].astype(program.dtype) if _is_scalar(program, i) else values[i] for i in args
        ]
        with precision():  # The user's function must see the types that it sees outside the loop.
            found = evaluate(op, jnp, operands)
        for i, value in zip(results, found, strict=True):
            dtype, shape = (
                (float, ()) if _is_scalar(program, i) else (program.dtype, program.kinds[i])
            )
            values[i] = jnp.reshape(jnp.asarray(value, dtype), shape)
    passed = jnp.asarray(True)
    for i in block.guards:
        passed &= values[i] != 0
    return passed, {old: values[new] for old, new in block.moves}
