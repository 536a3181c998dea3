"""A stranger's loss: its registration, its kernels, its mistakes, and the kit."""

from dataclasses import dataclass

import numpy as np
import pytest
from array_api_compat import array_namespace

import accelplug as ap
from accelplug.backends.numpy import matrix_kernels, passes
from accelplug.registry import plugins
from accelplug.testing import LossSuite
from tests.support import PseudoHuber, assert_close, regression

A, B = regression()

for loss in [*ap.losses.accelplug_losses(), PseudoHuber]:
    title = f"Test{loss.__name__}"
    globals()[title] = type(title, (LossSuite,), {"loss": loss})


def variant(**members):
    return type("Variant", (PseudoHuber,), members)()


def test_a_registered_loss_runs_by_name_and_from_the_command_line(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(plugins, "_registry", None)
    ap.register(PseudoHuber)
    assert ap.list_losses()[-1] == "pseudo-huber"
    assert "A stranger's loss" in cli("losses")[1]
    np.save(tmp_path / "data.npy", np.c_[A, B])
    flags = "--loss", "Pseudo_Huber", "--output", tmp_path / "x.npy"
    assert cli("solve", tmp_path / "data.npy", *flags)[0] == 0
    assert_close(np.load(tmp_path / "x.npy"), ap.minimize(ap.LinearModel(A, B, "pseudo-huber")).x)
    with pytest.warns(RuntimeWarning, match="needs a `name` of its own"):
        ap.register(type("Thief", (PseudoHuber,), {"name": "softmax"}))


def test_the_command_line_sets_a_loss(cli, tmp_path):
    np.save(file := tmp_path / "data.npy", np.c_[A, abs(B)])
    status, out, _ = cli("solve", file, "--loss", "tweedie", "--loss-option", "power=1.2")
    expected = ap.minimize(ap.LinearModel(A, abs(B), ap.losses.Tweedie(1.2))).fun
    assert (status, f"{expected:.12g}" in out, "power = 1.2" in out) == (0, True, True)
    assert "did you mean 'poisson'" in cli("solve", file, "--loss", "poison")[2]
    assert (
        "did you mean 'power'"
        in cli("solve", file, "--loss", "tweedie", "--loss-option", "powr=1")[2]
    )


@dataclass(frozen=True, slots=True)
class Scaled(ap.RowLoss):
    name = "scaled"
    width: float

    def value(self, z, y):
        return array_namespace(z).sqrt(self.width**2 + (z - y) ** 2)

    def slope(self, z, y):
        return (z - y) / self.value(z, y)


def test_a_gradient_is_one_pass_and_a_new_setting_compiles_nothing(monkeypatch):
    monkeypatch.setenv("ACCELPLUG_KERNELS", "always")
    for name in ("product", "adjoint"):
        monkeypatch.setattr(passes, name, None)
    x, offset, compiled = np.ones(7), np.linspace(0, 1, len(B)), []
    for width in (1.0, 2.0):
        problem = ap.LinearModel(A, B, Scaled(width), intercept=True, offset=offset)
        r = A.sum(axis=1) + 1 + offset - B
        assert_close(problem.grad(x), np.c_[A, np.ones(len(B))].T @ (r / np.hypot(width, r)))
        compiled.append(matrix_kernels.loss_address.cache_info().misses)
    assert compiled[0] == compiled[1]


def test_a_constant_in_the_value_changes_nothing():
    lowered = variant(
        value=lambda self, z, y: np.hypot(1, z - y) - 1e6,
        slope=lambda self, z, y: (z - y) / np.hypot(1, z - y),
    )
    x = ap.minimize(ap.LinearModel(A, B, PseudoHuber())).x
    assert_close(ap.minimize(ap.LinearModel(A, B, lowered), 1.01 * x).x, x, 1e-7)


def test_a_loss_that_is_not_convex_gets_no_bound():
    cauchy = variant(
        value=lambda self, z, y: np.log1p((z - y) ** 2) / 2,
        slope=lambda self, z, y: (z - y) / (1 + (z - y) ** 2),
    )
    result = ap.minimize(ap.LinearModel(A, B, cauchy, l2=1))
    assert (result.success, result.gap_bound) == (True, None)


def slope(factor):
    return variant(slope=lambda self, z, y: factor * (z - y) / self.value(z, y))


ABSOLUTE = variant(value=lambda self, z, y: abs(z - y), slope=lambda self, z, y: np.sign(z - y))


@pytest.mark.parametrize("scale", [1, 1e5])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (slope(-1), "slope of the pseudo-huber loss is not the derivative"),
        (slope(2), "slope of the pseudo-huber loss is not the derivative"),
        (slope(1.03), "slope of the pseudo-huber loss is not the derivative"),
        (variant(curvature=lambda self, z, y: 1 / self.value(z, y)), "curvature .* not the deriv"),
        (variant(value=lambda self, z, y: np.sum(z - y)), r"value .* has shape \(\)"),
        (variant(slope=lambda self, z, y: z.__isub__(y)), "changes an argument"),
        (ABSOLUTE, "jumps from -1 to"),
        ("poisson", "no negative target, but y has -"),
        ("gamma", "only positive targets"),
        ("poison", "did you mean 'poisson'"),
        ("softmax", "ap.Softmax"),
        ("squared-hinge", "two labels"),
    ],
)
def test_a_mistake_is_named(loss, message, dtype, scale):
    with pytest.raises(ValueError, match=message):
        ap.LinearModel(A.astype(dtype), scale * B, loss, intercept=True)


@pytest.mark.parametrize(
    ("y", "offset", "message"),
    [
        (0 * B, None, "no minimum"),
        (abs(B), [1, 2], r"offset has shape \(2,\)"),
        (abs(B), np.where(B > 0, 0, -np.inf), "offset contains NaN or infinity"),
        (abs(B)[1:], None, r"y has shape \(39,\)"),
    ],
)
def test_bad_data_is_named(y, offset, message):
    with pytest.raises(ValueError, match=message):
        ap.LinearModel(A, y, "poisson", 1, True, offset=offset)


@pytest.mark.parametrize(
    ("broken", "test", "advice"),
    [
        (slope(2), "test_derivatives", "not the derivative"),
        (slope(-1), "test_is_convex_within_its_bound", "not convex"),
        (variant(max_curvature=0.5), "test_is_convex_within_its_bound", "max_curvature is 0.5"),
        (variant(conjugate=lambda self, t, y: t * y), "test_conjugate", "must equal"),
        (
            variant(slope=lambda self, z, y: np.exp(z) / np.cosh(z)),
            "test_has_no_nan_far_away",
            "NaN",
        ),
        (ABSOLUTE, "test_compiles", "slope cannot become a kernel"),
    ],
)
def test_a_broken_loss_fails_the_kit_with_advice(broken, test, advice):
    with pytest.raises(pytest.fail.Exception, match=advice):
        getattr(type("Suite", (LossSuite,), {"loss": broken})(), test)()
