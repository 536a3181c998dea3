"""Linear models with each loss reach what independent solvers do."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator
from sklearn.svm import LinearSVC

import accelplug as ap
from tests.accuracy import reference
from tests.support import GENERAL, PseudoHuber, assert_close

CASES = {
    "poisson": ("poisson", reference.tweedie(1)),
    "gamma": ("gamma", reference.tweedie(2)),
    "tweedie": (ap.losses.Tweedie(1.3), reference.tweedie(1.3)),
    "squared-hinge": ("squared-hinge", reference.squared_hinge),
    "pseudo-huber": (PseudoHuber(), reference.pseudo_huber),
    "logistic": ("logistic", reference.logistic),
    "least-squares": ("least-squares", reference.squared),
}
LOG_LINK = ("poisson", "gamma", "tweedie")


def data(name, m=120, n=4, seed=0, level=1.0):
    """Z, the targets, an offset and weights. `level` is the size of a count."""
    rng = np.random.default_rng(seed)
    Z, offset = rng.standard_normal((m, n)), rng.uniform(-1, 1, m)
    z = Z @ np.r_[1, rng.standard_normal(n - 1) / n] + offset
    y = z + rng.logistic(size=m)
    if name in LOG_LINK:
        mean = level * np.exp(z)
        y = 1.0 * rng.poisson(mean) if name == "poisson" else mean * rng.gamma(2, 0.5, m)
        y = y * (rng.random(m) < 0.7) if name == "tweedie" else y
    return (
        Z,
        np.sign(y) if name in ("logistic", "squared-hinge") else y,
        offset,
        0.1 + rng.random(m),
    )


def answer(name, Z, y, offset, weights, l2=0.0, l1=0.0, lower=-np.inf, intercept=True):
    n = Z.shape[1]
    columns = [np.broadcast_to(c, n) for c in (l2, l1, lower, np.inf)]
    level = np.log(y.mean()) if name in LOG_LINK and intercept else 0
    if intercept:
        Z = np.c_[Z, np.ones(len(y))]
        columns = map(np.append, columns, (0, 0, -np.inf, np.inf))
    with np.errstate(all="ignore"):
        x = reference.solve(CASES[name][1], Z, y, weights, *columns, offset + level)
    return x + level * (np.arange(len(x)) == n)


@pytest.mark.parametrize("l1", [0, 8])
@pytest.mark.parametrize("name", CASES)
def test_on_every_backend(xp, name, l1):
    Z, y, offset, weights = data(name)
    rows = {"offset": xp(offset), "sample_weight": xp(weights)}
    problem = ap.LinearModel(xp(Z), xp(y), CASES[name][0], 0.5, True, **rows)
    result = ap.minimize(problem, prox=ap.prox.L1(l1) if l1 else None)
    assert result.success
    assert_close(result.x, answer(name, Z, y, offset, weights, 0.5, l1), xp.close**0.5 / 3)


@given(st.data())
def test_units_levels_and_starts_do_not_matter(drawn):
    def pick(*choices):
        return drawn.draw(st.sampled_from(choices))

    name, dtype, n = pick(*CASES), pick("float64", "float32"), pick(1, 3, 10)
    intercept, l2, term, seed = (
        pick(True, False),
        pick(0, 1),
        pick(None, "l1", "box"),
        pick(*range(999)),
    )
    level = pick(1, 1e3, 1e8, *[1e-6] * (name != "poisson")) if intercept else pick(1, 30)
    Z, y, offset, weights = data(name, 60 + 10 * n, n, seed, level)
    offset, rng = pick(0, 1) * offset, np.random.default_rng(seed)
    scales = 10 ** rng.uniform(-6, 6, n)
    shifts = intercept * pick(0, 1e4 if dtype == "float64" else 30) * rng.uniform(-1, 1, n)
    form = pick(np.asarray, sp.csr_array, aslinearoperator)
    A, rows = form(((Z + shifts) * scales).astype(dtype)), {"sample_weight": weights}
    rows |= {"offset": offset} if offset.any() else {}
    problem = ap.LinearModel(A, y, CASES[name][0], l2, intercept, **rows)
    pull = Z.T @ (weights * CASES[name][1](offset + np.log(level) * (name in LOG_LINK), y)[1])
    l1, lower = abs(pull).max() / 10 * (term == "l1"), 0 if term == "box" else -np.inf
    prox = {None: None, "l1": ap.prox.L1(l1 * scales), "box": ap.prox.NonNegative()}[term]
    result = ap.minimize(problem, pick(None, np.zeros(problem.shape, dtype)), prox=prox)
    expected = answer(name, Z, y, offset, weights, l2 / scales**2, l1, lower, intercept)[:n]
    assert result.success
    error = np.linalg.norm(result.x[:n] * scales - expected)
    assert error <= (1e-6 if dtype == "float64" else 1e-2) * np.linalg.norm(expected)


@pytest.mark.parametrize("method", GENERAL)
def test_every_method_does_without_a_global_L(method):
    Z, y, offset, weights = data("poisson", level=1e4)
    problem = ap.LinearModel(Z, y, "poisson", 1, True, offset=offset, sample_weight=weights)
    result = ap.minimize(problem, np.zeros(5), method=method)
    assert result.success
    assert np.inf == problem.L
    assert_close(result.x, answer("poisson", Z, y, offset, weights, 1), 1e-6)


@pytest.mark.parametrize("name", LOG_LINK)
def test_against_statsmodels(name):
    sm = pytest.importorskip("statsmodels.api")
    Z, y, offset, weights = data(name, level=5e4)
    A, log = Z * [1, 300, 1e-3, 1] + [0, 0, 0, 2000], sm.families.links.Log()
    family = {"poisson": sm.families.Poisson(log), "gamma": sm.families.Gamma(log)}.get(
        name, sm.families.Tweedie(log, 1.3)
    )
    model = sm.GLM(y, np.c_[A, np.ones(len(y))], family, offset=offset, var_weights=weights)
    fit = model.fit(tol=1e-10, tol_criterion="params", maxiter=300)
    problem = ap.LinearModel(A, y, CASES[name][0], 0, True, offset=offset, sample_weight=weights)
    result = ap.minimize(problem)
    np.testing.assert_allclose(result.x, fit.params, rtol=1e-6)
    assert result.fun == pytest.approx(fit.deviance / 2, rel=1e-9)


def test_the_squared_hinge_is_scikit_learns():
    Z, y, _, _ = data("squared-hinge")
    labels = np.where(y > 0, "yes", "no")
    expected = LinearSVC(fit_intercept=False, tol=1e-12).fit(Z, labels).coef_[0]
    assert_close(ap.minimize(ap.LinearModel(Z, labels, "squared-hinge", 1)).x, expected, 1e-6)


@pytest.mark.parametrize("name", ["poisson", "pseudo-huber"])
@pytest.mark.parametrize(("m", "n", "l1"), [(30_000, 30, 0), (800, 700, 300)])
def test_sketches_and_working_sets_serve_any_loss(name, m, n, l1):
    Z, y, offset, weights = data(name, m, n)
    if not l1:
        Z = np.cumsum(Z, axis=1)
    problem = ap.LinearModel(Z, y, CASES[name][0], 0, True, offset=offset, sample_weight=weights)
    result = ap.minimize(problem, prox=ap.prox.L1(l1 / 10) if l1 else None)
    assert result.success
    assert result.nit < 30
    g, x = problem.grad(result.x)[:-1], result.x[:-1]
    left = np.where(x == 0, np.maximum(abs(g) - l1 / 10, 0), g + l1 / 10 * np.sign(x))
    assert abs(left).max() < 1e-7 * abs(problem.grad(0 * result.x)).max()


@pytest.mark.parametrize("name", ["poisson", "gamma", "squared-hinge", "logistic", "least-squares"])
@pytest.mark.parametrize("steps", [2, 1000])
def test_the_gap_bounds_the_error(name, steps):
    Z, y, offset, weights = data(name, level=50)
    problem = ap.LinearModel(Z, y, CASES[name][0], 0, True, offset=offset, sample_weight=weights)
    best = answer(name, Z, y, offset, weights, l1=5)
    result = ap.minimize(problem, prox=ap.prox.L1(5), max_iter=steps)
    excess = result.fun - problem.value(best) - 5 * abs(best[:-1]).sum()
    assert excess - 1e-12 * result.fun <= result.gap_bound < (1e-4 if result.success else np.inf)


class Exponential(ap.RowLoss):
    name, takes_labels = "exponential", True

    def value(self, z, y):
        return np.exp(-y * z)

    def slope(self, z, y):
        return -y * np.exp(-y * z)


@pytest.mark.parametrize("loss", ["poisson", "tweedie", Exponential()])
def test_a_group_of_zeros_has_no_minimum(loss):
    Z, y, _, _ = data("poisson")
    group = np.arange(len(y)) < 10
    y = np.where(group, 0, y > 0 if isinstance(loss, Exponential) else y)
    result = ap.minimize(ap.LinearModel(np.c_[Z, group], y, loss, intercept=True))
    assert (result.status, "no minimum" in result.message) == ("stalled", True)
    assert ap.minimize(ap.LinearModel(np.c_[Z, group], y, loss, 1, True)).success


def test_separable_classes_have_a_minimum_under_a_hinge():
    Z = data("logistic")[0]
    result = ap.minimize(ap.LinearModel(Z, Z[:, 0] > 0, "squared-hinge"))
    assert result.success
    assert result.fun < 1e-12


def test_several_targets_and_a_pickle(xp):
    Z, y, offset, _ = data("poisson")
    Y = np.c_[y, y[::-1] * 100]
    problem = ap.LinearModel(xp(Z), xp(Y), "poisson", 1, True, offset=xp(offset))
    problem = problem if xp.name.startswith("strict") else pickle.loads(pickle.dumps(problem))
    expected = [answer("poisson", Z, column, offset, np.ones(len(y)), 1) for column in Y.T]
    assert_close(ap.minimize(problem).x, np.transpose(expected), xp.close**0.5)


def test_a_checkpoint_resumes(tmp_path):
    Z, y, offset, _ = data("poisson", level=1e5)
    problem = ap.LinearModel(Z, y, "poisson", 1, True, offset=offset)
    ap.minimize(problem, max_iter=3, checkpoint=tmp_path / "state")
    resumed = ap.minimize(problem, checkpoint=tmp_path / "state")
    np.testing.assert_array_equal(resumed.x, ap.minimize(problem).x)
