"""On tall data, a sample of the rows preconditions the run."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import LogisticRegression

import accelplug as ap
from accelplug.bench.suite.workloads import correlated, labels, targets
from tests.accuracy import reference
from tests.support import assert_close

M, N = 20_000, 40
PLAIN = correlated(M, N, 0.98)


def varied(kind):
    """Rows and their weights."""
    rng, A, weights = np.random.default_rng(0), PLAIN.copy(), np.ones(M)
    if kind == "unscaled":
        A = (A + 1e3) * np.geomspace(1e-5, 1e5, N)
    if kind == "rare columns":
        A[:, :8] = 0
        A[rng.choice(M, 24), np.arange(24) % 8] = 1
    if kind == "heavy rows":
        A[rng.choice(M, 10)] = 100 * rng.standard_normal((10, N))
    if kind == "sorted":
        A[: M // 50, : N // 2] *= 30
    if kind == "weights":
        weights = rng.lognormal(0, 3, M) * (rng.random(M) < 0.3)
    return A, weights


KINDS = ["plain", "unscaled", "rare columns", "heavy rows", "sorted", "weights"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array])
def test_least_squares_takes_few_passes(kind, form):
    (A, weights), b = varied(kind), targets(PLAIN)
    given = weights if kind == "weights" else None
    result = ap.minimize(ap.LeastSquares(form(A), b, intercept=True, sample_weight=given))
    scale, root = A.std(axis=0), np.sqrt(weights)
    Z = np.c_[(A - A.mean(axis=0)) / scale, np.ones(M)]
    assert result.success
    assert result.nit <= 22
    assert_close(result.x[:-1] * scale, np.linalg.lstsq(Z * root[:, None], b * root)[0][:-1], 1e-7)


@pytest.mark.parametrize("kind", ["plain", "rare columns", "sorted", "weights"])
def test_logistic_regression_takes_few_passes(kind):
    (A, weights), y, ones = varied(kind), labels(PLAIN), np.ones(N)
    result = ap.minimize(problem := ap.Logistic(A, y, 1, sample_weight=weights))
    exact = reference.solve(
        reference.logistic, A, y, weights, ones, 0 * ones, *np.c_[-np.inf * ones, np.inf * ones].T
    )
    assert result.success
    assert not ap.minimize(problem, precond="jacobi", max_iter=2 * result.nit).success
    assert_close(result.x, exact, 1e-6)


def test_softmax_shares_one_matrix_among_its_classes():
    y = np.argmax(PLAIN[:, ::10] + np.random.default_rng(0).gumbel(size=(M, 4)), axis=1)
    result = ap.minimize(ap.Softmax(PLAIN, y, 1, True))
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(PLAIN, y)
    assert result.nit <= 25
    assert_close(result.x[:-1], peer.coef_.T, 1e-6)


@pytest.mark.parametrize("sparse", [False, True])
def test_on_every_backend(xp, sparse):
    A = PLAIN[:12_000, :30:3]
    A = sp.csr_array(A) if sparse and xp.name != "jax" else A
    y, weights = labels(A), np.linspace(0, 2, 12_000)
    expected = ap.minimize(ap.Logistic(A, y, 1, True, sample_weight=weights))
    result = ap.minimize(ap.Logistic(xp(A), xp(y), 1, True, sample_weight=xp(weights)))
    assert result.success
    assert result.nit <= 14
    assert_close(result.x, expected.x, xp.close**0.6)


@pytest.mark.parametrize("method", ["gd", "heavy-ball", "nesterov", "chebyshev"])
def test_it_serves_a_slow_method_that_was_named(method):
    b = targets(PLAIN)
    result = ap.minimize(ap.LeastSquares(PLAIN, b, 1), method=method)
    assert (result.status, result.method) == ("converged", method)
    assert result.nit < 60
    assert_close(result.x, np.linalg.solve(PLAIN.T @ PLAIN + np.eye(N), PLAIN.T @ b), 1e-7)


@pytest.mark.parametrize("method", ["gd", "heavy-ball", "nesterov", "linear-coupling", "lbfgs"])
def test_also_where_the_hessian_changes(method):
    problem = ap.Logistic(PLAIN, labels(PLAIN), 1)
    result = ap.minimize(problem, method=method)
    assert result.success
    assert not ap.minimize(problem, method=method, precond=False, max_iter=result.nit).success
    assert_close(result.x, ap.minimize(problem).x, 1e-6)


@pytest.mark.parametrize(("method", "pause"), [("auto", 1), ("auto", 7), ("nesterov", 30)])
def test_a_run_repeats_and_resumes(tmp_path, method, pause):
    settings = {"fun": ap.Logistic(PLAIN, labels(PLAIN), 1, True), "method": method}
    ap.minimize(**settings, max_iter=pause, checkpoint=tmp_path / "state")
    resumed = ap.minimize(**settings, checkpoint=tmp_path / "state")
    assert resumed.success
    assert (resumed.x == ap.minimize(**settings).x).all()


@pytest.mark.parametrize("pause", [1, 3])
def test_a_run_resumes_where_the_rows_are_out_of_reach(pause):
    y = labels(PLAIN)
    paused = ap.minimize(ap.Logistic(PLAIN, y, 1, True), max_iter=pause)
    resumed = ap.minimize(ap.Logistic(sp.csc_array(PLAIN), y, 1, True), resume=paused)
    assert resumed.success
    assert_close(resumed.x, ap.minimize(ap.Logistic(PLAIN, y, 1, True)).x, 1e-6)


@pytest.mark.parametrize("order", "CF")
def test_it_copies_no_more_than_a_block(order):
    A = np.array(correlated(60_000, 100, 0.9), order=order)
    problem = ap.Logistic(A, labels(A), 1, True)
    ap.minimize(problem)
    tracemalloc.start()
    ap.minimize(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.2 * A.nbytes
