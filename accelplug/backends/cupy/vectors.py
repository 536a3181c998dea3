"""Kernels that take any number of arrays in one launch."""

from collections.abc import Sequence
from functools import lru_cache
from importlib import import_module
from typing import Any

import numpy as np

from accelplug.backends.cupy.kernel import (
    SCRATCH,
    THREADS,
    Kernel,
    compile_kernel,
    count_blocks,
    count_threads,
    get_counters,
    render_loop_head,
)
from accelplug.common.arrays import Array

_CHUNK = 4096  # The least that a block of `inners` reads of one vector.
_MAX_CHUNKS = 256
# `grams` keeps so many entries of each of up to so many vectors in 25 kB of shared memory.
_TILE, MOST_IN_GRAMS = 64, 48

# Neighbouring blocks take the same chunk of different vectors, so a and b come from the cache.
_INNERS = Kernel(
    "inners",
    "long long n, int count, const T* const* vectors, const T* a, const T* b, double* out, "
    + SCRATCH,
    """\
    const int j = blockIdx.x % count, chunk = blockIdx.x / count, chunks = gridDim.x / count;
    const T* v = vectors[j];
    double with_a = 0, with_b = 0;
    const long long stride = (long long)chunks * blockDim.x;
    for (long long i = (long long)chunk * blockDim.x + threadIdx.x; i < n; i += stride) {
        with_a += v[i] * a[i];
        with_b += v[i] * b[i];
    }
    with_a = sum_block(with_a);
    with_b = sum_block(with_b);
    if (threadIdx.x == 0) {
        partials[2 * count * chunk + j] = with_a;
        partials[2 * count * chunk + count + j] = with_b;
    }
    if (!arrive_and_test_last(counters)) return;
    for (int k = threadIdx.x; k < 2 * count; k += blockDim.x) {
        double total = 0;
        for (int c = 0; c < chunks; c++) total += partials[2 * count * c + k];
        out[k] = total;
    }""",
)
_COMBINE = Kernel(
    "combine",
    "long long n, int count, const T* const* vectors, const double* weights, T* out",
    f"""\
{render_loop_head("n")} {{
        T total = 0;
        for (int j = 0; j < count; j++) total += T(weights[j]) * vectors[j][i];
        out[i] = total;
    }}""",
)
# A block copies a tile of every vector to shared memory, so each is read once. Each thread sums the
# products of a few pairs of them, which are numbered along the rows of the lower triangle.
_GRAMS = Kernel(
    "grams",
    f"long long n, int count, const T* const* vectors, const T* mask, double* out, {SCRATCH}",
    f"""\
    const int TILE = {_TILE}, MOST = {MOST_IN_GRAMS};
    const int EACH = (MOST * (MOST + 1) / 2 + THREADS - 1) / THREADS;
    __shared__ T tile[MOST][TILE + 1];
    __shared__ bool inside[TILE];
    const int pairs = count * (count + 1) / 2;
    int row[EACH], column[EACH];
    double under[EACH], outside[EACH];
    for (int e = 0; e < EACH; e++) {{
        row[e] = 0, column[e] = e * THREADS + threadIdx.x, under[e] = outside[e] = 0;
        while (column[e] > row[e]) column[e] -= ++row[e];
    }}
    for (long long start = blockIdx.x * TILE; start < n; start += gridDim.x * TILE) {{
        const int length = n - start < TILE ? n - start : TILE, place = threadIdx.x % TILE;
        __syncthreads();
        if (threadIdx.x < length) inside[place] = mask[start + place] != 0;
        for (int j = threadIdx.x / TILE; j < count && place < length; j += THREADS / TILE)
            tile[j][place] = vectors[j][start + place];
        __syncthreads();
        for (int e = 0; e < EACH; e++) {{
            if (row[e] >= count) continue;
            T a = 0, b = 0;
            for (int k = 0; k < length; k++) {{
                const T product = tile[row[e]][k] * tile[column[e]][k];
                if (inside[k]) a += product; else b += product;
            }}
            under[e] += a, outside[e] += b;
        }}
    }}
    for (int e = 0; e < EACH; e++) {{
        if (row[e] >= count) continue;
        const int at = 2 * blockIdx.x * pairs + e * THREADS + threadIdx.x;
        partials[at] = under[e], partials[at + pairs] = outside[e];
    }}
    if (!arrive_and_test_last(counters)) return;
    for (int e = 0; e < EACH; e++) {{
        for (int side = 0; side < 2 && row[e] < count; side++) {{
            double total = 0;
            for (int b = 0; b < gridDim.x; b++)
                total += partials[(2 * b + side) * pairs + e * THREADS + threadIdx.x];
            out[(side * count + row[e]) * count + column[e]] = total;
            out[(side * count + column[e]) * count + row[e]] = total;
        }}
    }}""",
)


