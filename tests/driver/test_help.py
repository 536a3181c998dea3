"""A method is credited with only what it did, and its result lists the help that it had."""

import json
from dataclasses import make_dataclass
from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy.optimize import minimize as scipy_minimize
from sklearn.linear_model import Lasso

import accelplug as ap
from accelplug.bench.suite.workloads import correlated, labels, targets
from tests.support import CORE, assert_close, iterates, regression

TALL, WIDE, SMALL = correlated(8000, 10, 0.9), correlated(250, 2400, 0.6), correlated(1000, 50, 0.5)
TALL_SQUARES = ap.LeastSquares(TALL, targets(TALL))
LR = 1 / np.linalg.norm(TALL, 2) ** 2
WEIGHT = abs(WIDE.T @ targets(WIDE, 15)).max() / 5
WIDE_LASSO = {"fun": ap.LeastSquares(WIDE, targets(WIDE, 15)), "prox": ap.prox.L1(WEIGHT)}
POISSON = ap.LinearModel(SMALL, np.round(np.exp(SMALL[:, 0] / 2)), "poisson", intercept=True)


class State(NamedTuple):
    x: Any


def plugin(update, *options, **declared):
    """A method whose step is `update(self, problem, x)`."""
    members = {
        "name": "theirs",
        "init": lambda self, problem, x0: State(x0),
        "step": lambda self, problem, state: State(update(self, problem, state.x)),
    }
    return make_dataclass(
        "Theirs", options, bases=(ap.Method,), namespace=members | declared, frozen=True
    )


def descend(self, problem, x):
    v = x - problem.grad(x) / problem.L
    return v if problem.prox is None else problem.prox(v, 1 / problem.L)


def stay(self, problem, x):
    return x


def climb(self, problem, x):
    return x + 1e-3 * problem.grad(x) / problem.L


def mirror(self, problem, x):
    """Entropic mirror descent, which stays on the simplex without declaring it."""
    g = problem.grad(x)
    x = x * np.exp((g.min() - g) / problem.L)
    return x / x.sum()


PROBLEMS = {
    "logistic": {"fun": ap.Logistic(SMALL, labels(SMALL), 1)},
    "tall": {"fun": TALL_SQUARES},
    "poisson": {"fun": POISSON},
    "lasso": {"fun": ap.LeastSquares(SMALL, targets(SMALL)), "prox": ap.prox.L1(50)},
    "bounds": {"fun": ap.LeastSquares(SMALL, targets(SMALL), intercept=True), "bounds": (0, 1)},
    "wide lasso": WIDE_LASSO,
    "zero is the solution": {"fun": ap.LeastSquares(SMALL, np.zeros(1000)), "x0": np.ones(50)},
}


@pytest.mark.parametrize("update", [stay, climb])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_method_that_gets_nowhere_has_not_converged(name, update):
    method = plugin(update, takes_prox=True)()
    result = ap.minimize(**PROBLEMS[name], method=method, max_iter=2000)
    assert not result.success
    assert not any("moved" in assist for assist in result.assists)
    assert result.fun >= ap.minimize(**PROBLEMS[name], method=method, max_iter=0).fun


def test_a_start_that_passes_the_first_test_is_not_the_methods_work():
    A, b = regression()
    problem = ap.LeastSquares(A * [1e12, 1, 1, 1, 1, 1], b)
    x0 = np.r_[A[:, 0] @ b / (A[:, 0] @ A[:, 0]) / 1e12, np.zeros(5)]
    result = ap.minimize(problem, x0, method=plugin(stay)())
    assert result.optimality < 1e-8 * np.linalg.norm(problem.grad(np.zeros(6)))
    assert (result.status, result.assists) == ("stalled", ())
    paused = ap.minimize(problem, x0, method=plugin(stay)(), tol=0, max_iter=1)
    assert ap.minimize(problem, method=plugin(stay)(), resume=paused).status == "stalled"


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_sound_plugin_converges_without_a_declaration(name):
    result = ap.minimize(**PROBLEMS[name], method=plugin(descend, takes_prox=True)())
    assert result.success
    assert result.fun == pytest.approx(ap.minimize(**PROBLEMS[name]).fun, rel=1e-9)


def test_a_stall_is_finished_only_for_a_method_that_takes_help_and_the_result_says_so():
    result = ap.minimize(**PROBLEMS["logistic"], method=plugin(stay, takes_help=True)())
    assert result.success
    assert result.assists == (f"step {result.nit}: moved by Newton's steps",)
    assert result.assists[0] in repr(result)


