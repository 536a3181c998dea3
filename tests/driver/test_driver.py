import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import accelplug as ap
from tests.support import GENERAL, SOLVERS, assert_close, iterates, make_problem, regression


@given(st.integers(0, 10_000), st.sampled_from(SOLVERS), st.integers(1, 12), st.floats(1, 300))
def test_converged_means_the_stopping_rule_holds(seed, method, n, L):
    case = ap.theory.random_quadratic(n, 1, L, seed=seed)
    result = ap.minimize(case.fun, method=method)
    assert result.success
    assert np.linalg.norm(case.fun.grad(result.x)) <= 1e-8 * np.linalg.norm(case.fun.grad(case.x0))


@pytest.mark.parametrize("method", SOLVERS[:5])
def test_checking_costs_almost_no_gradients(method):
    d, calls = np.linspace(1, 300, 20), []
    result = ap.minimize(
        None, d, jac=lambda x: calls.append(1) or d * x, method=method, L=300, mu=1
    )
    assert result.success
    assert result.fun is None
    assert len(calls) == result.njev <= 1.05 * result.nit + 3


@pytest.mark.parametrize("method", GENERAL)
@pytest.mark.parametrize("form", ["separate", "joint", "gradient only"])
def test_plain_functions_need_no_constants(method, form):
    case, counts = ap.theory.random_logistic(60, 5), [0, 0]

    def value(x, problem):
        counts[0] += 1
        return problem.value(x)

    def grad(x, problem):
        counts[1] += 1
        return problem.grad(x)

    fun, jac = {
        "separate": (value, grad),
        "joint": (lambda *a: (value(*a), grad(*a)), True),
        "gradient only": (None, grad),
    }[form]
    result = ap.minimize(fun, case.x0, (case.fun,), jac=jac, method=method)
    assert result.success
    assert [result.nfev, result.njev] == counts
    assert_close(result.x, case.minimizer, 1e-6)


def test_backtracking_lowers_L():
    A = regression(300, 10)[0]
    problem = ap.Logistic(30 * A, A @ np.ones(10) > 0, l2=1)
    fixed = ap.minimize(problem, method="nesterov")
    lowered = ap.minimize(problem, method="nesterov", options={"backtracking": True})
    assert lowered.success
    assert lowered.nit < fixed.nit / 3
    assert lowered.njev < fixed.njev


def test_restart_recovers_the_accelerated_rate():
    case = ap.theory.random_quadratic(40, 1, 3000)
    tuned = ap.minimize(case.fun, method="nesterov", L=3000, mu=1)
    assert ap.minimize(case.fun, method="nesterov").nit < 1.6 * tuned.nit


@pytest.mark.parametrize("method", ["gd", "nesterov", "lbfgs"])
def test_history_belongs_to_the_iterates_and_changes_nothing(xp, method):
    problem = make_problem(ap.Logistic, xp)
    result = ap.minimize(problem, method=method, tol=0, max_iter=4, history=True)
    xs = [np.zeros(6), *iterates(problem, method=method, steps=4)]
    assert_close(result.x, xs[-1], 0)
    assert_close(result.history["fun"], [problem.value(x) for x in xs], xp.close)
    gradients = [xp.backend.norm(problem.grad(x)) for x in xs]
    assert_close(result.history["optimality"], gradients, xp.close)


def test_a_callback_can_end_the_run():
    def stop(at):
        if at.nit == 3:
            raise StopIteration

    result = ap.minimize(make_problem(ap.Logistic), callback=stop)
    assert (result.status, result.nit, result.success) == ("stopped", 3, False)
    assert "stopped" in repr(result)


def test_max_time():
    result = ap.minimize(make_problem(ap.Logistic), max_time=0)
    assert (result.status, result.nit) == ("stopped", 1)


def test_atol_and_the_scale():
    problem = make_problem(ap.LeastSquares)
    assert 1e-6 < ap.minimize(problem, method="gd", tol=0, atol=1e-3).optimality <= 1e-3
    far = ap.minimize(problem, np.full(6, 1e6), method="gd")
    assert far.optimality <= 1e-8 * np.linalg.norm(problem.grad(np.zeros(6)))


@pytest.mark.parametrize("method", SOLVERS)
@pytest.mark.parametrize("x0", [3, np.float32(3), np.zeros((2, 1, 3)), [[1, 2]]], ids=repr)
def test_x_keeps_its_shape(method, x0):
    result = ap.minimize(
        lambda x: ((x - 1) ** 2).sum(), x0, jac=lambda x: 2 * (x - 1), method=method
    )
    assert result.success
    assert (result.x.shape, result.x.dtype) == (np.shape(x0), getattr(x0, "dtype", float))


def test_progress_only_on_request(capsys):
    ap.minimize(make_problem(ap.Logistic))
    assert capsys.readouterr() == ("", "")
    ap.minimize(make_problem(ap.Logistic), progress=True)
    assert "lbfgs 100%" in capsys.readouterr().err
