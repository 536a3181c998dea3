import textwrap
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest

import accelplug as ap
from accelplug.registry import plugins
from tests.support import make_problem, python


class State(NamedTuple):
    x: np.ndarray


@dataclass(frozen=True)
class Plain(ap.Method):
    name = "plain"

    def init(self, problem, x0):
        return State(x0)

    def step(self, problem, state):
        return State(state.x - problem.grad(state.x) / problem.L)


@pytest.fixture(autouse=True)
def fresh_registry(monkeypatch):
    monkeypatch.setattr(plugins, "_registry", None)


def test_a_registered_method_needs_no_constants_and_takes_a_preconditioner():
    class Plugin:
        @ap.hookimpl
        def accelplug_methods(self):
            calls.append(1)
            return [Plain]

    calls, problem = [], make_problem(ap.Logistic)
    ap.register(Plugin())
    assert ap.minimize(problem, method="plain", precond="jacobi").success
    assert ap.minimize(problem.value, np.zeros(6), jac=problem.grad, method="plain").success
    assert "plain" in ap.list_methods()
    assert calls == [1]


def test_a_class_can_be_registered_again_but_cannot_take_a_name():
    ap.register(Plain)
    ap.register(again := type("Plain", (Plain,), {"__module__": Plain.__module__}))
    assert plugins.find_method("plain").cls is again
    with pytest.warns(RuntimeWarning, match="'gd' already belongs to accelplug"):
        ap.register(type("Thief", (Plain,), {"name": "GD"}))
    assert plugins.find_method("gd").origin == "accelplug"


HEAD = """
import accelplug as ap
from accelplug.methods import GradientDescent
def named(name):
    return type("M", (GradientDescent,), {"name": name})
@ap.hookimpl
"""
DISTRIBUTIONS = {
    "crashes": "raise RuntimeError('boom')",
    "exits": "raise SystemExit(1)",
    "steals": HEAD + "def accelplug_methods(): return [named('nesterov'), named('gd')]",
    "misspells": HEAD + "def accelplug_method(): return []",
    "junk": HEAD + "def accelplug_methods(): return [42, ap.Method, named('survivor')]",
    "raises": HEAD + "def accelplug_backends(): return 1 / 0",
    "works": HEAD + "def accelplug_methods(): return [named('fine')]",
}


def test_bad_plugins_get_one_warning_each_and_the_rest_work(tmp_path):
    for name, source in DISTRIBUTIONS.items():
        (tmp_path / f"{name}.py").write_text(textwrap.dedent(source))
        (info := tmp_path / f"dist_{name}-1.dist-info").mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: dist-{name}\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[accelplug]\n{name} = {name}\n")
    code = "import sys; from accelplug.cli import main; sys.stderr = sys.stdout; main(['methods'])"
    lines = python(code, PYTHONPATH=tmp_path).splitlines()
    warnings = [line for line in lines if "warning" in line]
    assert [sum(f"dist-{name}:" in w for w in warnings) for name in DISTRIBUTIONS] == [1] * 6 + [0]
    assert any("did you mean 'accelplug_methods'" in w for w in warnings)
    origins = dict(line.split()[:2] for line in lines if line not in warnings)
    assert (origins["nesterov"], origins["fine"], origins["survivor"]) == (
        "accelplug",
        "dist-works",
        "dist-junk",
    )
    assert "dist-" not in python(code, PYTHONPATH=tmp_path, ACCELPLUG_DISABLE_AUTOLOAD=1)
