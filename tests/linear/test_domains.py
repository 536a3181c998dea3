"""A start that accelplug chooses is one where f is finite, and a row of weight 0 never matters."""

import math

import numpy as np
import pytest
from scipy.special import logsumexp

import accelplug as ap
from accelplug.registry.selection import to_numpy
from tests.support import assert_close


class IdentityLink(ap.RowLoss):
    """Poisson's likelihood with the mean z, which must be positive."""

    def value(self, z, y):
        return z - y * np.log(z)

    def slope(self, z, y):
        return 1 - y / z


@pytest.mark.parametrize("loss", ["poisson", "gamma"])
@pytest.mark.parametrize("far", [9999, -9999])
def test_a_row_of_weight_zero_may_overflow(loss, far, xp):
    A, y, weights = xp([[0.0], [1], [far]]), xp([1.0, 2, 1]), xp([1.0, 1, 0])
    result = ap.minimize(ap.LinearModel(A, y, loss, intercept=True, sample_weight=weights))
    assert result.success
    assert_close(result.x, [math.log(2), 0], max(xp.close, 1e-7))


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_a_loss_may_have_a_domain(scale):
    y = scale * np.array([0, 4, 7, 9])
    result = ap.minimize(ap.LinearModel([[0], [0], [1], [1]], y, IdentityLink(), intercept=True))
    assert result.success
    assert_close(result.x, [6 * scale, 2 * scale], 1e-7)


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_without_an_intercept_the_start_is_in_that_domain_too(bounds):
    problem = ap.LinearModel(np.repeat(np.eye(2), 2, 0), [1, 3, 7, 9], IdentityLink())
    result = ap.minimize(problem, bounds=bounds)
    assert result.success
    assert_close(result.x, [2, 8], 1e-7)


@pytest.mark.parametrize("offset", [800, -800])
def test_the_first_intercept_undoes_a_large_offset(offset):
    problem = ap.LinearModel([[0], [1]], [1, 2], "poisson", intercept=True, offset=offset)
    result = ap.minimize(problem)
    assert result.success
    assert result.x == pytest.approx([math.log(2), -offset], abs=1e-6)


@pytest.mark.parametrize("first", [700, 2020])
def test_a_warm_start_that_is_worse_than_none_is_dropped(first):
    estimators = pytest.importorskip("accelplug.estimators")
    model = estimators.PoissonRegressor(alpha=0, warm_start=True).fit([[0], [1]], [1, 2])
    assert_close(model.fit([[first], [first + 1]], [1, 2]).coef_, [math.log(2)], 1e-6)


@pytest.mark.parametrize(
    ("b", "bounds"),
    [([-2000, 1], (0, None)), ([2000, -1], (None, 0)), ([-2000, 1], [(0, 5), (None, None)])],
)
def test_a_path_begins_where_a_coefficient_can_leave_its_bound(b, bounds):
    results = ap.path(ap.LeastSquares(np.eye(2), b), bounds=bounds)
    assert results.weights[0] == pytest.approx(1)
    assert not results[0].x.any()
    assert_close(results[-1].x, [0, b[1] * (1 - results.weights[-1])], 1e-7)


@pytest.mark.parametrize("count", [2, 3])
def test_the_bounds_of_a_path_may_have_an_entry_for_the_intercept(count):
    A, b = [[1, 0], [-1, 0], [0, 1], [0, -1]], [-1000, 1000, 1.5, 0.5]
    results = ap.path(ap.LeastSquares(A, b, intercept=True), bounds=[(0, None)] * count)
    assert results.weights[0] == pytest.approx(1)


YEARS = np.linspace(1990, 2020, 40)
COUNTS = np.random.default_rng(0).poisson(5, 40).astype(float)


def get_best_poisson_intercept(slope, counts):
    return math.log(counts.sum()) - logsumexp(slope * YEARS)


def test_a_column_of_ones_undoes_the_overflow_that_bounds_cause():
    problem = ap.LinearModel(np.c_[YEARS, np.ones(40)], COUNTS, "poisson")
    result = ap.minimize(problem, bounds=[(0.5, None), (None, None)])
    assert result.success
    assert_close(result.x, [0.5, get_best_poisson_intercept(0.5, COUNTS)], 1e-8)


def test_bounds_that_exclude_zero_on_a_raw_column_do_not_overflow_the_start(xp):
    problem = ap.LinearModel(xp(YEARS[:, None]), xp(COUNTS), "poisson", intercept=True)
    result = ap.minimize(problem, bounds=(0.5, None))
    assert result.success
    assert_close(result.x, [0.5, get_best_poisson_intercept(0.5, COUNTS)], max(xp.close, 1e-8))


def test_a_signed_column_does_not_put_the_start_outside_the_domain():
    column = np.array([-7.0, -7, 9, 9])
    problem = ap.LinearModel(np.c_[column, np.ones(4)], [1, 3, 7, 9], "kullback-leibler")
    result = ap.minimize(problem)
    assert result.success
    assert_close(result.x, np.linalg.solve([[-7, 1], [9, 1]], [2, 8]), 1e-7)


@pytest.mark.parametrize("intercept", [True, False])
def test_a_batch_starts_each_problem_inside_its_domain(xp, intercept):
    A, y = np.repeat(np.eye(2), 2, 0), np.outer([1e-3, 1, 1e3], [1, 3, 7, 9])
    expected = np.outer([1e-3, 1, 1e3], [6, 2] if intercept else [2, 8])
    batch = ap.LinearBatch(xp(A[:, int(intercept) :]), xp(y), "kullback-leibler", 0, intercept)
    results = ap.minimize_batch(batch, bounds=(0, None))
    assert "solved alone" not in str(results)
    np.testing.assert_allclose(to_numpy(results.x), expected, rtol=max(10 * xp.close, 1e-7))


def test_a_batch_undoes_the_overflow_that_its_bounds_cause():
    y = np.stack([COUNTS, 2 * COUNTS])
    batch = ap.LinearBatch(YEARS[:, None], y, "poisson", intercept=True)
    results = ap.minimize_batch(batch, bounds=(0.5, None))
    assert "solved alone" not in str(results)
    assert_close(results.x, [[0.5, get_best_poisson_intercept(0.5, row)] for row in y], 1e-8)