def test_any_method_is_polished_once_it_has_passed_the_first_test():
    A, b = regression()
    problem, method = ap.LeastSquares(A * [1e12, 1, 1, 1, 1, 1], b), plugin(descend)()
    result = ap.minimize(problem, method=method)
    assert result.success
    assert "Newton" in result.assists[0]
    assert_close(result.x[1:], np.linalg.lstsq(A, b)[0][1:], 1e-7)
    assert not ap.minimize(problem, method=method, precond=False, max_iter=2000).success


@pytest.mark.parametrize("rows", [200, 8000])
@pytest.mark.parametrize("b", [1, 0], ids=["target", "no target"])
def test_mirror_descent_keeps_its_own_x(rows, b):
    A, x0 = TALL[:rows, :8], np.full(8, 1 / 8)
    problem = ap.LeastSquares(A, b * targets(A))
    result = ap.minimize(problem, x0, method=plugin(mirror)(), max_iter=3000)
    assert (result.success, result.assists) == (False, ())
    assert_close(result.x, iterates(problem, x0, method=plugin(mirror)(), steps=result.nit)[-1], 0)


def test_mirror_descent_converges_once_it_declares_its_set():
    problem, method = (
        ap.LeastSquares(TALL[:200], targets(TALL[:200])),
        plugin(mirror, constraint=ap.prox.Simplex()),
    )
    result = ap.minimize(problem, method=method())
    assert (result.status, result.assists) == ("converged", ())
    assert_close(result.x, ap.minimize(problem, prox=ap.prox.Simplex()).x, 1e-6)


def by_hand(gradient, x, steps):
    for _ in range(steps):
        x = x - LR * gradient(x)
    return x


@pytest.mark.parametrize("option", ["lr", "step_size", "backtracking", "restart"])
@pytest.mark.parametrize("reads_L", [False, True])
def test_a_step_of_its_own_is_taken_as_written_whatever_its_name(option, reads_L):
    def update(self, problem, x):
        assert not reads_L or problem.L > 0
        return x - getattr(self, option) * problem.grad(x)

    method = plugin(update, option)(LR)
    result = ap.minimize(TALL_SQUARES, method=method)
    assert (result.status, result.assists) == ("converged", ())
    assert_close(result.x, by_hand(TALL_SQUARES.grad, np.zeros(10), result.nit), 1e-13)
    on_a_function = ap.minimize(
        TALL_SQUARES.value, np.zeros(10), jac=TALL_SQUARES.grad, method=method, tol=0, max_iter=50
    )
    assert on_a_function.nfev == 2  # At the start and at the end: no step was tested.
    assert_close(on_a_function.x, by_hand(TALL_SQUARES.grad, np.zeros(10), 50), 1e-13)


@pytest.mark.parametrize(
    "update",
    [
        lambda self, p, x: x - 1e-3 * p.grad(x) / p.norm(p.grad(x)),
        lambda self, p, x: x - min(LR / 2, 1 / p.L) * p.grad(x),
        lambda self, p, x: x - LR * p.grad(x) + 1e-9 * x / p.L,
        lambda self, p, x: np.maximum(x - p.grad(x) / p.L, -0.1),
        lambda self, p, x: np.clip(x - p.grad(x) / p.L, -1e4, 1e4),
    ],
    ids=["normalised", "capped", "L elsewhere", "projected", "projected far away"],
)
def test_no_metric_is_forced_on_a_step_that_it_would_change(update):
    assert not ap.minimize(TALL_SQUARES, method=plugin(update)(), max_iter=100).assists


@pytest.mark.parametrize("option", ["factor", "step_size", "backtracking", "restart"])
@pytest.mark.parametrize("name", ["tall", "poisson", "wide lasso"])
def test_a_step_from_L_gets_the_same_help_whatever_its_options_are_called(name, option):
    declared = {"takes_prox": True, "adaptive": True}
    plain = ap.minimize(**PROBLEMS[name], method=plugin(descend, **declared)())
    result = ap.minimize(**PROBLEMS[name], method=plugin(descend, option, **declared)(1))
    assert (result.status, result.nit, result.assists) == ("converged", plain.nit, plain.assists)
    assert bool(result.assists) == (name != "poisson")
    assert_close(result.x, plain.x, 0)


