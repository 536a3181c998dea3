"""Every theorem, at every step."""

from math import inf, log, sqrt
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import accelplug as ap
from accelplug import theory
from accelplug.registry.plugins import make_method
from tests.support import CORE, iterates

SETTINGS = [
    *((name, lambda L: {}) for name in CORE),
    ("gd", lambda L: {"step_size": 1 / L}),
    ("gd", lambda L: {"step_size": 0.3 / L}),
    ("gd", lambda L: {"average": True}),
    ("heavy-ball", lambda L: {"average": True}),
    ("heavy-ball", lambda L: {"average": True, "momentum": 0.5, "step_size": 0.8 / L}),
    ("nesterov", lambda L: {"step_size": 0.5 / L}),
    ("linear-coupling", lambda L: {"epochs": True}),
]
CASES = [
    theory.random_quadratic(30, 0, 10),
    theory.random_quadratic(30, 1, 10),
    theory.random_quadratic(30, 1, 1000),
    theory.random_logistic(120, 8, 0),
    theory.random_logistic(120, 8, 1),
    theory.worst_function(81),
    theory.strongly_convex_worst_function(300),
]


def measure(case, method, options, steps=130, **settings):
    settings = {"method": method, "L": case.L, "mu": case.mu, "options": options} | settings
    xs = np.vstack([case.x0, iterates(case.fun, case.x0, steps=steps, **settings)])
    gradients = np.minimum.accumulate([np.linalg.norm(case.fun.grad(x)) for x in xs])
    return xs, {
        "gap": np.array([case.fun.value(x) for x in xs]) - case.minimum,
        "distance": np.linalg.norm(xs - case.minimizer, axis=1),
        "gradient": np.r_[inf, gradients[:-1]],
    }


def assert_below(curve, bound):
    slack = 1e-12 * curve[np.isfinite(curve)].max()
    assert [k for k, value in enumerate(curve) if not value <= bound.at(k) + slack] == []


@pytest.mark.parametrize(("method", "tuning"), SETTINGS)
def test_upper_and_lower_bounds(method, tuning):
    checked = 0
    for case in CASES:
        options, quadratic = tuning(case.L), isinstance(case.fun, ap.Quadratic)
        facts = {"R": np.linalg.norm(case.minimizer), "gap": case.fun.value(case.x0) - case.minimum}
        found = ap.guarantees(method, L=case.L, mu=case.mu, options=options, **facts)
        found = [bound for bound in found if quadratic or bound.assumes != "quadratic"]
        if found:
            curves = measure(case, method, options)[1]
            for bound in found:
                assert_below(curves[bound.quantity], bound)
            for quantity, lower in case.lower_bounds.items():
                assert all(v >= lower(k) - 1e-12 for k, v in enumerate(curves[quantity]))
            checked += 1
    assert checked >= 3


def test_fixed_coupling():
    for case in CASES:
        R, gap = np.linalg.norm(case.minimizer), case.fun.value(case.x0) - case.minimum
        options = {"gap": gap, "radius": R}
        [bound] = ap.guarantees("linear-coupling", L=case.L, R=R, gap=gap, options=options)
        assert_below(measure(case, "linear-coupling", options)[1]["gap"], bound)


@pytest.mark.parametrize("method", ["gd", "nesterov"])
@pytest.mark.parametrize("mu", [0, 1])
def test_proximal_bounds(method, mu):
    case, prox = theory.random_quadratic(20, 1, 50), ap.prox.L1(5)
    best = ap.minimize(case.fun, prox=prox, tol=1e-13)
    settings = {"L": 50, "mu": mu, "options": {"step_size": 1 / 50}}
    [bound] = ap.guarantees(method, R=np.linalg.norm(best.x), gap=-best.fun, prox=True, **settings)
    run = ap.minimize(
        case.fun, method=method, prox=prox, tol=0, max_iter=80, history=True, **settings
    )
    assert_below(run.history["fun"] - best.fun, bound)


