"""The cost of a step on Dask: two one-thread workers against one thread in this process."""

import os
import time

os.environ["ACCELPLUG_NUM_THREADS"] = "1"

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import accelplug as ap

FEATURES = 100


def step_time(A):
    problem, times = ap.Logistic(A, A[:, 0] > 0, l2=1), []
    settings = {"method": "nesterov", "L": A.shape[0], "tol": 0, "max_iter": 25}
    ap.minimize(problem, **settings, callback=lambda _: times.append(time.perf_counter()))
    return 1e3 * np.median(np.diff(times)[4:])


if __name__ == "__main__":
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    print("| blocks | block size | one thread | two workers |\n|--:|--:|--:|--:|")
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster):
        for blocks, rows in [
            (2, 100),
            (20, 100),
            (100, 100),
            (2, 100_000),
            (2, 400_000),
            (2, 1_600_000),
        ]:
            A = da.random.default_rng(0).standard_normal(
                (blocks * rows, FEATURES), chunks=(rows, -1)
            )
            alone = step_time(np.random.default_rng(0).standard_normal(A.shape))
            size = rows * FEATURES * 8 / 1e6
            print(f"| {blocks} | {size:.4g} MB | {alone:.1f} ms | {step_time(A):.0f} ms |")
