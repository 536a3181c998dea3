"""The fixtures of the release that wrote checkpoint format 3: one for each stored record.

The fixtures hold what that release wrote, so they are never regenerated. For a later release, copy
`tests/` beside its `accelplug/` and run this there:

python -m tests.released.format3 COMMIT
"""

import json
import pickle
import sys

import numpy as np
import scipy.sparse as sp

import accelplug as ap
from accelplug import estimators
from tests.released import records
from tests.released.records import COUNTS, LATER, Kind, flat, header, noise
from tests.released.runs import FIXTURES, LOGISTIC, A, B

TERMS = [ap.prox.L1(0.5), ap.prox.L1(1).of(noise(3, 8))]
CURVATURES = np.linspace(1, 50, 50)


def evaluate_separable(x):
    return CURVATURES @ (x - 1) ** 2 / 2, CURVATURES * (x - 1)


def reuse_kind(name, expected_text):
    return records.KINDS[name]._replace(holds=expected_text)


METHODS = ("gd", "heavy-ball", "nesterov", "linear-coupling", "chebyshev", "cg", "subgradient")
KINDS = {
    **{name: reuse_kind(name, f'"tagged": ["{name}"') for name in METHODS},
    "plugin": reuse_kind("plugin", '"Memory"'),
    "backtracking": reuse_kind("backtracking", '"tagged": ["backtracking"'),
    "working-set": reuse_kind("working-set", '"working set"'),
    "sketch": reuse_kind("sketch", '"sketched": {"array"'),
    "newton": reuse_kind("newton", '"plan"'),
    "total-variation": reuse_kind("total-variation", '"Dual"'),
    "bounded-lbfgs": reuse_kind("bounded-lbfgs", '"reduced hessian"'),
    "long-lbfgs": reuse_kind("long-lbfgs", '"vector list"'),
    "dict": reuse_kind("dict", '"product form"'),
    "stacked-lbfgs": Kind(
        {"fun": evaluate_separable, "jac": True, "x0": np.zeros(50), "options": {"memory": 100}},
        2,
        '"vector matrix"',
    ),
    "factor": Kind(
        {"fun": ap.Logistic(noise(60, 40).cumsum(axis=1), B > 2, 1e-2)}, 14, '"metric_at": {"array"'
    ),
    "pdhg": Kind({"fun": LOGISTIC, "prox": TERMS, "method": "pdhg"}, 70, '"pdhg variable"'),
    "terms": Kind({"fun": LOGISTIC, "prox": TERMS, "method": "nesterov"}, 5, '"Dual"'),
    "columns": Kind(
        {"fun": ap.LeastSquares(A, A @ noise(8, 8)), "prox": ap.prox.L1(1)}, 0, '"before a batch"'
    ),
}
PROBLEMS = records.PROBLEMS | {
    "sparse-weighted": ap.Logistic(sp.csr_array(A), B > 2, 1, True, sample_weight=1 + COUNTS),
    "complex": ap.LeastSquares(A + 1j * A[::-1], B),
    "poisson": ap.LinearModel(A, COUNTS, "poisson", 1),
    "gamma": ap.LinearModel(A, 1 + COUNTS, "gamma", 1),
}
ESTIMATORS = records.ESTIMATORS | {
    "Ridge": B,
    "ElasticNet": B,
    "GammaRegressor": 1 + COUNTS,
    "TweedieRegressor": COUNTS,
}
BATCHES = {  # That release could pickle only their results.
    "stacked": ap.LinearBatch(
        noise(60, 4).reshape(3, 20, 4), noise(3, 20) > 0, "logistic", 1, True
    ),
    "shared-sparse": ap.LinearBatch(
        sp.csr_array(A), noise(2, 60), "huber", [1, 2], sample_weight=1 + COUNTS, offset=B / 9
    ),
    "non-finite": ap.LinearBatch(A, [B, B * np.nan], "least-squares"),
    "sequential-fallback": ap.LinearBatch(noise(3, 65), noise(2, 3), "least-squares", 1),
}


def describe_result(result):
    """Return the public attributes of a `Result` as JSON values. NaN becomes None."""
    names = ("status", "message", "nit", "nfev", "njev", "method", "backend", "kernels")
    numbers = [result.fun, result.optimality, *flat(result.x)[:8].tolist()]
    return {name: getattr(result, name) for name in names} | {
        "assists": list(result.assists),
        "numbers": [None if np.isnan(number) else number for number in numbers],
    }


def write_checkpoints():
    """Write a checkpoint for each of `KINDS`. Return the paused results and the expected values."""
    results, expected, scratch = {}, {}, FIXTURES / "scratch"
    for name, (settings, pause, _, _) in KINDS.items():
        paused = ap.minimize(**settings, max_iter=pause, history=True, checkpoint=scratch)
        version = json.loads(header(scratch))["version"]
        scratch.rename(FIXTURES / f"{name}.v{version}.ckpt")
        later = ap.minimize(**settings | {"tol": 0}, max_iter=pause + LATER, resume=paused)
        final = ap.minimize(**settings)
        assert (paused.status, final.status) == ("max_iter", "converged")
        results[name] = paused
        expected[name] = {
            "paused": describe_result(paused),
            "history": paused.history["fun"].tolist(),
            "later": flat(later.x)[:30].tolist(),
            "fun": final.fun,
        }
    converged = ap.minimize(LOGISTIC, checkpoint=FIXTURES / f"converged.v{version}.ckpt")
    return results, expected | {"converged": describe_result(converged)}


def write_fixtures(commit):
    results, expected = write_checkpoints()
    fitted = {name: getattr(estimators, name)().fit(A, y) for name, y in ESTIMATORS.items()}
    batch_results = {name: ap.minimize_batch(batch) for name, batch in BATCHES.items()}
    path = ap.path(LOGISTIC, [3, 1])
    for name, problem in PROBLEMS.items():  # A solve fills its caches before it is pickled.
        expected[f"problem {name}"] = ap.minimize(problem).fun
    for name, estimator in fitted.items():
        expected[f"estimator {name}"] = estimator.predict(A[:5]).tolist()
    for name, sequence in (batch_results | {"path": path}).items():
        expected[f"results {name}"] = [describe_result(result) for result in sequence]
    pickles = {
        "problems": PROBLEMS,
        "estimators": fitted,
        "results": results,
        "path": path,
        "batch-results": batch_results,
    }
    for name, value in pickles.items():
        (FIXTURES / f"{name}.{commit}.pickle").write_bytes(pickle.dumps(value))
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in expected.items())
    (FIXTURES / f"expected.{commit}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    from tests.released import format3  # A checkpoint names the module of a function in it.

    format3.write_fixtures(sys.argv[1])
