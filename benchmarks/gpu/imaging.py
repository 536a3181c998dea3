"""Reconstructions under total variation."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import accelplug as ap
from benchmarks.gpu.harness import format_shape
from benchmarks.peers.race import note

_GAP = 1e-4  # Each solver comes within this of the objective, relatively.
_MAX_SIGPY_STEPS = 2000
_MAX_ROUNDS = 500  # Of ten steps of Chambolle and Pock's method.


def make_phantom(harness, shape):
    axes = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), sparse=True, indexing="ij")
    radius = sum(axis.astype("float32") ** 2 for axis in axes)
    return harness.xp.asarray((radius < 0.6) - np.float32(0.5) * (radius < 0.3))


@jax.jit
def run_chambolle_pock(noisy, weight, target):
    """The accelerated variant, for a strongly convex data term."""

    def take_differences(x):
        edges = [jax.lax.slice_in_dim(x, -1, None, axis=axis) for axis in range(x.ndim)]
        return jnp.stack([jnp.diff(x, axis=axis, append=edge) for axis, edge in enumerate(edges)])

    def step(_, state):
        x, extrapolated, p, tau, sigma = state
        p = p + sigma * take_differences(extrapolated)
        p = p / jnp.maximum(1, jnp.sqrt((p * p).sum(0)) / weight)
        (adjoint,) = jax.linear_transpose(take_differences, noisy)(p)
        x_next = (x - tau * adjoint + tau * noisy) / (1 + tau)
        theta = 1 / jnp.sqrt(1 + 0.7 * tau)
        return x_next, x_next + theta * (x_next - x), p, tau * theta, sigma / theta

    def is_running(carry):
        x = carry[0][0]
        variation = jnp.sqrt((take_differences(x) ** 2).sum(0)).sum()
        return (((x - noisy) ** 2).sum() / 2 + weight * variation > target) & (
            carry[1] < _MAX_ROUNDS
        )

    def take_steps(carry):
        return jax.lax.fori_loop(0, 10, step, carry[0]), carry[1] + 1

    dual = jnp.zeros((noisy.ndim, *noisy.shape), noisy.dtype)
    start = noisy, noisy, dual, jnp.float32(1), jnp.float32(0.25 / noisy.ndim)
    (x, *_), count = jax.lax.while_loop(is_running, take_steps, (start, 0))
    return jnp.where(count < _MAX_ROUNDS, x, jnp.nan)


def benchmark_denoising(harness, shape):
    noisy = make_phantom(harness, shape) + 0.1 * harness.draw_normal(shape, "float32")
    identity = ap.Operator(lambda x: x, lambda y: y, shape, shape)
    run_peer = partial(run_chambolle_pock, harness.to_jax(noisy), 0.1)
    return harness.benchmark_solves(
        f"total variation, {format_shape(noisy)}",
        lambda: ap.minimize(
            ap.LeastSquares(identity, noisy), prox=ap.prox.TotalVariation(0.1), tol=_GAP
        ),
        lambda ours: {"jitted Chambolle-Pock": partial(run_peer, ours.fun * (1 + _GAP / 10))},
        1e-2,
    )


def measure_denoising(harness):
    for shape in harness.select(((512, 512), (256, 256, 256))):
        yield benchmark_denoising(harness, tuple(map(harness.scale_size, shape)))


def measure_mri(harness):
    import sigpy.mri

    xp, side, coil_count, weight = harness.xp, harness.scale_size(320, 16), 8, 0.005
    maps = xp.asarray(sigpy.mri.birdcage_maps((coil_count, side, side)), "complex64")
    frequency = np.hypot(*np.meshgrid(*[np.linspace(-0.5, 0.5, side)] * 2))
    density = 0.1 + np.exp(-60 * frequency**2)
    mask = xp.asarray(np.random.default_rng(0).random((side, side)) < density, "float32")
    A, G = sigpy.mri.linop.Sense(maps, weights=mask), sigpy.linop.FiniteDifference((side, side))
    data = A(make_phantom(harness, (side, side)).astype("complex64"))
    data += 0.01 * mask * harness.draw_normal(maps.shape, "float32")

    def compute_objective(x):
        return float((abs(A(x) - data) ** 2).sum() / 2 + weight * abs(G(x)).sum())

    def make_app(step_count):
        settings = {"weights": mask, "device": sigpy.get_device(data), "show_pbar": False}
        return sigpy.mri.app.TotalVariationRecon(
            data, maps, weight, max_iter=step_count, **settings
        )

    def make_peers(ours):
        """SigPy has no stopping test, so it is given the steps that it needs, up to a limit."""
        target, algorithm = compute_objective(ours.x) * (1 + _GAP), make_app(_MAX_SIGPY_STEPS).alg
        while not algorithm.done() and compute_objective(algorithm.x) > target:
            algorithm.update()
        note(f"SigPy takes {algorithm.iter} steps")
        return {"SigPy": lambda: make_app(algorithm.iter).run()}

    term = ap.prox.L1(weight).of(ap.Differences(periodic=True))
    yield harness.benchmark_solves(
        f"total variation, {coil_count} coils, {side} × {side}, complex64",
        lambda: ap.minimize(ap.LeastSquares(A, data), prox=term),
        make_peers,
        5e-2,
    )
