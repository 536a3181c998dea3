"""The source of the kernels that replay a program. `assembler.py` writes the code that they read.

The loop itself is compiled once, and calls each fused function by its address. So a new method
compiles only its own fused functions, and a new branch compiles nothing.

A register is a word of the table `w`: the address of an array, or a double, which is read through
`s`. An instruction is its operation, its length, and its operands `o`.
"""

from functools import cache, lru_cache
from typing import Any, NamedTuple

from accelplug.backends.numpy.compiler import SCALAR_SPELLING, loop_body
from accelplug.backends.numpy.kernel_cache import load_kernel
from accelplug.fusion.graph import INFIX, Graph
from accelplug.fusion.program import SCALAR_FUNCTIONS

_SCALARS = {
    **{op: text for op, text in INFIX.items() if not op.startswith("logical")},
    **SCALAR_SPELLING,
    **{op: f"np.{op}({{}})" for op in SCALAR_FUNCTIONS},
    "acosh": "np.arccosh({})",
    "floor_divide": "{} // {}",
    "remainder": "{} % {}",
    "bitwise_and": "np.int64({}) & np.int64({})",
    "bitwise_or": "np.int64({}) | np.int64({})",
    "bitwise_xor": "np.int64({}) ^ np.int64({})",
    "single": "np.float32({})",
}
# The operands of the other operations:
#   guard    a register, and how far to jump to the next path if it is 0.
#   done     the word that counts the steps along this path.
#   due      how far to jump if no check is due.
#   move     pairs of a register and its source, which all move at once.
#   fused    a kernel, its first scalar and their number, its number of entries, and its operands.
#   gather   the result, the source, an index table and its length: result[i] = source[index[i]].
#   scatter  likewise, and the number of entries to clear: result[index[i]] += source[i].
#   max      the result, the source and its length.
#   sweep    a `Sweep`, a `Part` for each thread, and the operands of its fused function.
_OTHERS = ("guard", "done", "due", "move", "fused", "gather", "scatter", "max", "sweep")
OPERATIONS = {op: number for number, op in enumerate((*_OTHERS, *_SCALARS))}

# Each part of a sweep has a flag, on a line of the cache of its own. The first line is the loop's
# own: it holds the address of the sweep's operands, and at ENDED whether the call is over.
LINE, ENDED = 16, 8
IDLE, POSTED, TAKEN = range(3)


class Sweep(NamedTuple):
    """The first operands of "sweep".

    Attributes:
        kernel: The address of `_PART`. The loop reads this and `parts` by their places.
        sweep: That of the kernel for the layout of A.
        size: The entries of g, which has k columns.
        fused: The address of the fused function, and `scalars` that of its `number` of scalars.
    """

    kernel: int
    parts: int
    sweep: int
    A: int
    block: int
    k: int
    size: int
    x: int
    z: int
    r: int
    g: int
    fused: int
    scalars: int
    number: int


class Part(NamedTuple):
    """A thread's rows, and the addresses of its sums."""

    lo: int
    hi: int
    own_g: int
    own_scalars: int


_LOOP = """
@njit((WORDS, WORDS, WORDS, INDEX, INDEX, INDEX, INDEX), **OPTIONS, **ENTRY)
def kernel(registers, code, flags, spare, most, due, interval):
    w, s = at(registers, 0), pointer(registers.ctypes.data, np.float64)
    for steps in range(most):
        here = 0
        while True:
            if here == len(code):
                return
            op, length, o = code[here], code[here + 1], at(code, here + 2)
            here += length
            if op == {guard}:
                if s[o[0]] == 0:
                    here += o[1]
            elif op == {done}:
                w[o[0]] += 1
                due += interval if steps == due else 0
                break
            elif op == {due}:
                if steps != due:
                    here += o[0]
            elif op == {move}:
                for i in range(0, length - 2, 2):
                    w[spare + i] = w[o[i + 1]]
                for i in range(0, length - 2, 2):
                    w[o[i]] = w[spare + i]
            elif op == {fused}:
                for i in range(o[2]):
                    s[o[1] + i] = 0
                call(o[0], (w, at(o, 4), WORD(0), o[3], at(s, o[1])))
            elif op == {gather}:
                out, source, index = pointer(w[o[0]], T), pointer(w[o[1]], T), pointer(o[2], WORD)
                for i in range(o[3]):
                    out[i] = source[index[i]]
            elif op == {scatter}:
                out, source, index = pointer(w[o[0]], T), pointer(w[o[1]], T), pointer(o[2], WORD)
                for i in range(o[4]):
                    out[i] = 0
                for i in range(o[3]):
                    out[index[i]] += source[i]
            elif op == {max}:
                source = pointer(w[o[1]], T)
                largest = source[0]
                for i in range(o[2]):
                    if source[i] > largest or source[i] != source[i]:
                        largest = source[i]
                s[o[0]] = largest
            elif op == {sweep}:
                parts = o[1]
                if parts > 1:
                    flags[0] = code.ctypes.data + (here - length + 2) * code.itemsize
                for p in range(1, parts):
                    exchange(at(flags, p * {LINE}), {IDLE}, {POSTED})
                call(o[0], (w, o, WORD(0)))
                for p in range(1, parts):  # Take over any part that no thread has begun.
                    if exchange(at(flags, p * {LINE}), {POSTED}, {IDLE}):
                        call(o[0], (w, o, p))
                    while peek(at(flags, p * {LINE})) != {IDLE}:
                        pass
                call(o[0], (w, o, parts))
{scalars}
"""

