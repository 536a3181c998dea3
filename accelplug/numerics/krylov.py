"""A few steps of conjugate gradients, to learn how far a gradient is from meaning "near"."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from accelplug.common.arrays import Array
from accelplug.contracts.backend import Backend

type Product = Callable[[Array], Array]


class _Step(NamedTuple):
    solution: Array
    residual: float
    alpha: float
    beta: float


def _steps(backend: Backend, times: Product, b: Array) -> Iterator[_Step]:
    """Conjugate gradients for a b of norm 1. They end where the curvature vanishes."""
    d, r, p, rho = 0 * b, b, b, 1.0
    del b
    while rho > 0 and 0 < (curvature := abs(backend.dot(p, q := times(p)))) < math.inf:
        alpha = rho / curvature
        d, r = d + alpha * p, r - alpha * q
        del q  # Before the next product.
        beta = backend.dot(r, r) / rho
        p, rho = r + beta * p, beta * rho
        yield _Step(d, math.sqrt(rho), alpha, beta)


def newton_distance(
    backend: Backend,
    times: Product,
    g: Array,
    length: Callable[[Array], float],
    *,
    steps: int,
    noise: float,
    enough: float,
) -> float:
    """An estimate of `length(H⁻¹g)`, which grows towards the truth with each step.

    It stops once what is left of g is `noise`, or the length exceeds `enough`.
    """
    size = backend.norm(g)
    if size <= noise:
        return length(g)
    distance = math.inf
    for step in islice(_steps(backend, times, g / size), steps):
        distance = length(size * step.solution)
        if distance > enough or size * step.residual <= noise:
            break
    return distance


def project_onto_null_space(
    backend: Backend, times: Product, u: Array, *, steps: int, reduction: float, min_norm: float
) -> Array:
    """Return the component of u in the null space of the positive semidefinite operator `times`.

    The iteration ends when its residual has fallen by `reduction`, or the result below `min_norm`.
    """
    size, component = backend.norm(b := times(u)), u
    for step in islice(_steps(backend, times, b / (size or 1)), steps):
        component = u - size * step.solution
        if step.residual <= reduction or backend.norm(component) < min_norm:
            break
    return component


def lowest_eigenvalue(
    backend: Backend, times: Product, b: Array, *, steps: int, reduction: float, least: float
) -> float | None:
    """The lowest eigenvalue in which a random b has a share above `reduction`.

    Conjugate gradients cannot shrink the residual that far without finding it. Returns None if
    the steps run out first, or it is below `least`.
    """
    alphas, betas = [], []
    for step in islice(_steps(backend, times, b / (backend.norm(b) or 1)), steps):
        alphas.append(step.alpha)
        betas.append(step.beta)
        if least * backend.norm(step.solution) > 1:
            return None
        if step.residual <= reduction:
            # The coefficients are the Cholesky factor of Lanczos' tridiagonal matrix.
            root = (np.eye(len(alphas)) + np.diag(np.sqrt(betas[:-1]), -1)) / np.sqrt(alphas)
            lowest = float(np.linalg.eigvalsh(root @ root.T)[0])
            return lowest if lowest >= least else None
    return None
