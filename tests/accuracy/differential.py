"""Small random models with awkward columns, against CVXPY. For a long run:

python -m tests.accuracy.differential FIRST_SEED COUNT
"""

import sys
import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from scipy.special import expit, xlogy

import accelplug as ap

# Each loss of (z, y), and its slope. They are written out again, to owe nothing to the package.
LOSSES = {
    "least-squares": (lambda z, y: (z - y) ** 2 / 2, lambda z, y: z - y),
    "huber": (
        lambda z, y: np.where(abs(z - y) <= 1, (z - y) ** 2 / 2, abs(z - y) - 0.5),
        lambda z, y: np.clip(z - y, -1, 1),
    ),
    "logistic": (lambda z, y: np.logaddexp(0, -y * z), lambda z, y: -y * expit(-y * z)),
    "squared-hinge": (
        lambda z, y: np.maximum(1 - y * z, 0) ** 2,
        lambda z, y: -2 * y * np.maximum(1 - y * z, 0),
    ),
    "poisson": (lambda z, y: np.exp(z) - y * z + xlogy(y, y) - y, lambda z, y: np.exp(z) - y),
}
COLUMNS = ("plain", "unscaled", "shifted", "duplicate", "constant", "one-hot", "wide")
FORMATS = {
    "dense": np.asarray,
    "csr": sp.csr_array,
    "csc": sp.csc_array,
    "operator": aslinearoperator,
}
# How far above the best known objective a converged one may be, relatively.
ACCURACY = {"float64": 1e-6, "float32": 1e-2}


class Model(NamedTuple):
    """In double precision, with the values that the problem holds. Each group is a list."""

    loss: str
    A: Any
    y: Any
    weights: Any
    offset: Any
    intercept: bool
    l2: float
    weight: float
    groups: list
    lower: Any
    upper: Any

    def value(self, x):
        w = x[: self.A.shape[1]]
        z = self.A @ w + self.offset + self.intercept * x[-1]
        rows = self.weights > 0
        penalty = self.weight * sum(np.linalg.norm(w[group]) for group in self.groups)
        with np.errstate(over="ignore"):
            fit = self.weights[rows] @ LOSSES[self.loss][0](z[rows], self.y[rows])
        return fit + self.l2 / 2 * w @ w + penalty


def columns(rng, kind):
    m, n = (
        (rng.integers(3, 20), rng.integers(20, 45))
        if kind == "wide"
        else (rng.integers(25, 80), rng.integers(2, 10))
    )
    Z = rng.standard_normal((m, n))
    Z = Z + rng.choice([0, 1]) * Z[:, :1]
    if kind == "duplicate":
        Z[:, -1] = rng.choice([1, -2]) * Z[:, 0]
    if kind == "constant":
        Z[:, -1] = rng.choice([0, 3])
    if kind == "one-hot":
        Z = np.hstack([np.eye(k)[rng.permutation(m) % k] for k in rng.integers(2, 5, 2)])
    z = Z @ (rng.standard_normal(Z.shape[1]) * (rng.random(Z.shape[1]) < 0.7))
    A = Z + (kind == "shifted") * rng.uniform(-30, 30, Z.shape[1])
    unscaled = kind == "unscaled" or (kind == "wide" and rng.random() < 0.3)
    return A * 10 ** (unscaled * rng.uniform(-3, 3, Z.shape[1])), z / max(z.std(), 1e-3)


def targets(rng, loss, z):
    if loss == "poisson":
        return np.r_[1, rng.poisson(np.exp(z.clip(-3, 3)))[1:]].astype(float)
    if loss in ("logistic", "squared-hinge"):
        return np.r_[1, -1, np.sign(z + rng.logistic(size=len(z)))[2:]]
    return z + rng.choice([0.1, 1]) * rng.standard_normal(len(z)) + rng.choice([0, 100])


