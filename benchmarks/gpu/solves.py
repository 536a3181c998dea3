"""Whole solves with default settings, against what a GPU user would write or pick."""

from functools import partial

import jax
import jax.numpy as jnp
import optax
import scipy.sparse as sp

import accelplug as ap
from benchmarks.gpu.harness import DTYPES, format_shape

# A peer that is told our objective stops this far above it, relatively.
_GAPS = {"float64": 1e-11, "float32": 1e-6}
# Its x must then be this close to ours.
_TOLERANCES = {"float64": 1e-3, "float32": 5e-2}
_MAX_ROUNDS = 1000  # Of a peer's outer loop.


def make_correlated(harness, m, n, dtype):
    """Columns that share n / 10 factors."""
    m, n = harness.scale_size(m, 200), harness.scale_size(n)
    rank, draw = max(n // 10, 2), partial(harness.draw_normal, dtype=dtype)
    return draw((m, n)) + draw((m, rank), seed=3) @ (draw((rank, n), seed=4) * (3 / n**0.5))


def make_labels(harness, A):
    z = A @ harness.draw_normal(A.shape[1], A.dtype, 1)
    noise = 1.7 * harness.draw_normal(len(z), A.dtype, 2)
    return harness.xp.where(2 * z / z.std() + noise > 0, 1, -1).astype(A.dtype)


@partial(jax.jit, static_argnames="loss")
def run_lbfgs(loss, x0, data, target):
    solver, objective = optax.lbfgs(), lambda x: loss(x, *data)

    def step(carry):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(objective)(x, state=state)
        update, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=objective)
        return optax.apply_updates(x, update), state

    def is_running(carry):
        count, value = (optax.tree.get(carry[1], name) for name in ("count", "value"))
        return (count < _MAX_ROUNDS) & ~(value <= target)

    x, state = jax.lax.while_loop(is_running, step, (x0, solver.init(x0)))
    return jnp.where(optax.tree.get(state, "count") < _MAX_ROUNDS, x, jnp.nan)


def make_lbfgs_peer(harness, loss, data, result):
    dtype = result.x.dtype.name
    data, x0 = [*map(harness.to_jax, data)], jnp.zeros(result.x.shape, dtype)

    def solve():
        with jax.enable_x64(dtype == "float64"):
            return run_lbfgs(loss, x0, data, result.fun * (1 + _GAPS[dtype]))

    return {"optax L-BFGS": solve}


def run_newton(xp, A, y):
    x, identity = xp.zeros(A.shape[1], A.dtype), xp.eye(A.shape[1], dtype=A.dtype)
    for _ in range(30):
        p = 1 / (1 + xp.exp(y * (A @ x)))
        step = xp.linalg.solve((A * (p * (1 - p))[:, None]).T @ A + identity, x - (y * p) @ A)
        x = x - step
        if xp.linalg.norm(step) < (1e-3 if A.dtype == "float32" else 1e-5) * xp.linalg.norm(x):
            break
    return x


def compute_logistic_loss(x, A, y):
    return jnp.logaddexp(0, -y * (A @ x)).sum() + x @ x / 2


def benchmark_logistic(harness, A):
    y = make_labels(harness, A)

    def make_peers(result):
        newton = {"Newton in CuPy": partial(run_newton, harness.xp, A, y)}
        return newton | make_lbfgs_peer(harness, compute_logistic_loss, (A, y), result)

    def solve():
        return ap.minimize(ap.Logistic(A, y, l2=1))

    return harness.benchmark_solves(format_shape(A), solve, make_peers, _TOLERANCES[A.dtype.name])


def measure_logistic(harness):
    for dtype in harness.select(DTYPES):
        for m, n in harness.select(((20_000, 100), (200_000, 2000), (2_000_000, 100))):
            yield benchmark_logistic(harness, make_correlated(harness, m, n, dtype))


def compute_softmax_loss(W, A, labels):
    return optax.softmax_cross_entropy_with_integer_labels(A @ W, labels).sum() + (W * W).sum() / 2


def measure_softmax(harness):
    A = make_correlated(harness, 200_000, 768, "float32")
    A /= A.shape[1] ** 0.5
    class_count = harness.scale_size(100, 3)
    scores = 2 * A @ harness.draw_normal((A.shape[1], class_count), A.dtype, 1)
    labels = (scores + harness.draw_normal(scores.shape, A.dtype, 2)).argmax(axis=1).astype("int32")
    yield harness.benchmark_solves(
        f"{format_shape(A)}, {class_count} classes",
        lambda: ap.minimize(ap.Softmax(A, labels, l2=1)),
        partial(make_lbfgs_peer, harness, compute_softmax_loss, (A, labels)),
        _TOLERANCES["float32"],
    )


