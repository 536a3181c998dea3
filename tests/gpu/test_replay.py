"""A CUDA graph must take the steps that Python would, with few launches, and must fail safe."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import accelplug as ap
from accelplug.backends.cupy import scalar_source, words
from accelplug.fusion.program import evaluate_scalar
from tests.driver.test_compiled_loop import (
    LABELS,
    METHODS,
    MOMENTA,
    PROBLEMS,
    SPARSE,
    A,
    B,
    Stranger,
    assert_same,
    logistic,
    quadratic,
)
from tests.gpu.test_counts import LAUNCHES, count
from tests.support import CORE, assert_close

GPU = {"backend": "cupy", "max_iter": 45}


@pytest.mark.parametrize(("method", "options", "settings"), METHODS)
def test_each_method_and_option(both, method, options, settings):
    assert_same(*both(logistic, method=method, options=options, **GPU, **settings), 1e-13)


@pytest.mark.parametrize("make", [quadratic, lambda: ap.LeastSquares(A, B)], ids=["csr", "dense"])
@pytest.mark.parametrize("method", [*CORE, "cg"])
def test_a_replay_has_the_bits_of_eager_steps(exposed, both, method, make):
    assert_same(*both(make, 0.8, method=method, precond=False, **GPU), 0)


@pytest.mark.parametrize("method", sorted({*ap.list_methods()} - {*CORE, "cg", "lbfgs"}))
def test_every_other_registered_method(both, method):
    assert_same(*both(logistic, 0.8, method=method, precond=False, **GPU), 1e-13)


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_kind_of_problem(exposed, both, name):
    make, settings = PROBLEMS[name]
    assert_same(*both(make, method="nesterov", **GPU, **settings), 1e-13)


@pytest.mark.parametrize("every", [1, 3, 11, 25])
def test_checks_come_at_their_own_steps(both, every):
    found = both(logistic, 0.8, method="nesterov", backend="cupy", tol=1e-3, check_every=every)
    assert found[1].success
    assert_same(*found, 1e-13)


# The others name NumPy's arrays or functions.
@pytest.mark.parametrize("name", sorted(MOMENTA.keys() - {"types", "builtin"}))
def test_a_strangers_method(both, name):
    settings = GPU | {"max_iter": 120} if name in ("branch", "restart") else GPU
    assert_same(*both(logistic, 0.6, method=Stranger(MOMENTA[name]), **settings), 1e-12)


@pytest.mark.parametrize("method", ["gd", "nesterov"])
def test_backtracking(both, method):
    settings = {"method": method, "options": {"backtracking": True}, "precond": False}
    assert_same(*both(logistic, 0.6, **GPU, **settings), 1e-7)


def test_sums_and_maxima_across_blocks(exposed, both):
    wide = np.random.default_rng(0).standard_normal((3, 9000))
    settings = {"method": Stranger(MOMENTA["norm"]), "backend": "cupy", "tol": 0, "max_iter": 5}
    assert_same(*both(lambda: ap.LeastSquares(wide, B[:3]), **settings), 1e-12)


def test_a_blow_up_is_caught_at_the_same_check(both):
    plain, replayed = both(quadratic, method="gd", options={"step_size": 0.6}, backend="cupy")
    assert replayed.status == "diverged"
    assert_same(plain, replayed, 0)


@settings(max_examples=40)
@given(st.integers(-(2**40), 2**40), st.integers(-9, 9).filter(bool), st.floats(1, 9))
def test_scalars_follow_pythons_rules(cupy, a, b, c):
    whole = ["floor_divide", "remainder", "bitwise_and", "bitwise_or", "bitwise_xor", "less"]
    cases = [(op, (0, 1)) for op in whole] + [("pow", (1, 3)), ("where", (1, 0, 2))]
    cases += [(op, (2,)) for op in ("floor", "ceil", "cos", "sin", "cosh", "acosh", "single")]
    given = np.array([a, b, c, a % 16], float)
    first = len(words.PLACES)
    lines = [
        scalar_source.assignment(op, first + len(given) + i, [first + j for j in operands])
        for i, (op, operands) in enumerate(cases)
    ]
    table = cupy.asarray(np.r_[np.zeros(first), given, np.zeros(len(cases))])
    nodes = [words.Node(scalar_source.scalar_launch(lines), 0, ())]
    words.Launcher(nodes, table, "float64")(nodes)
    expected = [evaluate_scalar(op, np, given[[*operands]]) for op, operands in cases]
    np.testing.assert_allclose(table.get()[-len(cases) :], expected, rtol=1e-15)


@pytest.mark.parametrize("tol", [0, 1e-30])
@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "csr"])
@pytest.mark.parametrize("method", CORE)
def test_a_long_run_takes_few_launches_for_a_step(device, method, sparse, tol):
    """Of the whole solve, with its eager start."""
    problem = ap.LeastSquares((SPARSE if sparse else A)[:8, :3], B[:8])
    settings = {"method": method, "L": 1e5, "mu": 1e-9, "tol": tol, "max_iter": 3000}
    result = ap.minimize(problem, backend="cupy", **settings)
    assert (result.kernels, result.nit) == ("cuda loop", 3000)
    assert count(device.log, [*LAUNCHES, "graph", "H2D"]) <= 0.5 * result.nit
    assert count(device.log, ["D2H"]) < 0.1 * result.nit  # Eager steps wait at each check.
    assert_close(result.x, ap.minimize(problem, **settings).x, 1e-9)


@pytest.mark.parametrize(("columns", "kernels"), [(1024, "cuda loop"), (1025, "cuda")])
def test_a_longer_x_keeps_its_eager_steps(monkeypatch, columns, kernels):
    monkeypatch.setenv("ACCELPLUG_KERNELS", "loop")
    monkeypatch.setattr("accelplug.backends.cupy.MAX_LOOP_SIZE", 1024)
    problem = ap.LeastSquares(np.ones((2, columns)), np.ones(2))
    assert ap.minimize(problem, method="gd", tol=0, max_iter=3, backend="cupy").kernels == kernels


def test_a_matrix_too_large_for_the_generated_products_has_a_loop(both, monkeypatch):
    monkeypatch.setattr("accelplug.backends.cupy.products.MAX_READS", 0)
    assert_same(*both(logistic, method="nesterov", **GPU), 1e-13)


LAYOUTS = {"rows": np.ascontiguousarray, "columns": np.asfortranarray, "csr": sp.csr_array}


@pytest.mark.parametrize(
    ("layout", "shape", "intercept"),
    [
        ("rows", (9, 2600), False),
        ("rows", (700, 70), True),
        ("columns", (9000, 3), False),
        ("csr", (8, 2600), True),
    ],
)
def test_a_loop_across_blocks_has_the_bits_of_eager_steps(exposed, both, layout, shape, intercept):
    rng = np.random.default_rng(0)
    matrix, b = LAYOUTS[layout](rng.standard_normal(shape)), rng.standard_normal(shape[0])
    settings = {"method": "nesterov", "prox": ap.prox.L1(0.1), "max_iter": 8, "check_every": 4}

    def make():
        return ap.LeastSquares(matrix, b, l2=1, intercept=intercept)

    eager, looped = both(make, 0.5, backend="cupy", L=1e5, **settings)
    assert_same(eager, looped, 0)
    assert_close(looped.x, ap.minimize(make(), L=1e5, **settings).x, 1e-11)


def test_a_users_function_or_operator_is_never_captured(cupy, device, monkeypatch):
    class Operator:
        shape, dtype = (3, 3), np.dtype(float)
        matvec = rmatvec = staticmethod(lambda x: x / 2)

    monkeypatch.setenv("ACCELPLUG_KERNELS", "loop")
    x, settings = cupy.ones(3), {"method": "gd", "L": 9, "tol": 0, "max_iter": 9}
    for jac in (lambda x: x / 2, ap.fused(lambda x: x / 2)):
        assert ap.minimize(None, x, jac=jac, **settings).kernels == "cuda"
    assert ap.minimize(ap.LeastSquares(Operator(), x), **settings).kernels == "cuda"
    assert "graph" not in device.log


def test_a_replay_is_on_the_current_stream_and_leaves_other_arrays_alone(cupy, device, both):
    """Arrays that are allocated between two replays take what the pool has free."""
    kept, launch = [], words.encoded

    def allocating(values):
        kept.extend(cupy.full(n, 7.0) for n in (1, 12, 60))
        return launch(values)

    with cupy.cuda.Stream() as stream, pytest.MonkeyPatch.context() as patch:
        patch.setattr("accelplug.backends.cupy.replay.encoded", allocating)
        assert_same(*both(logistic, method="nesterov", **GPU), 0)
        assert all((array.get() == 7).all() for array in kept)
    assert "graph" in device.log
    assert set(device.streams) == {stream.ptr}


def failing(message):
    def fail(*args, **kwargs):
        raise RuntimeError(message)

    return fail


def planted(name, cupy, patch):
    """A fault that only hardware might show."""
    launcher, launch = words.Launcher.__call__, cupy.cuda.Graph.launch

    class Stream(cupy.cuda.Stream):
        def end_capture(self):
            graph, calls = super().end_capture(), []

            def faulty():
                calls.append(name)
                if name == "launch" or (name == "late launch" and len(calls) > 3):
                    raise RuntimeError("no launch")
                if name != "idle" and (name != "late idle" or len(calls) < 4):
                    launch(graph)

            return type("Graph", (), {"launch": staticmethod(faulty)})

    def capturing(self, nodes):
        if name == "capture" and cupy.cuda.get_current_stream().is_capturing():
            self.table.get()
        skips = name == "skipped node" and cupy.cuda.get_current_stream().is_capturing()
        launcher(self, [*nodes[:-3], *nodes[-2:]] if skips else nodes)

    patch.setattr(cupy.cuda, "Stream", Stream)
    patch.setattr(words.Launcher, "__call__", capturing)
    spelling = {"compile": "no such thing", "wrong scalar": "{} * {} * 1.5"}
    if name in spelling:
        patch.setitem(vars(scalar_source)["_SPELLING"], "multiply", spelling[name])
    if name == "memory":
        patch.setattr(words.Words, "temporary", lambda *_: cupy.empty(2**60, "int8"))


FAULTS = ["compile", "memory", "capture", "launch", "idle", "skipped node", "wrong scalar"]


@pytest.mark.parametrize("name", [*FAULTS, "late launch", "late idle"])
def test_a_fault_costs_one_warning_and_nothing_else(cupy, device, monkeypatch, name):
    settings = {"method": "chebyshev", "L": 4, "mu": 1e-3, "backend": "cupy", "max_iter": 90}
    monkeypatch.setenv("ACCELPLUG_KERNELS", "eager")
    eager = ap.minimize(quadratic(), **settings)
    monkeypatch.setenv("ACCELPLUG_KERNELS", "loop")
    planted(name, cupy, monkeypatch)
    with pytest.warns(RuntimeWarning, match="cuda loop.*ACCELPLUG_KERNELS=eager") as warned:
        result = ap.minimize(quadratic(), **settings)
    assert len(warned) == 1
    assert result.kernels == ("cuda loop" if name.startswith("late") else "cuda")
    assert_same(eager, result, 0)


def test_a_resumed_run_has_the_same_bits(monkeypatch, tmp_path):
    monkeypatch.setenv("ACCELPLUG_KERNELS", "loop")
    problem = ap.Logistic(sp.csr_array(A, dtype="float32"), LABELS, l2=0.1)
    settings = {"method": "nesterov", "backend": "cupy"}
    for steps in (17, 45):
        resumed = ap.minimize(problem, max_iter=steps, checkpoint=tmp_path / "s", **settings)
    straight = ap.minimize(problem, max_iter=45, **settings)
    assert resumed.kernels == straight.kernels == "cuda loop"
    assert_close(resumed.x, straight.x, 0)
