"""Generalised linear models with the log link."""

from functools import partial
from typing import Any, Self

from sklearn.base import RegressorMixin
from sklearn.metrics import d2_tweedie_score

import accelplug as ap
from accelplug.common.arrays import Array, namespace
from accelplug.common.checks import number, unknown
from accelplug.linear.estimators.base import LinearEstimator
from accelplug.linear.estimators.data import checked


class _Regressor(RegressorMixin, LinearEstimator):  # type: ignore[misc]
    power: float

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        warm_start: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
        method: Any = "auto",
        backend: str | None = None,
    ) -> None:
        self.alpha, self.fit_intercept, self.warm_start = alpha, fit_intercept, warm_start
        self.tol, self.max_iter, self.method, self.backend = tol, max_iter, method, backend

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.power != 0
        return tags

    def _loss(self) -> ap.RowLoss:
        raise NotImplementedError

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        loss, alpha = self._loss(), number("alpha", self.alpha)
        with checked(self, X, y, y_numeric=True) as data:
            y, weights = data.beside(data.y), data.weights(sample_weight)
            l2 = alpha * data.mass(weights)
            problem = ap.LinearModel(data.X, y, loss, l2, self.fit_intercept, sample_weight=weights)
            start = self._previous(problem.shape)
            self.coef_, self.intercept_, self.n_iter_ = self._solve(problem, None, start)
        self._log_link = not isinstance(loss, ap.losses.LeastSquares)
        return self

    def predict(self, X: Any) -> Array:
        with self._scores(X) as (scores, _):
            return namespace(scores).exp(scores) if self._log_link else scores

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """D², the share of the deviance that is explained."""
        return self._score(partial(d2_tweedie_score, power=self.power), X, y, sample_weight)


class PoissonRegressor(_Regressor):
    """Minimises half the mean Poisson deviance + alpha·‖w‖²/2."""

    power = 1

    def _loss(self) -> ap.RowLoss:
        return ap.losses.Poisson()


class GammaRegressor(_Regressor):
    """Minimises half the mean gamma deviance + alpha·‖w‖²/2."""

    power = 2

    def _loss(self) -> ap.RowLoss:
        return ap.losses.Gamma()


class TweedieRegressor(_Regressor):
    """Minimises half the mean Tweedie deviance + alpha·‖w‖²/2.

    `link` is "log", or "identity" with `power=0`. "auto" is "log" for a positive power.
    """

    def __init__(
        self,
        *,
        power: float = 0.0,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        link: str = "auto",
        warm_start: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
        method: Any = "auto",
        backend: str | None = None,
    ) -> None:
        self.power, self.link = power, link
        super().__init__(
            alpha=alpha,
            fit_intercept=fit_intercept,
            warm_start=warm_start,
            tol=tol,
            max_iter=max_iter,
            method=method,
            backend=backend,
        )

    def _loss(self) -> ap.RowLoss:
        loss = ap.losses.Tweedie(self.power)
        if self.link not in (links := ("auto", "identity", "log")):
            raise ValueError(unknown("link", self.link, links))
        if self.link == "log" or (self.link == "auto" and loss.power > 0):
            return loss
        if loss.power:
            raise ValueError(f"The identity link needs power=0; for {loss.power:g} use link='log'.")
        return ap.losses.LeastSquares()
