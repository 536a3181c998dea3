"""What the linear models share: a loss, the ridge term, the intercept and weights."""

import math
from typing import Any

import numpy as np

from accelplug.common.arrays import Array, namespace, real_dtype
from accelplug.common.checks import number
from accelplug.contracts.backend import Backend
from accelplug.contracts.matrix import is_operator
from accelplug.contracts.objective import Objective
from accelplug.linear.models.design import Design
from accelplug.linear.models.family import Family
from accelplug.linear.models.null_model import Rows, recession_margins
from accelplug.linear.models.objective import LinearObjective
from accelplug.linear.models.stacked import Stacked, stacked
from accelplug.problems.adjoint import check_adjoint
from accelplug.problems.base import Problem
from accelplug.problems.data import as_data, check_finite, numeric
from accelplug.problems.linear_operator import is_checked, shapes_of
from accelplug.problems.prepared import Prepared


class Linear(Problem):
    """f(x) = Σ weights_i · loss(a_iᵀx + offset_i, target_i) + (l2/2)‖x‖²."""

    _family: Family
    _target: Array
    _offset: Array | None = None

    def _take_model(self, l2: float, intercept: bool, weights: Any) -> None:
        self.l2 = l2
        self.intercept = bool(intercept)
        self._weights = None
        if weights is None:
            return
        weights, m = numeric("sample_weight", as_data("sample_weight", weights)), self._A.shape[0]
        if not weights.shape:
            weights = np.full(m, float(weights))
        elif math.prod(weights.shape) == m and len(shapes_of(self._A)[1]) == weights.ndim:
            weights = namespace(weights).reshape(weights, (m,))  # It has the shape of Ax.
        if tuple(weights.shape) != (m,):
            raise ValueError(
                f"sample_weight has shape {tuple(weights.shape)}, but A has {m} rows; give one "
                "weight for each."
            )
        with self.home.session(self.dtype):
            self._weights = weights = self.home.rows(weights, real_dtype(self.dtype))
            check_finite("sample_weight", weights)
            xp = namespace(weights)
            if bool(xp.any(weights < 0)) or not bool(xp.any(weights > 0)):
                raise ValueError("sample_weight must be at least 0, and not all zero.")

    @property
    def l2(self) -> float:
        return self._l2

    @l2.setter
    def l2(self, l2: float) -> None:
        self._l2 = number("l2", l2)
        self._clear_objectives()

    def _clear_objectives(self) -> None:
        self._objectives, self._for_real_x = Prepared(), Prepared()
        vars(self).pop("L", None)

    @property
    def mu(self) -> float:
        return self.l2 if self._family.convex and not self.intercept else 0.0

    def _objective(self, backend: Backend) -> Objective:
        matrix = self._matrix(backend)
        if is_operator(self._A) and is_checked(self._A):
            check_adjoint(backend, self.dtype, matrix)
        rows, family = self._beside(backend), self._family
        weights, offset = self._rows(self._weights, backend), rows.offset
        if family.length < math.inf and (not self.l2 or (self.intercept and rows.target.ndim > 1)):
            margins = recession_margins(family.slope, rows, family.start, family.length)
            family = family._replace(margins=margins)
        if family.bound == math.inf and _has_zeros(rows.weights):  # Only such a loss overflows.
            family = family.ignoring(rows.weights)
        plain = weights is None and not (backend.distributed or is_operator(self._A))
        mean = self._mean_row(backend) if plain else None
        data = rows.target, weights, self.intercept, offset, mean
        design = Design(backend, self.dtype, matrix, *data)
        return LinearObjective(
            design, family if offset is None else family.shifted(offset), self.l2
        )

    def _real_objective(self, backend: Backend) -> Objective:
        whole, dtype = self._objectives.on(backend, self._objective), real_dtype(self.dtype)
        assert isinstance(whole, LinearObjective)
        design = whole.design
        b = design.target if design.offset is None else design.target - design.offset
        xp, weights = namespace(b), design.weights
        weights = backend.rows(np.ones(b.shape[0]), dtype) if weights is None else weights
        data = stacked(b), xp.concat([weights, weights]) / 2, self.intercept
        real = Design(backend, dtype, Stacked(design.matrix), *data)
        return LinearObjective(real, self._family, self.l2)

    def _beside(self, backend: Backend) -> Rows:
        target: Array = self._rows(self._target, backend)
        weights, offset = self._rows(self._weights, backend), self._rows(self._offset, backend)
        weights = weights if weights is None or target.ndim == 1 else weights[:, None]
        return Rows(backend, target, weights, offset)


def _has_zeros(weights: Array | None) -> bool:
    return weights is not None and bool(namespace(weights).any(weights == 0))
