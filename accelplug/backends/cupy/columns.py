"""Measure and standardise the columns of a real, dense matrix, each in one launch."""

from importlib import import_module

import numpy as np

from accelplug.backends.cupy.kernel import (
    THREADS,
    Kernel,
    compile_kernel,
    count_blocks,
    prepare_launch,
)
from accelplug.backends.cupy.products import make_squares_launch
from accelplug.common.arrays import Array

# `out` is in the order of A, so that neighbouring threads read and write neighbouring entries.
_STANDARDISED = Kernel(
    "standardised",
    "long long m, long long n, long long width, long long down, long long across, "
    "const T* A, const T* mean, const T* scale, const T* weights, T* out",
    """\
    const long long stride = (long long)gridDim.x * THREADS, line = down < across ? m : width;
    const long long first = (long long)blockIdx.x * THREADS + threadIdx.x;
    for (long long at = first; at < m * width; at += stride) {
        const long long slow = at / line, fast = at - slow * line;
        const long long i = down < across ? fast : slow, j = down < across ? slow : fast;
        T value = j < n ? A[i * down + j * across] : T(1);
        if (mean && j < n) value -= mean[j];
        value /= scale[j];
        out[at] = weights ? value * sqrt(weights[i]) : value;
    }""",
)


def standardised(rows: Array, mean: Array | None, scale: Array, weights: Array | None) -> Array:
    """As in `contracts/columns.py`. The rows may be a slice of a matrix in either order."""
    (m, n), width = rows.shape, scale.shape[0]
    down, across = (stride // rows.itemsize for stride in rows.strides)
    out = import_module("cupy").empty((m, width), rows.dtype, "F" if down < across else "C")
    pairs = (mean, n), (scale, width), (weights, m)
    vectors = [np.uint64(0) if v is None else _vector(v, size, rows) for v, size in pairs]
    arguments = (*map(np.int64, (m, n, width, down, across)), rows, *vectors, out)
    compile_kernel(_STANDARDISED, rows.dtype.name)((count_blocks(out.size),), (THREADS,), arguments)
    return out


def column_squares(A: Array, weights: Array | None, centre: Array | None) -> Array | None:
    """As `Matrix.column_squares`, without a copy of A; None if no kernel serves it."""
    if (launch := make_squares_launch(A)) is None:
        return None
    cupy, (m, n) = import_module("cupy"), A.shape
    weights = cupy.ones(m, A.dtype) if weights is None else _vector(weights, m, A)
    centre = cupy.zeros(n, A.dtype) if centre is None else _vector(centre, n, A)
    run, sizes, scratch = prepare_launch(launch, A.dtype.name)
    out = cupy.empty(n, A.dtype)
    run((*sizes, A, centre, weights, out, *scratch()))
    return out


def _vector(vector: Array, size: int, like: Array) -> Array:
    """A raw kernel checks nothing."""
    if vector.shape != (size,):
        raise ValueError(f"A vector of length {size} is needed, but its shape is {vector.shape}.")
    return import_module("cupy").ascontiguousarray(vector, like.dtype)
