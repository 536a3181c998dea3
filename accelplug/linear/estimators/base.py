"""What the estimators share."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

import accelplug as ap
from accelplug.common.arrays import Array, all_finite
from accelplug.common.checks import number
from accelplug.linear.estimators.data import Data, checked, is_read_in_place
from accelplug.registry.selection import to_numpy


def split_penalty(strength: float, l1_ratio: float) -> tuple[float, float]:
    if number("l1_ratio", l1_ratio) > 1:
        raise ValueError(f"l1_ratio must be between 0 and 1, but it is {l1_ratio}.")
    return strength * l1_ratio, strength * (1 - l1_ratio)


class LinearEstimator(BaseEstimator):  # type: ignore[misc]
    warm_start = False  # For one that was pickled without it.

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _previous(self, shape: tuple[int, ...]) -> Any:
        """With `warm_start`, the last fit as an x of this shape, if it has the same size."""
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        x = np.atleast_2d(self.coef_).T
        x = np.vstack([x, self.intercept_ + 0 * x[0]]) if self.fit_intercept else x
        return x.reshape(shape) if x.shape == (shape[0], math.prod(shape[1:])) else None

    def _solve(
        self, problem: Any, prox: Any, start: Any, bounds: Any = None
    ) -> tuple[Array, Array, int]:
        """The coefficients with features last, the intercept, and the steps taken."""
        if start is not None:
            start = start.astype(problem.dtype)
            # On other data the last fit may be far worse than none, or overflow.
            start = start if problem.value(start) <= problem.value(0 * start) else None
        result = ap.minimize(
            problem,
            start,
            prox=prox,
            bounds=bounds,
            method=self.method,
            backend=self.backend,
            tol=self.tol,
            max_iter=self.max_iter,
        )
        if result.status in ("diverged", "non_finite"):
            raise ValueError(result.message)
        if not result.success:
            warnings.warn(result.message, ConvergenceWarning, stacklevel=3)
        x = to_numpy(result.x)
        w, b = (x[:-1], x[-1]) if self.fit_intercept else (x, np.zeros_like(x[0])[()])
        return w.T, b, result.nit

    @contextmanager
    def _scores(self, X: Any) -> Iterator[tuple[Array, Data]]:
        """X·coefᵀ + intercept, in the library of X and in its session."""
        check_is_fitted(self)
        with checked(self, X, reset=False) as data:
            if not is_read_in_place(X):
                yield data.X @ self.coef_.T + self.intercept_, data
                return
            scores = data.backend.matrix(data.X).matvec(data.beside(self.coef_.T))
            scores = data.beside(scores)  # It gathers those of a distributed X.
            if not all_finite(scores):
                raise ValueError("X contains NaN or infinity; drop or fill those entries.")
            yield scores + data.beside(self.intercept_), data

    def _score(self, metric: Any, X: Any, y: Any, sample_weight: Any) -> float:
        """scikit-learn's metrics work on the host."""
        truth, predicted, weights = map(to_numpy, (y, self.predict(X), sample_weight))
        return float(metric(truth, predicted, sample_weight=weights))
