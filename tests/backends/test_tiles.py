import tracemalloc
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import accelplug as ap
from accelplug.backends.numpy import layouts, tiles
from accelplug.bench.suite import workloads
from accelplug.contracts.loss import Loss

STEPS = {"method": "nesterov", "L": 1e3, "mu": 1, "tol": 0}


@pytest.fixture(scope="module")
def large():
    """Just large enough for tiles."""
    return workloads.sparse(15_000, 30_000, 75)


@pytest.fixture
def swept(monkeypatch):
    """A weak reference to the tiles, for each gradient that has used some."""
    seen, sweeps = [], tiles.Tiles.sweeps
    monkeypatch.setattr(tiles.Tiles, "sweeps", lambda t: seen.append(weakref.ref(t)) or sweeps(t))
    return seen


@pytest.fixture
def soon(monkeypatch):
    monkeypatch.setattr(tiles, "_LONG_RUN", 2)


def logistic(A):
    return ap.Logistic(A, np.arange(A.shape[0]) % 3 == 0, l2=1)


def solve(problem, steps=8, **settings):
    return ap.minimize(problem, max_iter=steps, **STEPS, **settings).x.tobytes()


def without_tiles(function, *args):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiles, "_LEAST_ENTRIES", np.inf)
        return function(*args)


def with_columns(columns, n):
    m, k = columns.shape
    values = np.random.default_rng(0).standard_normal(m * k)
    starts = k * np.arange(m + 1, dtype="int32")
    return sp.csr_array((values, np.sort(columns).ravel().astype("int32"), starts), (m, n))


@ap.fused
def squared(z, target):
    return (z - target) ** 2 / 2


@ap.fused
def residual(z, target):
    return z - target


def assert_same_bits(A, loss, x, swept, threads=1):
    """The first gradient of a session is over the rows, and the second over the tiles."""
    backend = ap.find_backend(x)
    with pytest.MonkeyPatch.context() as patch, backend.session(A.dtype.name):
        patch.setattr(layouts, "parts_for", lambda _: threads)
        for name, value in {"_LONG_RUN": 1, "_LEAST_ENTRIES": 0, "_LEAST_MISSES": 0}.items():
            patch.setattr(tiles, name, value)
        evaluate = backend.matrix(A).bind(loss)
        swept.clear()
        (value, g), (tiled_value, tiled_g) = evaluate(x, True), evaluate(x, True)
    assert len(swept) == 2  # One is the trial.
    assert (value, g.tobytes()) == (tiled_value, tiled_g.tobytes())


