"""What a step asks of the device: its launches, and its waits."""

import sys
from itertools import pairwise

import numpy as np
import pytest

import accelplug as ap
from accelplug.linear.sketch import Sketch
from tests.prox.test_open import Pull
from tests.support import CORE, PseudoHuber, assert_close, make_problem, regression

LAUNCHES = ("kernel:", "cublas:", "cusparse:", "memset", "D2D")
TRANSFERS = {"D2H", "H2D", "sync"}


def logs_by_step(device, *args, steps=30, **settings):
    """What the device did in each step from the second."""
    marks = []
    ap.minimize(
        *args,
        backend="cupy",
        tol=1e-30,
        max_iter=steps,
        callback=lambda at: marks.append(len(device.log)),
        **settings,
    )
    return {nit: device.log[a:b] for nit, (a, b) in enumerate(pairwise(marks), 2)}


def count(log, kinds):
    return sum(entry.startswith(tuple(kinds)) for entry in log)


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        *((name, {}) for name in CORE),
        ("nesterov", {"prox": ap.prox.L1(0.1), "options": {"restart": True}}),
        ("gd", {"prox": ap.prox.Box(np.zeros(300), 9), "options": {"average": True}}),
    ],
)
def test_an_update_is_one_kernel(cupy, device, method, settings):
    d = cupy.linspace(1, 100, 300)
    steps = logs_by_step(
        device, None, d, jac=lambda x: d * x, method=method, L=100, mu=1, **settings
    )
    for nit in range(12, 20):
        assert [entry[:12] for entry in steps[nit]] == ["kernel:cupy_", "kernel:fused"]


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    "settings",
    [{}, {"L": 30, "mu": 1}, {"prox": ap.prox.L1(0.1)}],
    ids=["restart", "textbook", "l1"],
)
def test_a_nesterov_step_takes_few_launches_and_never_waits(device, sparse, settings):
    steps = logs_by_step(
        device, make_problem(ap.Logistic, sparse=sparse), method="nesterov", **settings
    )
    for nit, log in steps.items():
        if nit % 10:
            assert count(log, LAUNCHES) <= (5 if sparse else 3)
            assert count(log, TRANSFERS) == 0
        else:
            assert (count(log, ["D2H"]), count(log, ["H2D"])) == (1, 0)
        assert nit < 12 or "malloc" not in log


def python_calls(*args, **settings):
    """Of a solve, without the simulator's own."""
    calls = 0

    def note(frame, event, _):
        nonlocal calls
        calls += event == "call" and not simulated(frame)

    def simulated(frame):
        return frame and ("simulator" in frame.f_code.co_filename or simulated(frame.f_back))

    sys.setprofile(note)
    try:
        ap.minimize(*args, backend="cupy", **settings)
    finally:
        sys.setprofile(None)
    return calls


@pytest.mark.parametrize("large", [False, True], ids=["own kernels", "libraries"])
@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "csr"])
def test_an_eager_step_takes_few_python_calls(device, monkeypatch, sparse, large):
    """With its share of the checks, in a run that makes steady progress."""
    monkeypatch.setenv("ACCELPLUG_KERNELS", "eager")
    if large:
        monkeypatch.setattr("accelplug.backends.cupy.products.MAX_READS", 0)
    found = {}
    for method in CORE:
        cls = ap.LeastSquares if method == "chebyshev" else ap.Logistic
        problem = make_problem(cls, sparse=sparse, l2=1e3)
        settings = {"method": method, "L": 3e5, "mu": 1e3, "tol": 1e-30}
        _, short, long = (python_calls(problem, max_iter=n, **settings) for n in (140, 40, 140))
        found[method] = (long - short) / 100
    assert max(found.values()) <= 45, found


def test_a_strangers_loss_and_prox_are_one_kernel_each(device):
    A, b = regression(40, 6)
    problem = ap.LinearModel(A, b, PseudoHuber(), offset=np.sin(b))
    settings = {"prox": Pull(0.1, np.ones(6)), "bounds": (0, 2), "method": "nesterov", "L": 1e5}
    log = logs_by_step(device, problem, **settings)[15]
    assert [entry[:12] for entry in log] == ["kernel:one_p", "kernel:fused"]


