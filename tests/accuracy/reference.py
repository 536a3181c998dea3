"""An independent solver for small, well-scaled linear models: Newton with coordinate descent."""

import numpy as np
from scipy.special import expit


def squared(z, y):
    return (z - y) ** 2 / 2, z - y, np.ones_like(z)


def logistic(z, y):
    return np.logaddexp(0, -y * z), -y * expit(-y * z), expit(z) * expit(-z)


def huber(z, y):
    slope = np.clip(z - y, -1, 1)
    return slope * (z - y - slope / 2), slope, (abs(z - y) <= 1) + 1e-9


def tweedie(power):
    """The negative log-likelihood with the log link."""
    a, b = 2 - power, 1 - power

    def loss(z, y):
        mean, target = np.exp(a * z), y * np.exp(b * z)
        value = (mean / a if a else z) - (target / b if b else y * z)
        return value, mean - target, a * mean - b * target

    return loss


def squared_hinge(z, y):
    short = np.maximum(1 - y * z, 0)
    return short**2, -2 * y * short, 2.0 * (short > 0) + 1e-9


def pseudo_huber(z, y):
    value = np.hypot(1, z - y)
    return value, (z - y) / value, value**-3


def solve(loss, A, y, weights, l2, l1, lower, upper, offset=0):
    """`l2` to `upper` have an entry for each column."""

    def total(x):
        return weights @ loss(A @ x + offset, y)[0] + l1 @ abs(x) + l2 @ x**2 / 2

    x = np.clip(np.zeros(A.shape[1]), lower, upper)
    for _ in range(100):
        _, slope, curvature = loss(A @ x + offset, y)
        g, H = A.T @ (weights * slope) + l2 * x, (A.T * (weights * curvature)) @ A + np.diag(l2)
        smooth = not l1.any() and np.isinf([lower, upper]).all()
        d = -np.linalg.solve(H, g) if smooth else _descend(H, g, x, l1, lower, upper) - x
        if abs(d).max() < 1e-11:
            return x + d
        while not total(x + d) <= total(x) + 1e-13 * abs(total(x)):
            d /= 2
        x = x + d
    raise AssertionError("the reference did not converge")


def _descend(H, g, x, l1, lower, upper):
    x, g = x.copy(), g.copy()
    for _ in range(5000):
        before = x.copy()
        for j in range(len(x)):
            v = x[j] - g[j] / H[j, j]
            v = min(max(np.sign(v) * max(abs(v) - l1[j] / H[j, j], 0), lower[j]), upper[j])
            g, x[j] = g + (v - x[j]) * H[j], v
        if abs(x - before).max() < 1e-14:
            break
    return x