def test_entropy_bound():
    rng = np.random.default_rng(0)
    A, optimum = rng.standard_normal((10, 50)), rng.dirichlet(np.full(50, 0.1))
    L, options = abs(A.T @ A).max(), {"mirror": "entropy"}
    [bound] = ap.guarantees("linear-coupling", L=L, n=50, options=options)
    assert bound.at(9) == pytest.approx(4 * L * log(50) / 100)
    run = ap.minimize(
        ap.LeastSquares(A, A @ optimum),
        method="linear-coupling",
        L=L,
        options=options,
        tol=0,
        max_iter=200,
        history=True,
    )
    assert_below(run.history["fun"], bound)


@pytest.mark.parametrize("horizon", [1, 10, 400])
def test_subgradient_bound(horizon):
    options = {"lipschitz": sqrt(5), "radius": sqrt(55), "horizon": horizon}
    [bound] = ap.guarantees("subgradient", L=1, R=sqrt(55), options=options)
    run = ap.minimize(
        lambda x: abs(x).sum(),
        np.arange(1.0, 6),
        jac=np.sign,
        method="subgradient",
        options=options,
    )
    assert run.nit == horizon
    assert run.fun <= bound.at(horizon) == pytest.approx(sqrt(5 * 55 / horizon))


def test_gd_without_convexity():
    xs = np.vstack([[2.5], iterates(None, [2.5], jac=np.sin, method="gd", L=1, steps=30)])
    bound = ap.guarantees("gd", L=1, gap=1 - np.cos(2.5))[-1]
    assert_below(np.r_[inf, np.minimum.accumulate(abs(np.sin(xs[:, 0])))], bound)


def test_heavy_ball_converges_linearly_in_ghadimis_region():
    case, alpha = theory.cycling_function(), 1 / 25
    beta = 0.99 * (alpha / 2 + sqrt(alpha**2 / 4 + 4 * (1 - alpha * 25 / 2))) / 2
    options = {"step_size": alpha, "momentum": beta}
    xs = iterates(case.fun, case.x0, jac=case.jac, method="heavy-ball", options=options, steps=200)
    assert (abs(xs[:, 0]) <= 10 * 0.9 ** np.arange(200)).all()


@pytest.mark.parametrize("case", [CASES[2], CASES[4]], ids=["quadratic", "logistic"])
def test_nesterovs_potential_decreases_and_certificates_hold(case):
    xs, curves = measure(case, "nesterov", {}, steps=60)
    q, errors = 1 - sqrt(case.mu / case.L), xs - case.minimizer
    V = curves["gap"] + case.L / 2 * ((errors - q * np.vstack([errors[0], errors[:-1]])) ** 2).sum(
        1
    )
    assert (V[1:] <= q * V[:-1] + 1e-12).all()
    squares = np.array([np.linalg.norm(case.fun.grad(x)) ** 2 for x in xs])
    assert (squares / (2 * case.L) - 1e-11 <= curves["gap"]).all()
    assert (curves["gap"] <= squares / (2 * case.mu) + 1e-11).all()


@given(st.integers(0, 1000), st.floats(0.1, 10))
def test_the_mirror_step_obeys_the_regret_inequality(seed, radius):
    rng = np.random.default_rng(seed)
    us, w, z0 = rng.standard_normal((20, 3)), rng.standard_normal(3), rng.standard_normal(3)
    method, eta, regret = make_method("linear-coupling", {"gap": 0.5, "radius": radius}), radius, 0
    state = method.init(SimpleNamespace(mu=0), z0)
    for k, u in enumerate(us, 1):
        regret += u @ (state.z - w)
        state = method.step(SimpleNamespace(grad=lambda y, u=u: u, L=1, mu=0), state)
        assert regret <= ((z0 - w) ** 2).sum() / (2 * eta) + eta / 2 * (us[:k] ** 2).sum() + 1e-9


