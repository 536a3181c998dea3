"""Histories: those of other machines, of strangers, and of the first release that had one."""

import json
import os
import shutil
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from msgspec.structs import replace

from accelplug.bench import dashboard, history, runs
from accelplug.bench.page import page
from accelplug.bench.runs import Hardware, Package
from accelplug.bench.suite import grid
from accelplug.bench.suite.measurement import Point
from tests.bench.planted import all_text, planted, step

RELEASED = Path(__file__).parents[1] / "released" / "fixtures" / "dashboard.v1"


def stored(output, *runs):
    history.save(output / history.FOLDER, runs)
    return output


def test_two_machines_merge_once_into_one_site(cli, tmp_path):
    ours, theirs = planted({step(): 1e-3}), planted({step("cg", "cupy:1"): 1e-4}, machine="A100 b")
    output, other = stored(tmp_path / "out", ours), stored(tmp_path / "other", theirs)
    before = all_text(other)
    for source in (other, other / history.FOLDER, output):
        assert cli("bench", "--publish-only", "--merge", source, "--output", output)[0] == 0
    assert history.load(output / history.FOLDER) == [ours, theirs]
    index = json.loads((output / "index.json").read_text())
    assert index["params"] == {"machine": ["A100 b", "desk"], "branch": ["runs"]}
    assert index["benchmarks"][grid.STEPS]["params"][1] == ["'numpy'", "'cupy:1'"]
    assert all_text(other) == before


def test_a_history_that_is_copied_in_is_kept(tmp_path):
    ours, theirs = planted({step(): 1}), planted({step(): 2}, machine="server")
    output = stored(tmp_path / "out", ours)
    shutil.copytree(stored(tmp_path / "other", theirs), output, dirs_exist_ok=True)
    assert history.load(output / history.FOLDER) == [ours, theirs]


def test_a_strangers_text_stays_text(tmp_path):
    text = "</td><img src=x onerror=alert(1)>\"'$\\frac$"
    run = planted(
        {step(text, text): Point(1, 0, text), step(text): 2},
        hardware=Hardware(*5 * [text]),
        packages={text: Package(text, text, text)},
        libraries={text: text},
    )
    later = replace(run, name="f" * 16, time=run.time + 1, libraries={text: text + "2"})
    found = history.merged([], stored(tmp_path / "other", run, later))
    dashboard.publish(output := tmp_path / "out", found)
    assert "&lt;img src=x" in (output / "backends.html").read_text()
    shutil.rmtree(output / history.FOLDER)
    assert "<img src=x" not in all_text(output)
    assert "\\\\frac" not in (output / "index.json").read_text()


def changed(**fields):
    return json.dumps(runs.to_json(planted({step(): 1})) | fields)


def with_point(**fields):
    return changed(points=[runs.to_json(planted({step(): 1}))["points"][0] | fields])


@pytest.mark.parametrize(
    "text",
    [
        "",
        "[]",
        "[" * 100_000,
        " " * 9_000_000 + changed(),
        changed(machine="../../up"),
        changed(machine="<b>"),
        changed(machine=80 * "机"),
        changed(name="../up"),
        changed(time=1e14),
        changed(threads="2"),
        changed(devices={"numpy": "\x1b[2J"}),
        changed(devices={"numpy": "x" * 999}),
        changed(devices={}),
        *(changed(libraries={"numpy": text}) for text in ("2\n", "\x9b2J", "\u202e", "\ud800")),
        *(changed(libraries={text: "2"}) for text in ("\x1b[2J", "\x7f", "x" * 201)),
        changed(libraries={str(index): "2" for index in range(101)}),
        changed(on_host=101 * ["numpy"]),
        changed(name="abcdef01\n"),
        changed(threads=10**400),
        changed(version=True),
        with_point(kernels="\u2028"),
        with_point(spread=float("inf")),
        with_point(parameters=["\x85", "numpy", "least squares", 10**4, "float64"]),
        changed(points=[None]),
        *(with_point(value=value) for value in (0, -1, "1", True, 1e-300, float("nan"))),
        with_point(benchmark="<b>"),
        with_point(parameters=["gd", "numpy"]),
        with_point(parameters=["gd", "numpy", "<b>", 10**4, "float64"]),
        with_point(parameters=[["gd"], "numpy", "least squares", 10**4, "float64"]),
        with_point(parameters=[7, "numpy", "least squares", 10**4, "float64"]),
    ],
    ids=lambda text: str(len(text)),
)
def test_a_damaged_run_is_named_and_nothing_is_merged(cli, tmp_path, text):
    other = stored(tmp_path / "other", planted({step(): 1}))
    (other / "history/runs/bad.json").write_text(text)
    status, _, err = cli("bench", "--publish-only", "--merge", other, "--output", tmp_path / "out")
    assert (status, (tmp_path / "out").exists()) == (2, False)
    assert "bad.json is damaged" in err


