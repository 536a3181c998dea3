"""The time of one step. Each rival is a function that takes k steps and returns x."""

from functools import partial
from math import sqrt

import jax
import jax.numpy as jnp
import numpy as np
import pyproximal
import torch
from jax.experimental.sparse import BCSR
from scipy.special import expit
from sparse_dot_mkl import dot_product_mkl

import accelplug as ap
from accelplug.bench.suite import workloads
from benchmarks.peers.plugin import Momentum
from benchmarks.peers.race import OURS, Race, in_turn

ONE_READ = "one threaded read of A"
_FEW_STEPS = 10  # A longer run may compile more than the check of the iterates has.
SMALL = ((30, 10, 100_000), (100, 100, 30_000), (1000, 100, 5000), (3000, 300, 1000))


def race(title, rivals, steps, rounds, others=None, start=2):
    """Time long runs, less the quickest short one, which leaves out each rival's set-up.

    The rivals must agree on x. `others` are timed too, but take different iterates or none.
    Each has first taken a long run, so its code is compiled; tracing is part of our time.
    """
    answers = {name: np.asarray(rival(min(steps, 10))) for name, rival in rivals.items()}
    for name, x in answers.items():
        error = np.linalg.norm(x - answers[OURS]) / np.linalg.norm(x)
        assert error < (1e-3 if answers[OURS].dtype == "float32" else 1e-7), (title, name, error)
    rivals = rivals | (others or {})
    lengths = start, start + 3 * steps
    for rival in rivals.values() if steps > _FEW_STEPS else ():
        rival(lengths[1])
    runs = {(name, k): partial(rival, k) for name, rival in rivals.items() for k in lengths}
    laps, times = in_turn(runs, 2 * rounds), {}  # A difference is noisier than a time.
    for name in rivals:
        short, long = (np.array(laps[name, k]) for k in lengths)
        times[name] = (long - short.min()) / (3 * steps)
    return Race(title, times, unranked=(ONE_READ,))


def ours(method, L, mu, *args, **settings):
    return lambda k: ap.minimize(*args, method=method, L=L, mu=mu, tol=0, max_iter=k, **settings).x


def loop(method, grad, x0, L, mu):
    """The loop that one would write with NumPy."""
    rho, sigma = (sqrt(L) - sqrt(mu)) / (sqrt(L) + sqrt(mu)), (L + mu) / (L - mu)

    def gd(k):
        x, alpha = x0, 2 / (L + mu)
        for _ in range(k):
            x = x - alpha * grad(x)
        return x

    def heavy_ball(k):
        x, previous, alpha, beta = x0, x0, 4 / (sqrt(L) + sqrt(mu)) ** 2, rho**2
        for _ in range(k):
            x, previous = x - alpha * grad(x) + beta * (x - previous), x
        return x

    def nesterov(k):
        x = y = x0
        for _ in range(k):
            x, previous = y - grad(y) / L, x
            y = x + rho * (x - previous)
        return x

    def linear_coupling(k):
        x, z, lean = x0, x0, sqrt(mu / L)
        tau, eta = lean / (1 + lean), 1 / sqrt(L * mu)
        for _ in range(k):
            y = (1 - tau) * x + tau * z
            g = grad(y)
            x, z = y - g / L, z + lean * (y - z) - eta * g
        return x

    def chebyshev(k):
        x, previous, w = x0 - 2 / (L + mu) * grad(x0), x0, 1 / sigma
        for _ in range(k - 1):
            w, last = 1 / (2 * sigma - w), w
            x, previous = x - 4 * w / (L - mu) * grad(x) + last * w * (x - previous), x
        return x

    return locals()[method.replace("-", "_")]


