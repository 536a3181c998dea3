"""What counts as a regression, and what it does to the exit status."""

import pytest

from accelplug.bench import dashboard, environment, history, regressions
from accelplug.bench.measuring import Omission, Outcomes
from accelplug.bench.runs import Hardware, Package
from accelplug.bench.suite import grid
from accelplug.bench.suite.measurement import Point
from tests.bench.planted import planted, step
from tests.bench.test_measuring import PLUGIN

KEY = step()


def judged(earlier, run, *repeats):
    """Each measurement after the first gives the next of `repeats`, and then the first again."""
    waiting = [*repeats]

    def measure(keys):
        return {key: Point(waiting.pop(0)) if waiting else run.points[key] for key in keys}

    return regressions.confirmed(run, regressions.baselines(run, earlier, run.points), measure)


def test_a_regression_names_its_method_backend_size_factor_and_cause():
    old, new = Point(1e-5, kernels="numba loop"), Point(26e-5, kernels="numba")
    _, [found] = judged([planted({KEY: old})], planted({KEY: new}, "2"))
    assert str(found) == (
        "Regression: gd on numpy, least squares, 10,000 entries, float64: 26.0 times as slow. The "
        "time for a step went from 10 µs to 260 µs (mine 1 is now 2; its loop is no longer "
        "compiled)."
    )


@pytest.mark.parametrize("repeats", [[1.1], [3, 1.1]])
def test_a_slow_spell_is_not_confirmed_and_not_kept(repeats):
    run, found = judged([planted({KEY: 1})], planted({KEY: 3}, "2"), *repeats)
    assert (found, run.points[KEY].value) == ([], 1.1)


@pytest.mark.parametrize(
    ("time", "fields", "regressed"),
    [
        (1.4, {"version": "2"}, False),
        (1.6, {"version": "2"}, True),
        (0.1, {"version": "2"}, False),
        (2, {"libraries": {"numpy": "2.4"}}, True),
        (4, {}, False),
        (6, {}, True),
        (4, {"version": "2", "loaded": True}, False),
        (6, {"version": "2", "loaded": True}, True),
        (99, {"loaded": True}, False),
        (9, {"version": "2", "machine": "other"}, False),
        (9, {"version": "2", "threads": 1}, False),
        (9, {"version": "2", "hardware": Hardware("Slow CPU", "2", "", "", "")}, False),
        (Point(2, reference=2), {"version": "2"}, False),
        (Point(4, reference=2), {"version": "2"}, True),
        (Point(1.2, reference=0.5), {"version": "2"}, False),
    ],
)
def test_what_counts(time, fields, regressed):
    before = planted({KEY: Point(1, reference=1)})
    assert bool(judged([before], planted({KEY: time}, **fields))[1]) == regressed


@pytest.mark.parametrize(
    ("earlier", "regressed"),
    [
        ([("1", 2), ("1", 2), ("1", 0.5)], False),  # One lucky run sets no standard.
        ([("1", 1), ("1", 1), ("1", 9)], True),  # Nor does one slow one hide a fall.
        ([("1", 1), ("1", 1), ("2", 2)], False),  # It has been accepted.
        ([("1", 2), ("1", 2), ("2", 1)], True),  # A gain has been lost.
    ],
)
def test_the_baseline_is_the_median_of_the_last_code(earlier, regressed):
    runs = [planted({KEY: time}, version) for version, time in earlier]
    runs.append(planted({step("nesterov"): 1}, "2.5"))  # A partial run hides nothing.
    assert bool(judged(runs, planted({KEY: 2}, "3"))[1]) == regressed


@pytest.mark.parametrize(("old", "new", "regressed"), [(0, 9e6, False), (4e7, 8e7, True)])
def test_memory_regresses_only_by_whole_vectors(old, new, regressed):
    key = grid.Key(grid.MEMORY, ("gd", "numpy"))
    assert bool(judged([planted({key: old})], planted({key: new}, "2"))[1]) == regressed


@pytest.mark.parametrize(("flags", "status"), [([], 0), (["--fail-on-regression"], 1)])
def test_a_plugins_slower_version(cli, tmp_path, monkeypatch, install, flags, status):
    def bench(version, seconds):
        def measured(keys, libraries):
            calls.append(len(keys))
            return Outcomes({k: Point(seconds if k == step("picky") else 1) for k in keys}, {})

        install(PLUGIN + f"# {version}", version)
        monkeypatch.setattr(dashboard, "measured", measured)
        return cli("bench", "--method", "picky", "--backend", "numpy", "--output", output, *flags)

    calls, output = [], tmp_path / "out"
    monkeypatch.setattr(environment, "is_loaded", lambda threads: False)
    assert bench("1", 1e-5)[0] == 0
    found, out, _ = bench("2", 2e-5)
    assert (found, calls) == (status, [6, 6, 1, 1])
    assert "picky on numpy, least squares, 10,000 entries, float64: 2.0 times as slow" in out
    assert len(history.load(output / history.FOLDER)) == 2


@pytest.mark.parametrize(
    ("package", "cause"),
    [
        (Package("1", None, "edited"), "the source of mine has changed"),
        (Package("2", None, "digest of 1"), "mine 1 is now 2"),  # Its kernel is in another module.
    ],
)
def test_either_the_source_or_the_version_shows_new_code(package, cause):
    old = planted({KEY: 1})
    _, [found] = judged([old], planted({KEY: 2}, packages=old.packages | {"mine": package}))
    assert cause in str(found)


@pytest.mark.parametrize("fields", [{"loaded": True}, {"time": 4e9}])
def test_a_loaded_run_or_one_from_the_future_sets_no_standard(fields):
    runs = [planted({KEY: 1}), planted({KEY: 3}, "2", **fields)]
    assert judged(runs, planted({KEY: 4}, "3"))[1]


@pytest.mark.parametrize("at_first", [True, False])
@pytest.mark.parametrize(("state", "status"), [("refused", 1), ("failed", 1), ("skipped", 0)])
def test_a_number_that_is_lost_fails_unless_the_machine_is_to_blame(
    cli, tmp_path, monkeypatch, state, status, at_first
):
    def measured(keys, libraries):
        calls.append(keys)
        points = {key: Point(9 if len(calls) > 1 and key == KEY else 1) for key in keys}
        if len(calls) < 3 - at_first:
            return Outcomes(points, {})
        del points[KEY]
        return Outcomes(points, {KEY: Omission(state, "a reason")})

    calls, flags = [], ["--method", "gd", "--backend", "numpy", "--fail-on-regression"]
    monkeypatch.setattr(environment, "is_loaded", lambda threads: False)
    monkeypatch.setattr(dashboard, "measured", measured)
    assert [cli("bench", *flags, "--output", tmp_path)[0] for _ in range(2)] == [0, status]
