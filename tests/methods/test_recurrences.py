"""Each method's iterates against a plain loop written from the textbook."""

from math import ceil, sqrt

import numpy as np
import pytest

import accelplug as ap
from tests.support import assert_close, iterates

STEPS, L, MU = 25, 11.0, 1.0
D, B = np.linspace(MU, L, 7), np.cos(np.arange(7))
X0 = np.full(7, 1 / 7)
RHO = (sqrt(L / MU) - 1) / (sqrt(L / MU) + 1)
T = [1.0]
for _ in range(STEPS + 1):
    T.append((1 + sqrt(1 + 4 * T[-1] ** 2)) / 2)


def g(x):
    return D * x - B


def velocity(alpha, beta=lambda k: 0, look_ahead=False):
    """v ← βv − αg, x ← x + v; with the gradient at x + βv it is Nesterov's method."""
    xs, v = [X0], 0
    for k in range(STEPS):
        v = beta(k) * v - alpha(k) * g(xs[-1] + look_ahead * beta(k) * v)
        xs.append(xs[-1] + v)
    return np.array(xs)


def moving_average(eta, gamma):
    xs, m = [X0], 0
    for _ in range(STEPS):
        m = (1 - gamma) * m + gamma * g(xs[-1])
        xs.append(xs[-1] - eta * m)
    return np.array(xs)


def means(xs):
    return np.cumsum(xs, axis=0) / np.arange(1, len(xs) + 1)[:, None]


def chebyshev():
    def t(k, z):
        return np.polynomial.chebyshev.chebval(z, [0] * k + [1])

    z, sigma = (L + MU - 2 * D) / (L - MU), (L + MU) / (L - MU)
    return [B / D + t(k, z) / t(k, sigma) * (X0 - B / D) for k in range(1, STEPS + 1)]


def fixed_coupling(eta, epoch=STEPS):
    out, x, z, ys, tau = [], X0, X0, [], 1 / (L * eta + 1)
    for _ in range(STEPS):
        ys.append(y := (1 - tau) * x + tau * z)
        x, z = y - g(y) / L, z - eta * g(y)
        out.append(np.mean(ys, axis=0))
        if len(ys) == epoch:
            x, z, ys = out[-1], out[-1], []
    return out


def entropy():
    out, x, z = [], X0, X0
    for t in T[:STEPS]:
        z = z * np.exp(-t / L * g((1 - 1 / t) * x + z / t))
        z = z / z.sum()
        out.append(x := (1 - 1 / t) * x + z / t)
    return out


def restarted():
    out, x, y, t, resets = [], X0, X0, 1, 0
    for _ in range(STEPS):
        new, t_new = y - g(y) / L, (1 + sqrt(1 + 4 * t * t)) / 2
        uphill = (y - new) @ (new - x) > 0
        x, y, t = new, new + (t - 1) / t_new * (new - x), 1 if uphill else t_new
        out.append(x)
        resets += uphill
    assert resets
    return out


def c(value):
    return lambda k: value


def falling(k):
    return 0.1 / (1 + k / 10)


def rising(k):
    return k / (k + 3)


CONVEX = velocity(c(1 / L), lambda k: (T[k - 1] - 1) / T[k] if k else 0, True)[1:]
STRONG = velocity(c(1 / L), c(RHO), True)[1:]
CASES = [
    ("gd", 0, {}, velocity(c(1 / L))[1:]),
    ("gd", MU, {}, velocity(c(2 / (L + MU)))[1:]),
    ("gd", MU, {"step_size": falling}, velocity(falling)[1:]),
    ("gd", 0, {"average": True}, means(velocity(c(0.5 / L)))[:-1]),
    ("heavy-ball", MU, {}, velocity(c(4 / (sqrt(L) + sqrt(MU)) ** 2), c(RHO**2))[1:]),
    ("heavy-ball", 0, {}, velocity(c(0.1 / L), c(0.9))[1:]),
    ("heavy-ball", 0, {"average": True}, means(velocity(c(0.1 / L), c(0.9)))[1:]),
    ("heavy-ball", 0, {"step_size": falling, "momentum": rising}, velocity(falling, rising)[1:]),
    ("heavy-ball", 0, {"step_size": 0.06, "momentum": 0.7}, moving_average(0.2, 0.3)[1:]),
    ("nesterov", 0, {}, CONVEX),
    ("nesterov", MU, {}, STRONG),
    ("nesterov", 0, {"restart": True}, restarted()),
    (
        "nesterov",
        0,
        {"step_size": 0.05, "momentum": rising},
        velocity(c(0.05), lambda k: rising(k - 1), True)[1:],
    ),
    ("linear-coupling", 0, {}, CONVEX),
    ("linear-coupling", MU, {}, STRONG),
    ("linear-coupling", 0, {"gap": 2, "radius": 3}, fixed_coupling(3 / sqrt(4 * L))),
    ("linear-coupling", MU, {"epochs": True}, fixed_coupling(1 / sqrt(L), ceil(4 * sqrt(L)))),
    ("linear-coupling", 0, {"mirror": "entropy"}, entropy()),
    ("chebyshev", MU, {}, chebyshev()),
    ("subgradient", 0, {"lipschitz": 4, "radius": 1, "horizon": 25}, means(velocity(c(0.05)))[:-1]),
]


