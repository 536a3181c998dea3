"""Run many small solves, to show that a change leaves them as they were, bit for bit.

python -m benchmarks.replay before.json     # Records, if the file is not there.
python -m benchmarks.replay before.json     # After the change: lists the solves that differ.
"""

import hashlib
import json
import sys
from itertools import product
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.optimize import rosen, rosen_der
from scipy.sparse.linalg import aslinearoperator

import accelplug as ap
from accelplug.bench.suite.workloads import correlated, labels, targets

SMOOTH = ("auto", "gd", "heavy-ball", "nesterov", "linear-coupling", "chebyshev", "lbfgs", "cg")
TUNINGS = {
    "default": {},
    "bare": {"precond": False},
    "unchecked": {"tol": 0, "max_iter": 20},
    "unreachable": {"tol": 1e-30},
    "recorded": {"history": True, "check_every": 3, "tol": 1e-5},
    "low L": {"L": 0.5},
}
TERMS = {
    "l1": {"prox": ap.prox.L1(2)},
    "net in a box": {"prox": ap.prox.ElasticNet(1, 2), "bounds": (-1, 0.5)},
    "bounds": {"bounds": (0, 1)},
    "groups": {"prox": ap.prox.GroupL1(3, 2)},
    "ball": {"prox": ap.prox.L1Ball(1)},
    "variation": {"prox": ap.prox.TotalVariation(1), "tol": 1e-4},
}


def problems():
    rng = np.random.default_rng(0)
    plain = correlated(80, 8, 0.7)
    A, b = (plain + 3) * np.geomspace(1e-2, 1e2, 8), targets(plain, 4)
    y, counts = b + rng.standard_normal(80) > 0, rng.poisson(np.exp(plain[:, 0] / 2))
    logistic = ap.Logistic(plain, y, 1)
    return {
        "quadratic": {"fun": ap.Quadratic(plain.T @ plain, plain.T @ b)},
        "squares": {"fun": ap.LeastSquares(plain, b)},
        "squares, b = 0": {"fun": ap.LeastSquares(plain, 0 * b), "x0": np.ones(8)},
        "unscaled": {"fun": ap.LeastSquares(A, b, intercept=True)},
        "single": {"fun": ap.LeastSquares(A.astype("float32"), b, 1, True)},
        "operator": {"fun": ap.LeastSquares(aslinearoperator(plain), b, 0.1)},
        "complex": {"fun": ap.LeastSquares(plain + 1j * plain[::-1], b)},
        "logistic": {"fun": logistic, "x0": np.full(8, 30.0)},
        "sparse": {"fun": ap.Logistic(sp.csr_array(A), y, 1, True, sample_weight=1 + b * b)},
        "separable": {"fun": ap.Logistic(plain, plain[:, 0] > 0)},
        "huber": {"fun": ap.Huber(A, b, intercept=True)},
        "poisson": {"fun": ap.LinearModel(plain, counts, "poisson", intercept=True)},
        "softmax": {"fun": ap.Softmax(plain, np.digitize(b, [-1, 1]), 1, True)},
        "function": {"fun": logistic.value, "jac": logistic.grad, "x0": np.ones(8)},
        "gradient": {"fun": None, "jac": logistic.grad, "x0": np.zeros(8)},
        "rosenbrock": {"fun": rosen, "jac": rosen_der, "x0": np.linspace(-1.2, 1, 4)},
        "wrong sign": {"fun": lambda x: x @ x, "jac": lambda x: -2 * x, "x0": np.ones(4)},
    }


def cases():
    for name, problem in problems().items():
        for method, (label, tuning) in product(SMOOTH, TUNINGS.items()):
            yield f"{name}, {method}, {label}", problem | tuning | {"method": method}
        for method, (label, term) in product(("auto", "gd", "nesterov"), TERMS.items()):
            steps = {"max_iter": 30} if label == "variation" else {}
            yield f"{name}, {method}, {label}", problem | term | steps | {"method": method}
        for method, options in product(SMOOTH[1:5], ({"backtracking": True}, {"step_size": 1e-3})):
            yield f"{name}, {method}, {options}", problem | {"method": method, "options": options}
    tall, wide = correlated(12_000, 20, 0.95), correlated(250, 2400, 0.6)
    for method, intercept in product(SMOOTH, (False, True)):
        for cls, target in ((ap.LeastSquares, targets), (ap.Logistic, labels)):
            name = f"{cls.__name__}, {method}, {intercept}"
            yield f"tall {name}", {"fun": cls(tall, target(tall), 1, intercept), "method": method}
            for weight in (3, 12):
                settings = {"method": method, "prox": ap.prox.L1(weight), "max_iter": 40}
                yield (
                    f"wide {name}, {weight}",
                    settings | {"fun": cls(wide, target(wide), 0, intercept)},
                )


def outcome(settings):
    try:
        result = ap.minimize(**{"max_iter": 400} | settings)
    except ValueError as refusal:
        return str(refusal)
    history = result.history["optimality"].tobytes() if result.history else b""
    digest = hashlib.sha256(result.x.tobytes() + history).hexdigest()[:12]
    numbers = result.nit, result.nfev, result.njev, result.fun, result.optimality, result.gap_bound
    return f"{result.status} {digest} {numbers} {result.message}"


def main(path):
    found = {name: outcome(settings) for name, settings in cases()}
    if not path.exists():
        path.write_text(json.dumps(found, indent=0))
        print(f"Recorded {len(found)} solves.")
        return 0
    before = json.loads(path.read_text())
    changed = [name for name in found if found[name] != before.get(name)]
    for name in changed:
        print(f"{name}\n  was {before.get(name)}\n  now {found[name]}")
    print(f"{len(changed)} of {len(found)} solves differ.")
    return int(bool(changed))


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
