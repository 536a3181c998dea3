"""Recognise and check sparse matrices, without importing their libraries."""

import sys
from typing import Any

from accelplug.common.arrays import Array


def is_scipy_sparse(A: object) -> bool:
    module = sys.modules.get("scipy.sparse")
    return module is not None and bool(module.issparse(A))


def check_structure(A: Any) -> None:
    """Refuse a matrix in SciPy's style whose indices would take a kernel out of its arrays."""
    m, n = A.shape
    if A.format == "coo":
        check_indices(A.row, m)
        check_indices(A.col, n)
    elif A.format in ("csr", "csc", "bsr"):
        height, width = getattr(A, "blocksize", (1, 1))
        lines, length = (n, m) if A.format == "csc" else (m // height, n // width)
        check_compressed(A.indptr, A.indices, len(A.data), lines, length)


def check_compressed(starts: Array, indices: Array, stored: int, lines: int, length: int) -> None:
    sound = len(starts) == lines + 1 and int(starts[0]) == 0
    if not sound or int(starts[-1]) > min(stored, len(indices)) or (starts[1:] < starts[:-1]).any():
        raise ValueError(
            "The sparse matrix has index pointers that do not rise from 0 to its number of "
            "entries; build it again."
        )
    check_indices(indices[: int(starts[-1])], length)


def check_indices(indices: Array, length: int) -> None:
    for index in (int(indices.min()), int(indices.max())) if len(indices) else ():
        if not 0 <= index < length:
            raise ValueError(
                f"The sparse matrix has the index {index}, outside the range 0 to {length - 1}; "
                "check its shape, and that its indices count from 0."
            )
