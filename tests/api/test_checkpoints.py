import json
import subprocess
import sys
import time
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import accelplug as ap
from tests.released.runs import FIXTURES
from tests.support import SOLVERS, assert_close, make_problem, regression

PROBLEM = ap.theory.random_quadratic(50, 1, 400).fun


def assert_identical(a, b):
    assert (a.nit, a.status) == (b.nit, b.status)
    assert_close(a.x, b.x, 0)


@pytest.mark.parametrize("method", SOLVERS)
@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize("pause", [0, 1, 17])
def test_a_resumed_run_equals_an_uninterrupted_one(tmp_path, method, as_function, pause):
    def solve(**settings):
        fun, jac = (PROBLEM.value, PROBLEM.grad) if as_function else (PROBLEM, None)
        return ap.minimize(
            fun, np.zeros(50), jac=jac, method=method, tol=1e-5, history=True, **settings
        )

    whole, part = solve(), solve(max_iter=pause, checkpoint=tmp_path / "state")
    part.x[:] = 0
    for resumed in (
        solve(resume=part),
        solve(checkpoint=tmp_path / "state"),
        solve(checkpoint=tmp_path / "state"),
    ):
        assert_identical(resumed, whole)
        np.testing.assert_array_equal(resumed.history["fun"], whole.history["fun"])


@pytest.mark.parametrize("method", ["nesterov", "lbfgs"])
def test_a_checkpoint_moves_between_backends(xp, tmp_path, method):
    there = make_problem(ap.Logistic, xp)
    here = make_problem(ap.Logistic, lambda data: data.astype(xp.dtype))
    settings = {"method": method, "tol": 0, "checkpoint": tmp_path / "state"}
    for problem, steps in ((here, 2), (there, 4), (here, 6)):
        result = ap.minimize(problem, max_iter=steps, **settings)
    assert_close(result.x, ap.minimize(here, method=method, tol=0, max_iter=6).x, xp.close)


@pytest.mark.parametrize("call", [5, 18, 33])
def test_ctrl_c_in_the_middle_of_a_step(tmp_path, call):
    calls = []

    def interrupting(x):
        calls.append(x)
        if len(calls) == call:
            raise KeyboardInterrupt
        return PROBLEM.grad(x)

    settings = {"x0": np.zeros(50), "method": "nesterov", "prox": ap.prox.L1(1), "tol": 1e-5}
    with pytest.raises(KeyboardInterrupt):
        ap.minimize(PROBLEM.value, jac=interrupting, checkpoint=tmp_path / "state", **settings)
    assert (tmp_path / "state").exists()
    resumed = ap.minimize(
        PROBLEM.value, jac=PROBLEM.grad, checkpoint=tmp_path / "state", **settings
    )
    assert_identical(resumed, ap.minimize(PROBLEM.value, jac=PROBLEM.grad, **settings))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "gd"}, "another method"),
        ({"options": {"restart": False}}, "another set of options"),
        ({"prox": ap.prox.L1(2)}, "another prox"),
        ({"L": 1000}, "another L"),
        ({"fun": ap.theory.random_quadratic(50, 1, 401).fun}, "another problem"),
        ({"fun": ap.theory.random_quadratic(9).fun}, "another shape"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(tmp_path, change, message):
    settings = {"fun": PROBLEM, "method": "nesterov", "prox": ap.prox.L1(1), "max_iter": 5}
    result = ap.minimize(**settings, checkpoint=(path := tmp_path / "state"))
    before = path.read_bytes()
    for source in (
        {"checkpoint": path},
        {"resume": result, "x0": np.zeros(change.get("fun", PROBLEM).shape)},
    ):
        with pytest.raises(ValueError, match=message):
            ap.minimize(**settings | change | source)
    assert path.read_bytes() == before


def diagonal(**settings):
    return ap.minimize(ap.Quadratic(np.diag([1.0, 4, 9]), [1, 1, 1]), tol=0, **settings)


@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_damage_is_refused_or_harmless(tmp_path, where, truncate):
    data = bytearray((FIXTURES / "nesterov.v1.ckpt").read_bytes())
    data[int(where * len(data))] ^= 0x10
    data = data[: int(where * len(data))] if truncate else data
    (path := tmp_path / "state").write_bytes(data)
    try:
        result = diagonal(method="nesterov", max_iter=6, checkpoint=path)
    except ValueError:
        assert path.read_bytes() == data
    else:
        assert_close(result.x, diagonal(method="nesterov", max_iter=6).x)


def test_a_later_format_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "state", "w") as archive:
        archive.writestr(
            "header.json",
            json.dumps({"format": "accelplug checkpoint", "version": 1000, "identity": {}}),
        )
    with pytest.raises(ValueError, match="upgrade"):
        diagonal(checkpoint=tmp_path / "state")