@pytest.mark.parametrize("method", ["heavy-ball", "chebyshev"])
def test_quadratic_bounds_are_tight(method):
    [bound] = ap.guarantees(method, L=100, mu=1)
    for k in (1, 10, 40):
        worst = abs(
            theory.residual_polynomial(method, k, np.linspace(1, 100, 500), L=100, mu=1)
        ).max()
        assert worst == pytest.approx(bound.at(k), rel=1e-9)


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("gd", {"options": {"step_size": 1.5}}),
        ("gd", {"options": {"step_size": lambda k: 1}}),
        ("gd", {"options": {"average": True, "step_size": 1}}),
        ("heavy-ball", {}),
        ("heavy-ball", {"mu": 0.1, "options": {"momentum": 0.2}}),
        ("heavy-ball", {"options": {"average": True, "momentum": 0.5, "step_size": 1}}),
        ("heavy-ball", {"mu": 0.1, "prox": True}),
        ("nesterov", {"options": {"step_size": 1.1}}),
        ("nesterov", {"options": {"restart": True}}),
        ("linear-coupling", {"R": 2, "options": {"gap": 9, "radius": 1}}),
        ("chebyshev", {}),
        ("lbfgs", {}),
    ],
)
def test_no_bound_outside_a_theorem(method, settings):
    assert ap.guarantees(method, L=1, **settings) == []


@given(st.sampled_from(CORE), st.floats(1.5, 1e4), st.floats(1e-12, 1e-2))
def test_steps_is_the_first_step_that_suffices(method, L, accuracy):
    bound = ap.guarantees(method, L=L, mu=1)[0]
    k = bound.steps(accuracy)
    assert bound.at(k) <= accuracy < bound.at(k - 1)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("k", [1, 5, 12])
@pytest.mark.parametrize(
    ("name", "mu", "options"),
    [
        *((name, mu, {}) for name in ("gd", "nesterov", "linear-coupling") for mu in (0, 0.1)),
        ("gd", 0.1, {"step_size": 1}),
        ("gd", 0, {"average": True}),
        ("heavy-ball", 0, {"average": True}),
        ("heavy-ball", 0, {"average": True, "momentum": 0.5, "step_size": 0.8}),
        ("linear-coupling", 0, {"gap": 0.3, "radius": 1}),
        ("linear-coupling", 1 / 8.5, {"epochs": True}),
    ],
)
def test_exact_worst_case_of_the_shipped_step(name, mu, options, k):
    pepit = pytest.importorskip("PEPit")
    method = make_method(name, options)
    for bound in ap.guarantees(method, L=1, mu=mu, gap=0.3):
        pep = pepit.PEP()
        f = pep.declare_function(
            pytest.importorskip("PEPit.functions").SmoothStronglyConvexFunction, L=1, mu=mu
        )
        best, x0 = f.stationary_point(), pep.set_initial_point()
        pep.set_initial_condition((x0 - best) ** 2 <= 1)
        if "f(x₀)" in bound.formula or "Δ" in bound.formula:
            pep.set_initial_condition(f(x0) - f(best) <= 0.3)
        problem = SimpleNamespace(grad=f.gradient, L=1, mu=mu, prox=None, given={"L", "mu"})
        state = method.init(problem, x0)
        for _ in range(k):
            last, state = state.x, method.step(problem, state)
        metrics = {
            "gap": f(state.x) - f(best),
            "distance": (state.x - best) ** 2,
            "gradient": f.gradient(last) ** 2,
        }
        pep.set_performance_metric(metrics[bound.quantity])
        worst = pep.solve(verbose=0, solver="CLARABEL") ** (1 if bound.quantity == "gap" else 0.5)
        assert 0 < worst <= bound.at(k) * (1 + 1e-4)
        if bound.formula == "LR²/(4k+2)" and not mu:
            assert worst == pytest.approx(bound.at(k), rel=1e-4)
