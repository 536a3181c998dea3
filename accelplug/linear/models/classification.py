"""Linear classification."""

from typing import Any

import numpy as np

from accelplug.common.arrays import namespace
from accelplug.files.limits import get_memory_limit
from accelplug.linear import losses
from accelplug.linear.models.base import Linear
from accelplug.linear.models.labels import check_classes, read_labels
from accelplug.linear.models.linear_model import LinearModel
from accelplug.linear.models.softmax import SOFTMAX

# Arrays with a column for each class that a solve holds at once, such as the one-hot target, the
# predictions and the slopes.
_ARRAYS_PER_CLASS = 4
_MIN_CHECKED_BYTES = 1 << 26  # Reading the limits takes as long as setting up a small problem.


class Logistic(LinearModel):
    """f(x) = Σ log(1 + exp(−y_i a_iᵀx)) + (l2/2)‖x‖².

    `y` holds any two labels, of which the greater is +1. `l2` is scikit-learn's `alpha`.
    The other arguments are those of `LeastSquares`.

    Attributes:
        classes: The two labels, ascending.
    """

    def __init__(
        self, A: Any, y: Any, l2: float = 0, intercept: bool = False, *, sample_weight: Any = None
    ) -> None:
        super().__init__(A, y, losses.Logistic(), l2, intercept, sample_weight=sample_weight)


class Softmax(Linear):
    """f(X) = Σ (log Σ_c exp(a_iᵀX_c) − a_iᵀX_{y_i}) + (l2/2)‖X‖², with X features × classes.

    The intercept is the last row of X. The other arguments are those of `LeastSquares`.

    Attributes:
        classes: The label of each column of X, ascending.
    """

    _family = SOFTMAX

    def __init__(
        self, A: Any, y: Any, l2: float = 0, intercept: bool = False, *, sample_weight: Any = None
    ) -> None:
        self._take_matrix(A, None, {"y": y, "sample_weight": sample_weight}, complex_ok=False)
        self._take_model(l2, intercept, sample_weight)
        (m, n), home = self._A.shape, self.home
        with home.session(self.dtype):
            y, self.classes = read_labels(y, m, home)
            if self.classes.dtype.kind == "f" and (self.classes % 1).any():
                check_classes(len(self.classes), m)
            if not (home.distributed or home.asynchronous):
                _check_memory(max(m, n), len(self.classes), self.dtype)
            columns = [home.rows(y == label, self.dtype) for label in self.classes.tolist()]
            self._target = namespace(columns[0]).stack(columns, axis=1)
        self.shape = self._flat_shape = (n + self.intercept, len(self.classes))


def _check_memory(row_count: int, class_count: int, dtype: str) -> None:
    required = _ARRAYS_PER_CLASS * row_count * class_count * np.dtype(dtype).itemsize
    if required > _MIN_CHECKED_BYTES and required > (available := get_memory_limit()):
        raise ValueError(
            f"y has {class_count:,} classes, for which Softmax needs at least {required / 1e9:.1f} "
            f"GB, but {available / 1e9:.1f} GB is available; merge rare classes, or use "
            "LeastSquares if y is a numeric target."
        )
