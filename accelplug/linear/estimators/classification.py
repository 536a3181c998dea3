"""Logistic regression."""

import math
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

import accelplug as ap
from accelplug.common.arrays import Array, namespace
from accelplug.common.checks import number, unknown
from accelplug.linear.estimators.base import LinearEstimator, split_penalty
from accelplug.linear.estimators.data import Data, checked, device_of
from accelplug.registry.selection import to_numpy


class LogisticRegression(ClassifierMixin, LinearEstimator):  # type: ignore[misc]
    """Minimises Σ loss + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2), for two or more classes.

    `C` and `penalty` are scikit-learn's older spellings: `C` is 1 / `alpha`, and the penalties
    "l2", "l1" and None override `l1_ratio`.
    """

    alpha = 1.0  # The default for an estimator that was pickled without this parameter.

    def __init__(
        self,
        penalty: str | None = "elasticnet",
        *,
        alpha: float = 1.0,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        fit_intercept: bool = True,
        class_weight: Any = None,
        warm_start: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
        method: Any = "auto",
        backend: str | None = None,
    ) -> None:
        self.penalty, self.alpha, self.C, self.l1_ratio = penalty, alpha, C, l1_ratio
        self.fit_intercept, self.class_weight = fit_intercept, class_weight
        self.warm_start = warm_start
        self.tol, self.max_iter, self.method, self.backend = tol, max_iter, method, backend

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        mixed = 0.0 if self.l1_ratio is None else self.l1_ratio
        ratios = {"l2": 0.0, "l1": 1.0, "elasticnet": mixed, None: 0.0}
        if self.penalty not in ratios:
            raise ValueError(unknown("penalty", self.penalty, map(str, ratios)))
        if self.alpha != 1 and self.C != 1:
            raise ValueError(f"Set only one of alpha={self.alpha} and its inverse, C={self.C}.")
        free = self.penalty is None or math.inf == self.C
        alpha = 0 if free else number("alpha", self.alpha) / number("C", self.C, positive=True)
        l1, l2 = split_penalty(alpha, ratios[self.penalty])
        with checked(self, X, y) as data:
            codes = self._encode(data)
            weights = self._weigh_classes(data, codes, data.weights(sample_weight))
            if self.fit_intercept and weights is not None:
                _check_two_classes_have_weight(data.backend.xp, codes, weights)
            model = ap.Logistic if len(self.classes_) == 2 else ap.Softmax
            problem = model(data.X, codes, l2, self.fit_intercept, sample_weight=weights)
            prox, start = ap.prox.L1(l1) if l1 else None, self._previous(problem.shape)
            coef, intercept, steps = self._solve(problem, prox, start)
        # Only the differences between several classes' intercepts matter.
        intercept = intercept - intercept.mean() if intercept.ndim else intercept
        self.coef_, self.intercept_ = np.atleast_2d(coef), np.atleast_1d(intercept)
        self.n_iter_ = np.array([steps])
        return self

    def decision_function(self, X: Any) -> Array:
        with self._scores(X) as (scores, _):
            return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_log_proba(self, X: Any) -> Array:
        with self._scores(X) as (scores, _):
            return _log_probabilities(scores)

    def predict_proba(self, X: Any) -> Array:
        with self._scores(X) as (scores, _):
            return namespace(scores).exp(_log_probabilities(scores))

    def predict(self, X: Any) -> Array:
        """The labels, in the library of X; labels that are not numbers come as a NumPy array."""
        with self._scores(X) as (scores, data):
            xp, classes = namespace(scores), self.classes_
            best = xp.argmax(_for_each_class(scores), axis=1)
            if data.backend.name == "numpy" or classes.dtype.kind not in "biuf":
                return classes[to_numpy(best)]
            return xp.take(xp.asarray(classes, device=data.backend.device), best)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy."""
        return self._score(accuracy_score, X, y, sample_weight)

    def _encode(self, data: Data) -> Array:
        """Find `classes_`, and return each row's position in it."""
        if home := device_of(data.y):
            self.classes_ = home.unique(data.y)
            if self.classes_.dtype.kind == "f" and (self.classes_ % 1 != 0).any():
                check_classification_targets(self.classes_)
            is_each = (data.beside(data.y == label) for label in self.classes_.tolist())
            codes = sum(code * rows for code, rows in enumerate(is_each))
        else:
            self.classes_ = _classes(data.y)
            codes = np.searchsorted(self.classes_, data.y)
        if len(self.classes_) < 2:
            raise ValueError("y has only one class; at least two are needed.")
        return data.beside(codes, "int32")

    def _weigh_classes(self, data: Data, codes: Array, weights: Array | None) -> Array | None:
        if self.class_weight is None:
            return weights
        xp, classes, rows = data.backend.xp, self.classes_, 1 if weights is None else weights
        totals = [float(xp.sum(data.beside(codes == code) * rows)) for code in range(len(classes))]
        if isinstance(self.class_weight, str) and 0 in totals:
            raise ValueError(
                f"The class {classes.tolist()[totals.index(0)]!r} has a total sample_weight of "
                "zero, so class_weight='balanced' cannot scale it up; drop its rows, or give it "
                "weight."
            )
        factors = compute_class_weight(
            self.class_weight, classes=classes, y=classes, sample_weight=np.array(totals)
        )
        return xp.take(data.beside(factors), codes) * rows


def _check_two_classes_have_weight(xp: Any, codes: Array, weights: Array) -> None:
    heaviest_code = codes[int(xp.argmax(weights))]
    if bool(xp.any(weights > 0)) and not bool(xp.any((weights > 0) & (codes != heaviest_code))):
        raise ValueError("Only one class has a positive weight; at least two are needed.")


def _classes(y: Array) -> Array:
    """Two whole numbers are classes; scikit-learn judges anything else."""
    if y.dtype.kind in "biuf" and len(found := np.unique(y)) == 2 and not (found % 1).any():
        return found
    check_classification_targets(y)
    return np.unique(y)


def _for_each_class(scores: Array) -> Array:
    """With two classes, only the second has a score."""
    xp = namespace(scores)
    return xp.concat([xp.zeros_like(scores), scores], axis=1) if scores.shape[1] == 1 else scores


def _log_probabilities(scores: Array) -> Array:
    xp, z = namespace(scores), _for_each_class(scores)
    z = z - xp.max(z, axis=1, keepdims=True)
    return z - xp.log(xp.sum(xp.exp(z), axis=1, keepdims=True))
