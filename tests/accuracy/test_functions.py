"""Classical hard functions (Moré, Garbow and Hillstrom 1981, and others), from steep starts."""

import numpy as np
import pytest
from scipy.optimize import minimize, rosen, rosen_der

import accelplug as ap
from tests.support import GENERAL, assert_close, laplacian, regression


def squares(residuals):
    """The sum of squares of these, with its gradient by complex steps."""

    def both(x):
        r = np.array(residuals(x))
        J = np.array([np.imag(residuals(x + 1e-40j * e)) / 1e-40 for e in np.eye(len(x))])
        return r @ r, 2 * J @ r

    return both


def wood(x):
    a, b, c, d = x
    valleys = 10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c
    return *valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5


def variably_dimensioned(x):
    s = np.arange(1, len(x) + 1) @ (x - 1)
    return *(x - 1), s, s * s


def zakharov(x):
    s = np.arange(1, len(x) + 1) @ x / 2
    return *x, s, s * s


def exponential(x):
    return (np.exp(x) - 2 * x).sum(), np.exp(x) - 2


D = np.arange(1.0, 21)
# Each is the function, its minimiser, and some starts.
HARD = {
    "exponential": (exponential, np.log(2), [20], [300], [-1e3], [40, 30, 20, 10, 0]),
    "cosh": (lambda x: (np.cosh(x - 1).sum(), np.sinh(x - 1)), 1, [40, -3]),
    "barrier": (lambda x: ((100 * x - np.log(x)).sum(), 100 - 1 / x), 0.01, [1e-12], [1e6]),
    "Rosenbrock": (lambda x: (rosen(x), rosen_der(x)), 1, [30, -30], [1e3, 1e3]),
    "Wood": (squares(wood), 1, [-30, -10, -30, -10], [-300, -100, -300, -100]),
    "Beale": (
        squares(lambda x: [1.5, 2.25, 2.625] - x[0] * (1 - x[1] ** np.arange(1, 4))),
        [3, 0.5],
        [10, -10],
    ),
    "Brown badly scaled": (
        squares(lambda x: (x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2)),
        [1e6, 2e-6],
        [1, 1],
        [100, 100],
    ),
    "variably dimensioned": (squares(variably_dimensioned), 1, 100 - 10 * D[:10]),
    "Zakharov": (squares(zakharov), 0, [1e3, 0, 0, 0, 5]),
    "stiff": (squares(lambda x: (x - 1) * [1e6, 1]), 1, [0, 0]),
    "stiff and turned": (squares(lambda x: (1e5 * (x[0] - x[1]), x[0] + x[1] - 2)), 1, [100, 0]),
    "far": (squares(lambda x: D**0.5 * (x - 1)), 1, np.full(20, 1e8)),
}
CASES = [
    pytest.param(fun, answer, start, id=f"{name} from {start[0]:g}")
    for name, (fun, answer, *starts) in HARD.items()
    for start in starts
]


def is_right(x, answer):
    return np.allclose(x, answer, rtol=1e-6, atol=0 if np.all(answer) else 1e-6)


@pytest.mark.parametrize(("fun", "answer", "start"), CASES)
def test_auto_finds_the_minimiser(fun, answer, start):
    result = ap.minimize(fun, np.array(start, float), jac=True)
    assert result.success
    assert is_right(result.x, answer)


# 200 gradient steps are too few for these.
SLOW = (
    "exponential from 300",
    "barrier from 1e-12",
    "Rosenbrock",
    "Wood",
    "Beale",
    "Brown",
    "variably",
    "far",
)


@pytest.mark.parametrize("method", ["gd", "nesterov", "cg"])
@pytest.mark.parametrize(("fun", "answer", "start"), CASES)
def test_no_method_claims_what_it_has_not_found(request, method, fun, answer, start):
    name, x0 = request.node.callspec.id.removesuffix(f"-{method}"), np.array(start, float)
    result = ap.minimize(fun, x0, jac=True, method=method, max_iter=200)
    if (name, method) == ("exponential from -1000", "nesterov"):  # Its momentum runs up the wall.
        assert result.status == "diverged"
    elif result.success or method == "cg" or not name.startswith(SLOW):
        assert result.success
        assert is_right(result.x, answer)
    else:
        assert (result.status, result.nit) == ("max_iter", 200)
        assert result.fun < fun(x0)[0]


@pytest.mark.parametrize("method", GENERAL)
def test_a_steep_start_on_every_backend(xp, method):
    exp = xp.backend.xp.exp
    result = ap.minimize(None, xp([20]), jac=lambda x: exp(x) - 2, method=method)
    assert result.success
    assert_close(result.x, [np.log(2)], 1e3 * xp.close)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_x_change_nothing(unit):
    result = ap.minimize(None, [20 * unit], jac=lambda x: np.exp(x / unit) - 2)
    assert result.success
    assert is_right(result.x / unit, np.log(2))


