"""Units, origins and the start must not change whether the answer is right."""

import sys
from importlib import import_module
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import LassoLars

import accelplug as ap
from tests.accuracy import reference
from tests.support import GENERAL

LOSSES = {
    ap.LeastSquares: reference.squared,
    ap.Logistic: reference.logistic,
    ap.Huber: reference.huber,
}
ACCURACY = {"float64": 1e-6, "float32": 1e-2}


class Disguised(NamedTuple):
    """A clean problem in other units, with the clean coefficients of the answer."""

    settings: dict
    scales: np.ndarray
    answer: np.ndarray
    accuracy: float

    def is_right(self, result):
        found = result.x[: len(self.scales)] * self.scales
        return np.linalg.norm(found - self.answer) <= self.accuracy * np.linalg.norm(self.answer)

    def has_tried(self, result):
        """A run that fails must have used its budget, or else have got somewhere."""
        start = ap.minimize(**self.settings, tol=0, max_iter=0)
        return result.status == "max_iter" or (result.nit > 1 and result.fun < start.fun)


@st.composite
def disguised(draw, terms=(None, "l1", "box"), sizes=(1, 2, 5, 12)):
    def pick(*choices):
        return draw(st.sampled_from(choices))

    cls, dtype, term = pick(*LOSSES), pick(*ACCURACY), pick(*terms)
    n, intercept, rho, l2 = pick(*sizes), pick(True, False), pick(0, 0.5, 0.9), pick(0, 1)
    rng, m = np.random.default_rng(draw(st.integers(0, 10**6))), 60 + 10 * n
    Z = rng.standard_normal((m, n))
    for j in range(1, n):
        Z[:, j] = rho * Z[:, j - 1] + np.sqrt(1 - rho**2) * Z[:, j]
    z = Z @ np.r_[2, rng.standard_normal(n - 1)]
    y = 2 * z / z.std() + rng.logistic(size=m)
    y = np.sign(y) if cls is ap.Logistic else y
    weights = pick(np.ones(m), 0.1 + rng.random(m))

    scales = 10 ** rng.uniform(-6, 6, n)
    reach = intercept * pick(0, 1e4 if dtype == "float64" else 1e2)
    A = ((Z + reach * rng.uniform(-1, 1, n)) * scales).astype(dtype)
    offset = 0 if cls is ap.Logistic else reach * pick(0, 1e3 if dtype == "float64" else 10)
    form = pick(np.asarray, sp.csr_array, sp.csc_array, aslinearoperator)
    problem = cls(form(A), y + offset, l2=l2, intercept=intercept, sample_weight=weights)
    size = n + intercept
    standard = rng.standard_normal(size) / np.r_[scales, 1][:size]
    x0 = pick(0 * standard, standard, 1e4 * standard, rng.standard_normal(size))
    settings = {"fun": problem, "x0": x0.astype(dtype)}

    l1, lower, upper = np.zeros(n), np.full(n, -np.inf), np.full(n, np.inf)
    if term == "l1":
        l1 += abs(Z.T @ np.sign(y)).max() * pick(0.1, 1e-6)
        settings["prox"] = ap.prox.L1(l1 * scales)
    if term == "box":
        lower, upper = np.zeros(n), np.where(rng.random(n) < 0.5, 0.3, np.inf)
        settings["prox"] = ap.prox.Box(lower / scales, upper / scales)
    columns = (l2 / scales**2, l1, lower, upper)
    if intercept:
        Z = np.c_[Z, np.ones(m)]
        columns = map(np.append, columns, (0, 0, -np.inf, np.inf))
    answer = reference.solve(LOSSES[cls], Z, y, weights, *columns)[:n]
    return Disguised(settings, scales, answer, ACCURACY[dtype])


@given(disguised())
def test_auto_is_right(case):
    result = ap.minimize(**case.settings)
    assert result.success
    assert case.is_right(result)


@pytest.fixture
def no_factor(monkeypatch):
    """As when there are too many columns for one."""
    import_module("accelplug.linear")
    for name, module in list(sys.modules.items()):
        if name.startswith("accelplug.linear") and "MAX_FACTORED" in vars(module):
            monkeypatch.setattr(module, "MAX_FACTORED", 0)
    monkeypatch.delattr("accelplug.linear.accuracy.hessian.factorise")


def test_auto_is_right_without_a_factor(no_factor):
    solved = []

    @given(disguised(sizes=(2, 5)))
    def check(case):
        result = ap.minimize(**case.settings, max_iter=400)
        solved.append(result.success)
        assert case.is_right(result) if result.success else case.has_tried(result)

    check()
    assert np.mean(solved) > 0.85


