"""`path`: the solutions for a falling sequence of ℓ₁ weights."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from accelplug.api.bounds import make_box
from accelplug.api.minimize import minimize
from accelplug.common.arrays import Array, dtype_of, epsilon, is_complex, namespace
from accelplug.common.checks import number
from accelplug.contracts.prox import fits
from accelplug.contracts.result import Result
from accelplug.linear.groups import is_blocked
from accelplug.problems.base import Problem
from accelplug.prox import L1
from accelplug.registry.selection import find_backend, to_numpy

_COUNT = 100
_DEPTH, _WIDE_DEPTH = 1e-3, 1e-2  # The last weight over the first, as in scikit-learn and glmnet.
_NULL_STEPS = 200  # Ample for an intercept alone.
_OWN = ("x0", "prox", "resume", "checkpoint")


class Path(list[Result]):
    """A list of results. `weights` has the weight of each."""

    weights: Array


def path(problem: Problem, weights: Iterable[float] | None = None, **settings: Any) -> Path:
    """Minimise f(x) + weight·‖x‖₁ for each weight, from the largest to the smallest.

    Each solve starts from the ones before it, and the problem is prepared once.

    Args:
        problem: A problem object.
        weights: In any order. The default is 100, evenly spaced in their logarithm, from the least
            that makes x zero to a thousandth of that; or to a hundredth if A is wide.
        **settings: Keywords of `minimize`, for each solve.

    Returns:
        A list of results, whose attribute `weights` has the weight of each.

    Examples:
        >>> import accelplug as ap
        >>> results = ap.path(ap.LeastSquares([[1, 0], [0, 1]], [3, 1]), [0.5, 2])
        >>> results.weights.tolist(), [r.x.round(6).tolist() for r in results]
        ([2.0, 0.5], [[1.0, 0.0], [2.5, 0.5]])
    """
    if not isinstance(problem, Problem):
        raise TypeError("path needs a problem object, such as ap.LeastSquares(A, b).")
    if taken := [name for name in _OWN if name in settings]:
        raise ValueError(f"path sets {taken[0]} itself; omit it.")
    results, x = Path(), None
    if weights is None:
        x, largest = _null_model(problem, settings)
        m, n = problem.matrix_shape
        results.weights = largest * np.geomspace(1, _DEPTH if m >= n else _WIDE_DEPTH, _COUNT)
    else:
        results.weights = _checked(weights)
    for k, weight in enumerate(results.weights.tolist()):
        if k > 1 and results[-1].success and results[-2].success:
            x = _extrapolated(results[-2].x, x, *results.weights[k - 2 : k + 1].tolist())
        results.append(result := minimize(problem, x, prox=L1(weight), **settings))
        x = result.x
    return results


def _checked(weights: Any) -> Array:
    if isinstance(weights, Iterator):
        weights = list(weights)
    values = np.asarray(to_numpy(weights))
    if values.ndim != 1 or not values.size:
        raise ValueError("weights must be a sequence of at least one number.")
    return np.array(sorted((number("A weight", w) for w in values.tolist()), reverse=True))


def _null_model(problem: Problem, settings: dict[str, Any]) -> tuple[Array, float]:
    """The best x with only an intercept, and the least weight for which that is the solution."""
    shared = {"backend", "real", "bounds"}
    where = {name: value for name, value in settings.items() if name in shared}
    intercept = getattr(problem, "intercept", False)
    eps = epsilon(problem.dtype)
    where |= {"max_iter": _NULL_STEPS if intercept else 0, "tol": 10 * eps}
    x = minimize(problem, prox=L1(float(np.finfo(problem.dtype).max) ** 0.5), **where).x
    g = to_numpy(problem.grad(x))
    at, g, rows = to_numpy(x), g if is_complex(x) else g.real, slice(-1 if intercept else None)
    pull = abs(g[rows])
    if (bounds := where.get("bounds")) is not None:  # A slope against a bound moves nothing.
        box = make_box(bounds, at.shape)
        if not all(fits(end, at) for end in box.arrays().values()):  # None is for the intercept.
            at, g, box = at[rows], g[rows], make_box(bounds, pull.shape)
        box = box.placed(at)
        blocked = is_blocked(at, g, box.lower, box.upper)[: len(pull)]
        pull = free if (free := np.where(blocked, 0, pull)).any() else pull
    return x, float(pull.max()) * (1 + eps**0.65)  # Rounding must not let a coefficient in.


def _extrapolated(before: Array, x: Array, first: float, second: float, third: float) -> Array:
    """The path is nearly linear in the weight, until a coefficient reaches 0."""
    if not second - third <= 2 * (first - second) or first == second or is_complex(x):
        return x
    with find_backend(x).session(dtype_of(x)):
        ahead = x + (second - third) / (first - second) * (x - before)
        return namespace(x).where(ahead * x > 0, ahead, 0.0)