@jax.jit
def run_fista(A, b, weight, target):
    """With restart, and L from 20 power iterations."""

    def iterate_power(_, v):
        w = (A @ v) @ A
        return w / jnp.linalg.norm(w)

    zero = jnp.zeros(A.shape[1], A.dtype)
    L = 1.05 * jnp.sum((A @ jax.lax.fori_loop(0, 20, iterate_power, zero + 1)) ** 2)

    def step(_, state):
        x, y, t = state
        u = y - (A @ y - b) @ A / L
        x_next = jnp.sign(u) * jnp.maximum(abs(u) - weight / L, 0)
        t = jnp.where((y - x_next) @ (x_next - x) > 0, 1, t)
        t_next = (1 + jnp.sqrt(1 + 4 * t * t)) / 2
        return x_next, x_next + (t - 1) / t_next * (x_next - x), t_next

    def is_running(carry):
        (x, _, _), count = carry
        return (jnp.sum((A @ x - b) ** 2) / 2 + weight * abs(x).sum() > target) & (
            count < _MAX_ROUNDS
        )

    def take_steps(carry):
        return jax.lax.fori_loop(0, 20, step, carry[0]), carry[1] + 1

    start = (zero, zero, jnp.ones((), A.dtype)), 0
    (x, _, _), count = jax.lax.while_loop(is_running, take_steps, start)
    return jnp.where(count < _MAX_ROUNDS, x, jnp.nan)


def benchmark_lasso(harness, dtype, divisor):
    A = harness.draw_normal((harness.scale_size(5000), harness.scale_size(20_000)), dtype)
    b = A[:, : max(A.shape[1] // 100, 2)].sum(axis=1) + 3 * harness.draw_normal(len(A), dtype, 1)
    weight, data = float(abs(b @ A).max()) / divisor, [*map(harness.to_jax, (A, b))]
    return harness.benchmark_solves(
        f"Lasso at 1/{divisor} of the largest weight, {format_shape(A)}",
        lambda: ap.minimize(ap.LeastSquares(A, b), prox=ap.prox.L1(weight)),
        lambda ours: {
            "jitted FISTA": partial(run_fista, *data, weight, ours.fun * (1 + _GAPS[dtype]))
        },
        _TOLERANCES[dtype],
    )


def benchmark_ridge(harness, dtype):
    xp, A = harness.xp, make_correlated(harness, 1_000_000, 500, dtype)
    b = A[:, :5].sum(axis=1) + harness.draw_normal(len(A), dtype, 1)

    def solve_normal_equations():
        return xp.linalg.solve(A.T @ A + xp.eye(A.shape[1], dtype=dtype), b @ A)

    return harness.benchmark_solves(
        f"ridge, {format_shape(A)}",
        lambda: ap.minimize(ap.LeastSquares(A, b, l2=1)),
        lambda _: {"normal equations in CuPy": solve_normal_equations},
        _TOLERANCES[dtype],
    )


def measure_least_squares(harness):
    for dtype in harness.select(DTYPES):
        yield benchmark_ridge(harness, dtype)
        for divisor in harness.select((100, 10)):
            yield benchmark_lasso(harness, dtype, divisor)


def benchmark_poisson(harness, side):
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    A = harness.backend.store(sp.kronsum(sp.kronsum(line, line), line, format="csr"), "float64")
    b = harness.draw_normal(side**3, "float64")
    return harness.benchmark_solves(
        f"{side}³, float64",
        lambda: ap.minimize(ap.Quadratic(A, b)),
        lambda _: {"CuPy's `cg`": lambda: harness.sparse_linalg.cg(A, b, rtol=1e-8)[0]},
        1e-5,
    )


def measure_poisson(harness):
    for side in harness.select((40, 160)):
        yield benchmark_poisson(harness, harness.scale_size(side))


def benchmark_host_data(harness, m, n):
    A = make_correlated(harness, m, n, "float64")
    A, y = map(harness.to_host, (A, make_labels(harness, A)))

    def solve(backend):
        return ap.minimize(ap.Logistic(A, y, l2=1), backend=backend)

    peers = {'`backend="numpy"`': lambda: solve("numpy").x}
    on_device = partial(solve, harness.backend.name)
    return harness.benchmark_solves(format_shape(A), on_device, lambda _: peers, 1e-5)


def measure_host_data(harness):
    shapes = (3000, 100), (10_000, 100), (50_000, 100), (5000, 1000), (200_000, 100), (10**6, 100)
    for m, n in harness.select(shapes):
        yield benchmark_host_data(harness, m, n)
