import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import rosen, rosen_der

import accelplug as ap
from tests.support import assert_close, make_problem


def solve(method="nesterov", **settings):
    return optimize.minimize(
        rosen, [0, 0], jac=rosen_der, method=ap.scipy_method(method), **settings
    )


@pytest.mark.parametrize("bounds", [[(None, 0.5), (0, None)], optimize.Bounds([-1, 0], [0.5, 9])])
def test_bounds(bounds):
    result = solve(bounds=bounds, tol=1e-10)
    assert isinstance(result, optimize.OptimizeResult)
    assert (result.success, result.status) == (True, 0)
    assert_close(result.x, [0.5, 0.25], 1e-8)
    assert_close(result.jac, rosen_der(result.x))


def test_maxiter_options_and_both_kinds_of_callback():
    points, values = [], []
    result = solve("lbfgs", options={"maxiter": 3, "memory": 2}, callback=points.append)
    solve(
        "lbfgs",
        options={"maxiter": 3, "memory": 2},
        callback=lambda intermediate_result: values.append(intermediate_result.fun),
    )
    assert (result.nit, result.status) == (3, 1)
    assert values == [rosen(x) for x in points]


def test_args_and_a_joint_gradient():
    result = optimize.minimize(
        lambda x, c: ((x - c) @ (x - c), 2 * (x - c)), [0], (3,), jac=True, method=ap.scipy_method()
    )
    assert_close(result.x, [3])


def test_constraints_are_refused():
    with pytest.raises(ValueError, match="constraints"):
        solve(constraints={"type": "eq", "fun": np.sum})


def test_check_gradient(xp):
    limit = 1e-2 if xp.dtype == "float32" else 1e-6
    problem, x = make_problem(ap.Softmax, xp), xp(np.arange(18).reshape(6, 3) / 18)
    assert ap.check_gradient(problem, x) < limit
    assert ap.check_gradient(problem.value, x, jac=lambda x: -problem.grad(x)) > 1