@pytest.mark.parametrize("make", [os.mkfifo, lambda path: path.symlink_to(__file__)])
def test_only_regular_files_are_read(tmp_path, make):
    make(stored(tmp_path, planted({step(): 1})) / "history/runs/odd.json")
    with pytest.raises(ValueError, match="not a regular file"):
        history.merged([], tmp_path)


def test_a_merge_is_bounded(tmp_path, monkeypatch):
    """Few points can span a grid that asv would take hours over."""
    wide = [planted({step(f"method {i}", f"backend {i}"): 1 for i in range(80)})]
    machines = [planted({step(): 1}, machine=f"m{i}") for i in range(51)]
    for i, many in enumerate((wide, machines)):
        with pytest.raises(ValueError, match="too many"):
            history.merged([], stored(tmp_path / str(i), *many))
    for limit in ("_MOST_MERGED_BYTES", "_MOST_MERGED_RUNS"):
        monkeypatch.setattr(history, limit, 50)
        with pytest.raises(ValueError, match="remove the oldest"):
            history.merged([], tmp_path / "1")
        monkeypatch.undo()


def test_a_run_from_the_future_is_not_merged(tmp_path):
    with pytest.raises(ValueError, match="in the future"):
        history.merged([], stored(tmp_path, planted({step(): 1}, time=8e9)))


def test_a_run_under_another_name_is_not_stored_again(tmp_path):
    folder = stored(tmp_path, run := planted({step(): 1})) / history.FOLDER
    next(folder.glob("runs/*")).rename(folder / "runs/theirs.json")
    history.save(folder, [run])
    assert [path.name for path in folder.glob("runs/*")] == ["theirs.json"]


def test_an_unrelated_folder_of_runs_does_not_make_a_history(cli, tmp_path):
    (tmp_path / "history/runs").mkdir(parents=True)
    for name in ("history/runs/first.csv", "history/asv.log", "index.html"):
        (tmp_path / name).write_text("mine")
    before = all_text(tmp_path)
    status, _, err = cli("bench", "--publish-only", "--merge", RELEASED, "--output", tmp_path)
    assert (status, "would be overwritten" in err, all_text(tmp_path)) == (2, True, before)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=3,
)


@given(st.sampled_from(runs.Run.__struct_fields__), JSON)
@example("threads", None)
@example("packages", {})
@example("time", 0)
def test_a_run_that_opens_can_be_shown(tmp_path, field, value):
    key = grid.Key(grid.MEMORY, ("gd", "numpy"))
    (folder := tmp_path / "runs").mkdir(exist_ok=True)
    (folder / "one.json").write_text(json.dumps(runs.to_json(planted({key: 1})) | {field: value}))
    found = []
    with suppress(ValueError):
        found = history.load(tmp_path)
    assert not found or "0 MB" in page(found)


def numbers_in_asvs_files(folder):
    """Read by asv itself."""
    from asv.results import iter_results

    return sorted(
        value
        for results in iter_results(str(folder / "results"))
        for name in results.get_all_result_keys()
        for value in results.get_result_value(name, results.get_result_params(name))
        if value is not None and value == value
    )


@pytest.mark.parametrize("how", ["opened", "merged", "copied in without its list"])
def test_a_released_history_opens_whole_and_loses_its_paths(cli, tmp_path, how):
    output, flags = tmp_path / "out", ["--merge", RELEASED] * (how == "merged")
    if how != "merged":
        shutil.copytree(RELEASED, output / history.FOLDER)
        (output / "index.json").write_text('{"params": {"python": ["/opt/env/bin/python"]}}')
    if how.startswith("copied"):
        (output / "history/runs.json").write_text('{"version": 2}')
    assert "/opt/env" in all_text(RELEASED)
    assert cli("bench", "--publish-only", "--output", output, *flags)[0] == 0
    found = history.load(output / history.FOLDER)
    values = sorted(point.value for run in found for point in run.points.values())
    assert values == numbers_in_asvs_files(RELEASED)
    assert grid.Key(grid.SOLVE, ("numpy", "linear system")) in found[0].points
    assert [run.code for run in found] == 2 * [
        f"accelplug {'unknown' if ' ' in how else 'bfca862'}"
    ]
    assert "opt" not in all_text(output / history.FOLDER)
    assert "/opt/env" not in all_text(output)


@pytest.mark.parametrize("merged", [False, True])
def test_a_history_of_format_2_keeps_every_field(cli, tmp_path, merged):
    def read_runs(directory):
        return {path.name: json.loads(path.read_text()) for path in directory.glob("runs/*")}

    source, output = RELEASED.with_name("dashboard.v2"), tmp_path / "out"
    if not merged:
        shutil.copytree(source, output / "history")
    assert cli("bench", "--publish-only", "--output", output, *["--merge", source] * merged)[0] == 0
    assert len(read_runs(source)) == 2
    assert read_runs(output / "history") == read_runs(source)
    index = json.loads((output / "index.json").read_text())
    assert index["params"]["machine"] == ["desk 1", "server"]
    assert index["benchmarks"].keys() == grid.AXES.keys()
