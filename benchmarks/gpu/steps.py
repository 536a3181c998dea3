"""The time of one step, against the loops that a user of JAX or CuPy would write."""

from functools import partial
from math import sqrt

import jax
import jax.numpy as jnp
import numpy as np

import accelplug as ap
from benchmarks.gpu.harness import DTYPES, format_shape, report_failure
from benchmarks.peers.plugin import Momentum
from benchmarks.peers.race import OURS, Race

ONE_READ = "one read of A"
_CHUNK = 100  # Step counts are multiples of this. A static count spares JAX a wait in each step.
_EXTRA_SECONDS = 0.06  # A long run outlasts a short one by this much.


def take_step(method, grad, L, mu, x, v, w):
    """Return the next x, the second vector v, and Chebyshev's scalar w, which is 0 at first."""
    root = sqrt(mu / L)
    rho = (1 - root) / (1 + root)
    if method == "gd":
        return x - 2 / (L + mu) * grad(x), v, w
    if method == "heavy-ball":
        return x - 4 / (sqrt(L) + sqrt(mu)) ** 2 * grad(x) + rho**2 * (x - v), x, w
    if method == "linear-coupling":
        y = (x + root * v) / (1 + root)
        gradient = grad(y)
        return y - gradient / L, v + root * (y - v) - gradient / sqrt(L * mu), w
    if method == "chebyshev":
        sigma, is_first = (L + mu) / (L - mu), w == 0
        w_next = (1 + is_first) / (2 * sigma - w)
        return (
            x - (4 - 2 * is_first) * w_next / (L - mu) * grad(x) + w * w_next * (x - v),
            x,
            w_next,
        )
    x_next = v - grad(v) / L
    return x_next, x_next + rho * (x_next - x), w


def compute_slopes(method, xp, z, y):
    """Of squares for Chebyshev's method, which needs a quadratic, and else of the logistic loss."""
    return z - y if method == "chebyshev" else -y / (1 + xp.exp(y * z))


@partial(jax.jit, static_argnames=("method", "L"))
def take_jax_steps(method, L, A, y, state):
    def grad(x):
        return compute_slopes(method, jnp, A @ x, y) @ A + x

    def step(_, state):
        x, v, w = take_step(method, grad, L, 1, *state)
        return x, v, w.astype(x.dtype)

    return jax.lax.fori_loop(0, _CHUNK, step, state, unroll=10)


def make_loops(harness, method, A, y, plugin=None):
    """Map each name to a function that takes a number of steps and returns x."""
    xp, is_sparse = harness.xp, hasattr(A, "nnz")
    L = 1e3 * sum(A.shape)  # So large that x is still moving at the end of a long run.
    problem = (ap.LeastSquares if method == "chebyshev" else ap.Logistic)(A, y, l2=1)
    transpose = A.T.tocsr() if is_sparse else A.T
    fuse = (lambda function: function) if harness.smoke else xp.fuse(kernel_name="slopes")
    slopes = fuse(lambda z, y: compute_slopes(method, xp, z, y))

    def run_ours(step_count):
        result = ap.minimize(
            problem, method=plugin or method, L=L, mu=1, tol=0, max_iter=step_count
        )
        assert result.nit == step_count, result
        return result.x

    def run_cupy(step_count):
        state = (*[xp.zeros(A.shape[1], A.dtype)] * 2, 0.0)
        for _ in range(step_count):
            state = take_step(method, lambda x: transpose @ slopes(A @ x, y) + x, L, 1, *state)
        return state[0]

    if is_sparse:
        return {OURS: run_ours, "CuPy loop": run_cupy}
    jax_data, zero = [*map(harness.to_jax, (A, y))], jnp.zeros(A.shape[1], A.dtype)
    start = zero, zero, jnp.zeros((), A.dtype)

    def run_jax(step_count):
        state = start
        for _ in range(step_count // _CHUNK):
            state = take_jax_steps(method, L, *jax_data, state)
        return state[0]

    return {OURS: run_ours, "CuPy loop": run_cupy, "jitted JAX loop": run_jax}


@report_failure
def benchmark_steps(harness, title, loops):
    """Time a long run less a short one, which leaves out each loop's set-up. They must agree."""
    solutions = {name: harness.to_host(run(_CHUNK)) for name, run in loops.items()}
    x = solutions[OURS]
    for name in solutions.keys() - {ONE_READ}:
        error = np.linalg.norm(solutions[name] - x) / np.linalg.norm(x)
        assert error < (1e-3 if x.dtype == "float32" else 1e-9), (title, name, error)
    times = {}
    for name, run in loops.items():
        baseline_seconds = min(harness.time_call(partial(run, _CHUNK)) for _ in range(2))
        extra_count = _CHUNK

        def time_extra_steps(count, run=run, baseline_seconds=baseline_seconds):
            return harness.time_call(partial(run, _CHUNK + count)) - baseline_seconds

        while (seconds := time_extra_steps(extra_count)) < _EXTRA_SECONDS / 2 and not harness.smoke:
            extra_count *= int(min(_EXTRA_SECONDS / max(seconds, 1e-9), 10))
        repeats = [time_extra_steps(extra_count) for _ in range(harness.rounds - 1)]
        times[name] = np.array([seconds, *repeats]) / extra_count
    return Race(title, times, unranked=(ONE_READ,))


def benchmark_dense(harness, method, m, n, dtype, plugin=None):
    A = harness.draw_normal((harness.scale_size(m), harness.scale_size(n)), dtype)
    y = harness.xp.sign(harness.draw_normal(len(A), dtype, 1))
    loops = make_loops(harness, method, A, y, plugin)
    if m * n >= 10**8:
        loops[ONE_READ] = lambda count: [A.sum() for _ in range(count)][-1]
    title = f"{'a plugin' if plugin else method}, {format_shape(A)}"
    return benchmark_steps(harness, title, loops)


def measure_large_steps(harness):
    for dtype in harness.select(DTYPES):
        for n in harness.select((20, 100, 1000, 8000)):
            yield benchmark_dense(harness, "nesterov", 10**8 // n, n, dtype)
    for method in ("gd", "heavy-ball", "linear-coupling", "chebyshev"):
        yield benchmark_dense(harness, method, 200_000, 500, "float64")


def measure_small_steps(harness):
    shapes = (30, 10), (100, 100), (1000, 100), (10_000, 100), (10_000, 1000)
    for dtype in harness.select(DTYPES):
        for m, n in harness.select(shapes):
            yield benchmark_dense(harness, "nesterov", m, n, dtype)
    yield benchmark_dense(harness, "nesterov", 1000, 100, "float64", Momentum())


def measure_sparse_steps(harness):
    xp, row_length = harness.xp, 50
    for dtype in harness.select(DTYPES):
        for m, n in harness.select(((20_000, 5000), (200_000, 50_000), (2_000_000, 50_000))):
            m, band = harness.scale_size(m), harness.scale_size(n // row_length)
            offsets = xp.random.default_rng(0).integers(0, band, (m, row_length))
            indices = (offsets + band * xp.arange(row_length)).astype("int32").ravel()
            starts = row_length * xp.arange(m + 1, dtype="int32")
            values = harness.draw_normal(m * row_length, dtype)
            A = harness.csr((values, indices, starts), (m, band * row_length))
            loops = make_loops(harness, "nesterov", A, xp.sign(harness.draw_normal(m, dtype, 1)))
            title = f"nesterov, {format_shape(A)}, {row_length} entries in a row"
            yield benchmark_steps(harness, title, loops)