_HELPER = """
@njit((WORDS, WORDS, INDEX), **OPTIONS, **ENTRY)
def kernel(registers, flags, p):
    flag = at(flags, p * {LINE})
    while True:
        if peek(flag) == {POSTED} and exchange(flag, {POSTED}, {TAKEN}):
            o = pointer(flags[0], WORD)
            call(o[0], (at(registers, 0), o, p))
            exchange(flag, {TAKEN}, {IDLE})
        elif peek(at(flags, {ENDED})):
            return
"""

# z = A x if there is an x; then the fused function, if any, which takes z to r; then g = Aᵀr if
# there is a g. A register that is missing is 0. Each part has its rows, and its own g and scalars.
# The part after the last adds those up.
_PART = """
@cfunc(types.void(TABLE, TABLE, INDEX), **OPTIONS)
def kernel(w, o, p):
    parts, sweep, A, block = o[{parts}], o[{sweep}], pointer(o[{A}], WORD), o[{block}]
    k, size, fused, number = o[{k}], o[{size}], o[{fused}], o[{number}]
    x, z = pointer(w[o[{x}]], T), pointer(w[o[{z}]], T)
    r, g = pointer(w[o[{r}]], T), pointer(w[o[{g}]], T)
    scalars, operands = pointer(o[{scalars}], np.float64), at(o, {SWEEP} + {PART} * parts)
    if p == parts:
        for q in range(1, parts):
            other = at(o, {SWEEP} + {PART} * q)
            for j in range(size):
                g[j] += pointer(other[{own_g}], T)[j]
            for j in range(number):
                scalars[j] += pointer(other[{own_scalars}], np.float64)[j]
        if parts > 1 and number:  # An empty loop works out its results from the totals.
            call(fused, (w, operands, WORD(0), WORD(0), scalars))
        return
    own = at(o, {SWEEP} + {PART} * p)
    lo, hi, pending = own[{lo}], own[{hi}], 0
    if p:
        g, scalars = pointer(own[{own_g}], T), pointer(own[{own_scalars}], np.float64)
    for j in range(size):
        g[j] = 0
    for j in range(number):
        scalars[j] = 0
    for start in range(lo, hi + block, block):
        count, new, old = smaller(block, hi - smaller(start, hi)), at(z, start * k), start - block
        ahead = count if o[{x}] else 0
        for i in range(ahead * k):
            new[i] = 0
        call(sweep, (A, k, x, new, start, ahead, at(r, old * k), g, old, pending))
        pending = count if size else 0
        if fused and count:
            call(fused, (w, operands, start * k, count * k, scalars))
"""

_FUSED = """
@cfunc(types.void(TABLE, TABLE, INDEX, INDEX, types.CPointer(SCALAR)), **OPTIONS)
def kernel(w, o, lo, count, scalars):
    {body}
"""
_FLAGS = {"LINE": LINE, "IDLE": IDLE, "POSTED": POSTED, "TAKEN": TAKEN, "ENDED": ENDED}


def loop_kernel(dtype: str) -> Any:
    lines = [
        f"            elif op == {OPERATIONS[op]}:\n"
        f"                s[o[0]] = {text.format('s[o[1]]', 's[o[2]]', 's[o[3]]')}"
        for op, text in _SCALARS.items()
    ]
    return load_kernel(_LOOP.format(scalars="\n".join(lines), **OPERATIONS, **_FLAGS), dtype)


def helper_kernel() -> Any:
    """Another thread runs this during a call, and takes its part of each sweep."""
    return load_kernel(_HELPER.format(**_FLAGS), "float64")


@cache
def part_address(dtype: str) -> int:
    places = {name: i for record in (Sweep, Part) for i, name in enumerate(record._fields)}
    source = _PART.format(SWEEP=len(Sweep._fields), PART=len(Part._fields), **places)
    return int(load_kernel(source, dtype).address)


@lru_cache(maxsize=1024)
def fused_address(graph: Graph, dtype: str) -> int:
    """Its operands are the width of a row, its inputs, and its array outputs."""
    first, lines = len(graph.inputs) + 1, ["width = o[0]"]
    lines += [
        f"a{i} = at(pointer(w[o[{i + 1}]], T), lo)"
        if graph.nodes[i].op == "array"
        else f"v{i} = reinterpret(w[o[{i + 1}]])"
        for i in graph.inputs
    ]
    outputs = range(len(graph.array_outputs))
    results = range(sums := len(graph.find("sum")), sums + len(graph.scalar_outputs))
    lines += [
        *(f"out{j} = at(pointer(w[o[{first + j}]], T), lo)" for j in outputs),
        *(f"v{i} = np.float64(a{graph.nodes[i].args[0]}[count])" for i in graph.reads("last")),
        *loop_body(graph),
        *(f"out{j}[count] = v{i}" for j, i in graph.last_entries.items()),
        *(f"scalars[{j}] = T(scalars[{j}])" for j in results),
    ]
    return int(load_kernel(_FUSED.format(body="\n    ".join(lines)), dtype).address)
