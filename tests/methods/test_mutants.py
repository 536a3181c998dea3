"""A wrong sign or a shifted index, planted in a method, must fail the comparison with the loops."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import accelplug as ap

MUTANTS = [
    ("gd", "x = x - alpha * g", "x = x + alpha * g"),
    ("gd", "1 / (k + 1)", "1 / (k + 2)"),
    ("heavy_ball", "+ beta * (x - previous)", "- beta * (x - previous)"),
    ("heavy_ball", "at(self.momentum, k)", "at(self.momentum, k + 1)"),
    ("nesterov", "x_next + beta * (x_next - x)", "x_next - beta * (x_next - x)"),
    ("nesterov", "else (t - 1) / t_next", "else (t_next - 1) / next_t(t_next)"),
    ("linear_coupling", "- eta * g", "+ eta * g"),
    ("linear_coupling", "0.0, 1 / t_next", "0.0, 1 / t"),
    ("chebyshev", "- w_last)", "+ w_last)"),
    ("chebyshev", "w_last * w", "w * w"),
]
CHECK = """
import runpy
from tests.support import assert_close, iterates
t = runpy.run_path("tests/methods/test_recurrences.py")
for method, mu, options, expected in t["CASES"]:
    settings = dict(method=method, L=t["L"], mu=mu, options=options, steps=t["STEPS"])
    assert_close(iterates(None, t["X0"], jac=t["g"], **settings), expected)
"""


@pytest.mark.parametrize(("module", "right", "wrong"), MUTANTS)
def test_a_planted_fault_is_caught(tmp_path, module, right, wrong):
    shutil.copytree(Path(ap.__file__).parent, tmp_path / "accelplug")
    (tmp_path / "tests").symlink_to(Path(__file__).parents[1])
    path = tmp_path / "accelplug" / "methods" / f"{module}.py"
    source = path.read_text(encoding="utf-8")
    assert right in source
    path.write_text(source.replace(right, wrong), encoding="utf-8")
    run = subprocess.run(
        [sys.executable, "-c", CHECK], cwd=tmp_path, capture_output=True, text=True
    )
    assert "Not equal to tolerance" in run.stderr
