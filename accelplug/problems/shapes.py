"""Check the shapes of A and b, and find from them that of x."""

import math
from typing import Any

from accelplug.problems.data import as_data, numeric
from accelplug.problems.linear_operator import shapes_of

type Shape = tuple[int, ...]


def checked_matrix(A: Any) -> Any:
    A = numeric("A", as_data("A", A))
    if len(A.shape) != 2 or 0 in A.shape:
        raise ValueError(
            f"A must be a matrix with at least one row and column, but its shape is "
            f"{tuple(A.shape)}; for one feature use A[:, None]."
        )
    return A


def shapes_of_x(A: Any, name: str, shape: Shape, extra: int) -> tuple[Shape, Shape]:
    """As the user sees x, and as A does, for a b of this name and shape.

    x has `extra` entries more than A has columns.
    """
    m, n = A.shape
    stacked = len(shape) in (1, 2) and shape[0] == m and 0 not in shape
    if not stacked and (math.prod(shape) != m or not shape):
        raise ValueError(
            f"{name} has shape {shape}, but A has {m} rows; give one entry or row of {name} for "
            "each."
        )
    columns = shape[1:] if stacked and math.prod(shape) > m else ()
    flat, dims = (n + extra, *columns), shapes_of(A)[0]
    if stacked and (columns or len(dims) < 2):
        return (n + extra, *shape[1:]), flat
    return flat if extra else dims or (shape if n == m else (n,)), flat
