"""Run a traced program in an interpreter that Numba has compiled, with threads for a larger A."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from accelplug.backends.numpy import replay_kernels as kernels
from accelplug.backends.numpy.assembler import Assembler, most_words
from accelplug.backends.numpy.threads import run_all
from accelplug.backends.numpy.workspace import Workspace
from accelplug.fusion.graph import NotFusable
from accelplug.fusion.program import CompiledLoop, LoopCompiler, LoopResult, Path

# Starting Numba takes as long as Python does for some 20,000 small steps. A run that has lasted a
# quarter of that is likely to be long. With so many entries in A, a step loses twice as much.
_BREAK_EVEN, _AS_COSTLY = 5000, 30_000
_LEAST_BREAK_EVEN = 400  # Tracing alone can take as long as Python does for so many.
_MOVED_FOR_AN_INPUT = 4  # A move keeps its pairs of words aside: two pairs for an array.
_WORTH_WAKING = 3_000_000  # Entries in a call. Waking a thread takes as long as reading a tenth.


class NumbaLoops(LoopCompiler):
    """`loads` starts Numba, and says whether that worked."""

    name = "numba loop"

    def __init__(self, entries: int, at_once: bool, loads: Callable[[], bool]) -> None:
        break_even = max(round(_BREAK_EVEN / (1 + entries / _AS_COSTLY)), _LEAST_BREAK_EVEN)
        self.break_even = 0 if at_once else break_even
        self.loads = loads

    def compile(self, paths: Sequence[Path]) -> CompiledLoop:
        if not self.loads():
            raise NotFusable("Numba does not load")
        return _Loop(paths)


class _Loop:
    def __init__(self, paths: Sequence[Path]) -> None:
        first = paths[0].program
        spare = _MOVED_FOR_AN_INPUT * len(first.inputs)
        words = spare + sum(most_words(path.program) for path in paths)
        self.space = space = Workspace(words, first.dtype)
        self.spare, kinds = space.allot(spare), [first.kinds[i] for i in first.inputs]
        self.is_array = [isinstance(kind, tuple) for kind in kinds]
        self.inputs = [space.temporary(k) if isinstance(k, tuple) else space.allot() for k in kinds]
        self.paths = [Assembler(path, space, self.inputs) for path in paths]
        self.parts = max(path.parts for path in self.paths)
        self.kernel = kernels.loop_kernel(first.dtype)
        self.helper = kernels.helper_kernel()  # Even for one part: a new size compiles nothing.

    def __call__(
        self, inputs: Sequence[Any], most: int, due: int, interval: int, likely: int
    ) -> LoopResult:
        words, doubles, buffers = self.space.words, self.space.doubles, self.space.buffers
        for word, is_array, value in zip(self.inputs, self.is_array, inputs, strict=True):
            if is_array:
                buffers[words[word]][...] = value
            else:
                doubles[word] = value
        words[tallies := [path.tally for path in self.paths]] = 0
        code = np.concatenate([path.code for path in self.paths[likely:] + self.paths[:likely]])
        self._run(code, most, due, interval)
        values = [
            buffers[words[word]].copy() if is_array else float(doubles[word])
            for word, is_array in zip(self.inputs, self.is_array, strict=True)
        ]
        return LoopResult(values, words[tallies].tolist())

    def _run(self, code: Any, most: int, due: int, interval: int) -> None:
        """The loop takes over the part of a thread that is not there, so the sums are the same."""
        words, flags = self.space.words, np.zeros(self.parts * kernels.LINE, np.intp)

        def take_part(p: int) -> None:
            if p:
                self.helper(words, flags, p)
            else:
                self.kernel(words, code, flags, self.spare, most, due, interval)
                flags[kernels.ENDED] = True

        threads = self.parts if most * self.paths[0].entries >= _WORTH_WAKING else 1
        try:
            run_all(take_part, [(p,) for p in range(threads)], self)
        finally:  # Ctrl-C must not leave a thread spinning.
            flags[kernels.ENDED] = True
