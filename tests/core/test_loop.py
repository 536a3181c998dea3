"""The loop is a pure function of its carry, so a compiler's own loop can run it."""

import numpy as np
import pytest

import accelplug as ap
from accelplug.api.assembly import Settings, assemble
from accelplug.core.loop import Carry, advance
from accelplug.driver.limits import Limits
from accelplug.driver.starting import start
from accelplug.registry.plugins import make_method
from accelplug.stopping.second_test import Tolerance
from tests.support import CORE, assert_close, make_problem

D = np.linspace(1, 30, 8)


@pytest.mark.parametrize(
    ("method", "options", "prox"),
    [
        *((name, None, None) for name in (*CORE[:4], "lbfgs", "cg")),
        ("gd", {"backtracking": True}, None),
        ("nesterov", {"backtracking": True}, ap.prox.L1(1)),
        ("nesterov", {"backtracking": True}, ap.prox.TotalVariation(1)),
    ],
)
def test_the_same_carry_leads_to_the_same_carry_however_the_steps_are_split(method, options, prox):
    problem, x = make_problem(ap.Logistic), np.zeros(6)
    limits = Limits(Tolerance(0, 1e-8, True), 0, 100, None, None, None)
    objective, settings = problem.placed(problem.home, x), Settings(precond=False)
    setup, x = assemble(make_method(method, options), objective, prox, x, settings, limits)
    with problem.home.session("float64"):
        run = start(setup, x, history=False)

        def to(*counts):
            carry = run.carry
            for until in counts:
                carry, _ = advance(setup.wrapped, run.problem.at, carry, until)
            return carry

        first, *others = to(6), to(6), to(1, 2, 6)
    for other in others:
        assert (other.k, other.L, other.mu) == (6, first.L, first.mu)
        assert_close(other.state.x, first.state.x, 0)
    assert run.carry.k == 0
    expected = ap.minimize(
        problem, method=method, options=options, prox=prox, precond=False, tol=0, max_iter=6
    )
    assert_close(first.state.x, expected.x, 0)


class Traced:
    """All that a compiling backend must supply, here for f(x) = ½ Σ d_i x_i²."""

    prox, given, dual = None, frozenset({"L", "mu"}), None

    def __init__(self, d, fields):
        self.d, (_, _, self.L, self.mu, _) = d, fields
        self.known_L = self.L

    def grad(self, x):
        self.g = self.d * x
        return self.g

    def report(self, state):
        return self.g @ self.g


@pytest.mark.parametrize("name", CORE[:4])
def test_it_runs_in_a_while_loop_of_jax_under_jit_and_vmap(name):
    jax = pytest.importorskip("jax")
    method = make_method(name)

    def solve(d, L, until):
        fields = None, 0, L, 0.0, None
        state = method.init(Traced(d, fields), jax.numpy.ones(8))

        def view(fields):  # Whether mu is 0 chooses the recurrence, so it is fixed in a trace.
            return Traced(d, (*fields[:3], 0.0, None))

        carry, square = advance(method, view, Carry(state, *fields[1:]), until, jax.lax.while_loop)
        return carry.state.x, square

    with ap.find_backend(jax.numpy.ones(1)).session("float64"):
        ds, Ls, counts = np.array([D, 2 * D]), np.array([30.0, 70]), np.array([20, 7])
        xs, squares = jax.jit(jax.vmap(solve))(ds, Ls, counts)
    for d, L, count, x in zip(ds, Ls, counts, np.asarray(xs), strict=True):
        settings = {"method": name, "L": L, "tol": 0, "max_iter": count}
        assert_close(x, ap.minimize(None, np.ones(8), jac=d.__mul__, **settings).x, 1e-12)
    assert np.all(np.asarray(squares) > 0)