@pytest.mark.parametrize(
    ("method", "mu", "options", "expected"),
    CASES,
    ids=[f"{c[0]}-{c[1]}-{'-'.join(c[2])}" for c in CASES],
)
def test_iterates_equal_a_plain_loop(xp, method, mu, options, expected):
    d, b = xp(D), xp(B)
    actual = iterates(
        None,
        xp(X0),
        jac=lambda x: d * x - b,
        method=method,
        L=L,
        mu=mu,
        options=options,
        steps=STEPS,
    )
    assert_close(actual, expected, xp.close)


@pytest.mark.parametrize(
    ("method", "alpha", "beta"),
    [("gd", 0.167, 0), ("heavy-ball", 0.215, 0.288), ("nesterov", 0.0909, 0.537)],
)
def test_published_step_sizes(method, alpha, beta):
    """From a figure by Daniil Merkulov, for L = 11 and μ = 1. A constant gradient shows them."""
    first, second = iterates(
        None, [0.0], jac=lambda x: 0 * x - 1, method=method, L=11, mu=1, steps=2
    )[:, 0]
    assert first == pytest.approx(alpha, rel=3e-3)
    assert second / first - 2 == pytest.approx(beta, abs=6e-4)


@pytest.mark.parametrize("look_ahead", [False, True])
def test_momentum_equals_torch_sgd(look_ahead):
    torch = pytest.importorskip("torch")
    x, expected = torch.tensor(X0), []
    sgd = torch.optim.SGD([x], lr=0.05, momentum=0.8, nesterov=look_ahead)
    for _ in range(STEPS):
        x.grad = torch.tensor(g(x.numpy()))
        # With nesterov=True torch holds y, from which x is one gradient step.
        stepped = (x - 0.05 * x.grad).numpy()
        sgd.step()
        expected.append(stepped if look_ahead else x.numpy().copy())
    method, options = (
        "nesterov" if look_ahead else "heavy-ball",
        {"step_size": 0.05, "momentum": 0.8},
    )
    assert_close(iterates(None, X0, jac=g, method=method, options=options, steps=STEPS), expected)


@pytest.mark.parametrize("method", ["gd", "fista"])
def test_proximal_iterates(xp, method):
    x, y, expected = X0, X0, []
    for k in range(STEPS):
        v = y - g(y) / L
        new = np.sign(v) * np.maximum(abs(v) - 0.5 / L, 0)
        x, y = new, new + (method == "fista") * (T[k] - 1) / T[k + 1] * (new - x)
        expected.append(x)
    problem = ap.Quadratic(xp(np.diag(D)), xp(B))
    actual = iterates(problem, xp(X0), method=method, prox=ap.prox.L1(0.5), L=L, steps=STEPS)
    assert_close(actual, expected, xp.close)


def test_cg_equals_scipy():
    from scipy.sparse.linalg import cg

    expected = []
    cg(np.diag(D), B, maxiter=6, rtol=0, callback=lambda x: expected.append(x.copy()))
    assert_close(iterates(ap.Quadratic(np.diag(D), B), method="cg", steps=6), expected)


@pytest.mark.parametrize(
    ("stacked", "short"), [(0, 0), (1000, 0), (0, 1000)], ids=["list", "matrix", "product form"]
)
def test_lbfgs_steps_along_the_dense_bfgs_direction(monkeypatch, stacked, short):
    monkeypatch.setattr("accelplug.contracts.backend._STACKED_ENTRIES", stacked)
    monkeypatch.setattr("accelplug.methods.lbfgs.product_form._MOST_ENTRIES", short)

    def grad(x):
        return g(x) + np.sinh(3 * x)

    xs = np.vstack(
        [X0, iterates(None, X0, jac=grad, method="lbfgs", options={"memory": 3}, steps=8)]
    )
    s, y = np.diff(xs, axis=0), np.diff(grad(xs), axis=0)
    for k in range(1, 8):
        H = np.eye(7) * (s[k - 1] @ y[k - 1]) / (y[k - 1] @ y[k - 1])
        for i in range(max(0, k - 3), k):
            V = np.eye(7) - np.outer(y[i], s[i]) / (s[i] @ y[i])
            H = V.T @ H @ V + np.outer(s[i], s[i]) / (s[i] @ y[i])
        d = -H @ grad(xs[k])
        assert_close(s[k] / np.linalg.norm(s[k]), d / np.linalg.norm(d), 1e-9)


def test_entropy_does_not_overflow():
    cost = np.array([3e6, -2e6, 1e6])
    result = ap.minimize(
        None,
        np.zeros(3),
        jac=lambda x: cost,
        method="linear-coupling",
        L=1,
        options={"mirror": "entropy"},
    )
    assert result.success
    assert_close(result.x, [0, 1, 0])
