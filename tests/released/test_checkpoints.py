"""What a release saved must go on from where it was, whatever `auto` would pick today."""

import json
import shutil
import zipfile

import numpy as np
import pytest

import accelplug as ap
from tests.released.runs import FIXTURES, LATER, PAUSE, RUNS
from tests.support import SOLVERS, assert_close


@pytest.mark.parametrize("method", SOLVERS[:-1])
def test_version_1_files_of_named_methods(tmp_path, method):
    path, steps = shutil.copy(FIXTURES / f"{method}.v1.ckpt", tmp_path), []
    problem = ap.Quadratic(np.diag([1.0, 4, 9]), [1, 1, 1])
    settings = {"method": method, "tol": 0, "max_iter": 6}
    resumed = ap.minimize(
        problem, **settings, checkpoint=path, callback=lambda at: steps.append(at.nit)
    )
    assert steps == [3, 4, 5, 6]
    assert_close(resumed.x, ap.minimize(problem, **settings).x)


def stored_x(path):
    with zipfile.ZipFile(path) as archive:
        _, snapshot = json.loads(archive.read("header.json"))["content"]["tuple"]
        return np.load(archive.open(snapshot["record"][2]["state"]["record"][2]["x"]["array"]))


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("version", [1, 2])
def test_files_of_auto(tmp_path, name, version):
    answer = json.loads((FIXTURES / f"auto.v{version}.json").read_text())[name]
    path, steps = shutil.copy(FIXTURES / f"auto-{name}.v{version}.ckpt", tmp_path), []
    settings = RUNS[name] | {"checkpoint": path, "callback": lambda at: steps.append(at.nit)}
    saved = ap.minimize(**settings, tol=0, max_iter=PAUSE)
    assert (saved.nit, steps) == (PAUSE, [])
    assert_close(saved.x, stored_x(FIXTURES / f"auto-{name}.v{version}.ckpt"), 0)
    later = ap.minimize(**settings, tol=0, max_iter=LATER)
    assert steps == [PAUSE + 1, LATER]
    if version > 1 or not {"prox", "bounds"} & set(settings):  # Else it starts afresh from x.
        assert later.method == answer["method"]
        assert_close(later.x, answer["later"], 1e-9)
    end = ap.minimize(**settings)
    assert end.success
    assert_close(end.x, answer["end"], 1e-5)


def test_a_version_1_run_that_converged_wrongly_goes_on_to_the_answer(tmp_path):
    path, t = shutil.copy(FIXTURES / "wrongly-converged.v1.ckpt", tmp_path), np.arange(1990.0, 2021)
    problem = ap.LeastSquares(t[:, None] ** [1, 2, 3], (t - 2000) ** 3, intercept=True)
    result = ap.minimize(problem, checkpoint=path)
    assert result.success
    np.testing.assert_allclose(result.x, [1.2e7, -6000, 1, -8e9], rtol=1e-7)
