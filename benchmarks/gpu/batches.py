"""Many small problems, against JAX with a number of steps that is known to suffice."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve

import accelplug as ap


@jax.jit
@jax.vmap
def run_newton(A, y):
    def step(_, x):
        p = jax.nn.sigmoid(-y * (A @ x))
        factor = cho_factor((A.T * (p * (1 - p))) @ A + jnp.eye(A.shape[1]))
        return x - cho_solve(factor, x - (y * p) @ A)

    return jax.lax.fori_loop(0, 8, step, jnp.zeros(A.shape[1]))


@jax.jit
def run_projected_nesterov(A, y):
    gram, rhs = A.T @ A, y @ A
    mu, *_, L = jnp.linalg.eigvalsh(gram)
    momentum = (1 - jnp.sqrt(mu / L)) / (1 + jnp.sqrt(mu / L))

    def step(_, state):
        x, v = state
        x_next = jnp.maximum(v - (v @ gram - rhs) / L, 0)
        return x_next, x_next + momentum * (x_next - x)

    return jax.lax.fori_loop(0, 160, step, (0 * rhs, 0 * rhs))[0]


def benchmark_batch(harness, title, A, y, peer, solve):
    peers = {"JAX's `vmap`": partial(peer, *map(harness.to_jax, (A, y)))}
    return harness.benchmark_solves(f"{len(y):,} {title}, float64", solve, lambda _: peers, 1e-5)


def measure_batches(harness):
    xp, draw = harness.xp, partial(harness.draw_normal, dtype="float64")
    count = harness.scale_size(100_000)
    A = draw((count, 100, 10)) + draw((count, 100, 1), seed=1) / 2
    y = xp.sign((A @ draw((count, 10, 1), seed=2))[..., 0] / 2 + 1.7 * draw((count, 100), seed=3))

    def solve_logistic():
        return ap.minimize_batch(ap.LinearBatch(A, y, "logistic", l2=1), progress=False)

    yield benchmark_batch(harness, "logistic fits of 100 × 10", A, y, run_newton, solve_logistic)

    count, A = harness.scale_size(1_000_000), abs(draw((64, 12)))
    y = xp.maximum(draw((count, 12), seed=1), 0) @ A.T + 0.1 * draw((count, 64), seed=2)

    def solve_non_negative():
        batch = ap.LinearBatch(A, y, "least-squares")
        return ap.minimize_batch(batch, bounds=(0, None), progress=False)

    title = "non-negative fits of 64 × 12"
    yield benchmark_batch(harness, title, A, y, run_projected_nesterov, solve_non_negative)
