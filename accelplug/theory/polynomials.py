"""How a method treats each eigenvalue of a quadratic."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from accelplug.api.minimize import minimize
from accelplug.common.arrays import Array
from accelplug.contracts.method import Method
from accelplug.registry.plugins import make_method


def residual_polynomial(
    method: str | Method,
    k: int,
    a: Any,
    *,
    L: float,
    mu: float = 0,
    options: Mapping[str, Any] | None = None,
) -> Array:
    """P_k(a), where x_k − x* = P_k(A)(x₀ − x*) on a quadratic with Hessian A.

    It runs the method itself on the eigenvalues `a`, so it works for a plugin too.

    Examples:
        >>> residual_polynomial("gd", 2, [1, 2], L=4).tolist()
        [0.5625, 0.25]
    """
    chosen, a = make_method(method, options), np.asarray(a, float)
    adapts = any(getattr(chosen, option, False) for option in ("restart", "backtracking"))
    if chosen.searches or chosen.constraint or adapts:
        raise ValueError(f"{chosen.name} adapts to each problem, so it has no fixed polynomial.")
    settings: dict[str, Any] = {"L": L, "mu": mu, "tol": 0, "max_iter": k, "backend": "numpy"}
    return minimize(None, np.ones_like(a), jac=lambda x: a * x, method=chosen, **settings).x


def heavy_ball_radius(step_size: float, momentum: float, a: Any) -> Array:
    """The spectral radius of heavy ball's iteration at each eigenvalue `a`.

    It is the larger root of z² − (1 + β − αa) z + β, and the largest over a spectrum is the
    asymptotic rate.

    Examples:
        >>> float(heavy_ball_radius(4 / 9, 1 / 9, 2.0).round(6))
        0.333333
    """
    half = np.abs(1 + momentum - step_size * np.asarray(a, float)) / 2
    return np.maximum(half + np.sqrt(np.maximum(half**2 - momentum, 0)), np.sqrt(momentum))