@pytest.mark.parametrize("method", CORE)
def test_history_stays_on_the_device_until_a_check(device, method):
    problem = make_problem(ap.LeastSquares, intercept=True)
    steps = logs_by_step(device, problem, method=method, history=True, check_every=7)
    assert [nit for nit, log in steps.items() if count(log, TRANSFERS)] == [7, 14, 21, 28]
    assert count(steps[28], ["D2H"]) == 1


_rng = np.random.default_rng(0)
A = _rng.standard_normal((90, 30)).cumsum(axis=1) / 4 * np.geomspace(1, 10, 30)
B = A @ _rng.standard_normal(30) / 20 + _rng.standard_normal(90)
L1, BOX = {"prox": ap.prox.L1(2)}, {"bounds": (-0.05, 0.05)}
AUTO = {  # The problem, its settings, and the most launches for a step with one trial.
    "logistic": (ap.Logistic(A, B > 0, 1), {}, 10),
    "intercept": (ap.Logistic(A, B > 0, 1, True), {}, 10),
    "softmax": (ap.Softmax(A, np.digitize(B, [-1, 1]), 1), {}, 16),
    "lasso": (ap.LeastSquares(A, B), L1, 7),
    "lasso-intercept": (ap.LeastSquares(A, B, intercept=True), L1, 7),
    "bounds": (ap.Logistic(A, B > 0, 1), BOX, 9),
    "bounds-intercept": (ap.Logistic(A, B > 0, 1, True), BOX, 9),
}


@pytest.mark.parametrize("name", AUTO)
def test_a_step_of_auto_waits_once(exposed, device, monkeypatch, name):
    monkeypatch.setattr(Sketch, "possible", False)  # The next test counts its waits.
    problem, settings, launches = AUTO[name]
    logs = logs_by_step(device, problem, steps=20, **settings).values()
    plain = [
        log
        for log in logs
        if count(log, ["kernel:fused_slopes", "kernel:one_pass"]) == 1
        and not count(log, ["kernel:standardised"])  # The Hessian is not being factored.
    ]
    assert len(plain) >= 0.7 * len(logs)
    assert max(count(log, LAUNCHES) for log in plain) <= launches
    assert {count(log, ["D2H"]) for log in plain} == {1}
    assert np.mean([count(log, ["D2H"]) for log in logs]) <= 1.3


@pytest.mark.parametrize("name", ["logistic", "intercept", "softmax"])
def test_a_sketch_saves_the_waits_that_it_takes(exposed, device, monkeypatch, name):
    def waits():
        start = len(device.log)
        assert ap.minimize(AUTO[name][0], backend="cupy").success
        return count(device.log[start:], ["D2H"])

    with_sketch = waits()
    monkeypatch.setattr(Sketch, "possible", False)
    assert with_sketch <= 1.1 * waits()


@pytest.mark.parametrize(
    ("settings", "steps"), [({}, 13), ({"options": {"memory": 40}}, 18), ({"bounds": (1e-3, 9)}, 6)]
)
def test_a_step_on_a_function_waits_once_whatever_the_memory(
    exposed, cupy, device, settings, steps
):
    d = cupy.linspace(1, 1000, 30_000)

    def both(x):
        g = d * x
        return cupy.sum(g * x) / 2, g

    for log in logs_by_step(device, both, d / d, jac=True, steps=steps, **settings).values():
        assert count(log, LAUNCHES) <= 16
        assert count(log, ["D2H"]) == 1


@pytest.mark.parametrize("precond", [None, False])
def test_cg_waits_only_at_a_check(exposed, device, precond):
    logs = logs_by_step(device, ap.Quadratic(A.T @ A, A.T @ B), precond=precond)
    assert max(count(log, LAUNCHES) for log in logs.values()) <= 5
    assert [nit for nit, log in logs.items() if count(log, TRANSFERS)] == [10, 20, 30]


def test_cg_goes_no_further_than_its_tolerance_between_checks():
    """On a singular system, further steps would magnify rounding along the null space."""
    C = np.c_[A[:, :3], A[:, :3] @ [1, 2, 3]]
    settings = {"method": "cg", "precond": False, "backend": "cupy"}
    result = ap.minimize(ap.Quadratic(C.T @ C, C.T @ B), **settings)
    assert (result.status, result.nit) == ("converged", 10)
    assert_close(result.x, np.linalg.lstsq(C, B)[0], 1e-7)
