import copy
import os
import signal

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client, LocalCluster, SchedulerPlugin, get_task_stream

import accelplug as ap

RNG = np.random.default_rng(0)
A = RNG.standard_normal((600, 8)) * (RNG.random((600, 8)) < 0.6) * np.geomspace(1, 5, 8)
B = A @ RNG.standard_normal(8) + RNG.standard_normal(600)
WEIGHTS = RNG.random(600)
TARGETS = {ap.Logistic: B > 0, ap.Softmax: np.digitize(B, [-2, 2]), ap.LeastSquares: B, ap.Huber: B}


def start_cluster():
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    return LocalCluster(n_workers=2, processes=True, **settings)


@pytest.fixture(scope="module")
def cluster():
    with start_cluster() as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        yield client


def chunked(sparse=False):
    blocks = da.from_array(A, (150, -1))
    return blocks.map_blocks(sp.csr_matrix) if sparse else blocks


def assert_same(result, expected):
    assert (result.status, result.backend) == ("converged", "dask")
    assert result.fun == pytest.approx(expected.fun, rel=1e-12)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("model", TARGETS)
def test_cluster_equals_one_machine(client, model, sparse):
    y = TARGETS[model]
    result = ap.minimize(model(chunked(sparse), da.from_array(y, 200), l2=1))
    assert_same(result, ap.minimize(model(A, y, l2=1)))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("model", TARGETS)
def test_local_scheduler_with_intercept_weights_and_prox(model, sparse):
    def solve(matrix):
        problem = model(matrix, TARGETS[model], l2=1, intercept=True, sample_weight=WEIGHTS)
        return ap.minimize(problem, prox=ap.prox.L1(3))

    result, expected = solve(chunked(sparse)), solve(A)
    assert_same(result, expected)
    assert (result.gap_bound is None) == (expected.gap_bound is None)
    assert (result.gap_bound or 0) < 1e-2


def test_host_data_goes_out_by_name_and_column_chunks_are_joined():
    expected = ap.minimize(ap.LeastSquares(A, B))
    assert_same(ap.minimize(ap.LeastSquares(sp.csr_array(A), B), backend="dask"), expected)
    assert_same(ap.minimize(ap.LeastSquares(da.from_array(A, (100, 3)), B)), expected)


def test_a_problem_can_be_copied():
    problem = ap.Logistic(chunked(), B > 0, l2=1)
    assert_same(ap.minimize(copy.deepcopy(problem)), ap.minimize(problem))


def test_bad_data_is_refused():
    with pytest.raises(ValueError, match="A contains NaN"):
        ap.LeastSquares(chunked() * np.nan, B)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        ap.LeastSquares(chunked()[da.from_array(B, 150) > 0], B)


class Graphs(SchedulerPlugin):
    name = "graphs"

    def __init__(self):
        self.sizes = []

    def update_graph(self, scheduler, *, tasks, **kwargs):
        self.sizes.append(len(tasks))


def test_a_step_is_one_small_round(client):
    rng = da.random.default_rng(0)
    big = rng.standard_normal((200_000, 20), chunks=(50_000, -1))
    problem = ap.Logistic(big, big[:, 0] + big[:, 1] ** 3 > 0, l2=1)
    client.register_plugin(Graphs())
    seen = []

    def watch(iterate):
        sizes = client.run_on_scheduler(
            lambda dask_scheduler: dask_scheduler.plugins["graphs"].sizes
        )
        moved = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
        seen.append((len(sizes), sizes[-1], sum(moved.values())))

    ap.minimize(problem, method="nesterov", L=1e5, tol=0, max_iter=30, callback=watch)
    rounds, sizes, moved = np.array(seen[9:]).T
    assert set(np.diff(rounds)) == {1}
    assert len(set(sizes)) == 1
    assert np.median(np.diff(moved)) < 10_000  # A block is 8 MB, and its labels 400 kB.
    assert moved[-1] - moved[0] < 8_000_000


def test_a_killed_worker_does_not_change_the_answer():
    with start_cluster() as cluster, Client(cluster) as client:
        problem = ap.Logistic(chunked(), B > 0, l2=1)
        expected = ap.minimize(problem)
        holder = next(worker for worker, keys in client.has_what().items() if keys)
        victim = client.run(os.getpid)[holder]

        def kill(iterate):
            if iterate.nit == 4:
                os.kill(victim, signal.SIGKILL)

        result = ap.minimize(problem, callback=kill)
        assert victim not in client.run(os.getpid, on_error="ignore").values()
    np.testing.assert_array_equal(result.x, expected.x)
    assert_same(result, ap.minimize(ap.Logistic(A, B > 0, l2=1)))


@pytest.mark.parametrize("offset", [None, WEIGHTS])
def test_any_loss(client, offset):
    y = np.round(abs(B) * 100)
    result = ap.minimize(ap.LinearModel(chunked(), y, "tweedie", 0, True, offset=offset))
    assert_same(result, ap.minimize(ap.LinearModel(A, y, "tweedie", 0, True, offset=offset)))


def batch_data(shared):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((30, 3) if shared else (12, 30, 3))
    return X, rng.random((12, 30)) < 0.5, rng.random((12, 30)), rng.random(12)


@pytest.mark.parametrize("shared", [False, True])
def test_a_batch_has_a_task_for_each_chunk(client, shared):
    X, y, weights, l2 = batch_data(shared)
    prox, x0 = ap.prox.L1(l2[::-1, None]), np.arange(48.0).reshape(12, 4) / 99
    lazy = X if shared else da.from_array(X, (5, 10, 2)), da.from_array(y, (5, 7))
    batch = ap.LinearBatch(*lazy, "logistic", l2, True, sample_weight=weights)
    with get_task_stream(client) as stream:
        results = ap.minimize_batch(batch, x0, prox=prox)
    assert sum("solve_batch" in str(task["key"]) for task in stream.data) == 3
    here = ap.LinearBatch(X, y, "logistic", l2, True, sample_weight=weights)
    assert (results.success.all(), results.backend) == (True, "dask")
    np.testing.assert_allclose(results.x, ap.minimize_batch(here, x0, prox=prox).x, atol=1e-9)


def test_a_batch_without_a_client_and_with_a_bad_problem():
    X, _, y, _ = batch_data(shared=True)
    y[7, 3] = np.nan
    results = ap.minimize_batch(ap.LinearBatch(X, da.from_array(y, (5, -1)), "gamma"))
    assert np.flatnonzero(results.status != "converged").tolist() == [7]
    np.testing.assert_allclose(
        results[11].x, ap.minimize(ap.LinearModel(X, y[11], "gamma")).x, 1e-6
    )
    with pytest.raises(ValueError, match="only positive"):
        ap.minimize_batch(ap.LinearBatch(X, da.from_array(-y, (5, -1)), "gamma"))


@pytest.mark.parametrize("name", ["Ridge", "LogisticRegression"])
def test_an_estimator_does_not_gather_its_data(monkeypatch, name):
    estimator = getattr(pytest.importorskip("accelplug.estimators"), name)
    y, compute = B if name == "Ridge" else B > 0, da.Array.compute

    def compute_unless_whole(array, **settings):
        assert array.shape != A.shape
        return compute(array, **settings)

    monkeypatch.setattr(da.Array, "compute", compute_unless_whole)
    model = estimator().fit(chunked(), da.from_array(y, 150), sample_weight=WEIGHTS)
    expected = estimator().fit(A, y, sample_weight=WEIGHTS)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    np.testing.assert_allclose(model.predict(chunked()), expected.predict(A), atol=1e-5)
