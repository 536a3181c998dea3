"""Take the last entry of a vector out of the loop, so that it can depend on sums over the rest.

That is how an intercept joins a kernel. Each operation on a whole vector becomes two: one in the
loop, and one on scalars.
"""

from dataclasses import replace

from accelplug.fusion.graph import Graph, Node, NotFusable, Stage
from accelplug.fusion.tape import Tape, Tracer


def peel(graph: Graph) -> Graph:
    """The graph without "head" and "tail", and with "join" only in its outputs."""
    tape, whole = Tape(), _whole_vectors(graph)
    heads = [tape.add_node(graph.nodes[i]) for i in graph.inputs]
    longer = frozenset(whole).intersection(graph.inputs)
    tails = {i: tape.add_node(Node("last", (i,), Stage.BEFORE)) for i in sorted(longer)}
    for i in range(len(heads), len(graph.nodes)):
        op, args = (node := graph.nodes[i])[:2]
        if op == "constant":
            head = tape.add_node(node)
        elif op in ("head", "join"):
            head = heads[args[0]]
        elif op == "tail":
            head = tails[args[0]]
        elif op == "sum":
            head = tape.sum(heads[args[0]])
            head = head + tails[args[0]] if args[0] in whole else head
        else:
            head = tape.record(op, *(heads[a] for a in args))
        heads.append(head)
        if op == "join":
            tails[i] = heads[args[1]]
        elif i in whole:
            tails[i] = tape.record(op, *(tails.get(a, heads[a]) for a in args))

    def output(i: int) -> Tracer:
        return tape.of_vectors("join", Stage.LOOP, heads[i], tails[i]) if i in whole else heads[i]

    outputs = tuple(output(i).index for i in graph.outputs)
    return replace(graph, nodes=tuple(tape.nodes), outputs=outputs, longer=longer)


def _whole_vectors(graph: Graph) -> set[int]:
    """The arrays that have the last entry: all but those that are combined with one without."""
    nodes = graph.nodes
    arrays = {i for i, node in enumerate(nodes) if node.stage is Stage.LOOP}
    short = set(graph.find("head")) | {nodes[i].args[0] for i in graph.find("join")}
    computed = arrays.difference(graph.find("array", "head", "join"))
    alike = [arrays & {i, *nodes[i].args} for i in computed]
    while found := [group for group in alike if group & short and group - short]:
        short.update(*found)
    if short & {*graph.find("join"), *(nodes[i].args[0] for i in graph.find("head", "tail"))}:
        raise NotFusable("it combines arrays of different lengths")
    return arrays - short