def inners(vectors: Sequence[Array], a: Array, b: Array) -> Array:
    cupy, count = import_module("cupy"), len(vectors)
    a, b, *vectors = _alike([a, b, *vectors])
    chunks = min(-(-a.size // _CHUNK), _MAX_CHUNKS)
    out, partials = cupy.empty(2 * count), cupy.empty(2 * count * chunks)
    sizes, table = (np.int64(a.size), np.int32(count)), cupy.asarray(_addresses(vectors))
    threads = THREADS if a.size > _CHUNK // 4 else 32
    kernel = compile_kernel(_INNERS, a.dtype.name)
    kernel((count * chunks,), (threads,), (*sizes, table, a, b, out, partials, get_counters(cupy)))
    return out


def combine(weights: Sequence[float], vectors: Sequence[Array]) -> Array:
    cupy, count, vectors = import_module("cupy"), len(vectors), _alike(vectors)
    table = cupy.asarray(np.r_[_addresses(vectors), np.array(weights, float).view(np.uint64)])
    out = cupy.empty(vectors[0].shape, vectors[0].dtype)
    blocks = count_blocks(out.size)
    arguments = (np.int64(out.size), np.int32(count), table, table[count:], out)
    compile_kernel(_COMBINE, out.dtype.name)((blocks,), (THREADS,), arguments)
    return out


def grams(vectors: Sequence[Array], mask: Array) -> Array:
    cupy, count = import_module("cupy"), len(vectors)
    mask, *vectors = _alike([mask, *vectors])
    blocks = min(-(-mask.size // _TILE), _MAX_CHUNKS)
    out, partials = cupy.empty(2 * count * count), cupy.empty(blocks * count * (count + 1))
    sizes, table = (np.int64(mask.size), np.int32(count)), cupy.asarray(_addresses(vectors))
    arguments = (*sizes, table, mask, out, partials, get_counters(cupy))
    compile_kernel(_GRAMS, mask.dtype.name)((blocks,), (THREADS,), arguments)
    return out


def concatenate(arrays: Sequence[Array]) -> Array:
    """A few real arrays as one of doubles. CuPy's own takes a launch for each."""
    cupy, sizes = import_module("cupy"), [array.size for array in arrays]
    out, longest = cupy.empty(sum(sizes)), max(*sizes, 1)
    arguments = (v for a in arrays for v in (cupy.ascontiguousarray(a), a.size))
    kernel = compile_kernel(_concatenation("".join(a.dtype.char for a in arrays)), "float64")
    kernel((count_blocks(longest),), (count_threads(longest),), (out, *arguments))
    return out


@lru_cache(maxsize=256)
def _concatenation(chars: str) -> Kernel:
    kinds = ["float" if char == "f" else "double" for char in chars]
    parameters = "".join(f", const {kind}* a{j}, long long n{j}" for j, kind in enumerate(kinds))
    copies = (
        f"{render_loop_head(f'n{j}')} out[i] = a{j}[i];\n    out += n{j};"
        for j in range(len(kinds))
    )
    return Kernel("concatenate", f"double* out{parameters}", "\n".join(copies))


def _alike(arrays: Sequence[Array]) -> list[Array]:
    """A raw kernel checks nothing."""
    first = arrays[0]
    if any(array.shape != first.shape or array.dtype != first.dtype for array in arrays):
        raise ValueError("The vectors must all have one shape and one dtype.")
    return [array if array.flags.c_contiguous else array.copy(order="C") for array in arrays]


def _addresses(arrays: Sequence[Array]) -> Any:
    return np.array([array.data.ptr for array in arrays], np.uint64)
