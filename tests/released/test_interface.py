"""A program written against a release must keep working: the interface may only grow."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pytest

import accelplug as ap
from tests.released import interface
from tests.support import assert_close, make_problem

releases = pytest.mark.parametrize(
    "release",
    sorted((Path(__file__).parent / "fixtures").glob("interface.*.json")),
    ids=lambda path: path.suffixes[0][1:],
)


@releases
def test_every_name_still_takes_its_arguments(release):
    now = interface.names()
    for name, old in json.loads(release.read_text())["names"].items():
        assert name in now
        if old is None:
            continue
        new = now[name]
        positional = [p for p in old if p[1].startswith("POSITIONAL")]
        assert new[: len(positional)] == positional, name
        assert all(p in new for p in old), name
        added = [p for p in new if p not in old]
        assert all(default or kind.startswith("VAR") for _, kind, default in added), name


@releases
def test_every_flag_keeps_its_meaning(release):
    released, now = json.loads(release.read_text())["flags"], interface.flags()
    for flag, old in released.items():
        new = now[flag]
        assert (new["default"], new["required"]) == (old["default"], old["required"]), flag
        assert new["choices"] is None or set(old["choices"]) <= set(new["choices"]), flag
    commands = {flag.split()[0] for flag in released}
    added = [flag for flag in now if flag not in released and flag.split()[0] in commands]
    assert not any(now[flag]["required"] for flag in added)


def test_plugins_need_define_nothing_new():
    assert ap.Method.__abstractmethods__ == {"init", "step"}
    assert ap.Matrix.__abstractmethods__ == {"matvec", "rmatvec"}
    assert not getattr(ap.Backend, "__abstractmethods__", ())


class State(NamedTuple):
    x: Any


@dataclass(frozen=True)
class Curious(ap.Method):
    """Gradient descent that looks at everything a plugin has been offered."""

    name = "curious"
    takes_prox = True

    def init(self, problem, x0):
        assert isinstance(problem, ap.Oracle)
        assert (problem.xp, problem.given, problem.mu) == (np, {"L"}, 1)
        assert (problem.eps, problem.backend.name, problem.metric) == (2**-52, "numpy", None)
        return State(x0)

    def step(self, problem, state):
        x, value, g = problem.evaluate(state.x)
        assert problem.value(x) == value
        assert problem.dot(g, g) == pytest.approx(problem.norm(problem.precondition(g)) ** 2)
        return State(problem.prox(x - problem.grad(x) / problem.L, 1 / problem.L))


def test_a_method_is_offered_what_it_was():
    problem, prox = make_problem(ap.Logistic), ap.prox.L1(1)
    result = ap.minimize(problem, method=Curious(), prox=prox, L=20)
    assert result.success
    assert_close(result.x, ap.minimize(problem, prox=prox).x, 1e-6)
