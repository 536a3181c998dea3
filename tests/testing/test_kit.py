"""The built-in methods pass the conformance kit, and broken ones fail it."""

import textwrap
from math import sqrt
from typing import NamedTuple

import numpy as np
import pytest

import accelplug as ap
from accelplug.methods import accelplug_methods
from accelplug.testing import MethodSuite
from tests.support import python

VARIANTS = [(cls.name, {}) for cls in accelplug_methods() if cls.name != "subgradient"]
VARIANTS += [
    ("subgradient", {"lipschitz": 1, "radius": 1, "horizon": 100}),
    ("nesterov", {"restart": True}),
    ("linear-coupling", {"mirror": "entropy"}),
    ("linear-coupling", {"epochs": True}),
]
for name, options in VARIANTS:
    title = "".join(word.title() for word in ["test", *name.split("-"), *options])
    globals()[title] = type(title, (MethodSuite,), {"method": name, "options": options})


class State(NamedTuple):
    x: np.ndarray


def method(step, **attributes):
    """Gradient descent, with `step(x, g, L)` as its update."""
    members = {
        "name": "broken",
        "init": lambda self, problem, x0: State(x0),
        "step": lambda self, problem, state: State(step(state.x, problem.grad(state.x), problem.L)),
    }
    return type("Broken", (ap.Method,), members | attributes)


def descend(x, g, L):
    return x - g / L


def boast(self, s):
    return [ap.Guarantee("gap", "LR²/k³", lambda k: s.L * s.R**2 / k**3)]


calls = []
BROKEN = [
    (method(lambda x, g, L: x + g / L), "test_converges", ["numpy"], "signs"),
    (method(descend, guarantees=boast), "test_guarantees_hold", [], "above the declared"),
    (
        method(lambda x, g, L: x - g / np.float64(L)),
        "test_keeps_dtype_shape_and_device",
        ["numpy", "float32"],
        "became float64",
    ),
    (
        method(lambda x, g, L: (x - g / L)[None]),
        "test_keeps_dtype_shape_and_device",
        ["numpy", "float64"],
        r"\(1, 3, 4\)",
    ),
    (
        method(lambda x, g, L: x.__isub__(g / L)),
        "test_leaves_its_inputs_untouched",
        [],
        "not x -= d",
    ),
    (
        method(lambda x, g, L: calls.append(1) or x - g / (L + len(calls))),
        "test_leaves_its_inputs_untouched",
        [],
        "in the state",
    ),
    (
        method(ap.fused(lambda x, g, L: x - g / sqrt(L * L))),
        "test_fused_functions_compile",
        [],
        "cannot become a kernel",
    ),
    (
        method(lambda x, g, L: x - g * (np.vdot(g, g) / np.vdot(g, L * g))),
        "test_is_stable_past_convergence",
        ["float64"],
        "Guard",
    ),
    (method(descend, takes_prox=True), "test_uses_the_prox", [], "problem.prox"),
]


@pytest.mark.parametrize(("broken", "test", "args", "advice"), BROKEN)
def test_a_broken_method_fails_with_advice(broken, test, args, advice):
    suite = type("Suite", (MethodSuite,), {"method": broken})()
    with pytest.raises(pytest.fail.Exception, match=advice):
        getattr(suite, test)(*args)


def test_a_captured_value_fails_the_comparison_with_the_portable_path(monkeypatch):
    captured = []
    update = ap.fused(lambda x, g: x - captured[-1] * g)
    broken = method(lambda x, g, L: captured.append(0.05 + float(x[0, 0]) / 10) or update(x, g))
    with pytest.raises(pytest.fail.Exception, match="traced once"):
        type("Suite", (MethodSuite,), {"method": broken})().test_fused_equals_portable(
            "numpy", monkeypatch
        )


def test_a_method_can_state_its_tolerance_in_single_precision():
    rough = method(lambda x, g, L: (x + 1000) - g / L - 1000)
    suite = type("Suite", (MethodSuite,), {"method": rough})()
    with pytest.raises(pytest.fail.Exception, match="set float32_tolerance"):
        suite.test_keeps_dtype_shape_and_device("numpy", "float32")
    suite.float32_tolerance = 1e-2
    suite.test_keeps_dtype_shape_and_device("numpy", "float32")


def test_the_kit_passes_beside_a_strangers_backend_for_array_api_strict(tmp_path):
    pytest.importorskip("array_api_strict")
    (tmp_path / "test_theirs.py").write_text(
        textwrap.dedent("""
        import array_api_strict as strict
        import accelplug as ap
        from accelplug.testing import LossSuite, MethodSuite

        class Strict(ap.Backend):
            name = "strict"

            @classmethod
            def find(cls, array):
                ours = type(array).__module__.startswith("array_api_strict")
                return cls(strict, array.device) if ours else None

            @classmethod
            def open(cls, device):
                return cls(strict, strict.asarray(0).device)

        ap.register(Strict)

        class TestMethod(MethodSuite):
            method, backends = "gd", ["strict", "array-api-strict"]

        class TestLoss(LossSuite):
            loss, backends = "huber", ["strict", "array-api-strict"]
        """)
    )
    assert " passed" in python(f"import pytest; exit(pytest.main(['-q', {str(tmp_path)!r}]))")


@pytest.mark.parametrize(
    ("step", "reason"),
    [
        (lambda x, g, L: calls.append(1) or x - g / L, "has no attribute 'append'"),
        (lambda x, g, L: x - g / L * np.random.default_rng(0).random(), "may have a state"),
        (lambda x, g, L: x - np.cumsum(0 * g) - g / L, "xp.cumsum"),
        (
            lambda x, g, L: x - g / L / (2 if hasattr(g, "flags") else 1),
            "differ from Python's",
        ),
    ],
)
def test_an_author_is_told_why_steps_are_not_compiled(monkeypatch, step, reason):
    suite = type("Suite", (MethodSuite,), {"method": method(step)})()
    with pytest.warns(UserWarning, match=f"broken's steps run in Python, since .*{reason}"):
        suite.test_compiled_loop_equals_python(monkeypatch)
