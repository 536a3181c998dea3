"""The Gram matrices of many separate vectors, under a mask and outside it, in one read."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from accelplug.backends.numpy.kernel_cache import load_kernel
from accelplug.backends.numpy.threads import parts_for, run_all
from accelplug.common.arrays import Array

_CACHED = 1 << 15

# A block's entries are sorted by the mask into a buffer that stays in cache. Then each belongs to
# just one of the two matrices, and their lower triangles are sums over contiguous pieces.
_SOURCE = """
BLOCK = 512
WIDTH = BLOCK + 8

@njit(**CONTRACTING, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def add_products(rows, length, out):
    for i in range(0, len(out), 2):
        a, b = at(rows, i * WIDTH), at(rows, (i + 1) * WIDTH)
        for j in range(0, i + 2, 4):
            p = at(rows, j * WIDTH)
            q, r, s = at(p, WIDTH), at(p, 2 * WIDTH), at(p, 3 * WIDTH)
            ap = aq = ar = as_ = bp = bq = br = bs = T(0)
            for k in range(length):
                ap, aq = accumulate(ap, a[k] * p[k]), accumulate(aq, a[k] * q[k])
                ar, as_ = accumulate(ar, a[k] * r[k]), accumulate(as_, a[k] * s[k])
                bp, bq = accumulate(bp, b[k] * p[k]), accumulate(bq, b[k] * q[k])
                br, bs = accumulate(br, b[k] * r[k]), accumulate(bs, b[k] * s[k])
            for c, total in enumerate((ap, aq, ar, as_, bp, bq, br, bs)):
                out[i + c // 4, j + c % 4] += total

@njit((INDEX, INDEX, WORDS, IN, types.float64[:, :, ::1]), **dict(OPTIONS, _nrt=True), **ENTRY)
def kernel(lo, hi, addresses, mask, out):
    rows, places = np.zeros(out.shape[1] * WIDTH, T), np.empty(BLOCK, np.uint64)
    for start in range(lo, hi, BLOCK):
        count, inside = smaller(BLOCK, hi - start), 0
        for k in range(count):
            taken = mask[start + k] != 0
            places[k] = inside if taken else count - 1 - k + inside
            inside += taken
        for j in range(len(addresses)):
            v, row = at(pointer(addresses[j], T), start), at(rows, j * WIDTH)
            for k in range(count):
                row[places[k]] = v[k]
        add_products(at(rows, 0), inside, out[0])
        add_products(at(rows, inside), count - inside, out[1])
"""


def plain_grams(vectors: Sequence[Array], mask: Array) -> list[Any]:
    inside, flat = mask.ravel() != 0, [v.ravel() for v in vectors]
    totals, length = np.zeros((2, len(flat), len(flat))), max(1, _CACHED // len(flat))
    for start in range(0, mask.size, length):
        part = slice(start, start + length)
        rows = np.array([v[part] for v in flat] if mask.size > length else flat)
        for total, side in zip(totals, (inside[part], ~inside[part]), strict=True):
            taken = rows.compress(side, axis=1)
            total += taken @ taken.T
    return [totals.ravel()]


def tuned_grams(vectors: Sequence[Array], mask: Array) -> list[Any]:
    if any(v.shape != mask.shape or v.dtype != mask.dtype for v in vectors):
        raise ValueError("The vectors must all have one shape and one dtype.")
    mask, *flat = (v.ravel() if v.flags.aligned else v.flatten() for v in (mask, *vectors))
    addresses, n, count = np.array([v.ctypes.data for v in flat], np.intp), mask.size, len(flat)
    parts, padded = parts_for(n * count), -(-count // 4) * 4
    outs = np.zeros((parts, 2, padded, padded))
    calls = [(n * p // parts, n * (p + 1) // parts, addresses, mask, outs[p]) for p in range(parts)]
    run_all(load_kernel(_SOURCE, mask.dtype.name), calls, flat)
    lower = outs.sum(axis=0)[:, :count, :count]
    return [np.where(np.tri(count, dtype=bool), lower, lower.mT).ravel()]
