"""A user's own prox, a prox with bounds, and PyProximal's operators."""

from dataclasses import dataclass

import numpy as np
import pytest
from array_api_compat import array_namespace
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import accelplug as ap
from accelplug import prox
from accelplug.fusion.fused import running
from accelplug.testing.probes import Watched
from tests.accuracy import reference
from tests.support import assert_close, regression

A, B = regression()
A = A * [1, 30, 1, 0.1, 1, 1]


@dataclass(frozen=True)
class Pull(prox.Prox):
    """weight·‖x − centre‖₁."""

    separable = True
    weight: float
    centre: object = 0.0

    def prox(self, v, step):
        xp, d = array_namespace(v), v - self.centre
        return v - xp.sign(d) * xp.where(abs(d) < step * self.weight, abs(d), step * self.weight)

    def value(self, x):
        return self.weight * array_namespace(x).sum(abs(x - self.centre))


def lasso(l1, lower=-np.inf, upper=np.inf, shift=0, last=(-np.inf, np.inf)):
    """With an intercept."""
    columns = [
        np.append(np.zeros(6) + c, end)
        for c, end in zip((0, l1, lower, upper), (0, 0, *last), strict=True)
    ]
    return reference.solve(
        reference.squared, np.c_[A, np.ones(40)], B - shift, np.ones(40), *columns
    )


@pytest.mark.parametrize("bounds", [None, (-0.5, 1.0)])
def test_a_subclass_on_every_backend(xp, bounds):
    centre, problem = np.linspace(-0.3, 0.3, 6), ap.LeastSquares(xp(A), xp(B), intercept=True)
    result = ap.minimize(problem, prox=Pull(4.0, centre), bounds=bounds)
    x = lasso(4, *(b - centre for b in bounds or ()), shift=A @ centre) + np.append(centre, 0)
    assert result.success
    assert result.nit < 200  # The columns have been scaled.
    assert_close(result.x, x, xp.close**0.5)
    assert result.fun == pytest.approx(
        problem.value(x) + 4 * abs(x[:-1] - centre).sum(), rel=xp.close * 10
    )


def test_it_joins_the_kernel_of_the_update():
    method = Watched(ap.methods.Nesterov())
    method.takes_prox = True
    settings = {"prox": Pull(4.0, np.ones(6)), "bounds": (0, 2), "tol": 0, "max_iter": 2}
    with running(None):
        ap.minimize(ap.LeastSquares(A, B), method=method, **settings)
    assert method.unfused == {}


class Subspace(prox.Prox):
    """It has a matrix, and writes into its argument."""

    is_constraint = True

    def __init__(self, basis):
        self.operator = basis

    def prox(self, v, step):
        v -= v - self.operator @ (self.operator.T @ v)
        return v


def test_a_constraint_that_couples_coordinates(xp):
    basis = np.linalg.qr(np.arange(12.0).reshape(6, 2) ** 2)[0]
    result = ap.minimize(ap.LeastSquares(xp(A), xp(B)), prox=Subspace(basis))
    assert result.success
    assert_close(result.x, basis @ np.linalg.lstsq(A @ basis, B)[0], xp.close**0.5)


def test_a_barrier_moves_the_start_inside():
    class Barrier(prox.Prox):
        separable = True

        def prox(self, v, step):
            return (v + np.sqrt(v * v + 4 * step)) / 2

        def value(self, x):
            return -np.log(x)

    result = ap.minimize(ap.LeastSquares(A, B), prox=Barrier())
    assert result.success
    assert_close(A.T @ (A @ result.x - B), 1 / result.x, 1e-6)


@pytest.mark.parametrize(
    ("members", "error", "message"),
    [
        ({}, TypeError, "must define prox"),
        ({"prox": lambda self, v, step: v}, TypeError, "must define value"),
        ({"prox": lambda self, v, step: v[1:]}, ValueError, "an array like v"),
        ({"prox": lambda s, v, t: v - v.mean(), "separable": True}, ValueError, "couples"),
    ],
)
def test_a_faulty_subclass_is_named(members, error, message):
    with pytest.raises(error, match=f"Mine.*{message}"):
        ap.minimize(ap.LeastSquares(A, B), prox=type("Mine", (prox.Prox,), members)())


