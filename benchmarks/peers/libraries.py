"""A Nesterov step on PyTorch and on JAX, against a loop that is written for that library."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import torch

import accelplug as ap
from accelplug.bench.suite import workloads
from benchmarks.peers.race import OURS
from benchmarks.peers.steps import SMALL, logistic_rivals, loop, ours, race


def logistic(A, steps, rounds, backends=("torch", "jax")):
    y = workloads.labels(A)
    loops, L = logistic_rivals(A, y)[0], ap.Logistic(A, y, l2=1).L
    title = "{:,} × {:,}".format(*A.shape)
    for backend in backends:
        peer = "PyTorch" if backend == "torch" else "jitted JAX loop"
        problem = ap.Logistic(A, y, l2=1)
        rivals = {OURS: ours("nesterov", L, 1, problem, backend=backend), peer: loops[peer]}
        yield race(f"{backend}, logistic, {title}", rivals, steps, rounds)


def diagonal(n, rounds):
    title, L, mu, d = f"`d * x`, n = {n:,}", 1e4, 1e-8, np.geomspace(1e-8, 1, n)
    rho = (L**0.5 - mu**0.5) / (L**0.5 + mu**0.5)
    scales, x0 = torch.from_numpy(d), torch.ones(n, dtype=torch.float64)
    rivals = {
        OURS: ours("nesterov", L, mu, None, x0, jac=scales.mul),
        "PyTorch": loop("nesterov", scales.mul, x0, L, mu),
    }
    yield race(f"torch, {title}", rivals, 5, rounds)

    @jax.jit
    def jax_loop(k, d, x0):
        def step(_, state):
            new = state[1] - d * state[1] / L
            return new, new + rho * (new - state[0])

        return jax.lax.fori_loop(0, k, step, (x0, x0))[0]

    d, x0 = jnp.asarray(d), jnp.ones(n)
    rivals = {
        OURS: ours("nesterov", L, mu, None, x0, jac=lambda x: d * x),
        "jitted JAX loop": lambda k: jax_loop(k, d, x0).block_until_ready(),
    }
    yield race(f"jax, {title}", rivals, 5, rounds)
    rivals[OURS] = ours("nesterov", L, mu, None, x0, (d,), jac=jax.jit(lambda x, d: d * x))
    yield race(f"jax, jitted {title}", rivals, 20, rounds)


def races(shrink, rounds):
    for m, n, steps in SMALL:
        yield from logistic(workloads.dense(m, n), steps // shrink, rounds, ["jax"])
    yield from logistic(workloads.dense(100, 100), 5000 // shrink, rounds, ["torch"])
    for short in logistic(workloads.dense(100, 100), 500 // shrink, rounds, ["torch"]):
        yield replace(short, title=f"{short.title}, a run of 1,500 steps")
    yield from logistic(workloads.dense(20_000 // shrink, 2000), 5, rounds)
    yield from diagonal(10**7 // shrink, rounds)