def logistic_rivals(A, y):
    problem, sparse = ap.Logistic(A, y, l2=1), hasattr(A, "nnz")
    L, x0 = problem.L, np.zeros(A.shape[1], A.dtype)
    rho = (sqrt(L) - 1) / (sqrt(L) + 1)
    # The sparse peers get a stored transpose, which is their fastest form.
    At = A.T.tocsr() if sparse else A.T

    def grad(x):
        return A.T @ (-y * expit(-y * (A @ x))) + x

    def mkl_grad(x):
        return dot_product_mkl(At, -y * expit(-y * dot_product_mkl(A, x))) + x

    def tensor(M):
        parts = map(torch.from_numpy, (M.indptr, M.indices, M.data)) if sparse else ()
        return torch.sparse_csr_tensor(*parts, M.shape) if sparse else torch.from_numpy(M)

    torch_A, torch_At, torch_y = tensor(A), tensor(At), torch.from_numpy(y)

    def torch_grad(x):
        return torch_At @ (-torch_y * torch.sigmoid(-torch_y * (torch_A @ x))) + x

    jax_data = (*map(BCSR.from_scipy_sparse, (A, At)), y) if sparse else (jnp.asarray(A), None, y)

    @jax.jit
    def jax_loop(k, A, At, y):
        def step(_, state):
            x, v = state
            r = -y * jax.nn.sigmoid(-y * (A @ v))
            new = v - ((At @ r if sparse else r @ A) + v) / L
            return new, new + rho * (new - x)

        return jax.lax.fori_loop(0, k, step, (x0, x0))[0]

    class Smooth(pyproximal.ProxOperator):
        def __call__(self, x):
            return 0.0  # Only for display.

        def grad(self, x):
            return grad(x.astype(A.dtype, copy=False))  # Its momentum promotes float32.

    class Zero(Smooth):
        def prox(self, x, tau):
            return x

    def fista(k):
        solve = pyproximal.optimization.primal.ProximalGradient
        return solve(Smooth(), Zero(), x0, tau=1 / L, niter=k, acceleration="fista")

    np.testing.assert_allclose(fista(5), ours("nesterov", L, 0, problem)(5), rtol=1e-3, atol=1e-5)
    textbook = loop("nesterov", grad, x0, L, 1)
    mkl = {"sparse-dot-mkl": loop("nesterov", mkl_grad, x0, L, 1)} if sparse else {}
    return mkl | {
        OURS: ours("nesterov", L, 1, problem),
        "SciPy loop" if sparse else "NumPy loop": textbook,
        "PyTorch": loop("nesterov", torch_grad, torch.from_numpy(x0), L, 1),
        "jitted JAX loop": lambda k: jax_loop(k, *jax_data).block_until_ready(),
    }, fista


def small_races(shrink, rounds):
    """Where the loop is compiled. No other peer comes near a jitted loop at these sizes."""
    for m, n, steps in SMALL:
        A = workloads.dense(m, n)
        y = workloads.labels(A)
        rivals, problem = logistic_rivals(A, y)[0], ap.Logistic(A, y, l2=1)
        rivals = {name: rivals[name] for name in (OURS, "jitted JAX loop")}
        title = f"logistic, {m:,} × {n}"
        yield race(f"Nesterov, {title}", rivals, steps // shrink, rounds)
        if m <= 100:
            rivals[OURS] = ours(Momentum(), problem.L, 1, problem)
            yield race(f"a plugin's method, {title}", rivals, steps // shrink, rounds)


def races(shrink, rounds, dtype):
    if dtype == "float64":
        yield from small_races(shrink, rounds)
    sparse = "CSR 200,000 × 50,000, 15 M entries"
    for title, make in [
        ("dense 20,000 × 2,000", lambda: workloads.dense(20_000 // shrink, 2000, dtype)),
        ("dense 400,000 × 100", lambda: workloads.dense(400_000 // shrink, 100, dtype)),
        (sparse, lambda: workloads.sparse(200_000 // shrink, 50_000, 75, dtype)),
    ]:
        A = make()
        rivals, fista = logistic_rivals(A, workloads.labels(A))
        others = {"PyProximal": fista} | ({} if title == sparse else {ONE_READ: reader(A)})
        yield race(f"Nesterov, logistic, {title}", rivals, 8, rounds, others)
    rivals = {name: rivals[name] for name in (OURS, "PyTorch", "sparse-dot-mkl")}
    yield race("Nesterov, logistic, that CSR, steps 160 to 280", rivals, 40, rounds, start=160)

    A, mu, L = workloads.poisson(round(128 / shrink ** (1 / 3)), dtype)
    b = np.ones(A.shape[0], dtype)
    rivals = {
        OURS: ours("chebyshev", L, mu, ap.Quadratic(A, b)),
        "SciPy loop": loop("chebyshev", lambda x: A @ x - b, 0 * b, L, mu),
    }
    yield race("Chebyshev, 128³ Poisson", rivals, 10, rounds)

    for n, steps in ((10**7 // shrink, 5), (60, 10_000)):
        d = np.geomspace(1e-8, 1, n, dtype=dtype)
        for method in ("gd", "heavy-ball", "nesterov", "linear-coupling", "chebyshev"):
            yield diagonal_race(method, d, steps, rounds)


def diagonal_race(method, d, steps, rounds):
    def grad(x):
        return d * x

    # A generous L keeps x from decaying into the subnormal numbers, which are slow.
    x0, L, mu = np.ones_like(d), 1e4, 1e-8
    rivals = {
        OURS: ours(method, L, mu, None, x0, jac=grad),
        "NumPy loop": loop(method, grad, x0, L, mu),
    }
    return race(f"{method}, `d * x`, n = {len(d):,}", rivals, steps, rounds)


def reader(A):
    """The least that a gradient can cost: BLAS's threaded product with a vector."""
    x = np.ones(A.shape[1], A.dtype)
    return lambda k: [A @ x for _ in range(k)]