@pytest.mark.parametrize("method", GENERAL)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("settings", [{}, {"tol": 1e-4}], ids=["default", "given"])
def test_a_start_that_is_solved_to_rounding_has_converged(method, dtype, settings):
    c = np.array([3, 7, 1.1], dtype)
    fun, jac = lambda x: (np.exp(x) - c * x).sum(), lambda x: np.exp(x) - c
    x0 = np.nextafter(np.log(c), 9)
    result = ap.minimize(fun, x0, jac=jac, method=method, **settings)
    assert (result.status, result.nit) == ("converged", 0)
    assert "rounding" in result.message


@pytest.mark.parametrize("bounds", [None, (1e-8, 1)])
def test_the_second_test_stays_in_the_domain(bounds):
    c = np.array([0.5, 1e7])

    def jac(x):
        assert x.min() > 0 if bounds is None else bounds[0] <= x.min() <= x.max() <= bounds[1]
        return (c - 1 / x) / c**2 * [1, 10]

    settings = {"method": "gd", "L": 10, "bounds": bounds}
    result = ap.minimize(None, [0.9, 0.9e-7], jac=jac, **settings)
    assert result.success
    np.testing.assert_allclose(result.x, [2 if bounds is None else 1, 1e-7], rtol=1e-6, atol=1e-10)


def test_the_default_needs_no_more_gradients_than_scipy_in_a_curved_valley():
    starts = np.random.default_rng(0).standard_normal((6, 10))
    ours = sum(ap.minimize(rosen, x0, jac=rosen_der).njev for x0 in starts)
    settings = {"jac": rosen_der, "method": "L-BFGS-B", "options": {"ftol": 0}}
    theirs = sum(minimize(rosen, x0, **settings).njev for x0 in starts)
    assert ours <= theirs + 10 * len(starts)  # The second test takes ten.


def test_log_3():
    fun, jac = lambda x: (np.exp(x) - 3 * x).sum(), lambda x: np.exp(x) - 3
    assert ap.minimize(fun, [np.log(3)], jac=jac).success


@pytest.mark.parametrize("method", GENERAL)
def test_a_warm_start_ends_at_rounding(method):
    result = ap.minimize(exponential, np.log(2) + D * 1e-11, jac=True, method=method)
    assert result.success
    assert_close(result.x, np.full(20, np.log(2)), 1e-13)


@pytest.mark.parametrize("seed", range(6))
def test_a_function_that_works_in_single_precision_inside(seed):
    A, b = regression(200, seed=seed)
    A[:, 1] = A[:, 0] + A[:, 1] / 20
    problem = ap.Logistic(A.astype("float32"), b > 0, l2=1e-3)
    result = ap.minimize(problem.value, np.zeros(6), jac=problem.grad, tol=1e-6)
    assert result.success
    assert_close(result.x, ap.minimize(ap.Logistic(A, b > 0, l2=1e-3)).x, 1e-4)


def test_rounding_excuses_the_default_tolerance_but_not_one_that_was_given():
    A, b = laplacian(200).astype("float32"), (1 + np.sin(np.arange(200) ** 2)).astype("float32")
    result = ap.minimize(ap.Quadratic(A, b))
    assert (result.status, "rounding" in result.message) == ("converged", True)
    assert ap.minimize(ap.Quadratic(A, b), tol=1e-4).status == "stalled"


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_kink_is_not_taken_for_rounding(dtype):
    """The minimum is 0 at (1, 1), and a line search gets stuck on the fold."""
    fun, jac = (
        lambda x: 9 * abs(x[0] - x[1]) + (x[0] - 1) ** 2,
        lambda x: np.array([9, -9]) * np.copysign(1, x[0] - x[1]) + [2 * (x[0] - 1), 0],
    )
    for method in GENERAL:
        result = ap.minimize(fun, np.full(2, 5, dtype), jac=jac, method=method, max_iter=1000)
        assert result.status == "stalled"
        assert result.nit > 1
        assert abs(result.x[0] - result.x[1]) < 1e-2  # It has stayed by the fold.


@pytest.mark.parametrize("prox", [ap.prox.Simplex(), ap.prox.L2Ball(), ap.prox.Box(-1, 1)])
def test_a_constraint_may_supply_all_the_curvature(prox):
    c = np.array([3.0, -4, 0.5])
    result = ap.minimize(lambda x: c @ x, np.zeros(3), jac=lambda x: c, prox=prox)
    assert result.success
    assert_close(result.x, prox(-1e9 * c), 1e-7)


def test_gtol_alone_is_the_rule_in_scipy():
    for extra in ({}, {"tol": 1e-3}):
        result = minimize(
            rosen,
            [30, -30],
            jac=rosen_der,
            method=ap.scipy_method("lbfgs"),
            options={"gtol": 1e-9},
            **extra,
        )
        assert result.success
        assert np.linalg.norm(rosen_der(result.x)) <= 1e-9


def test_a_large_constant_in_f_does_not_hide_a_rise():
    def rastrigin(x):
        return np.sum(x * x - 10 * np.cos(2 * np.pi * x))

    def slope(x):
        return 2 * x + 20 * np.pi * np.sin(2 * np.pi * x)

    for x0 in np.random.default_rng(0).uniform(-4, 4, (40, 2)):
        result = ap.minimize(lambda x: 1e8 + rastrigin(x), x0, jac=slope)
        assert rastrigin(result.x) < rastrigin(x0)
