"""The device, its data, and the timing of work on it."""

import cProfile
import pstats
import time
import traceback
from functools import wraps
from importlib import import_module

import jax
import jax.numpy as jnp
import numpy as np

from accelplug.registry.selection import open_backend
from benchmarks.peers.race import OURS, Race, note

DTYPES = ("float64", "float32")
_MAX_CASE_SECONDS = 4  # A case that has taken this long starts no further round.


def format_shape(A):
    return f"{' × '.join(f'{size:,}' for size in A.shape)}, {A.dtype}"


def report_failure(time_case):
    """Make a case that raises return None, so that the other rows are still measured."""

    @wraps(time_case)
    def run(harness, title, *args):
        try:
            return time_case(harness, title, *args)
        except Exception:
            traceback.print_exc()
            harness.failures.append(title)
            return None

    return run


class Harness:
    """With `smoke`, NumPy and SciPy stand in for CuPy, and all sizes are tiny."""

    def __init__(self, smoke, scale, rounds, profile_path):
        self.smoke, self.scale, self.profile_path = smoke, scale, profile_path
        self.failures = []
        self.rounds = 1 if smoke else rounds
        self.backend = open_backend("numpy" if smoke else "cupy")
        self.xp = import_module(self.backend.name)
        self.sparse = import_module("scipy.sparse" if smoke else "cupyx.scipy.sparse")
        self.sparse_linalg = import_module(f"{self.sparse.__name__}.linalg")
        self.csr = self.sparse.csr_array if smoke else self.sparse.csr_matrix
        jax.config.update("jax_platforms", "cpu" if smoke else "cuda")
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_default_matmul_precision", "highest")  # No TF32, as for accelplug.

    def describe(self):
        return f"{self.backend.describe()}; JAX {jax.__version__}."

    def scale_size(self, size, minimum=8):
        return max(minimum, round(size**0.4)) if self.smoke else round(size * self.scale)

    def select(self, cases):
        """A smoke run takes the last case alone."""
        return cases[-1:] if self.smoke else cases

    def draw_normal(self, shape, dtype, seed=0):
        return self.xp.random.default_rng(seed).standard_normal(shape, dtype=dtype)

    def to_jax(self, array):
        self.synchronize()
        if self.smoke:
            return jnp.asarray(array)
        return jnp.array(jax.dlpack.from_dlpack(array), copy=True).block_until_ready()

    def to_host(self, array):
        return array.get() if hasattr(array, "get") else np.asarray(array)

    def synchronize(self):
        if not self.smoke:
            self.xp.cuda.Device().synchronize()

    def free_memory(self):
        if not self.smoke:
            self.xp.get_default_memory_pool().free_all_blocks()

    def time_call(self, function):
        self.synchronize()
        start = time.perf_counter()
        result = function()
        if isinstance(result, jax.Array):
            result.block_until_ready()
        self.synchronize()
        return time.perf_counter() - start

    @report_failure
    def benchmark_solves(self, title, solve, make_peers, tolerance):
        """Time whole solves in turn, after a first call of each, which compiles.

        `make_peers(result)` maps each peer's name to a function that returns x. It is given our
        result, so that a peer can stop at our objective with no stopping test of its own. The
        peer's x must be within `tolerance` of ours, relative to its norm; a peer that reaches its
        step limit returns NaN, and so fails that test.
        """
        result = solve()
        assert np.all(self.to_host(result.success)), (title, result)
        peers, x = make_peers(result), self.to_host(result.x)
        for name, peer in peers.items():
            error = np.linalg.norm(self.to_host(peer()) - x) / np.linalg.norm(x)
            note(f"{title}: {name} differs by {error:.0e}")
            assert error <= tolerance, (title, name, error)
        times = {name: [] for name in (OURS, *peers)}
        while len(times[OURS]) < self.rounds and np.sum([*times.values()]) < _MAX_CASE_SECONDS:
            for name, function in ({OURS: solve} | peers).items():
                times[name].append(self.time_call(function))
        if self.profile_path:
            self._write_profile(f"{title}: {result}", solve)
        return Race(title, times)

    def _write_profile(self, heading, function):
        profile = cProfile.Profile()
        profile.runcall(function)
        with self.profile_path.open("a", encoding="utf-8") as file:
            print(f"===== {heading}", file=file)
            statistics = pstats.Stats(profile, stream=file).strip_dirs()
            statistics.sort_stats("cumtime").print_stats(70).sort_stats("tottime").print_stats(15)
