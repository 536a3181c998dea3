"""Problems with known answers, and the polynomials behind the methods."""

from accelplug.theory.cases import (
    Case,
    cycling_function,
    random_logistic,
    random_quadratic,
    strongly_convex_worst_function,
    worst_function,
)
from accelplug.theory.polynomials import heavy_ball_radius, residual_polynomial

__all__ = [
    "Case",
    "cycling_function",
    "heavy_ball_radius",
    "random_logistic",
    "random_quadratic",
    "residual_polynomial",
    "strongly_convex_worst_function",
    "worst_function",
]
