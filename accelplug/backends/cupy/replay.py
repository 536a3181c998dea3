"""Run a traced program as a CUDA graph, which the host launches once for ten steps or more."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from typing import Any

from accelplug.backends.cupy.assembler import Assembler
from accelplug.backends.cupy.words import (
    ENDED,
    PLACES,
    Control,
    Launcher,
    Node,
    Words,
    decoded,
    encoded,
)
from accelplug.backends.loading import first_line
from accelplug.fusion.graph import NotFusable
from accelplug.fusion.program import CompiledLoop, LoopCompiler, LoopFault, LoopResult, Path

# Tracing and capturing take the host as long as 60 eager steps do, or 200 if there is a check.
_BREAK_EVEN = 100
# A graph has room for at least so many steps. Each costs launches when it is captured and tried.
_STEPS = 10
# With a longer x, an update at 3 TB/s takes over 10 µs, which should hide its launch.
MAX_LOOP_SIZE = 1 << 20


class CudaLoops(LoopCompiler):
    name = "cuda loop"
    warns = True
    # By its data sheet, the doubles that an H100 reads in 10 ms, and while a step's kernels start.
    entries_for_a_call, overhead = 4e9, 4e6

    def __init__(self, at_once: bool) -> None:
        self.break_even = 0 if at_once else _BREAK_EVEN

    def compile(self, paths: Sequence[Path]) -> CompiledLoop:
        with _failing_safe():
            return _Loop(paths)


@contextmanager
def _failing_safe() -> Iterator[None]:
    """A loop works on copies, so whatever goes wrong in it, the run can go on without it."""
    try:
        yield
    except NotFusable:
        raise
    except Exception as error:
        raise LoopFault(f"it raises {type(error).__name__}: {first_line(error)}") from error


class _Loop:
    """It allocates before it captures, so no graph uses memory that the pool could hand out."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.cupy, first = import_module("cupy"), paths[0].program
        self.words = words = Words(first.dtype)
        self.likes = [*map(first.like, first.inputs)]
        self.inputs = [words.add() for _ in first.inputs]
        self.paths = [Assembler(paths, p, words, self.inputs) for p in range(len(paths))]
        self.table = self.cupy.empty(len(words.values))
        self.launch = Launcher(self._nodes(1, 1, 0), self.table, first.dtype)
        self.graphs: dict[int, Any] = {}

    def __call__(
        self, inputs: Sequence[Any], most: int, due: int, interval: int, likely: int
    ) -> LoopResult:
        period = min(interval, _STEPS)
        steps = period * -(-_STEPS // period)
        control = Control(likely, most, due, interval, likely, 0)
        with _failing_safe():
            if period not in self.graphs:
                trial = partial(self._run, inputs, control._replace(left=steps))
                self.graphs[period] = self._captured(self._nodes(steps, period, due), trial)
            replay = partial(self._replay, self.graphs[period], control, steps)
            return self._run(inputs, control, replay)

    def _nodes(self, steps: int, period: int, due: int) -> list[Node]:
        """One step in a period has the kernels of a check. A check that is due waits for them."""
        nodes = []
        for i in range(steps):
            for path in self.paths:
                nodes += path.step if (i - due) % period else path.step + path.check
        return nodes

    def _run(self, inputs: Sequence[Any], control: Control, work: Callable[[], Any]) -> LoopResult:
        """From these inputs. The work launches kernels, and returns the table as they leave it."""
        values = [*control, *self.words.values[len(control) :]]
        for place, value, like in zip(self.inputs, inputs, self.likes, strict=True):
            if like.ndim and (value.shape, value.dtype) != (like.shape, like.dtype):
                raise NotFusable("an array of its state changes its shape or dtype")
            values[place] = value.copy("C") if like.ndim else value
        self.table.set(encoded(values))
        self.words.values = values = decoded(work(), values)
        tallies = [path.tally for path in self.paths]
        found = LoopResult([values[i] for i in self.inputs], [int(values[i]) for i in tallies])
        for place in self.inputs + tallies:  # The arrays are the caller's now.
            values[place] = 0.0
        return found

    def _replay(self, graph: Any, control: Control, steps: int) -> Any:
        """Until the loop ends. It waits after 1, 2, 4... launches, so at most half are wasted."""
        launches = 1
        while True:
            for _ in range(min(launches, -(-control.left // steps))):
                graph.launch()
            table = self.table.get()
            before, control = control, Control(*map(int, table[: len(PLACES)]))
            if control.phase == ENDED:
                return table
            if control == before:
                raise LoopFault("its graph does nothing")
            launches *= 2

    def _captured(self, nodes: Sequence[Node], run: Callable[..., LoopResult]) -> Any:
        """A graph, once its replay has given the bits that launching the nodes in turn gives."""

        def outcome(launch: Callable[[], object]) -> list[bytes]:
            def work() -> Any:
                launch()
                return self.table.get()

            self.words.forget_results()
            values, steps = run(work)
            numbers = encoded([*steps, *(v for v in values if isinstance(v, float))])
            return [numbers.tobytes(), *(v.get().tobytes() for v in values if hasattr(v, "get"))]

        expected = outcome(partial(self.launch, nodes))  # That also loads each kernel.
        with self.cupy.cuda.Stream(non_blocking=True) as stream:
            stream.begin_capture()
            try:
                self.launch(nodes)
            finally:
                graph = stream.end_capture()
        if outcome(graph.launch) != expected:
            raise LoopFault("its graph gives other results than its kernels do")
        return graph
