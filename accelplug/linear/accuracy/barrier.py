"""Minimise a small quadratic plus a penalty on groups, on the host, by a barrier method.

Each norm t is a second-order cone. With its barrier of weight μ, and the cone's own variable
eliminated, it becomes the smooth r − μ log(μ + r), where r = √(μ² + t²). Newton's method follows
the minimiser as μ falls (Boyd and Vandenberghe 2004, chapter 11). Unlike a first-order method, that
is no slower for a tiny penalty.
"""

from typing import NamedTuple

import numpy as np

from accelplug.common.arrays import Host

SOLVES = 60  # About as many linear systems as one minimisation takes.
_FALL = 0.1  # Of μ, between two centrings.
_FINAL = 1e-12  # The last μ, as a share of the penalty. x is then about that far from its limit.
_CENTRED = 1e-3  # A squared Newton decrement, in units of μ, at which a centring ends.
_SHORT_OF_EDGE = 0.99  # Of the way to a bound, the most that one step goes.
_VANISHING = 0.5  # What falls to this share with the last fall of μ is on its way to 0.
_MOST_FALLS, _MOST_STEPS, _HALVINGS = 40, 30, 30  # These only end their loops.


class GroupModel(NamedTuple):
    """⟨g, u − start⟩ + ½‖R(u − start)‖² + Σ_groups ‖weights · u‖, with signs · u ≥ 0.

    Attributes:
        labels: Each coordinate's group, counted from 0.
        weights: 0 for a coordinate that has no penalty.
        signs: 0 for a coordinate that has no bound.
    """

    R: Host
    g: Host
    start: Host
    labels: Host
    weights: Host
    signs: Host

    def norms(self, u: Host) -> Host:
        return np.sqrt(np.bincount(self.labels, (self.weights * u) ** 2))


def minimise_groups(model: GroupModel, size: float) -> Host:
    """The minimiser, with exact zeros. `size` is about the length of u, or of the way to it."""
    _, _, start, labels, weights, signs = model
    H, bounded = model.R.T @ model.R, signs != 0
    u = np.where(bounded, signs * np.maximum(signs * start, size / len(start) * _FALL**3), start)
    mu = max(model.norms(u).sum(), float(model.g @ model.g), np.finfo(float).tiny) / len(start)
    least = _FINAL * size * weights[weights > 0].min()  # It serves if the penalty vanishes.
    before = u
    for _ in range(_MOST_FALLS):
        before, u = u, _centre(model, H, u, mu, size)
        if mu <= max(_FINAL * model.norms(u).sum(), least):
            break
        mu *= _FALL
    vanishing = (model.norms(u) < _VANISHING * model.norms(before))[labels]
    return np.where(vanishing | (bounded & (abs(u) < _VANISHING * abs(before))), 0.0, u)


def _centre(model: GroupModel, H: Host, u: Host, mu: float, size: float) -> Host:
    R, g, start, labels, weights, signs = model
    together, bounded = labels[:, None] == labels, signs != 0
    ridge = mu / size**2  # It settles the directions that nothing else does, and vanishes with μ.

    def slope_at(u: Host) -> tuple[Host, Host]:
        """The gradient, and each coordinate's r."""
        r = np.hypot(mu, model.norms(u))[labels]
        barrier = mu / np.where(bounded, u, np.inf)
        smooth = g + R.T @ (R @ (u - start)) + ridge * (u - start)
        return smooth + weights**2 * u / (mu + r) - barrier, r

    slope, r = slope_at(u)
    for _ in range(_MOST_STEPS):
        radial = weights**2 * u / ((mu + r) * np.sqrt(r))
        diagonal = weights**2 / (mu + r) + mu / np.where(bounded, u, np.inf) ** 2 + ridge
        K = H + np.diag(diagonal) - together * np.outer(radial, radial)
        scale = np.sqrt(abs(K.diagonal())) + np.finfo(float).tiny
        try:
            d = -np.linalg.solve(K / scale / scale[:, None], slope / scale) / scale
        except np.linalg.LinAlgError:
            break
        if not (decrement := -slope @ d) > 0:  # Rounding has taken over.
            break
        t = _SHORT_OF_EDGE / max(_SHORT_OF_EDGE, np.max(-d / np.where(bounded, u, np.inf)))
        for _halving in range(_HALVINGS):  # Slopes keep their accuracy where values would not.
            slope, r = slope_at(u + t * d)
            if slope @ d <= decrement / 2:
                break
            t /= 2
        u = u + t * d
        if decrement < _CENTRED * mu:
            break
    return u
