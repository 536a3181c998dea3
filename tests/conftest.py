"""`--backends` chooses what the `xp` fixture runs on. A backend that is named must work."""

import os
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import accelplug as ap
from accelplug.driver.traced_loop import TracedLoop
from accelplug.registry.selection import open_backend
from tests import simulator

BACKENDS = ("numpy", "numba", "strict", "strict-float32", "torch", "jax", "cupy")
SHARED = Path(__file__).parents[2] / "shared" / "data"
collect_ignore = ["simulator"]  # Its modules need CuPy, and hold no tests.
# A file that lists the tests that have passed, so that the next environment need not repeat them.
PASSED = os.environ.get("PASSED_TESTS")
NO_DATA = "the public data is not beside this checkout"

settings.register_profile(
    "quick",
    max_examples=60,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.register_profile("fuzz", settings.get_profile("quick"), max_examples=20_000)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


def pytest_addoption(parser):
    parser.addoption("--backends", default="numpy,numba", help=f"any of {','.join(BACKENDS)}")
    parser.addoption("--no-skips", action="store_true", help="fail on a missing library")


def chosen(config):
    return config.getoption("--backends").split(",")


def pytest_configure(config):
    if unknown := set(chosen(config)) - set(BACKENDS):
        raise pytest.UsageError(f"unknown backends: {unknown}")
    for name in ("ACCELPLUG_BACKEND", "ACCELPLUG_KERNELS", "ACCELPLUG_GPU_MIN_ENTRIES"):
        os.environ.pop(name, None)
    os.environ["CUPY_PYLOPS"] = "0"  # PyLops would load cuBLAS if it found CuPy.
    if "cupy" in chosen(config):
        simulator.pytest_configure(config)


def pytest_report_header(config):
    return simulator.pytest_report_header() if "cupy" in chosen(config) else None


def pytest_terminal_summary(terminalreporter, config):
    if PASSED:
        passed = (report.nodeid for report in terminalreporter.stats.get("passed", []))
        with Path(PASSED).open("a", encoding="utf-8") as file:
            file.writelines(f"{name}\n" for name in passed)
    if "cupy" in chosen(config):
        simulator.pytest_terminal_summary(terminalreporter)


def pytest_generate_tests(metafunc):
    if "xp" in metafunc.fixturenames:
        metafunc.parametrize("xp", chosen(metafunc.config), indirect=True)


def pytest_collection_modifyitems(config, items):
    """Tests without a backend run along with NumPy's, and those in gpu/ along with CuPy's."""

    passed = set(Path(PASSED).read_text(encoding="utf-8").splitlines() if PASSED else ())

    def wanted(item):
        if item.nodeid in passed:
            return False
        if item.path.parent.name == "gpu":
            return "cupy" in chosen(config)
        return "xp" in getattr(item, "fixturenames", ()) or "numpy" in chosen(config)

    items[:] = filter(wanted, items)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips") and not hasattr(report, "wasxfail"):
        excused = (NO_DATA, "simulated device")
        if not any(reason in str(report.longrepr) for reason in excused):
            report.outcome = "failed"
    return report


class Library:
    """Makes arrays on one backend, in its widest precision unless told otherwise."""

    def __init__(self, name):
        self.name = name
        if name.startswith("strict"):
            strict = import_module("array_api_strict")
            self.backend = ap.Backend(
                strict, strict.Device("device1" if name == "strict" else "no_float64")
            )
        elif name == "torch" and import_module("torch").cuda.is_available():
            self.backend = open_backend("torch:cuda")  # JAX takes a GPU by itself.
        else:
            self.backend = open_backend("numpy" if name == "numba" else name)
        self.dtype = "float32" if name == "strict-float32" else "float64"
        self.close = 1e-4 if self.dtype == "float32" else 1e-10
        self.has_sparse = not name.startswith("strict")

    def __call__(self, data, dtype=None):
        dtype = dtype or self.dtype
        if np.iscomplexobj(data):
            dtype = {"float32": "complex64", "float64": "complex128"}.get(dtype, dtype)
        if hasattr(data, "nnz"):
            return (
                self.backend.store(data, dtype) if self.has_sparse else self(data.toarray(), dtype)
            )
        return self.backend.asarray(np.array(data), dtype)


@pytest.fixture
def xp(request, monkeypatch):
    if request.param == "numba":
        monkeypatch.setenv("ACCELPLUG_KERNELS", "always")
    library = Library(request.param)
    if request.param == "jax":
        with library.backend.session("float64"):
            yield library
    else:
        yield library


@pytest.fixture(scope="session", autouse=True)
def compile_for_real_gpus(pytestconfig):
    """Every CUDA kernel that a test generates must also compile for Ampere and Hopper."""
    if "cupy" not in chosen(pytestconfig):
        return
    import cupy

    from tests.simulator.architectures import require_compiles

    @cache
    def checked(source, name, raw_kernel=cupy.RawKernel):
        require_compiles(source)
        return raw_kernel(source, name)

    cupy.RawKernel = checked


@pytest.fixture
def both(monkeypatch):
    """Solve in Python and in a compiled loop, which must take this share of the steps or more."""
    taken, run = [], TracedLoop.run

    def counted(self, problem, *args):
        steps = run(self, problem, *args)
        taken.append(steps.carry.k - problem.k if steps else 0)
        return steps

    monkeypatch.setattr(TracedLoop, "run", counted)

    def solve(make, share=0.9, **settings):
        with monkeypatch.context() as patch:
            patch.setattr("accelplug.driver.host.compiled_steps", lambda *_: None)
            plain = ap.minimize(make(), **settings)
        with monkeypatch.context() as patch:
            patch.setenv("ACCELPLUG_KERNELS", "loop")
            taken.clear()
            compiled = ap.minimize(make(), **settings)
        assert sum(taken) >= share * (compiled.nit - 1)
        assert compiled.kernels.endswith("loop") == (share > 0)
        return plain, compiled

    solve.taken = taken
    return solve


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip(NO_DATA)
    return SHARED


@pytest.fixture
def cli(capsys):
    """Run the command line; returns its status, output and errors."""
    from accelplug.cli import main

    def run(*args):
        try:
            status = main([str(arg) for arg in args])
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    return run
