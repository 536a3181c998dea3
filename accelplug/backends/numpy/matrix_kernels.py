"""The source of the matrix kernels. Each handles rows lo to hi, so that threads can share A.

A sweep and a loss are compiled apart, and are handed to a kernel by their addresses. So a new loss
or a new layout compiles only what is new.
"""

from functools import lru_cache
from typing import Any

from accelplug.backends.numpy.compiler import loop_body
from accelplug.backends.numpy.kernel_cache import load_kernel
from accelplug.fusion.graph import Graph

type Dtypes = tuple[str | None, ...]

_SWEEP = """
@cfunc(types.void(TABLE, INDEX, PT, PT, INDEX, INDEX, PT, PT, INDEX, INDEX), **CONTRACTING)
def kernel(table, k, x, z, new, count, r, g, old, pending):
    loops.{name}_sweep({A}, {k}, x, z, new, count, r, g, old, pending)
"""

_MOMENTS = """
@njit((WORDS, INDEX, INDEX, IN, DOUBLES, DOUBLES, DOUBLES), **CONTRACTING, **ENTRY)
def kernel(table, lo, hi, w, centre, sums, squares):
    loops.{name}_moments({A}, lo, hi, at(w, 0), at(centre, 0), at(sums, 0), at(squares, 0))
"""

# out = A source − offset, where an empty offset stands for 0; or else out = Aᵀ source.
_PRODUCT = """
@njit((INDEX, WORDS, INDEX, INDEX, INDEX, types.boolean, IN, IN, OUT), **OPTIONS, **ENTRY)
def kernel(sweep, A, lo, hi, k, adjoint, source, offset, out):
    if adjoint:
        g, r = at(out, 0), at(source, lo * k)
        for j in range(len(out)):
            g[j] = 0
        call(sweep, (at(A, 0), k, r, g, lo, 0, r, g, lo, hi - lo))
        return
    for start in range(lo, hi, 1024):
        x, z, b = at(source, 0), at(out, start * k), at(offset, start * k)
        count = smaller(1024, hi - start)
        for i in range(count * k):
            z[i] = 0
        call(sweep, (at(A, 0), k, x, z, start, count, z, z, start, 0))
        for i in range(count * k if len(offset) else 0):
            z[i] -= b[i]
"""

# `sums` gets the slope of each intercept, and then the loss if that is wanted.
_GRADIENT = """
@njit((INDEX, WORDS, INDEX, INDEX, INDEX, INDEX, WORDS, IN, IN, OUT, DOUBLES, OUT),
      **OPTIONS, **ENTRY)
def kernel(sweep, A, lo, hi, block, loss, data, x, intercepts, scratch, sums, out):
    k, pending = len(intercepts), 0
    z, r, g = at(scratch, 0), at(scratch, block * k), at(out, 0)
    for j in range(len(out)):
        g[j] = 0
    for start in range(lo, hi + block, block):
        count = smaller(block, hi - smaller(start, hi))
        for i in range(count * k):
            z[i] = 0
        call(sweep, (at(A, 0), k, at(x, 0), z, start, count, r, g, start - block, pending))
        pending = count
        for c in range(k):
            intercept = intercepts[c]
            for i in range(count):
                z[i * k + c] += intercept
        call(loss, (at(data, 0), start * k, count * k, k, z, r, at(sums, k)))
        for c in range(k):
            total = sums[c]
            for i in range(count):
                total = accumulate(total, r[i * k + c])
            sums[c] = total
"""

_LOSS = """
@cfunc(types.void(TABLE, INDEX, INDEX, INDEX, PT, PT, types.CPointer(SCALAR)), **OPTIONS)
def kernel(table, lo, count, width, a{z}, out0, scalars):
    {body}
"""


def _unpacked(dtypes: Dtypes) -> str:
    """Source for the items of a `Table`."""
    items = (f"pointer(table[{i}], np.{d})" if d else f"table[{i}]" for i, d in enumerate(dtypes))
    return f"({', '.join(items)})"


@lru_cache(maxsize=256)
def sweep_address(name: str, dtypes: Dtypes, wide: bool) -> int:
    source = _SWEEP.format(name=name, A=_unpacked(dtypes), k="k" if wide else 1)
    return int(load_kernel(source, str(dtypes[0])).address)


@lru_cache(maxsize=256)
def moments_kernel(name: str, dtypes: Dtypes) -> Any:
    return load_kernel(_MOMENTS.format(name=name, A=_unpacked(dtypes)), str(dtypes[0]))


def product_kernel(dtype: str) -> Any:
    return load_kernel(_PRODUCT, dtype)


def gradient_kernel(dtype: str) -> Any:
    return load_kernel(_GRADIENT, dtype)


@lru_cache(maxsize=256)
def loss_address(graph: Graph, z: int, dtype: str) -> int:
    """The graph, on a block of rows. Its input number z is that block's; a table has the others."""
    others = (i for i in graph.inputs if i != z)
    lines = [
        f"a{i} = at(pointer(table[{j}], T), lo)"
        if graph.nodes[i].op == "array"
        else f"v{i} = pointer(table[{j}], np.float64)[0]"
        for j, i in enumerate(others)
    ]
    body = "\n    ".join([*lines, *loop_body(graph)])
    return int(load_kernel(_LOSS.format(z=z, body=body), dtype).address)
