"""The source of the kernels that copy rows of a CSR matrix into tiles, and that sweep them.

A band of rows is cut into tiles. An entry's place in its tile is one word, with its column in the
upper 16 bits and its row in the lower. Within a tile the entries are sorted, stably, by the sum of
the two. So each row and each column keeps the order that it has in CSR, and with it the rounding
of its sum; yet neighbours seldom share either, so one addition need not wait for the last.
"""

from functools import lru_cache
from typing import Any

from accelplug.backends.numpy.kernel_cache import load_kernel
from accelplug.backends.numpy.matrix_kernels import Dtypes

WIDTH = 2048  # This much of x or g fills half of a level-1 cache of 32 KiB.

# Both kernels have this table. It holds rows lo to hi, and `edges` says where each tile starts.
_NAMES = "data, indices, starts, lo, hi, height, across, edges, places, values, scratch"

# A counting sort of each band, in which 2 ** shift neighbouring diagonals count as one.
_COPY = """
@njit((WORDS, INDEX, WORDS, types.boolean[::1]), **OPTIONS, **ENTRY)
def kernel(table, shift, counts, done):
    {unpack}
    keys = (len(counts) - 1) // across
    for first in range(lo, hi, height):
        rows = smaller(height, hi - first)
        for key in range(len(counts)):
            counts[key] = 0
        slots = at(counts, 0)
        for i in range(rows):
            previous = 0
            for p in range(np.intp(starts[first + i]), np.intp(starts[first + i + 1])):
                j = np.intp(indices[p])
                if j < previous or j >= across * {width}:
                    return
                previous = j
                slots[j // {width} * keys + ((i + j % {width}) >> shift) + 1] += 1
        slots[0] = np.intp(starts[first]) - np.intp(starts[lo])
        for key in range(1, len(counts)):
            slots[key] += slots[key - 1]
        for tile in range(across + 1):
            edges[(first - lo) // height * across + tile] = slots[tile * keys]
        for i in range(rows):
            for p in range(np.intp(starts[first + i]), np.intp(starts[first + i + 1])):
                j = np.intp(indices[p])
                key = j // {width} * keys + ((i + j % {width}) >> shift)
                q = slots[key]
                slots[key], places[q], values[q] = q + 1, (j % {width}) << 16 | i, data[p]
    done[0] = True
"""

# A sweep as in `loops.py`, for k = 1 and for blocks that come in order and divide the height.
# `scratch` has a band's z from its first block on, and collects its r until its last.
_SWEEP = """
@cfunc(types.void(TABLE, INDEX, PT, PT, INDEX, INDEX, PT, PT, INDEX, INDEX), **CONTRACTING)
def kernel(table, k, x, z, new, count, r, g, old, pending):
    {unpack}
    band, row = (old - lo) // height, (old - lo) % height
    for i in range(pending):
        scratch[row + i] = r[i]
    rows = row + pending
    if pending and (rows == height or old + pending == hi):
        active = 0
        for i in range(rows):
            active += scratch[i] != 0
        if active < {least_active} * rows:
            loops.csr_sweep((data, indices, starts), 1, x, z, new, 0, scratch, g, old - row, rows)
        else:
            for tile in range(across):
                part, span = at(g, tile * {width}), at(edges, band * across + tile)
                for p in range(span[0], span[1]):
                    factor, j = scratch[places[p] & 0xFFFF], places[p] >> 16
                    before = part[j]
                    after = before + factor * values[p]
                    part[j] = after if factor != 0 else before  # As in CSR, even -0.0 stays.
    band, row = (new - lo) // height, (new - lo) % height
    if count and row == 0:
        for i in range(height):
            scratch[i] = 0
        for tile in range(across):
            part, span = at(x, tile * {width}), at(edges, band * across + tile)
            for p in range(span[0], span[1]):
                scratch[places[p] & 0xFFFF] += values[p] * part[places[p] >> 16]
    for i in range(count):
        z[i] = scratch[row + i]
"""
# CSR skips a row whose slope is 0. That beats the tiles if less than this share of a band is left.
_LEAST_ACTIVE = 0.25


def _load(source: str, dtypes: Dtypes) -> Any:
    items = (f"pointer(table[{i}], np.{d})" if d else f"table[{i}]" for i, d in enumerate(dtypes))
    unpack = f"{_NAMES} = {', '.join(items)}"
    source = source.format(unpack=unpack, width=WIDTH, least_active=_LEAST_ACTIVE)
    return load_kernel(source, str(dtypes[0]))


@lru_cache(maxsize=16)
def copy_kernel(dtypes: Dtypes) -> Any:
    """It sets `done[0]`, unless it meets a row whose columns are out of order."""
    return _load(_COPY, dtypes)


@lru_cache(maxsize=16)
def sweep_address(dtypes: Dtypes) -> int:
    return int(_load(_SWEEP, dtypes).address)