def draw(seed):
    """A model, the arguments of `minimize` for it, and a description."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    loss, kind, dtype = pick(*LOSSES), pick(*COLUMNS), pick(*ACCURACY)
    form, penalty = pick("dense", *FORMATS), pick("none", "l1", "l1", "net", "groups", "groups")

    def rounded(array):
        return array.astype(dtype).astype(float)

    A, z = columns(rng, kind)
    (m, n), A, y = A.shape, rounded(A), rounded(targets(rng, loss, z))
    weights = pick(None, None, rounded(np.r_[1, 1, rng.random(m - 2) * (rng.random(m - 2) < 0.8)]))
    offset, intercept = pick(None, None, rounded(rng.standard_normal(m) / 2)), pick(False, True)
    known = np.ones(m) if weights is None else weights, np.zeros(m) if offset is None else offset
    order = rng.permutation(n)
    groups = np.array_split(order, rng.integers(1, n + 1) if penalty == "groups" else n)
    groups = [group.tolist() for group in groups]
    level = np.mean(y) * (intercept and loss == "huber")
    slopes = known[0] * LOSSES[loss][1](known[1] + level, y)
    slopes = slopes - intercept * known[0] * slopes.sum() / known[0].sum()
    share = 10 ** rng.uniform(-9, 0)
    weight = share * max(np.linalg.norm(A[:, group].T @ slopes) for group in groups)
    weight *= penalty != "none"
    l2 = {"none": pick(0, share * np.sum(A * A) / n), "net": weight * pick(0.1, 1)}.get(penalty, 0)
    box = pick(None, None, "signs", "signs" if penalty == "groups" else "box")
    sizes = np.linalg.norm(A, axis=0) / m**0.5 + (abs(A).max(axis=0) == 0)
    lower = {None: np.full(n, -np.inf), "signs": np.zeros(n), "box": rounded(-0.3 / sizes)}[box]
    upper = rounded(0.5 / sizes) if box == "box" else np.full(n, np.inf)
    model = Model(loss, A, y, *known, intercept, l2, weight, groups, lower, upper)

    data = (
        FORMATS[form](A.astype(dtype)),
        y.astype(dtype),
        loss,
        l2 * (penalty == "none"),
        intercept,
    )
    settings = {"fun": ap.LinearModel(*data, sample_weight=weights, offset=offset)}
    proxes = {
        "l1": lambda: ap.prox.L1(weight),
        "net": lambda: ap.prox.ElasticNet(weight, l2),
        "groups": lambda: ap.prox.GroupL1(weight, groups),
    }
    settings["prox"] = proxes[penalty]() if penalty in proxes else None
    if box:
        settings["bounds"] = (0, None) if box == "signs" else list(zip(lower, upper, strict=True))
    words = f"{dtype} {penalty} {kind} {loss} {form} {m}×{n} share={share:.0e} bounds={box}"
    return model, settings, words + " intercept" * intercept + " ridge" * bool(l2)


def by_cvxpy(model, size):
    """A candidate for the minimiser, from standardised columns and an objective of about 1."""
    import cvxpy as cp

    rows, n = model.weights > 0, model.A.shape[1]
    mean = model.intercept * model.A[rows].mean(axis=0)
    scales = np.linalg.norm(model.A[rows] - mean, axis=0)
    scales = np.where(scales > 1e-9 * abs(mean), scales, 1)
    u, b, y = cp.Variable(n), cp.Variable(), model.y[rows]
    w, z = (
        u / scales,
        (model.A[rows] - mean) / scales @ u + model.offset[rows] + model.intercept * b,
    )
    terms = {
        "least-squares": lambda: cp.square(z - y) / 2,
        "huber": lambda: cp.huber(z - y) / 2,
        "logistic": lambda: cp.logistic(-cp.multiply(y, z)),
        "squared-hinge": lambda: cp.square(cp.pos(1 - cp.multiply(y, z))),
        "poisson": lambda: cp.exp(z) - cp.multiply(y, z) + xlogy(y, y) - y,
    }[model.loss]()
    norms = cp.norm1(w) if len(model.groups) == n else sum(cp.norm(w[g]) for g in model.groups)
    value = model.weights[rows] @ terms + model.l2 / 2 * cp.sum_squares(w) + model.weight * norms
    box = [u >= model.lower * scales] * bool(np.isfinite(model.lower).all())
    box += [u <= model.upper * scales] * bool(np.isfinite(model.upper).all())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # An inaccurate answer is still a candidate.
            cp.Problem(cp.Minimize(value / size), box).solve("CLARABEL")
    except cp.SolverError:
        return None
    if u.value is None:
        return None
    w = np.clip(u.value / scales, model.lower, model.upper)
    return np.r_[w, b.value - mean @ w] if model.intercept else w


def verdict(seed):
    """Right, right with a weak bound, false, unsolved or no minimum; and the particulars."""
    model, settings, words = draw(seed)
    result = ap.minimize(**settings, max_iter=5000)
    x, dtype = result.x.astype(float), settings["fun"].dtype
    ours, at_zero = model.value(x), model.value(0 * x)
    found = (by_cvxpy(model, size) for size in (1, min(max(ours, 1e-12), at_zero)))
    best = min((x, *(c for c in found if c is not None)), key=model.value)
    least, eps = model.value(best), np.finfo(dtype).eps
    # No x of this precision can be relied on to do better than the best one, a few units off.
    moved = best * (1 + 8 * eps * np.random.default_rng(0).uniform(-1, 1, (8, len(x))))
    rounding = max(abs(model.value(point) - least) for point in moved) + eps**2 * at_zero
    rounding += 100 * eps * (model.weights @ model.y) * (model.loss == "poisson")
    excess = ours - least
    words += f": {result.status} in {result.nit}, {ours:.6g} against {least:.6g}"
    words += f", gap {result.gap_bound}" + f"; {result.message[:40]}"
    if result.gap_bound is not None and result.gap_bound < excess - rounding - 100 * eps * ours:
        return "false", f"{words}; the gap is no bound"
    if result.success:
        # Without a penalty, an exact fit is judged against the objective at 0.
        exact = ACCURACY[dtype] ** 2 * at_zero * 1e-2 * (not (model.weight or model.l2))
        wrong = excess > ACCURACY[dtype] * least + rounding + exact
        disagrees = (result.gap_bound or 0) > 0.1 * ours + rounding + exact
        return "false" if wrong else "weak bound" if disagrees else "right", words
    endless = model.loss in ("logistic", "poisson") and not (model.weight or model.l2)
    return "no minimum" if endless and "no minimum" in result.message else "unsolved", words


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    tally = Counter()
    for seed in range(first, first + count):
        outcome, words = verdict(seed)
        tally[outcome] += 1
        if outcome not in ("right", "no minimum"):
            print(seed, outcome, words, flush=True)
    print(dict(tally))
