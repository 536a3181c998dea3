"""Least squares with penalties."""

from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score

import accelplug as ap
from accelplug.common.arrays import Array
from accelplug.common.checks import number
from accelplug.linear.estimators.base import LinearEstimator, split_penalty
from accelplug.linear.estimators.data import checked


class _Regressor(MultiOutputMixin, RegressorMixin, LinearEstimator):  # type: ignore[misc]
    def _penalties(self, targets: int, mass: float) -> list[tuple[float, float]]:
        """l1 and l2 for each target, where `mass` is the total weight of the rows."""
        raise NotImplementedError

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        with checked(self, X, y, multi_output=True, y_numeric=True) as data:
            xp, y, weights = data.backend.xp, data.beside(data.y), data.weights(sample_weight)
            columns = xp.reshape(y, (y.shape[0], -1))
            mass, targets = data.mass(weights), columns.shape[1]
            starts = self._previous((data.X.shape[1] + bool(self.fit_intercept), targets))
            fits = []
            for j, (l1, l2) in enumerate(self._penalties(targets, mass)):
                b = columns[:, j]
                problem = ap.LeastSquares(data.X, b, l2, self.fit_intercept, sample_weight=weights)
                prox, bounds = ap.prox.L1(l1) if l1 else None, (0, None) if self.positive else None
                fits.append(
                    self._solve(problem, prox, None if starts is None else starts[:, j], bounds)
                )
        coef, intercept, steps = map(np.array, zip(*fits, strict=True))
        self.coef_ = coef[0] if len(coef) == 1 else coef
        self.intercept_ = intercept[0] if y.ndim == 1 or not self.fit_intercept else intercept
        self.n_iter_ = int(steps.max())
        return self

    def predict(self, X: Any) -> Array:
        with self._scores(X) as (scores, _):
            return scores

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R²."""
        return self._score(r2_score, X, y, sample_weight)


class Ridge(_Regressor):
    """Minimises ‖y − Xw‖² + alpha·‖w‖². `alpha` may have an entry for each target."""

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        warm_start: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
        method: Any = "auto",
        backend: str | None = None,
    ) -> None:
        self.alpha, self.fit_intercept, self.positive = alpha, fit_intercept, positive
        self.warm_start = warm_start
        self.tol, self.max_iter, self.method, self.backend = tol, max_iter, method, backend

    def _penalties(self, targets: int, mass: float) -> list[tuple[float, float]]:
        if np.size(self.alpha) not in (1, targets):
            raise ValueError(f"alpha must be one number, or one for each of {targets} targets.")
        return [(0.0, number("alpha", a)) for a in np.broadcast_to(self.alpha, targets).tolist()]


class ElasticNet(_Regressor):
    """Minimises ‖y − Xw‖²/(2m) + alpha·l1_ratio·‖w‖₁ + alpha·(1 − l1_ratio)·‖w‖²/2."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        positive: bool = False,
        warm_start: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
        method: Any = "auto",
        backend: str | None = None,
    ) -> None:
        self.alpha, self.l1_ratio = alpha, l1_ratio
        self.fit_intercept, self.positive = fit_intercept, positive
        self.warm_start = warm_start
        self.tol, self.max_iter, self.method, self.backend = tol, max_iter, method, backend

    def _penalties(self, targets: int, mass: float) -> list[tuple[float, float]]:
        return [split_penalty(number("alpha", self.alpha) * mass, self.l1_ratio)] * targets


class Lasso(ElasticNet):
    """Minimises ‖y − Xw‖²/(2m) + alpha·‖w‖₁."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        warm_start: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
        method: Any = "auto",
        backend: str | None = None,
    ) -> None:
        super().__init__(
            alpha,
            l1_ratio=1.0,
            fit_intercept=fit_intercept,
            positive=positive,
            warm_start=warm_start,
            tol=tol,
            max_iter=max_iter,
            method=method,
            backend=backend,
        )
