"""`accelplug bench`, from the command line to the history."""

import json
import re
import socket
import subprocess
import sys

import pytest

from accelplug.bench import environment, history, measuring
from accelplug.bench.suite import grid, problems, steps
from accelplug.bench.suite.measurement import Unsuitable
from accelplug.registry.plugins import find_method
from tests.bench.planted import all_text, step

PLUGIN = """
import os
import accelplug as ap
from accelplug.methods import GradientDescent

class Picky(GradientDescent):
    name, aliases = "picky", ()
    def init(self, problem, x0):
        print("Not JSON.")
        if x0.size > 1000:
            raise ValueError("picky takes few unknowns.")
        return super().init(problem, x0)

class Broken(GradientDescent):
    name, aliases = "broken", ()
    def step(self, problem, state):
        raise KeyError("oops")

class Crashing(GradientDescent):
    name, aliases = "crashing", ()
    def step(self, problem, state):
        os._exit(3)

@ap.hookimpl
def accelplug_methods():
    return [Picky, Broken, Crashing]
"""


def test_a_plugin_is_measured_and_a_run_without_results_changes_nothing(cli, tmp_path, install):
    install(PLUGIN, "1.4")
    output = tmp_path / "out"
    flags = "--backend", "numpy:cpu", "--output", output, "--machine", "my desk"
    status, out, err = cli("bench", "--method", "picky", *flags)
    assert status == 0, err
    assert re.search(r"Steps per second.*\n +numpy:cpu\npicky +[\d,]+\* ±\d+%", out)
    assert "picky, 1 skipped: picky takes few unknowns." in err
    [run] = history.load(output / history.FOLDER)
    assert (run.machine, run.packages["mine"].version) == ("my desk", "1.4")
    assert run.libraries.keys() >= {"python", "numpy", "numba"}
    assert max(key.named.get("entries", 0) for key in run.points) == 10**7
    text = all_text(output)
    for private in (str(tmp_path), sys.prefix, sys.prefix.replace("/", "_")):
        assert private not in text
    assert not re.search(
        rf"[\"/ ]{re.escape(socket.gethostname())}[\"/ ]", all_text(output / "history")
    )

    status, _, err = cli("bench", "--method", "broken", *flags)
    assert status == 2
    assert re.search(r"Nothing was measured.*broken, 5 failed: KeyError: 'oops'", err, re.S)
    assert all_text(output) == text


def test_a_crash_costs_one_number(install):
    install(PLUGIN)
    memory = grid.Key(grid.MEMORY, ("crashing", "numpy"))
    points, omitted = measuring.measured([step("crashing"), step("gd"), memory], {})
    assert [*points] == [step("gd")]
    assert omitted.keys() == {step("crashing"), memory}
    assert all(state == "failed" and "crashed" in why for state, why in omitted.values())


def test_a_method_that_diverges_fails(monkeypatch):
    monkeypatch.setattr("accelplug.methods.gd._update", lambda x, g, alpha, prox: x - 1e99 * g)
    with pytest.raises(ArithmeticError, match="overflow"):
        steps.seconds_per_step(*step().parameters)


@pytest.mark.parametrize(("method", "kernels"), [("gd", "numba loop"), ("lbfgs", "portable")])
def test_a_step_is_timed_as_a_long_run_would_take_it(method, kernels):
    assert steps.seconds_per_step(*step(method).parameters).kernels == kernels


def test_only_a_gpu_gets_the_largest_size(xp):
    name = {"numba": "numpy", "torch": "torch:cpu", "cupy": "cupy:0"}.get(xp.name, xp.name)
    if name.startswith("strict"):
        name = "cpu"
    chosen = measuring.choose(["gd"], [name], False)
    assert [*chosen.devices] == [name]
    largest = max(key.named.get("entries", 0) for key in chosen.keys)
    assert largest == (10**8 if xp.name == "cupy" else 10**7)


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("CUDA out of memory. Tried to")])
def test_a_size_that_does_not_fit_is_skipped(monkeypatch, error):
    def full(*args):
        raise error

    monkeypatch.setattr(problems, "arguments", full)
    with pytest.raises(Unsuitable, match="too little memory"):
        steps.seconds_per_step(*step(entries=10**5).parameters)


@pytest.mark.parametrize(("share", "loaded"), [(1, False), (0.5, True)])
def test_threads_that_get_part_of_the_time_show_a_load(monkeypatch, share, loaded):
    monkeypatch.setattr(
        environment.time, "thread_time", lambda: share * environment.time.perf_counter()
    )
    assert environment.is_loaded(2) == loaded


def test_an_install_from_git_has_its_commit(install):
    install(
        PLUGIN, direct_url=json.dumps({"url": "file:///x", "vcs_info": {"commit_id": "c" * 40}})
    )
    package = environment.packages([find_method("picky")])["mine"]
    assert (package.version, package.commit) == ("1", "c" * 40)


def test_a_checkout_has_its_commit_only_if_git_tracks_the_source(install):
    site = install(PLUGIN)

    def git(*words):
        settings = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        return subprocess.check_output(["git", *settings, *words], cwd=site, text=True).strip()

    def package():
        return environment.packages([find_method("picky")])["mine"]

    git("init", "-q")
    git("commit", "-qm", "Start", "--allow-empty")
    assert package().commit is None
    git("add", "mine_methods.py")
    git("commit", "-qm", "Add")
    clean = package()
    assert clean.commit == git("rev-parse", "HEAD")
    (site / "mine_methods.py").write_text(PLUGIN + "# Edited.")
    assert package().commit == f"{clean.commit}-dirty"
    assert package().digest != clean.digest


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--method", "nestorov"], "did you mean 'nesterov'"),
        (["--backend", "nunpy"], "did you mean 'numpy'"),
        (["--backend", "numpy:1"], "no device '1'"),
        (["--backend", "auto"], "leave out --backend"),
        (["--backend", "numpy", "--machine", "../up"], "cannot name a machine"),
        (["--publish-only"], "holds no measurements"),
        (["--publish-only", "--fail-on-regression"], "measuring again"),
        (["--merge", "nowhere"], "neither an output folder"),
    ],
)
def test_a_wrong_flag_is_refused_before_anything_is_written(cli, tmp_path, flags, message):
    status, _, err = cli("bench", *flags, "--output", tmp_path / "out")
    assert (status, list(tmp_path.iterdir())) == (2, [])
    assert message in err


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("index.html", "mine", "would be overwritten"),
        ("history/asv.log", "mine", "would be overwritten"),
        ("history/runs.json", "{", "is damaged"),
        ("history/runs.json", '{"version": 99}', "from a later accelplug"),
    ],
)
def test_no_file_of_the_users_is_overwritten(cli, tmp_path, name, text, message):
    (path := tmp_path / name).parent.mkdir(exist_ok=True)
    path.write_text(text)
    status, _, err = cli("bench", "--output", tmp_path)
    assert (status, path.read_text()) == (2, text)
    assert message in err