def test_a_proximal_step_of_its_own_gets_working_sets_and_nothing_else():
    lr = 1 / np.linalg.norm(WIDE, 2) ** 2
    method = plugin(lambda self, p, x: p.prox(x - lr * p.grad(x), lr), takes_prox=True)()
    result = ap.minimize(**WIDE_LASSO, method=method)
    assert result.assists == (f"steps 1 to {result.nit}: solved on working sets of the columns",)
    peer = Lasso(WEIGHT / 250, fit_intercept=False, tol=1e-14).fit(WIDE, targets(WIDE, 15))
    assert_close(result.x, peer.coef_, 1e-6)


def test_the_result_says_what_helped_a_built_in_method():
    helped = ap.minimize(TALL_SQUARES, method="gd")
    bare = ap.minimize(TALL_SQUARES, method="gd", precond=False)
    [assist] = helped.assists
    step = int(
        assist.removeprefix("step ").removesuffix(": preconditioned by a sketch of the Hessian")
    )
    assert assist in repr(helped)
    assert (bare.assists, "help" in repr(bare)) == ((), False)
    assert step < helped.nit < bare.nit / 10
    # Until that step it is the bare recurrence.
    before = ap.minimize(TALL_SQUARES, method="gd", max_iter=step)
    assert_close(before.x, iterates(TALL_SQUARES, method="gd", steps=step)[-1], 0)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("settings", [{"precond": False}, {"L": 1e5}, {"mu": 0}])
def test_a_tuned_run_has_no_help(name, settings):
    result = ap.minimize(**PROBLEMS[name], **settings, max_iter=100)
    zero = ("step 0: moved to 0, where the gradient vanishes",) * name.startswith("zero")
    assert result.assists == zero


def test_auto_lists_its_scaling_but_not_a_preconditioner_that_was_asked_for():
    problem = ap.Quadratic(np.diag([1.0, 100]), [1, 1])
    assert ap.minimize(problem).assists == (
        "step 0: scaled the variables by the Hessian's diagonal",
    )
    assert ap.minimize(problem, precond="jacobi").assists == ()


def test_the_help_survives_a_checkpoint(tmp_path):
    settings = {"fun": TALL_SQUARES, "method": "gd"}
    assert ap.minimize(**settings, max_iter=26, checkpoint=tmp_path / "state").assists
    resumed = ap.minimize(**settings, checkpoint=tmp_path / "state")
    assert resumed.assists == ap.minimize(**settings).assists


@pytest.mark.parametrize("problem", [POISSON, TALL_SQUARES])
@pytest.mark.parametrize("settings", [{}, {"L": None}])
def test_compare_helps_no_method(problem, settings):
    idle = plugin(stay, takes_help=True)()
    table = ap.compare(problem, methods=[*CORE[:3], "lbfgs", idle], max_iter=100, **settings)
    assert [row.result.assists for row in table.rows] == [()] * 5
    assert table.rows[-1].result.status == "stalled"
    assert table.rows[-1].result.fun > max(row.result.fun for row in table.rows[:-1])


def test_compare_shows_the_help_that_auto_had():
    assert "help at step 0" in repr(ap.compare(POISSON, methods=["auto"]))


def test_the_command_and_scipy_show_the_help(cli, tmp_path):
    np.save(tmp_path / "data.npy", np.c_[TALL, targets(TALL)])
    command = "solve", tmp_path / "data.npy", "--loss", "least-squares", "--method", "gd"
    [assist] = json.loads(cli(*command, "--json")[1])["assists"]
    assert f"help        {assist}\n" in cli(*command)[1]
    assert "help        none\n" in cli(*command, "--L", 1 / LR)[1]
    found = scipy_minimize(lambda x: x @ x, [1.0], jac=lambda x: 2 * x, method=ap.scipy_method())
    assert found.assists == ()


class Ball(ap.prox.Prox):
    is_constraint = True

    def prox(self, v, step):
        return v / max(1, np.linalg.norm(v))


@pytest.mark.parametrize(
    "constraint", [ap.prox.L1Ball(1), ap.prox.L2Ball(1), ap.prox.Box(-0.3, 0), Ball()], ids=repr
)
@pytest.mark.parametrize("x0", [None, -np.ones(6)], ids=["omitted", "outside"])
def test_a_method_may_declare_any_set(constraint, x0):
    problem = ap.LeastSquares(*regression())
    result = ap.minimize(problem, x0, method=plugin(descend, constraint=constraint)())
    assert (result.status, result.assists) == ("converged", ())
    assert_close(result.x, ap.minimize(problem, prox=constraint).x, 1e-6)