@pytest.mark.parametrize(("seed", "level"), [(14, 3e3), (22, 3e3), (17, 1e4), (71, 3e4)])
def test_rounding_does_not_end_a_moving_run_that_has_no_factor(no_factor, seed, level):
    """The gradient is down to the rounding of the intercept before the weights are right."""
    rng = np.random.default_rng(seed)
    Z = rng.standard_normal((110, 5)) + 3 * rng.standard_normal((110, 1))
    y = Z[:, 0] / 2 + rng.logistic(size=110)
    result = ap.minimize(ap.Huber(np.float32(Z + 100), y + level, intercept=True), max_iter=400)
    A, zeros, ends = np.c_[Z, np.ones(110)], np.zeros(6), np.outer([-1, 1], [np.inf] * 6)
    best = reference.solve(reference.huber, A, y, np.ones(110), zeros, zeros, *ends)
    assert result.success
    assert Disguised({}, np.ones(5), best[:5], 1e-2).is_right(result)


@pytest.mark.parametrize("seed", [22, 43, 57, 110])
def test_rounding_along_a_flat_direction_does_not_excuse_a_steep_one(seed):
    """The start saturates the loss, and nearly all of f is the ridge term of the last column."""
    rng, scales = np.random.default_rng(seed), np.array([4e3, 1e4, 3e5, 3e5, 1e-6])
    Z = rng.standard_normal((110, 5))
    y = Z[:, 0] + rng.logistic(size=110) > 0
    A = np.float32((Z + 100 * rng.uniform(-1, 1, 5)) * scales)
    x0 = np.float32(rng.standard_normal(6) / np.r_[scales, 1])
    result = ap.minimize(ap.Logistic(A, y, l2=1, intercept=True), x0, method="gd", max_iter=300)
    assert not result.success or result.fun <= 110 * np.log(2)  # That is f(0).


@given(disguised(terms=[None], sizes=(1, 2, 5)), st.sampled_from(GENERAL), st.booleans())
def test_no_method_claims_a_wrong_answer(case, method, unaided):
    aid = {"precond": False} if unaided else {}
    result = ap.minimize(**case.settings, method=method, max_iter=300, **aid)
    assert case.is_right(result) if result.success else case.has_tried(result)
    if not unaided:
        assert result.success or (method != "auto" and result.nit == 300)


@given(disguised(terms=["l1", "box"], sizes=(1, 2, 5)), st.sampled_from(["gd", "nesterov"]))
def test_no_proximal_method_claims_a_wrong_answer(case, method):
    result = ap.minimize(**case.settings, method=method, max_iter=300)
    assert case.is_right(result) if result.success else result.nit == 300


@pytest.mark.parametrize("method", ["gd", "nesterov", "linear-coupling"])
@pytest.mark.parametrize("seed", range(3))
def test_a_method_that_stalls_far_out_on_a_saturated_loss(method, seed):
    rng, scales = np.random.default_rng(seed), np.logspace(-5, 5, 5)
    Z = rng.standard_normal((110, 5))
    y = Z.sum(axis=1) + rng.logistic(size=110)
    problem = ap.Huber(np.float32((Z + 100) * scales), y, l2=1, intercept=True)
    x0 = np.float32(1e4 * rng.standard_normal(6) / np.r_[scales, 1])
    result = ap.minimize(problem, x0, method=method, max_iter=300)
    assert result.success or result.nit == 300
    A, zeros, ends = np.c_[Z, np.ones(110)], np.zeros(6), np.outer([-1, 1], [np.inf] * 6)
    best = reference.solve(reference.huber, A, y, np.ones(110), np.r_[scales**-2, 0], zeros, *ends)
    assert not result.success or Disguised({}, scales, best[:5], 1e-2).is_right(result)


@pytest.mark.parametrize("l1", [0, 2])
def test_more_columns_than_a_factor_takes(l1):
    rng, (m, n) = np.random.default_rng(0), (9000, 2100)
    Z = sp.random_array((m, n), density=0.003, rng=rng, format="csr")
    y, scales = Z @ rng.standard_normal(n) + rng.standard_normal(m), 10 ** rng.uniform(-6, 6, n)
    prox = ap.prox.L1(l1 * scales) if l1 else None
    result = ap.minimize(ap.LeastSquares(Z * scales, y + 1e7, intercept=True), prox=prox)
    assert result.success
    x = result.x[:n] * scales
    free = (x != 0) | (l1 == 0)
    design = sp.hstack([Z[:, free], np.ones((m, 1))])
    pull = design.T @ y - l1 * np.r_[np.sign(x[free]), 0]
    exact = np.linalg.solve((design.T @ design).toarray(), pull)
    assert np.linalg.norm(x[free] - exact[:-1]) < 1e-6 * np.linalg.norm(x)
    assert abs(Z.T @ (design @ exact - y)).max() <= l1 + 1e-6


@pytest.mark.parametrize("seed", range(2))
def test_a_wide_lasso_that_nearly_interpolates(seed):
    """Its residual, and so its gradient, is tiny long before x is right."""
    rng = np.random.default_rng(seed)
    Z, scales = rng.standard_normal((30, 150)), 10 ** rng.uniform(-6, 6, 150)
    y = Z[:, :5].sum(axis=1) + rng.standard_normal(30)
    problem = ap.LeastSquares((Z + 1e3) * scales, y + 1e6, intercept=True)
    result = ap.minimize(problem, prox=ap.prox.L1(0.03 * scales))
    assert result.success
    assert Disguised({}, scales, LassoLars(1e-3).fit(Z, y).coef_, 1e-6).is_right(result)
