"""NumPy's compiled loop for another library whose arrays are in the host's memory."""

from collections.abc import Sequence
from typing import Any

from accelplug.contracts.backend import Backend
from accelplug.contracts.matrix import Dense, Sparse
from accelplug.fusion.program import CompiledLoop, LoopCompiler, LoopResult, Path
from accelplug.fusion.traced import shape_of


class HostLoops(LoopCompiler):
    def __init__(self, backend: Backend, host: Backend, loops: LoopCompiler) -> None:
        self.backend, self.host, self.loops = backend, host, loops
        self.name, self.break_even, self.exits_for_a_path = (
            loops.name,
            loops.break_even,
            loops.exits_for_a_path,
        )

    def compile(self, paths: Sequence[Path]) -> CompiledLoop:
        dtype = paths[0].program.dtype
        inner = self.loops.compile([Path(p, [*map(self._on_host, values)]) for p, values in paths])

        def loop(
            inputs: Sequence[Any], most: int, due: int, interval: int, likely: int
        ) -> LoopResult:
            found = inner([*map(self._on_host, inputs)], most, due, interval, likely)
            values = [self.backend.asarray(v, dtype) if shape_of(v) else v for v in found.values]
            return found._replace(values=values)

        return loop

    def _on_host(self, value: Any) -> Any:
        if isinstance(value, Dense | Sparse):
            return self.host.matrix(self.backend.to_host(value.A))
        return self.backend.to_host(value) if shape_of(value) else float(value)