def test_a_checkpoint_knows_the_settings_of_a_subclass(tmp_path):
    settings = {"bounds": (0, 1), "checkpoint": tmp_path / "state"}
    ap.minimize(ap.LeastSquares(A, B), prox=Pull(4.0), max_iter=3, **settings)
    with pytest.raises(ValueError, match="another prox"):
        ap.minimize(ap.LeastSquares(A, B), prox=Pull(5.0), **settings)
    assert ap.minimize(ap.LeastSquares(A, B), prox=Pull(4.0), **settings).success


@pytest.mark.parametrize("weight", [4, np.full(6, 4), np.r_[np.full(6, 4), 0]])
@pytest.mark.parametrize("last", [None, (-np.inf, np.inf), (1, 2)])
def test_l1_with_bounds_whichever_has_an_entry_for_the_intercept(xp, weight, last):
    bounds = [(-0.5, 0.2)] * 6 + ([last] if last else [])
    problem = ap.LeastSquares(xp(A), xp(B), intercept=True)
    result = ap.minimize(problem, prox=prox.L1(weight), bounds=bounds)
    assert result.success
    assert_close(result.x, lasso(4, -0.5, 0.2, last=last or (-np.inf, np.inf)), xp.close**0.5)


def test_a_function_stays_inside_bounds_that_accompany_a_prox():
    def both(x):
        assert x.min() >= 1e-3
        return (x * np.log(x)).sum(), np.log(x) + 1

    result = ap.minimize(both, [9.0, -1.0], jac=True, prox=prox.L1([1, 9]), bounds=(1e-3, None))
    assert_close(result.x, [np.exp(-2), 1e-3], 1e-7)


@given(st.sampled_from(["simplex", "ball"]), st.integers(0, 999))
def test_projections_with_bounds_agree_with_slsqp(kind, seed):
    rng = np.random.default_rng(seed)
    v, lower, upper = 2 * rng.standard_normal(5), rng.uniform(-1, 0.19, 5), rng.uniform(0.2, 1, 5)
    v = v.round(seed % 2 * 9)  # With ties.
    upper[0] = np.inf
    term = prox.Simplex() if kind == "simplex" else prox.L1Ball()
    bounds = list(zip(lower, upper, strict=True))
    x = ap.minimize(ap.LeastSquares(np.eye(5), v), prox=term, bounds=bounds).x
    # In the positive and negative parts of x.
    limits = np.c_[np.r_[lower, -upper], np.r_[upper, -lower * (kind == "ball")]].clip(0)
    total = {"type": "eq" if kind == "simplex" else "ineq", "fun": lambda p: 1 - p.sum()}
    settings = {"bounds": limits, "constraints": total, "tol": 1e-14}
    p = minimize(lambda p: np.sum((p[:5] - p[5:] - v) ** 2), limits[:, 0], **settings).x
    np.testing.assert_allclose(x, p[:5] - p[5:], atol=1e-5)


@pytest.mark.parametrize("name", ["GroupL1", "L2Ball", "L1Ball", "Simplex"])
def test_coupled_terms_with_bounds_agree_with_cvxpy(xp, name):
    cp = pytest.importorskip("cvxpy")
    x, term = cp.Variable(6), prox.GroupL1(5, 2) if name == "GroupL1" else getattr(prox, name)(1)
    penalty = 5 * cp.sum(cp.norm(cp.reshape(x, (3, 2), "C"), axis=1)) * (name == "GroupL1")
    sets = {"L2Ball": cp.norm(x) <= 1, "L1Ball": cp.norm1(x) <= 1, "Simplex": cp.sum(x) == 1}
    upper = 0.4 if name in ("L1Ball", "Simplex") else None
    constraints = [x >= 0, x <= (upper or 99), sets.get(name, x >= 0)]
    best = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) / 2 + penalty), constraints).solve()
    result = ap.minimize(ap.LeastSquares(xp(A), xp(B)), prox=term, bounds=(0, upper))
    assert result.success
    assert result.fun == pytest.approx(best, rel=max(1e-7, xp.close))