@given(
    seed=st.integers(0, 1000),
    shape=st.sampled_from(
        [(1, 3, 40), (700, 5, 9), (2048, 2048, 70), (5003, 4097, 23), (70_000, 70_000, 3)]
    ),
    dtypes=st.sampled_from([("float64", "int32"), ("float32", "int64")]),
    intercept=st.booleans(),
    zero_weights=st.sampled_from([None, 0, 0.3, 0.75, 0.95]),
    threads=st.integers(1, 5),
)
def test_tiles_give_the_same_bits(
    monkeypatch, swept, seed, shape, dtypes, intercept, zero_weights, threads
):
    """The rows have duplicates, and some are empty: singly, and in a long stretch."""
    monkeypatch.setenv("ACCELPLUG_KERNELS", "always")
    (m, n, per_row), (dtype, index), rng = shape, dtypes, np.random.default_rng(seed)
    lengths = rng.integers(2 * per_row + 1, size=m)
    lengths[m // 4 : m // 2], lengths[0] = 0, per_row
    rows = np.repeat(np.arange(m), lengths)
    columns = np.sort(rows * n + rng.integers(n, size=len(rows))) % n
    A = sp.csr_array((rng.standard_normal(len(rows), dtype), columns, np.r_[0, lengths.cumsum()]))
    A.resize(m, n)
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    weights = rng.random(m, dtype) * (rng.random(m) >= (zero_weights or 0))
    weights = None if zero_weights is None else weights
    loss = Loss(squared, residual, rng.standard_normal(m, dtype), weights, intercept)
    assert_same_bits(A, loss, rng.standard_normal(n + intercept, dtype), swept, threads)


def test_a_zero_slope_leaves_a_negative_zero(monkeypatch, swept):
    monkeypatch.setenv("ACCELPLUG_KERNELS", "always")
    A = with_columns(np.zeros((2, 1)), 1)
    A.data[:] = 1e-200, 1
    loss = Loss(squared, residual, np.array([1e-200, 0]), None, False)
    assert_same_bits(A, loss, np.zeros(1), swept)


def test_a_long_run_uses_tiles_and_lets_go_of_them(large, swept):
    problem, steps = logistic(large), tiles._LONG_RUN + 20
    assert solve(problem, steps) == without_tiles(solve, problem, steps)
    assert 20 <= len(swept) < 60
    assert swept[0]() is None


def test_short_runs_make_no_copy_however_many(large, swept):
    problem = logistic(large)
    assert ap.minimize(problem).success
    tracemalloc.start()
    for _ in range(3):
        solve(problem, 60)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not swept
    assert peak < large.data.nbytes / 2


def test_a_resumed_run_is_the_same(large, swept, soon, tmp_path):
    problem, path = logistic(large), tmp_path / "run"
    solve(problem, 9, checkpoint=path)
    assert swept
    assert solve(problem, 20, checkpoint=path) == solve(problem, 20)


def test_a_change_of_the_entries_between_solves_is_seen(large, swept, soon):
    problem = logistic(A := large.copy())
    with problem.home.session("float64"):
        before = solve(problem)
        A.data *= 0.5
        assert before != solve(problem) == without_tiles(solve, problem)
    assert swept


def test_the_threads_may_change_within_a_solve(large, swept, soon, monkeypatch):
    def run():
        steps = []
        monkeypatch.setattr(layouts, "parts_for", lambda _: 2 + len(steps) // 6 % 2)
        return solve(logistic(large), 18, callback=steps.append)

    assert run() == without_tiles(run)
    assert swept


def unsorted(large):
    A = large.copy()
    assert A.has_sorted_indices  # SciPy goes on believing it.
    A.indices[-2:] = A.indices[-2:][::-1].copy()
    return A


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda A: A[:10_000], id="small"),
        pytest.param(lambda A: workloads.sparse(15_000, 6000, 75), id="few columns"),
        pytest.param(lambda A: workloads.sparse(550_000, 100_000, 2), id="nearly empty tiles"),
        pytest.param(
            lambda A: with_columns(np.arange(30_000)[:, None] + np.arange(40), 30_040), id="banded"
        ),
        pytest.param(lambda A: A.tocsc(), id="CSC"),
        unsorted,
    ],
)
def test_some_matrices_get_no_tiles(large, swept, soon, make):
    solve(logistic(make(large)))
    assert not swept


def test_several_columns_of_x_get_no_tiles(large, swept, soon):
    solve(ap.Softmax(large, np.arange(large.shape[0]) % 3, l2=1))
    assert not swept


@pytest.mark.parametrize(("spare", "tiled"), [(3, False), (5, True)])
@pytest.mark.parametrize("limit", ["machine", "cgroup"])
def test_tiles_take_at_most_a_quarter_of_the_memory(
    large, swept, soon, monkeypatch, tmp_path, limit, spare, tiled
):
    size = spare * 12 * large.nnz
    monkeypatch.setattr(layouts, "parts_for", lambda _: 2)
    monkeypatch.setattr(tiles, "_MEMINFO", tmp_path / "meminfo")
    if limit == "machine":
        tiles._MEMINFO.write_text(f"MemFree: 1 kB\nMemAvailable: {size // 1024} kB\n")
    else:
        monkeypatch.setattr("accelplug.files.limits.memory_limits", lambda: [size + 10**9])
        monkeypatch.setattr("accelplug.files.limits._read_memory_usage", lambda: {"VmRSS": 10**9})
    solve(logistic(large))
    assert bool(swept) == tiled


@pytest.mark.parametrize("fault", ["no memory", "other bits"])
def test_a_failed_copy_is_tried_once_and_does_no_harm(large, soon, monkeypatch, fault):
    def faulty(self, fill=tiles.Tiles.fill):
        tries.append(fill(self))
        if fault == "no memory":
            raise MemoryError
        self.parts[0][-1][:] *= 1 + 1e-15
        return True

    problem, tries = logistic(large), []
    monkeypatch.setattr(tiles.Tiles, "fill", faulty)
    assert solve(problem) == without_tiles(solve, problem)
    assert tries == [True]
