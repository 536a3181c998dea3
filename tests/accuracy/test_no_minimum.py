"""An objective without a minimum is reported as such, and one with a distant minimum is not."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import accelplug as ap
from tests.support import assert_close, regression

A, B = regression(30, 3)
GROUP_COUNT = 20
REPETITION, GROUP = np.divmod(np.arange(6 * GROUP_COUNT), GROUP_COUNT)
INDICATORS = np.eye(GROUP_COUNT)[GROUP]


@pytest.fixture
def without_factor(monkeypatch):
    """Small problems take the code path of those with too many columns for a factor."""
    for module in ("newton", "by_gradient"):
        monkeypatch.setattr(f"accelplug.linear.accuracy.{module}.MAX_FACTORED", 4)


def make_group_model(xp, name, is_separable):
    """Group 0 has one label, or only zero counts, if `is_separable`."""
    special = (GROUP == 0) & is_separable
    labels = 1.0 * ((REPETITION % 3 == 0) | special)
    covariates = np.c_[INDICATORS, np.random.default_rng(0).standard_normal((len(GROUP), 2))]
    if name == "baseline":
        return ap.Logistic(xp(sp.csr_array(INDICATORS[:, 1:])), xp(labels), intercept=True)
    if name == "covariates":
        return ap.Logistic(xp(covariates), xp(labels), intercept=True)
    if name == "softmax":
        return ap.Softmax(xp(covariates), xp(np.where(special, REPETITION % 2, REPETITION % 3)))
    return ap.LinearModel(xp(INDICATORS), xp((1 + REPETITION % 3) * ~special), "poisson")


@pytest.mark.usefixtures("without_factor")
@pytest.mark.parametrize("name", ["baseline", "covariates", "softmax", "poisson"])
def test_one_separable_group_is_found_without_a_factor(xp, name):
    result = ap.minimize(make_group_model(xp, name, is_separable=True))
    assert (result.status, "no minimum" in result.message) == ("stalled", True)
    assert ap.minimize(make_group_model(xp, name, is_separable=False)).success


@pytest.mark.usefixtures("without_factor")
def test_saturated_rows_alone_are_no_separation():
    column = np.r_[-1.0, -1, -1, 1, 1, 1, 100]  # The last row has a margin of 69.
    A, y = np.kron(np.eye(5), column[:, None]), np.tile([0, 0, 1, 1, 1, 0, 1], 5)
    result = ap.minimize(ap.Logistic(A, y))
    assert result.success
    assert_close(result.x, np.full(5, np.log(2)), 1e-6)


@pytest.mark.parametrize("prox", [None, ap.prox.L1(0.1), ap.prox.GroupL1(0.1, [0, 0, 1])])
def test_weights_that_leave_one_class_leave_no_minimum(xp, prox):
    y = xp(1.0 * (B > 0))
    result = ap.minimize(ap.Logistic(xp(A), y, 1, True, sample_weight=y), prox=prox)
    assert (result.status, "no minimum" in result.message) == ("stalled", True)


def test_a_bound_on_the_intercept_restores_the_minimum():
    problem = ap.Logistic(A, B > 0, 1, True, sample_weight=1.0 * (B > 0))
    result = ap.minimize(problem, bounds=[(None, None)] * 3 + [(None, 2)])
    assert (result.status, result.x[-1]) == ("converged", 2)


def test_a_column_of_zero_counts_has_no_minimum_under_a_ridge_term(xp):
    counts = np.c_[np.arange(30) % 4, np.zeros(30)]
    result = ap.minimize(ap.LinearModel(xp(A), xp(counts), "poisson", 1, True))
    assert (result.status, "no minimum" in result.message) == ("stalled", True)


def solve_linear_program(xp, c, prox, bounds=(0, None)):
    c = xp(c)
    return ap.minimize(lambda x: c @ x, 0 * c, jac=lambda x: c, prox=prox, bounds=bounds)


@pytest.mark.parametrize(
    "prox",
    [ap.prox.Box(upper=1).of([[1, -2]]), ap.prox.L1(0.1), ap.prox.TotalVariation(0.1)],
    ids=["constraint", "l1", "total variation"],
)
def test_an_unbounded_linear_program_ends_early(xp, prox):
    result = solve_linear_program(xp, [-1.0, -1], prox)
    assert (result.status, "unbounded below" in result.message) == ("diverged", True)
    assert result.nit < 1000


@pytest.mark.parametrize("prox", [ap.prox.Box(upper=1).of([[1, -2]]), ap.prox.L1(0.1)])
def test_a_distant_bound_is_reached(xp, prox):
    result = solve_linear_program(xp, [-1.0, -1], prox, bounds=(0, 1e5))
    assert result.success
    assert_close(result.x, [1e5, 1e5], 1e-4)


@settings(max_examples=settings().max_examples // 4)
@given(st.integers(0, 2**32 - 1))
def test_a_linear_program_is_unbounded_just_if_highs_says_so(seed):
    rng = np.random.default_rng(seed)
    K, c, b = rng.integers(-3, 4, (3, 4)), rng.standard_normal(4), rng.random(3) + 0.5
    expected = linprog(c, K, b, options={"presolve": False})  # Presolve may say "infeasible".
    result = solve_linear_program(np.asarray, c, ap.prox.Box(upper=b).of(K))
    assert result.status == {0: "converged", 3: "diverged"}[expected.status]