@pytest.mark.parametrize("constraint", ["simplex", ap.prox.L1(1)], ids=repr)
def test_a_constraint_must_be_a_set(constraint):
    with pytest.raises(TypeError, match="constraint of theirs must be a set"):
        ap.minimize(TALL_SQUARES, method=plugin(descend, constraint=constraint)())


@pytest.mark.parametrize("single", [False, True])
def test_an_array_among_the_options_goes_where_x_is(xp, single, tmp_path):
    def update(self, problem, x):
        return x - problem.xp.where(self.mask, self.steps, 0.0) * problem.grad(x)

    (A, b), dtype = regression(), "float32" if single else xp.dtype
    steps, mask = np.linspace(0.005, 0.01, 6), np.arange(6) > 0
    method = plugin(update, "steps", "mask", "names")(steps, mask, np.array(["a", "b"]))
    problem, x = ap.LeastSquares(xp(A, dtype), xp(b, dtype)), np.zeros(6)
    ap.minimize(problem, method=method, tol=0, max_iter=2, checkpoint=tmp_path / "state")
    result = ap.minimize(problem, method=method, tol=0, max_iter=5, checkpoint=tmp_path / "state")
    for _ in range(5):
        x = x - mask * steps * (A.T @ (A @ x - b))
    assert str(result.x.dtype).endswith(dtype)
    assert method.steps is steps
    assert_close(result.x, x, 1e-5 if dtype == "float32" else 1e-12)


def test_a_method_with_an_array_for_all_of_x_gets_no_working_sets():
    def update(self, problem, x):
        return problem.prox(x - self.steps * problem.grad(x), self.steps)

    steps = np.full(2400, 1 / np.linalg.norm(WIDE, 2) ** 2)
    result = ap.minimize(**WIDE_LASSO, method=plugin(update, "steps", takes_prox=True)(steps))
    assert (result.status, result.assists) == ("converged", ())


@pytest.mark.parametrize(
    "step",
    [lambda p, x: min(0.05, 1 / p.L), lambda p, x: 1e-4 if x[0] < 0.5 else 1 / p.L],
    ids=["capped", "after a warm-up"],
)
def test_backtracking_begins_with_the_first_step_that_depends_on_L(step):
    method = plugin(lambda self, p, x: x - step(p, x) * p.grad(x))()
    fun, jac = lambda x: np.sum(np.exp(x) - 1000 * x), lambda x: np.exp(x) - 1000
    result = ap.minimize(fun, np.zeros(3), jac=jac, method=method)
    assert result.success
    assert_close(result.x, np.full(3, np.log(1000)), 1e-8)


def test_a_proximal_step_of_its_own_costs_one_gradient_and_no_value():
    method = plugin(lambda self, p, x: p.prox(x - LR * p.grad(x), LR), takes_prox=True)()
    settings = {"jac": TALL_SQUARES.grad, "prox": ap.prox.L1(1), "method": method, "tol": 0}
    short, long = (
        ap.minimize(TALL_SQUARES.value, np.zeros(10), **settings, max_iter=k) for k in (5, 25)
    )
    assert (long.nfev - short.nfev, long.njev - short.njev) == (0, 20)


def test_an_array_that_is_used_as_a_numpy_table_stays_one(xp):
    def update(self, problem, x):
        return x - float(np.mean(self.table[::-1]) / self.table.size) * problem.grad(x)

    problem = ap.Quadratic(xp(np.eye(3)), xp([1, 2, 3]))
    result = ap.minimize(problem, method=plugin(update, "table")(np.ones(3)), tol=0, max_iter=1)
    assert_close(result.x, np.array([1, 2, 3]) / 3, xp.close)


@pytest.mark.parametrize(
    ("update", "constraint", "advice"),
    [
        (stay, None, "takes_help"),
        (mirror, ap.prox.Simplex(), "start inside"),
        (lambda self, p, x: x - p.grad(x) / p.L, ap.prox.Simplex(), "has left Simplex"),
    ],
)
def test_a_stall_names_the_declaration_that_may_be_its_cause(update, constraint, advice):
    problem, method = (
        ap.LeastSquares(np.eye(3), [0.6, 0.5, 0.2]),
        plugin(update, constraint=constraint),
    )
    result = ap.minimize(problem, [1, 2, 3], method=method())
    assert result.status == "stalled"
    assert advice in result.message
