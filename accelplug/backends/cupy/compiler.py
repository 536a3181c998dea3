"""Run each fused call as one launch, with as little Python around it as can be."""

from functools import lru_cache
from importlib import import_module
from typing import Any

import numpy as np

from accelplug.backends.cupy.fused_source import make_fused_launch
from accelplug.backends.cupy.kernel import prepare_launch
from accelplug.fusion.fused import Compiler
from accelplug.fusion.graph import Graph, NotFusable


class CudaCompiler(Compiler):
    """Launches on the current stream."""

    name = "cuda"

    def __init__(self) -> None:
        self.array_type = import_module("cupy").ndarray

    def kind(self, value: Any) -> str:
        if isinstance(value, self.array_type):
            return "cell" if not value.ndim else "complex" if value.dtype.kind == "c" else "array"
        if isinstance(value, int | float | np.floating | np.integer):
            return "scalar"
        raise NotFusable("an argument is not a real number or a CuPy array")

    def launch(self, graph: Graph, inputs: list[Any]) -> Any:
        array = self.array_type
        operands: list[Any] = []
        layouts: list[tuple[Any, Any] | None] = []
        for value in inputs:
            if isinstance(value, array):
                operands.append(value if value.flags.c_contiguous else value.copy(order="C"))
                layouts.append((value.shape, value.dtype))
            else:
                operands.append(float(value))
                layouts.append(None)
        (run, sizes, scratch), shapes, dtypes, order = _prepared(graph, tuple(layouts))
        results = [*map(array, shapes, dtypes)]
        run((*sizes, *operands, *results, *scratch()))
        return results[0] if graph.single else tuple(map(results.__getitem__, order))


@lru_cache(maxsize=4096)
def _prepared(graph: Graph, layouts: tuple[Any, ...]) -> tuple[Any, ...]:
    """For arrays of these shapes and dtypes: the launcher; its results' shapes, dtypes and order.

    A raw kernel checks nothing, so this checks it all, once.
    """
    likes = [each and np.broadcast_to(np.zeros((), each[1]), each[0]) for each in layouts]
    shape, dtype = graph.loop_shape(likes)
    real = "f" if dtype.char in "fF" else "d"
    if any(own.char not in real + real.upper() * bool(axes) for axes, own in filter(None, layouts)):
        raise NotFusable("its arrays differ in precision, or a 0-d one is complex")
    shapes = graph.output_shapes(shape) + [()] * len(graph.scalar_outputs)
    results = graph.array_outputs + graph.scalar_outputs
    dtypes = [np.dtype(real.upper() if graph.nodes[i].is_complex else real) for i in results]
    run = prepare_launch(make_fused_launch(graph, shape), np.dtype(real).name)
    return run, shapes, dtypes, [*map(results.index, graph.outputs)]
