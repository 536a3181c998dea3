"""A problem object does its set-up once, and can be copied all the same."""

import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import accelplug as ap
from tests.support import assert_close, make_problem, problem_classes, regression

A, B = regression()


def test_the_spectrum_is_estimated_once():
    products = []
    operator = LinearOperator(A.shape, lambda x: products.append(x) or A @ x, A.T.dot, dtype=float)
    problem = ap.LeastSquares(operator, B)
    assert np.linalg.norm(A, 2) ** 2 <= problem.L
    for method in ("nesterov", "chebyshev"):
        products.clear()
        result = ap.minimize(problem, method=method, tol=0, max_iter=3)
        assert len(products) == result.njev


def test_the_matrix_is_prepared_once(xp, monkeypatch):
    prepared, original = [], type(xp.backend).matrix
    monkeypatch.setattr(
        type(xp.backend), "matrix", lambda *args: prepared.append(1) or original(*args)
    )
    problem = make_problem(ap.Logistic, xp, sparse=True)
    x = ap.minimize(problem).x
    assert problem.value(x) == ap.minimize(problem).fun
    assert xp.backend.norm(problem.grad(x)) < problem.L
    assert len(prepared) == 1


def test_a_new_ridge_weight_takes_effect():
    problem = ap.LeastSquares(A, B)
    before = problem.L
    problem.l2 = 1e3
    assert before + 900 < problem.L
    assert_close(ap.minimize(problem).x, np.linalg.solve(A.T @ A + 1e3 * np.eye(6), A.T @ B), 1e-7)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("cls", problem_classes())
def test_a_copy_solves_alike(xp, cls, sparse, clone):
    settings = {} if cls is ap.Quadratic else {"intercept": True, "sample_weight": xp(B**2)}
    problem = make_problem(cls, xp, sparse, **settings)
    expected = ap.minimize(problem, max_iter=3)
    result = ap.minimize(clone(problem), max_iter=3)
    assert result.backend == expected.backend
    assert_close(result.x, expected.x, 0)


def test_problems_and_results_cross_a_process_pool():
    problems = [ap.Huber(A, B, 0.5), ap.LeastSquares(aslinearoperator(A), B)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for problem, result in zip(problems, pool.map(ap.minimize, problems), strict=True):
            assert_close(result.x, ap.minimize(problem).x, 0)
            assert ap.minimize(problem, resume=result).success
