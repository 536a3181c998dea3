import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import nnls

import accelplug as ap
from accelplug import prox
from tests import simulator
from tests.support import assert_close, regression

A, B = regression()
W = np.arange(6.0).reshape(3, 2)
# Each prox for x of shape (3, 2), with its term and its constraints in CVXPY.
PROXES = {
    "L1": (prox.L1(8), lambda cp, x: (8 * cp.sum(cp.abs(x)), [])),
    "weighted L1": (prox.L1(W), lambda cp, x: (cp.sum(cp.multiply(W, cp.abs(x))), [])),
    "ElasticNet": (
        prox.ElasticNet(5, 3),
        lambda cp, x: (5 * cp.sum(cp.abs(x)) + 1.5 * cp.sum_squares(x), []),
    ),
    "GroupL1": (prox.GroupL1(12), lambda cp, x: (12 * cp.sum(cp.norm(x, axis=1)), [])),
    "uneven groups": (
        prox.GroupL1(12, [[0, 2, 4], [1]]),
        lambda cp, x: (12 * (cp.norm(x[:, 0]) + cp.abs(x[0, 1])), []),
    ),
    "NonNegative": (prox.NonNegative(), lambda cp, x: (0, [x >= 0])),
    "Box": (prox.Box(-W / 10, 0.2), lambda cp, x: (0, [x >= -W / 10, x <= 0.2])),
    "L2Ball": (prox.L2Ball(0.5), lambda cp, x: (0, [cp.norm(x, "fro") <= 0.5])),
    "L1Ball": (prox.L1Ball(1.5), lambda cp, x: (0, [cp.sum(cp.abs(x)) <= 1.5])),
    "Simplex": (prox.Simplex(2), lambda cp, x: (0, [x >= 0, cp.sum(x) == 2])),
    "Nuclear": (prox.Nuclear(15), lambda cp, x: (15 * cp.normNuc(x), [])),
}
every = pytest.mark.parametrize("name", PROXES)


@every
@pytest.mark.parametrize("method", ["gd", "auto"])
@pytest.mark.parametrize("intercept", [False, True])
def test_agrees_with_cvxpy(name, method, intercept):
    cp = pytest.importorskip("cvxpy")
    term, model = PROXES[name]
    M, b = A[:, :3] * [1, 2, 0.5] + 1, np.c_[B, B[::-1] + A[:, 0]]
    x, bias = cp.Variable((3, 2)), cp.Variable((1, 2))
    penalty, constraints = model(cp, x)
    residual = M @ x + intercept * np.ones((40, 1)) @ bias - b
    expected = cp.Problem(cp.Minimize(cp.sum_squares(residual) / 2 + penalty), constraints).solve(
        "CLARABEL"
    )
    result = ap.minimize(ap.LeastSquares(M, b, intercept=intercept), prox=term, method=method)
    assert result.success
    assert result.fun == pytest.approx(expected, rel=1e-7)


@every
def test_every_backend_agrees(xp, name):
    if (name, xp.name, simulator.installed) == ("Nuclear", "cupy", True):
        pytest.skip("the simulated device has no SVD")
    settings = {"prox": PROXES[name][0], "method": "nesterov", "L": 70, "tol": 0, "max_iter": 5}
    expected = ap.minimize(ap.LeastSquares(A, B), np.ones((3, 2)), **settings)
    result = ap.minimize(ap.LeastSquares(xp(A), xp(B)), xp(np.ones((3, 2))), **settings)
    assert_close(result.x, expected.x, xp.close)
    assert result.fun == pytest.approx(expected.fun, rel=xp.close)


points = arrays(float, (3, 2), elements=st.floats(-100, 100))


@given(st.sampled_from(list(PROXES)), points, points, st.floats(1e-3, 10))
def test_the_prox_inequality(name, v, other, step):
    term = PROXES[name][0]
    p, z = term(v, step), term(other, step)
    assert step * (term.penalty(z) - term.penalty(p)) >= np.vdot(v - p, z - p) - 1e-8


def test_the_forms_of_groups_agree():
    v = np.arange(6.0)
    for groups in (2, ["a", "a", "b", "b", "c", "c"], np.arange(6).reshape(3, 2)):
        assert_close(prox.GroupL1(2, groups)(v), prox.GroupL1(2)(v.reshape(3, 2)).ravel())
    with pytest.raises(ValueError, match="at most once"):
        prox.GroupL1(1, [[0, 1], [1, 2]])(v)


def test_a_function_that_works_in_place():
    result = ap.minimize(ap.LeastSquares(A, B), prox=lambda x, step: np.maximum(x, 0, out=x))
    assert_close(result.x, nnls(A, B)[0], 1e-7)


def test_pyproximal_objects():
    pyproximal = pytest.importorskip("pyproximal")
    for theirs, ours in (
        (pyproximal.L1(sigma=8), prox.L1(8)),
        (pyproximal.Box(0, 1), prox.Box(0, 1)),
    ):
        result, expected = (ap.minimize(ap.LeastSquares(A, B), prox=p) for p in (theirs, ours))
        assert result.fun == pytest.approx(expected.fun)


def test_bounds_reach_the_intercept_only_if_they_list_it():
    problem = ap.LeastSquares(A, B + 50, intercept=True)
    assert ap.minimize(problem, bounds=[(0, 1)] * 6).x[-1] > 40
    assert ap.minimize(problem, bounds=[(0, 1)] * 7).x[-1] == 1


@pytest.mark.parametrize("prox", [ap.prox.L1([0, 8]), ap.prox.ElasticNet([0, 6], 2)])
def test_a_penalty_counts_though_the_gradient_step_is_lost_in_rounding(prox):
    d = np.array([1e20, 1.0])
    result = ap.minimize(
        None, [1, 1], jac=lambda x: d * (x - [1, 9]), prox=prox, L=1e20, max_iter=0
    )
    assert result.optimality == pytest.approx(2.0 * isinstance(prox, ap.prox.ElasticNet), abs=1e-12)
