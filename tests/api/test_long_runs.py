"""A full disk, SIGTERM, and two runs on one checkpoint."""

import errno
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import accelplug as ap
from tests.support import assert_close

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX signals")

PROBLEM = ap.theory.random_quadratic(50, 1, 400).fun
SCRIPT = """
import os, resource, signal, sys
import accelplug as ap

def at_step_7(iterate):
    if iterate.nit == 7:
        {action}

{before}
problem = ap.theory.random_quadratic(50, 1, 400).fun
print(ap.minimize(problem, method="nesterov", checkpoint="state", callback=at_step_7).status)
"""
TERMINATE = "os.kill(os.getpid(), signal.SIGTERM)"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def solve(checkpoint="state", **settings):
    return ap.minimize(PROBLEM, method="nesterov", checkpoint=checkpoint, **settings)


def script(action, before=""):
    command = [sys.executable, "-c", SCRIPT.format(action=action, before=before)]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


def first_step_of_a_resumed_run():
    steps = []
    assert_close(solve(callback=lambda iterate: steps.append(iterate.nit)).x, solve(None).x, 0)
    assert os.listdir() == ["state"]
    return steps[0]


@pytest.mark.parametrize(("every", "warnings"), [(60, 1), (0, 2)])
def test_a_full_disk_costs_neither_the_result_nor_the_last_save(monkeypatch, every, warnings):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    solve(max_iter=5)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.warns(RuntimeWarning, match="state: No space left") as caught:
            result = solve(checkpoint_every=every)
    assert (result.success, len(caught)) == (True, warnings)
    assert first_step_of_a_resumed_run() == 6


def test_a_write_that_the_system_cuts_short():
    done = script("resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))")
    assert (done.returncode, done.stdout, os.listdir()) == (0, "converged\n", [])
    assert "Could not save" in done.stderr


def test_sigterm_saves_and_then_ends_the_process():
    done = script(TERMINATE)
    assert (done.returncode, done.stderr, os.listdir()) == (-signal.SIGTERM, "", ["state"])
    assert first_step_of_a_resumed_run() == 8


def test_a_programs_own_handler_decides():
    assert (
        script(TERMINATE, "signal.signal(signal.SIGTERM, lambda *_: sys.exit(9))").returncode == 9
    )
    assert first_step_of_a_resumed_run() == 8


@pytest.mark.parametrize("handler", [signal.SIG_DFL, signal.SIG_IGN, lambda *_: None])
def test_the_handler_is_left_as_it_was(handler):
    before, during = signal.signal(signal.SIGTERM, handler), set()
    try:
        solve(callback=lambda _: during.add(signal.getsignal(signal.SIGTERM)))
        assert signal.getsignal(signal.SIGTERM) is handler
        assert handler is signal.SIG_DFL or during == {handler}
    finally:
        signal.signal(signal.SIGTERM, before)


def test_a_run_in_another_thread_saves():
    with ThreadPoolExecutor(1) as pool:
        pool.submit(solve, max_iter=3).result()
    assert first_step_of_a_resumed_run() == 4


def test_an_error_in_a_callback_saves():
    with pytest.raises(ZeroDivisionError):
        solve(callback=lambda iterate: 1 / (iterate.nit - 7))
    assert first_step_of_a_resumed_run() == 8


def test_a_checkpoint_in_use_is_refused():
    def intrude(iterate):
        os.symlink("state", "link")
        with pytest.raises(ValueError, match="link is in use by another run"):
            solve("link")
        os.remove("link")
        assert "state is in use by another run" in script("pass").stderr
        raise StopIteration

    solve(callback=intrude)
    assert first_step_of_a_resumed_run() == 2


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_file_system_without_locks_still_saves(monkeypatch, code):
    def fail_to_lock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", fail_to_lock)
    solve(max_iter=3)
    assert first_step_of_a_resumed_run() == 4


def test_a_killed_run_holds_no_lock():
    solve(max_iter=3)
    assert script("os.kill(os.getpid(), signal.SIGKILL)").returncode == -signal.SIGKILL
    assert first_step_of_a_resumed_run() == 4
