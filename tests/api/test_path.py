"""`path`."""

import numpy as np
import pytest
from sklearn.linear_model import lasso_path

import accelplug as ap
from accelplug.registry.selection import to_numpy
from tests.accuracy import reference
from tests.support import assert_close, regression

A, B = regression()


@pytest.mark.parametrize("shape", [(40, 6), (300, 1700)])
def test_the_default_path_is_scikit_learns(shape, monkeypatch):
    M, _ = regression(*shape)
    y, prepared = M[:, :5].sum(axis=1) + np.sin(np.arange(len(M))) + 7, []
    prepare = ap.LeastSquares._prepare_matrix
    monkeypatch.setattr(
        ap.LeastSquares, "_prepare_matrix", lambda *a: prepared.append(1) or prepare(*a)
    )
    results = ap.path(ap.LeastSquares(M, y, intercept=True))
    centred, eps = (M - M.mean(axis=0), y - y.mean()), 1e-3 if shape[0] > shape[1] else 1e-2
    alphas, coefs, _ = lasso_path(*centred, eps=eps, tol=1e-12, max_iter=100_000)
    assert_close(results.weights, alphas * len(y))
    assert all(result.success for result in results)
    assert_close(np.array([result.x[:-1] for result in results]), coefs.T, 1e-6)
    assert (results[0].x[:-1].any(), results[1].x[:-1].any(), prepared) == (False, True, [1])


def test_given_weights_with_another_loss_and_bounds(xp):
    y, ends = np.round(abs(B)), np.full(6, np.inf)
    results = ap.path(ap.LinearModel(xp(A), xp(y), "poisson"), [1, 9, 3, 3, 0], bounds=(0, None))
    assert results.weights.tolist() == [9, 3, 3, 1, 0]
    for weight, result in zip(results.weights, results, strict=True):
        columns = np.zeros(6), np.full(6, weight), np.zeros(6), ends
        expected = reference.solve(reference.tweedie(1), A, y, np.ones(40), *columns)
        assert result.success
        np.testing.assert_allclose(to_numpy(result.x), expected, atol=xp.close**0.5)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("loss", ["logistic", "poisson", "softmax"])
def test_the_first_weight_is_the_least_that_gives_zero(loss, dtype):
    M, y = (A + 3).astype(dtype), np.digitize(B, [1, 3][: 1 + (loss != "logistic")])
    problem = (
        ap.Softmax(M, y, 0, True) if loss == "softmax" else ap.LinearModel(M, y, loss, 0, True)
    )
    first, second, *_ = ap.path(problem, max_iter=20)
    assert (first.success, first.x[:-1].any(), second.x[:-1].any()) == (True, False, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": [1, -1]}, "at least 0"),
        ({"weights": []}, "at least one"),
        ({"weights": 5}, "sequence"),
        ({"prox": ap.prox.L1(1)}, "sets prox itself"),
        ({"problem": len}, "problem object"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ap.path(**{"problem": ap.LeastSquares(A, B)} | arguments)