def test_max_iter_counts_the_steps_before_a_resume():
    with pytest.raises(ValueError, match="counts all steps"):
        diagonal(max_iter=3, resume=diagonal(max_iter=3))


def test_sigkill_at_random_moments(tmp_path):
    A, b = regression(200, 30)
    np.save(tmp_path / "data.npy", np.c_[A * np.geomspace(1, 40, 30), b])
    command = [
        sys.executable,
        "-m",
        "accelplug",
        "solve",
        "data.npy",
        "--loss",
        "huber",
        "--method",
        "nesterov",
    ]
    subprocess.run([*command, "--output", "whole.npy"], cwd=tmp_path, check=True)
    command += ["--output", "resumed.npy", "--checkpoint", "state", "--checkpoint-every"]
    state = tmp_path / "state"
    for delay in np.random.default_rng(0).random(4) * 0.05:
        before = state.exists() and state.read_bytes()
        with subprocess.Popen([*command, "0"], cwd=tmp_path) as process:
            while process.poll() is None and (state.exists() and state.read_bytes()) == before:
                time.sleep(0.005)
            time.sleep(delay)
            process.kill()
        assert process.returncode == -9
    subprocess.run([*command, "60"], cwd=tmp_path, check=True)
    assert (tmp_path / "whole.npy").read_bytes() == (tmp_path / "resumed.npy").read_bytes()


def test_only_a_checkpoint_or_a_resume_hashes_arrays(monkeypatch):
    def settings(weight):
        return {"prox": ap.prox.L1(np.full(50, weight)), "precond": np.ones(50), "tol": 0}

    with monkeypatch.context() as patch:
        patch.delattr("hashlib.sha256")
        part = ap.minimize(PROBLEM, **settings(1), max_iter=3)
    assert ap.minimize(PROBLEM, **settings(1), max_iter=4, resume=part).nit == 4
    with pytest.raises(ValueError, match="another prox"):
        ap.minimize(PROBLEM, **settings(2), resume=part)


@pytest.mark.parametrize("cls", [ap.LeastSquares, ap.Logistic])
@pytest.mark.parametrize(
    "settings",
    [{}, {"prox": ap.prox.L1(1e-3)}, {"method": "cg"}],
    ids=["auto", "l1", "named"],
)
def test_a_run_that_builds_a_factor_resumes_at_any_step(tmp_path, cls, settings):
    A, b = regression(200, 14)
    A = A[:, :1] + np.geomspace(1, 0.03, 14) * A
    problem = cls(A, b + 1e7 if cls is ap.LeastSquares else np.sin(9 * b) > 0, intercept=True)
    settings = settings | {"fun": problem, "x0": np.ones(15), "history": True}
    whole = ap.minimize(**settings)
    assert whole.success
    assert whole.history["fun"][-1] == whole.fun
    for pause in np.unique(np.geomspace(1, whole.nit, 9).astype(int)):
        ap.minimize(**settings, max_iter=pause, checkpoint=tmp_path / str(pause))
        assert_identical(ap.minimize(**settings, checkpoint=tmp_path / str(pause)), whole)
