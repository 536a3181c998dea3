"""A trace of user code lasts for one solve, and its compiled code is shared by later solves."""

import gc
import pickle
import weakref
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

import accelplug as ap
from accelplug.backends.numpy.compiler import NumbaCompiler
from accelplug.fusion.fused import caching_traces
from tests.support import assert_close, regression

SETTINGS = SimpleNamespace(weight=1.0)


@ap.fused
def compute_ridge_gradient(x, b):
    return x - b + SETTINGS.weight * x


@dataclass(frozen=True)
class ScaledTargetLoss(ap.RowLoss):
    name = "scaled-target"
    max_curvature = 1.0

    def value(self, z, y):
        return (z - SETTINGS.weight * y) ** 2 / 2

    def slope(self, z, y):
        return z - SETTINGS.weight * y


class ConstantProjection(ap.prox.Prox):
    separable = is_constraint = True

    def __init__(self, data):
        self.data = data

    def prox(self, v, step):
        return 0 * v + self.data.scalar


@pytest.mark.parametrize("by_keyword", [False, True])
def test_each_solve_reads_the_current_global(xp, monkeypatch, by_keyword):
    def call_by_keyword(x, b):
        return compute_ridge_gradient(x, b=b)

    b, jac = np.arange(1.0, 6), call_by_keyword if by_keyword else compute_ridge_gradient
    for weight in (1.0, 3.0, 1.0):
        monkeypatch.setattr(SETTINGS, "weight", weight)
        result = ap.minimize(None, xp(0 * b), (xp(b),), jac=jac, method="gd", L=1 + weight)
        assert_close(result.x, b / (1 + weight), xp.close)


def test_a_reused_problem_reads_the_current_global_of_its_loss(xp, monkeypatch):
    A, b = regression()
    problem = ap.LinearModel(xp(A), xp(b), ScaledTargetLoss())
    for weight in (1.0, 3.0):
        monkeypatch.setattr(SETTINGS, "weight", weight)
        assert_close(ap.minimize(problem).x, np.linalg.lstsq(A, weight * b)[0], 1e-3)


def test_a_problem_with_a_traced_loss_can_be_pickled():
    A, b = regression()
    problem = pickle.loads(pickle.dumps(ap.LinearModel(A, b, ScaledTargetLoss())))
    assert_close(ap.minimize(problem).x, np.linalg.lstsq(A, b)[0], 1e-6)


@pytest.mark.parametrize("usage", ["array", "scalar", "keyword", "prox"])
def test_a_solve_releases_what_user_code_closes_over(xp, usage):
    def solve():
        data = SimpleNamespace(array=xp(np.full(5, 2.0)), scalar=2.0, payload=np.zeros(3))
        name = "array" if usage == "array" else "scalar"
        subtract = ap.fused(lambda x: x - getattr(data, name))

        jac = (lambda x: subtract(x=x)) if usage == "keyword" else subtract
        prox = ConstantProjection(data) if usage == "prox" else None
        result = ap.minimize(None, xp(np.zeros(5)), jac=jac, prox=prox, method="gd", L=1)
        assert_close(result.x, np.full(5, 2.0))
        return weakref.ref(data.payload)

    reference = solve()
    gc.collect()
    assert reference() is None


def test_equal_closures_share_a_graph_that_calls_a_live_one():
    def trace_scaling(factor):
        return NumbaCompiler(1).graph(lambda x: factor * x, [np.ones(3)])[0]

    with caching_traces():
        first = trace_scaling(2.0)
    with caching_traces():
        assert trace_scaling(2.0) is first
        assert trace_scaling(3.0) is not first
        assert first.function(4.0) == 8
