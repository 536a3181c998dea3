"""Read class labels."""

from typing import Any

import numpy as np

from accelplug.common.arrays import Array, namespace
from accelplug.contracts.backend import Backend
from accelplug.problems.data import as_data

_MANY_LABELS = 20  # Fewer may be classes even in a table of few rows.


def check_classes(labels: int, rows: int) -> None:
    """Refuse labels that look like measurements or row names."""
    if labels > _MANY_LABELS and 2 * labels > rows:
        raise ValueError(
            f"y has {labels} labels in {rows} rows, so it is not a set of classes; use "
            "LeastSquares for a numeric target."
        )


def read_labels(y: Any, m: int, home: Backend) -> tuple[Array, Any]:
    """y as a vector, and its distinct labels in ascending order."""
    y = as_data("y", y)
    if tuple(y.shape) not in ((m,), (m, 1)):
        raise ValueError(
            f"y has shape {tuple(y.shape)}, but A has {m} rows; give one label for each."
        )
    y = namespace(y).reshape(y, (m,))
    try:
        classes = home.unique(y)
    except TypeError:
        raise ValueError("y mixes labels of different types, or has missing ones.") from None
    if classes.dtype.kind in "fc" and not np.isfinite(classes).all():
        raise ValueError("y contains NaN or infinity; drop or fill those entries.")
    if len(classes) < 2:
        raise ValueError(f"y has only the label {classes[0]}; two classes are needed.")
    return y, classes