@pytest.mark.parametrize(
    ("term", "bounds", "message"),
    [
        (prox.GroupL1(1, 2), (0, 1), "0 or infinite"),
        (Subspace(np.eye(6)), (0, 1), "Subspace.*may couple"),
        (lambda x, step: x, (0, 1), "may couple"),
        (prox.Simplex(), (0, 0.1), "no feasible x"),
        (prox.L1Ball(), (1, 2), "no feasible x"),
        (prox.NonNegative(), (-2, -1), "no feasible x"),
    ],
)
def test_a_pair_that_is_not_exact_says_why(term, bounds, message):
    with pytest.raises(ValueError, match=message):
        ap.minimize(ap.LeastSquares(A, B), prox=term, bounds=bounds)


def convex_operators():
    pp, lops = pytest.importorskip("pyproximal"), pytest.importorskip("pylops")
    rng = np.random.default_rng(1)
    M, b = rng.standard_normal((3, 12)), rng.standard_normal(3)
    op, square = lops.MatrixMult(M), lops.MatrixMult(M.T @ M)
    rotation = lops.MatrixMult(np.linalg.qr(rng.standard_normal((12, 12)))[0])
    halves = [pp.projection.HalfSpaceProj(w, -1.0) for w in M]
    return {
        "AffineSet": pp.AffineSet(op, b, 50),
        "Box": pp.Box(np.zeros(12), 1),
        "Euclidean": pp.Euclidean(2),
        "EuclideanBall": pp.EuclideanBall(np.ones(12), 1),
        "GenericIntersectionProx": pp.GenericIntersectionProx(halves, tol=0, niter=200),
        "HalfSpace": pp.HalfSpace(M[0], -1.0),
        "Hankel": pp.Hankel((3, 4)),
        "Huber": pp.Huber(0.5),
        "HuberCircular": pp.HuberCircular(0.5),
        "Intersection": pp.Intersection(3, 4, 0.5),
        "L1": pp.L1(0.5, g=np.ones(12)),
        "L1Ball": pp.L1Ball(12, 1, xtol=1e-13),
        "L2": pp.L2(op, b),
        "L21": pp.L21(2, 0.7),
        "L21_plus_L1": pp.L21_plus_L1(0.5, 0.5),
        "L2Convolve": pp.L2Convolve(np.ones(3), np.ones(12), nfft=12),
        "Nuclear": pp.Nuclear((3, 4)),
        "NuclearBall": pp.NuclearBall((3, 4), 1, xtol=1e-13),
        "Orthogonal": pp.Orthogonal(pp.L1(0.5), rotation),
        "Quadratic": pp.Quadratic(square, np.ones(12), niter=50),
        "Simplex": pp.Simplex(12, 1, xtol=1e-13),
        "Sum": pp.Sum([pp.L1(0.2), pp.Euclidean(0.5)], tol=0, niter=200),
        "TV": pp.TV((3, 4), 0.3, niter=500, rtol=0),
        "VStack": pp.VStack([pp.L1(0.5), pp.Euclidean(1)], nn=[5, 7]),
    }


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("shape", [(12,), (3, 4), (2, 3, 2)])
def test_pyproximals_convex_operators(shape):
    """With f = ‖x − v‖²/2, the minimiser is the prox of v."""
    v, failures = np.random.default_rng(0).standard_normal(12), {}
    for name, operator in convex_operators().items():
        try:
            result = ap.minimize(ap.LeastSquares(np.eye(12), v), np.zeros(shape), prox=operator)
            assert result.success, result
            given = v.reshape(shape if name == "L21_plus_L1" else -1)
            expected = operator.prox(given.copy(), 1.0).ravel()
            if name.startswith("Huber"):  # Its own prox is not that of its value.
                expected = minimize(lambda x, h=operator: h(x) + (x - v) @ (x - v) / 2, v).x
            assert_close(result.x.ravel(), expected, 1e-4)
        except Exception as error:
            failures[name] = repr(error)[:200]
    assert not failures
