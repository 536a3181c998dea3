"""scikit-learn estimators that fit with accelplug. They need `accelplug[sklearn]`.

The parameters mean what they do in scikit-learn, except that `tol` and `max_iter` are those of
`accelplug.minimize`, as are `method` and `backend`.
"""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError("The estimators need scikit-learn; install accelplug[sklearn].") from error

from accelplug.linear.estimators.classification import LogisticRegression
from accelplug.linear.estimators.log_link import GammaRegressor, PoissonRegressor, TweedieRegressor
from accelplug.linear.estimators.regression import ElasticNet, Lasso, Ridge

__all__ = [
    "ElasticNet",
    "GammaRegressor",
    "Lasso",
    "LogisticRegression",
    "PoissonRegressor",
    "Ridge",
    "TweedieRegressor",
]
