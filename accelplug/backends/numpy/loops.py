"""The inner loops of the matrix kernels, for each layout. `layouts.py` says what A holds.

A sweep does two things: z += A x for `count` rows from `new`, and g += Aᵀr for `pending` rows from
`old`. A gradient sweeps the matrix in blocks, with `old` one block behind, so each row is read
from memory once and reused in cache. z and r have k entries for each row.

The moments are Σ w_i (a_ij − centre_j) and Σ w_i (a_ij − centre_j)² over rows lo to hi, in doubles.
"""

from typing import Any

import numpy as np

from accelplug.backends.numpy.intrinsics import Pointer, accumulate, at, inlined, smaller

P = Pointer


@inlined
def _dots_and_update(n: int, a: P, b: P, gap: int, x: P, y: P, dots: P, t: P, q: int) -> None:
    """dots[iq] += ⟨a_i, x⟩ and y += Σ t[iq] b_i, for four lines a_i and four b_i, `gap` apart.

    One set of lines streams from memory while the other is in cache, so neither unit idles.
    """
    a1, a2, a3 = at(a, gap), at(a, 2 * gap), at(a, 3 * gap)
    b1, b2, b3 = at(b, gap), at(b, 2 * gap), at(b, 3 * gap)
    s0, s1, s2, s3 = dots[0], dots[q], dots[2 * q], dots[3 * q]
    t0, t1, t2, t3 = t[0], t[q], t[2 * q], t[3 * q]
    for j in range(n):
        s0, s1 = accumulate(s0, a[j] * x[j]), accumulate(s1, a1[j] * x[j])
        s2, s3 = accumulate(s2, a2[j] * x[j]), accumulate(s3, a3[j] * x[j])
        y[j] += t0 * b[j] + t1 * b1[j] + t2 * b2[j] + t3 * b3[j]
    dots[0], dots[q], dots[2 * q], dots[3 * q] = s0, s1, s2, s3


