"""Reading speed against SciPy and scikit-learn, and growth at ten times the size."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import scipy.io
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import accelplug as ap
from accelplug.bench.suite import workloads
from accelplug.files.dataset import ReadOptions
from accelplug.files.read import read_dataset


def cost(function, *args):
    """The median time in ms, and the peak memory in MB."""
    function(*args)
    times = []
    for _ in range(3):
        began = time.perf_counter()
        function(*args)
        times.append(time.perf_counter() - began)
    tracemalloc.start()
    function(*args)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return 1e3 * np.median(times), peak / 1e6


def row(title, ours, peer_name, peer, *args):
    (t, memory), theirs = cost(ours, *args), peer and cost(peer, *args)[0]
    against = f"{t / theirs:.2f}× {peer_name}" if peer else ""
    print(f"| {title} | {t:.0f} ms | {memory:.1f} MB | {against} |", flush=True)


def reader(**options):
    return lambda path: read_dataset(path, ReadOptions(**options))


def hundred_steps(A, y):
    ap.minimize(ap.Logistic(A, y, l2=1), method="nesterov", tol=0, max_iter=100)


def fit(A, y):
    ap.minimize(ap.Logistic(A, y, l2=1, intercept=True))


def lasso(A, b):
    weight = abs(A.T @ (b - b.mean())).max() / 10
    ap.minimize(ap.LeastSquares(A, b, intercept=True), prox=ap.prox.L1(weight))


def fit_each(A, y):
    ap.minimize_batch(ap.LinearBatch(A, y, "logistic", l2=1))


if __name__ == "__main__":
    print("| work | time | peak memory | time relative to |\n|---|--:|--:|---|")
    with tempfile.TemporaryDirectory() as folder:
        svm, mtx, csv = (Path(folder, name) for name in ("a.svm", "a.mtx", "a.csv"))
        for m in (32_561, 325_610):  # The shape and the density of a9a, and ten times that.
            A = workloads.sparse(m, 123, 14)
            y, size = workloads.labels(A), f"{A.nnz:,} entries"
            scipy.io.mmwrite(mtx, A)
            np.savetxt(csv, A.data.reshape(m, -1), "%.6g", ",")
            dump_svmlight_file(A.astype(bool).astype(int), y, str(svm), zero_based=False)
            row(f"LIBSVM, {size}", reader(), "scikit-learn", load_svmlight_file, svm)
            row(
                f"Matrix Market, {size}",
                reader(with_target=False),
                "SciPy",
                lambda p: scipy.io.mmread(p, spmatrix=False).tocsr(),
                mtx,
            )
            row(
                f"CSV, {size}",
                reader(),
                "`numpy.loadtxt`",
                lambda p: np.loadtxt(p, delimiter=","),
                csv,
            )
            row(f"100 Nesterov steps, {size}", hundred_steps, None, None, A, y)
    for m in (100_000, 1_000_000):
        A = workloads.correlated(m, 100, 0.98)
        row(f"`auto`, logistic, {m:,} × 100", fit, None, None, A, workloads.labels(A))
    for m in (2000, 20_000):
        A = workloads.correlated(m, 5000, 0.6)
        row(f"`auto`, Lasso, {m:,} × 5,000", lasso, None, None, A, workloads.targets(A, 100))
    for count in (4000, 40_000):
        title = f"a batch of {count:,} logistic fits, each 100 × 10"
        row(title, fit_each, None, None, *workloads.classifications(count))
