"""A linear model with any `RowLoss`."""

import copy
import math
from typing import Any

from accelplug.common.arrays import Array, is_complex, namespace
from accelplug.contracts.backend import Backend
from accelplug.contracts.objective import Objective
from accelplug.contracts.row_loss import RowLoss
from accelplug.fusion.methods import arrays_among, attributes, is_outdated
from accelplug.linear import losses
from accelplug.linear.models.audit import title
from accelplug.linear.models.base import Linear
from accelplug.linear.models.family import family_of
from accelplug.linear.models.labels import read_labels
from accelplug.problems.data import as_data, check_finite, numeric
from accelplug.registry.plugins import is_portable, make_loss


def is_movable(loss: RowLoss) -> bool:
    """A loss may be tied to a library: by its code, or by arrays or code that it holds."""
    settings = attributes(loss)
    tied = arrays_among(settings) or any(map(callable, settings.values()))
    return is_portable(loss) and not tied


class LinearModel(Linear):
    """f(x) = Σ w_i · loss(a_iᵀx + offset_i, y_i) + (l2/2)‖x‖².

    Args:
        A: Dense, sparse, or an operator with `shape`, `matvec` and `rmatvec`.
        y: A vector, an image with one pixel for each row of A, or a matrix with one target in
            each column. Any two labels, if the loss takes labels.
        loss: A name from `list_losses()`, or a `RowLoss` such as `losses.Tweedie(1.2)`.
        l2: The ridge weight.
        intercept: Add a last entry to x, which is added to Ax and never penalised.
        sample_weight: The factor w_i of each row's loss.
        offset: A known part of each prediction, such as the logarithm of an exposure.

    Attributes:
        loss: The `RowLoss`.
        classes: The two labels, ascending, if the loss takes labels.

    Examples:
        >>> import accelplug as ap
        >>> counts = ap.LinearModel([[0], [0], [1], [1]], [1, 3, 7, 9], "poisson", intercept=True)
        >>> [round(math.exp(v), 6) for v in ap.minimize(counts).x]
        [4.0, 2.0]
    """

    def __init__(
        self,
        A: Any,
        y: Any,
        loss: str | RowLoss,
        l2: float = 0,
        intercept: bool = False,
        *,
        sample_weight: Any = None,
        offset: Any = None,
    ) -> None:
        self.loss = loss = copy.copy(make_loss(loss))
        name = self._TARGET
        rhs = None if loss.takes_labels else numeric(name, as_data(name, y))
        others = {name: y, "sample_weight": sample_weight, "offset": offset}
        self._take_matrix(A, rhs, others, complex_ok=type(loss) is losses.LeastSquares)
        self._take_model(l2, intercept, sample_weight)
        with self.home.session(self.dtype):
            self._target = self._take_rhs(self._signs(y) if rhs is None else rhs, self.intercept)
            loss.check_targets(self._target)
            if offset is not None:
                self._offset = self._take_offset(numeric("offset", as_data("offset", offset)))
            self._family = family_of(loss, self._beside(self.home), self.intercept)

    _TARGET = "y"

    @property
    def movable(self) -> bool:
        return super().movable and is_movable(self.loss)

    def placed(self, backend: Backend, x: Array) -> Objective:
        """Discard what was derived from a user's loss if a global that it reads has changed."""
        if is_outdated(self._family.value) or is_outdated(self._family.slope):
            with self.home.session(self.dtype):
                self._family = family_of(self.loss, self._beside(self.home), self.intercept)
            self._clear_objectives()
        return super().placed(backend, x)

    def __repr__(self) -> str:
        text = super().__repr__()
        return text.replace("(", f"({title(self.loss)}, ", 1) if type(self) is LinearModel else text

    def _signs(self, y: Any) -> Array:
        y, self.classes = read_labels(y, self._A.shape[0], self.home)
        if len(self.classes) > 2:
            raise ValueError(
                f"{type(self.loss).__name__} needs two labels, but y has {len(self.classes)}; use "
                "Softmax for more."
            )
        return 2 * self.home.rows(y == self.classes.tolist()[1], self.dtype) - 1

    def _take_offset(self, offset: Array) -> Array:
        """In the shape of the target."""
        target, shape, m = self._target, tuple(offset.shape), self._A.shape[0]
        if shape not in ((), tuple(target.shape)) and math.prod(shape) != m:
            raise ValueError(f"offset has shape {shape}, but A has {m} rows; give one for each.")
        if is_complex(offset) and not is_complex(target):
            raise TypeError("offset is complex, but the problem is real.")
        if not shape:
            offset = (complex if is_complex(offset) else float)(offset)
        else:
            flat = namespace(offset).reshape(offset, (m, -1)[: target.ndim])
            offset = self.home.rows(flat, self.dtype)
        offset = offset + namespace(target).zeros_like(target)
        check_finite("offset", offset)
        return offset
