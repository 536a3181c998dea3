"""A large problem with an ℓ₁ penalty is solved on a few of its columns at a time."""

import tracemalloc
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit
from sklearn.linear_model import Lasso

import accelplug as ap
from accelplug import estimators
from accelplug.bench.suite.workloads import correlated, targets
from accelplug.methods.gd import GradientDescent
from tests.support import assert_close

A = correlated(250, 2400, 0.6)
B = targets(A, 15)
WEIGHT = abs(A.T @ (B - B.mean())).max() / 10
LASSO = {"fun": ap.LeastSquares(A, B, intercept=True), "prox": ap.prox.L1(WEIGHT)}


def lasso(A=A, b=B, **settings):
    return Lasso(WEIGHT / len(b), tol=1e-14, max_iter=10**5, **settings).fit(A, b)


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("intercept", [False, True])
def test_it_agrees_with_coordinate_descent_in_any_units(form, intercept):
    scales, sizes = np.geomspace(1e-4, 1e4, 2400), []
    result = ap.minimize(
        ap.LeastSquares(form((A + 50 * intercept) * scales), B, intercept=intercept),
        prox=ap.prox.L1(WEIGHT * scales),
        callback=lambda at: sizes.append(len(at.x)),
    )
    assert (result.status, result.method) == ("converged", "nesterov")
    assert sizes == [2400 + intercept] * result.nit
    assert result.nit < 8
    assert_close(result.x[:2400] * scales, lasso(fit_intercept=intercept).coef_, 1e-6)


@pytest.mark.parametrize("sparse", [False, True])
def test_on_every_backend(xp, sparse):
    M = sp.csr_array(A) if sparse and xp.name != "jax" else A
    result = ap.minimize(ap.LeastSquares(xp(M), xp(B), intercept=True), prox=LASSO["prox"])
    assert result.success
    assert result.nit < 8
    assert_close(result.x[:-1], lasso().coef_, xp.close**0.6)


def test_positive_coefficients_and_weights():
    weights = np.linspace(0, 2, 250)
    model = estimators.Lasso(WEIGHT / 250, positive=True).fit(A, B, weights)
    peer = Lasso(WEIGHT / 250, positive=True, tol=1e-14).fit(A, B, weights)
    assert model.n_iter_ < 8
    assert_close(model.coef_, peer.coef_, 1e-6)


def test_logistic_regression_with_unpenalised_columns_meets_its_optimality_conditions():
    y, l1 = B > 1, np.r_[np.zeros(3), np.full(2397, 10.0)]
    result = ap.minimize(ap.Logistic(A, y, intercept=True), prox=ap.prox.ElasticNet(l1, 0.5))
    w = result.x[:-1]
    g = A.T @ (expit(A @ w + result.x[-1]) - y) + 0.5 * w
    assert result.success
    assert result.nit < 8
    assert abs(np.where(w == 0, np.maximum(abs(g) - l1, 0), g + l1 * np.sign(w))).max() < 1e-6


def test_several_right_hand_sides():
    both = np.c_[B, B[::-1] / 3]
    result = ap.minimize(ap.LeastSquares(A, both, intercept=True), prox=LASSO["prox"])
    assert result.success
    assert_close(result.x[:-1], lasso(b=both).coef_.T, 1e-6)


def test_it_serves_a_third_party_method():
    seen = set()

    @dataclass(frozen=True)
    class Theirs(GradientDescent):
        name = "theirs"

        def step(self, problem, state):
            seen.add(len(state.x))
            return super().step(problem, state)

    result = ap.minimize(**LASSO, method=Theirs())
    assert (result.status, result.method) == ("converged", "theirs")
    assert max(seen) < 300
    assert_close(result.x[:-1], lasso().coef_, 1e-6)


@pytest.mark.parametrize("x0", [None, np.ones(2401)], ids=["from zero", "from a dense start"])
def test_a_solution_that_needs_many_columns_is_found_on_all_of_them(x0):
    result = ap.minimize(ap.LeastSquares(A, B, 300, True), x0, prox=ap.prox.L1(3))
    w = result.x[:-1]
    g = A.T @ (A @ w + result.x[-1] - B) + 300 * w
    assert result.success
    assert np.count_nonzero(w) > 800
    assert abs(np.where(w == 0, np.maximum(abs(g) - 3, 0), g + 3 * np.sign(w))).max() < 1e-5


@pytest.mark.parametrize("divisor", [2, 10, 30])
def test_a_loose_tolerance_takes_about_as_few_sets_as_the_default(divisor):
    """Under a small penalty the gap asks for more than `tol`, so a set must be solved further."""
    lasso = LASSO | {"prox": ap.prox.L1(WEIGHT / divisor)}
    tight = ap.minimize(**lasso)
    for tol in np.geomspace(1e-1, 1e-6, 11):
        loose = ap.minimize(**lasso, tol=tol)
        assert loose.success
        assert loose.nit <= tight.nit + 2
        assert loose.fun - tight.fun <= min(100 * tol, 0.1) * loose.fun


def test_a_penalty_that_leaves_no_coefficient():
    result = ap.minimize(LASSO["fun"], prox=ap.prox.L1(11 * WEIGHT))
    assert result.success
    assert_close(result.x, np.r_[np.zeros(2400), B.mean()], 1e-8)


@pytest.mark.parametrize("pause", [0, 1, 2])
def test_a_checkpoint_resumes(tmp_path, pause):
    assert not ap.minimize(**LASSO, max_iter=pause, checkpoint=tmp_path / "state").success
    resumed = ap.minimize(**LASSO, checkpoint=tmp_path / "state")
    assert resumed.success
    assert (resumed.x == ap.minimize(**LASSO).x).all()


@pytest.mark.parametrize("order", "CF")
def test_it_copies_a_third_of_the_entries_at_most(order):
    A = np.array(correlated(2000, 3000, 0.3), order=order)
    settings = {"fun": ap.LeastSquares(A, targets(A)), "prox": ap.prox.L1(1000), "max_iter": 12}
    ap.minimize(**settings)
    tracemalloc.start()
    result = ap.minimize(**settings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.count_nonzero(result.x) > 1000
    assert peak < 0.37 * A.nbytes


@pytest.mark.parametrize("cls", [ap.LeastSquares, ap.Logistic])
def test_a_proximal_step_takes_about_one_gradient(cls):
    problem = cls(A[:, :200], B > 1 if cls is ap.Logistic else B, intercept=True)
    result = ap.minimize(problem, prox=ap.prox.L1(0.1), tol=0, max_iter=100)
    assert result.njev < 130