@inlined
def row_major_sweep(
    A: Any, k: int, x: P, z: P, new: int, count: int, r: P, g: P, old: int, pending: int
) -> None:
    """x and g hold their k columns one after another."""
    values, stride, n = A
    # The four rows come from the four quarters of the block. That makes four long streams,
    # which the processor's prefetcher can follow however short the rows are.
    q = smaller(count, pending) // 4
    for i in range(q):
        a, b = at(values, (new + i) * stride), at(values, (old + i) * stride)
        for c in range(k):
            dots, t = at(z, i * k + c), at(r, i * k + c)
            _dots_and_update(n, a, b, q * stride, at(x, c * n), at(g, c * n), dots, t, q * k)
    for i in range(4 * q * k, count * k):
        a, b, total = at(values, (new + i // k) * stride), at(x, i % k * n), z[i]
        for j in range(n):
            total = accumulate(total, a[j] * b[j])
        z[i] = total
    for i in range(4 * q * k, pending * k):
        a, b, factor = at(values, (old + i // k) * stride), at(g, i % k * n), r[i]
        for j in range(n):
            b[j] += factor * a[j]


@inlined
def column_major_sweep(
    A: Any, k: int, x: P, z: P, new: int, count: int, r: P, g: P, old: int, pending: int
) -> None:
    """For k = 1."""
    values, stride, n = A
    paired = n // 4 * 4 if count == pending else 0
    for j in range(0, paired, 4):
        a, b = at(values, j * stride + old), at(values, j * stride + new)
        _dots_and_update(count, a, b, stride, r, z, at(g, j), at(x, j), 1)
    for j in range(paired, n):
        a, b = at(values, j * stride + old), at(values, j * stride + new)
        if count > 0 and x[j] != 0:  # Under an ℓ₁ penalty, most columns need not be read.
            factor = x[j]
            for i in range(count):
                z[i] += factor * b[i]
        if pending:
            total = g[j]
            for i in range(pending):
                total = accumulate(total, a[i] * r[i])
            g[j] = total


# Line i of a compressed matrix has the entries from begins[i] to ends[i]. With several columns,
# the k entries of a row of x or g are adjacent.


@inlined
def _gather(A: Any, begins: P, ends: P, lines: int, k: int, source: P, out: P) -> None:
    values, indices = A[0], A[1]
    for i in range(lines):
        span = range(np.intp(begins[i]), np.intp(ends[i]))
        if k == 1:
            total = out[i]
            for p in span:
                total += values[p] * source[indices[p]]
            out[i] = total
        else:
            for p in span:
                value, row = values[p], at(source, np.intp(indices[p]) * k)
                for c in range(k):
                    out[i * k + c] += value * row[c]


@inlined
def _scatter(A: Any, begins: P, ends: P, lines: int, k: int, source: P, out: P) -> None:
    values, indices = A[0], A[1]
    for i in range(lines):
        span = range(np.intp(begins[i]), np.intp(ends[i]))
        if k > 1:
            for p in span:
                value, row = values[p], at(out, np.intp(indices[p]) * k)
                for c in range(k):
                    row[c] += value * source[i * k + c]
        elif source[i] != 0:
            factor = source[i]
            for p in span:
                out[indices[p]] += factor * values[p]


@inlined
def csr_sweep(
    A: Any, k: int, x: P, z: P, new: int, count: int, r: P, g: P, old: int, pending: int
) -> None:
    starts = A[2]
    _gather(A, at(starts, new), at(starts, new + 1), count, k, x, z)
    _scatter(A, at(starts, old), at(starts, old + 1), pending, k, r, g)


@inlined
def banded_sweep(
    A: Any, k: int, x: P, z: P, new: int, count: int, r: P, g: P, old: int, pending: int
) -> None:
    """The rows are one band each."""
    _, _, starts, height, n = A
    begins = at(starts, old // height * n)
    _gather(A, begins, at(begins, n), n if pending else 0, k, at(r, -old * k), g)
    begins = at(starts, new // height * n)
    _scatter(A, begins, at(begins, n), n if count else 0, k, x, at(z, -new * k))


@inlined
def row_major_moments(A: Any, lo: int, hi: int, w: P, centre: P, sums: P, squares: P) -> None:
    values, stride, n = A
    for i in range(lo, hi):
        row, weight = at(values, i * stride), w[i]
        for j in range(n):
            d = row[j] - centre[j]
            sums[j] += weight * d
            squares[j] += weight * d * d


@inlined
def column_major_moments(A: Any, lo: int, hi: int, w: P, centre: P, sums: P, squares: P) -> None:
    values, stride, n = A
    for j in range(n):
        column, total, square = at(values, j * stride), 0.0, 0.0
        for i in range(lo, hi):
            d = column[i] - centre[j]
            total, square = accumulate(total, w[i] * d), accumulate(square, w[i] * d * d)
        sums[j], squares[j] = total, square


@inlined
def csr_moments(A: Any, lo: int, hi: int, w: P, centre: P, sums: P, squares: P) -> None:
    """About 0: the zeros would make any other centre dense."""
    values, columns, starts = A
    for i in range(lo, hi):
        for p in range(np.intp(starts[i]), np.intp(starts[i + 1])):
            term = np.float64(values[p]) * w[i]
            sums[columns[p]] += term
            squares[columns[p]] += term * values[p]


@inlined
def csc_moments(A: Any, lo: int, hi: int, w: P, centre: P, sums: P, squares: P) -> None:
    """Likewise, but for columns lo to hi."""
    values, rows, starts = A
    for j in range(lo, hi):
        total, square = 0.0, 0.0
        for p in range(np.intp(starts[j]), np.intp(starts[j + 1])):
            term = np.float64(values[p]) * w[rows[p]]
            total, square = total + term, square + term * values[p]
        sums[j], squares[j] = total, square
