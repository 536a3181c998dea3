"""Run a function on symbolic arrays, and make a graph of what it computes."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import lru_cache
from typing import Any

from accelplug.fusion.graph import Graph, Node, NotFusable, Stage
from accelplug.fusion.last_entry import peel
from accelplug.fusion.pairs import ComplexTape, Pair
from accelplug.fusion.tape import Tape, Tracer


def trace(name: str, function: Callable[..., Any], kinds: Sequence[str]) -> Graph:
    """Trace `function`, each of whose inputs is an "array", "complex", a "scalar" or a "cell"."""
    tape = ComplexTape() if "complex" in kinds else Tape()
    inputs = [tape.add_node(_input(i, kind)) for i, kind in enumerate(kinds)]
    if isinstance(tape, ComplexTape):
        inputs = [tape.opened(x) if tape.nodes[x.index].is_complex else x for x in inputs]
    try:
        result = function(*inputs)
    except Exception as error:  # Untraced, the function either works or raises for itself.
        raise NotFusable(str(error)) from error
    single = type(result) is not tuple
    results = [result] if single else result
    if isinstance(tape, ComplexTape):
        results = [tape.closed(r) if isinstance(r, Pair) else r for r in results]
    if not all(isinstance(r, Tracer) and not tape.nodes[r.index].boolean for r in results):
        raise NotFusable("it must return floating-point arrays or sums, singly or in a tuple")
    outputs = tuple(r.index for r in results)
    if any(tape.nodes[i].narrow for i in outputs):
        raise NotFusable("it returns one value for each row")
    graph = Graph(name, tuple(tape.nodes), outputs, single, function, tape.ndim)
    peeled = graph.find("head", "tail", "join")
    if (peeled and graph.find("read")) or (graph.by_rows and graph.neighbours):
        raise NotFusable("it indexes its arrays in two ways that no kernel combines")
    return peel(graph) if peeled else graph


def _input(position: int, kind: str) -> Node:
    if kind in ("array", "complex"):
        return Node("array", (position,), Stage.LOOP, is_complex=kind == "complex")
    return Node(kind, (position,), Stage.BEFORE)


def intern_graph(graph: Graph) -> Graph:
    """Return the shared instance for this graph's structure, which is the key of compiled code.

    It refers to `graph.function` only weakly, so caches of kernels retain no user data. The caller
    must keep that function alive for as long as it evaluates the result.
    """
    structure = {f.name: getattr(graph, f.name) for f in fields(graph) if f.name != "function"}
    shared_graph, references = _get_shared_graph(**structure)
    references.append(weakref.ref(graph.function, references.remove))
    return shared_graph


@lru_cache(maxsize=1024)
def _get_shared_graph(**structure: Any) -> tuple[Graph, list[weakref.ref[Callable[..., Any]]]]:
    """Return a graph, and the list of weak references to the functions that were traced to it."""
    references: list[weakref.ref[Callable[..., Any]]] = []

    def call_latest(*inputs: Any) -> Any:
        # The latest live function is the least likely to have had its globals changed.
        return next(filter(None, (reference() for reference in references[::-1])))(*inputs)

    return Graph(function=call_latest, **structure), references
