import csv
import json
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.io

from tests.support import CORE, assert_close, python, regression

A, B = regression(30, 2)
SOLUTION = np.linalg.lstsq(np.c_[A, np.ones(30)], B)[0]
SOLVE = ["solve", "data.csv", "--loss", "least-squares", "--intercept"]


@pytest.fixture(autouse=True)
def data_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("data.csv", np.c_[A, B], delimiter=",", header="=1+1,007x,y", comments="")


def parse_strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_the_summary_and_json(cli):
    status, out, err = cli(*SOLVE)
    assert (status, err) == (0, "")
    assert all(
        part in out for part in ("30 rows × 2 features", "column 'y'", "½‖Ax − b‖²", "converged")
    )
    result = parse_strict_json(cli(*SOLVE, "--json")[1])
    assert result["fun"] == pytest.approx(np.sum((np.c_[A, np.ones(30)] @ SOLUTION - B) ** 2) / 2)
    assert (result["success"], result["method"], result["gap_bound"]) == (True, "cg", None)


@pytest.mark.parametrize("rhs", ["4\n9\n", "b\n4\n9\n", "4 9\n", "4.0,9.0\n"])
def test_a_right_hand_side_from_a_file(cli, tmp_path, rhs):
    (tmp_path / "b.txt").write_text(rhs)
    scipy.io.mmwrite("A.mtx", np.diag([2.0, 3]))
    assert (
        cli("solve", "A.mtx", "--loss", "quadratic", "--rhs", "b.txt", "--output", "x.npy")[0] == 0
    )
    assert_close(np.load("x.npy"), [2, 3])


def test_outputs(cli):
    for name in ("x.npy", "x.mtx", "x.csv"):
        assert cli(*SOLVE, "--output", name)[0] == 0
    assert_close(np.load("x.npy"), SOLUTION, 1e-7)
    assert_close(scipy.io.mmread("x.mtx", spmatrix=False)[:, 0], np.load("x.npy"), 0)
    with open("x.csv") as file:
        names, values = zip(*csv.reader(file), strict=True)
    assert names == ("name", "'=1+1", "'007x", "intercept")
    assert_close(np.array(values[1:], float), np.load("x.npy"), 0)
    assert sorted(os.listdir()) == ["data.csv", "x.csv", "x.mtx", "x.npy"]


def test_a_failed_run_exits_with_1_and_keeps_the_old_output(cli):
    np.save("x.npy", [7.0])
    status, out, _ = cli(*SOLVE, "--method", "gd", "--L", "1e-300", "--output", "x.npy", "--json")
    assert (status, parse_strict_json(out)["status"], np.load("x.npy")[0]) == (1, "diverged", 7)
    assert cli(*SOLVE, "--max-iter", 1)[0] == 1


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["solve", "absent", "--loss", "huber"], "absent: No such file"),
        (["solve", "absent", "--loss", "huber", "--output", "no/x.npy"], "Cannot write"),
        (["solve", "data.csv"], "--loss"),
        (["solve", "data.csv", "--loss", "logistic"], "use Softmax"),
        (["solve", "data.csv", "--loss", "quadratic"], "--rhs"),
        ([*SOLVE, "--output", "data.csv"], "overwrite"),
        ([*SOLVE, "--output", "x.txt"], ".npy, .csv or .mtx"),
        ([*SOLVE, "--checkpoint", "."], "not a regular file"),
        ([*SOLVE, "--l2", "-1"], "at least 0"),
        ([*SOLVE, "--method", "chebychev"], "did you mean 'chebyshev'"),
        ([*SOLVE, "--method", "gd", "--option", "averge=true"], "did you mean 'average'"),
        ([*SOLVE, "--max-iter", "many"], "--max-iter"),
        (["compare", "--methods", "gdd"], "did you mean 'gd'"),
        (["compare", "--plot", "x.xyz"], ".png"),
        (["methods", "gd", "--accuracy", "1"], "--L"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(cli, args, message):
    status, out, err = cli(*args)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a pseudo-terminal")
def test_a_progress_bar_on_a_terminal_and_none_in_a_pipe():
    import pty
    import termios

    command = [sys.executable, "-m", "accelplug", *SOLVE]
    assert subprocess.run(command, capture_output=True, check=True).stderr == b""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=theirs, check=True)
    assert b"100%" in os.read(ours, 10_000)
    os.close(ours)
    os.close(theirs)


def test_labels_that_differ_only_in_case_or_composition_are_one_class(cli, tmp_path):
    (tmp_path / "pets.csv").write_text("x,y\n1,cat\n2,Cat\n3,\u00e9mu\n4,e\u0301mu\n", "utf-8")
    out = cli("solve", "pets.csv", "--loss", "softmax", "--l2", 1)[1]
    assert "'Cat' is read as 'cat'; 2 classes" in out


def test_solve_needs_neither_calamine_nor_msgspec():
    np.savez("data.npz", X=A, y=B)
    code = """
        import sys
        sys.modules["msgspec"] = sys.modules["python_calamine"] = None
        from accelplug.cli import main
        assert "filelock" not in sys.modules
        main(["solve", "data.npz", "--loss", "huber", "--checkpoint", "state", "--model", "m"])
    """
    assert "converged" in python(code)


def test_compare(cli):
    status, out, _ = cli("compare", "--plot", "curves.png")
    assert (status, [line.split()[0] for line in out.splitlines()[2:]]) == (0, CORE)
    assert os.path.getsize("curves.png") > 10_000
    report = parse_strict_json(cli("compare", "--problem", "worst", "--max-iter", 20, "--json")[1])
    gd = report["methods"][0]
    assert report["lower_bounds"]["gap"][20] <= gd["history"]["gap"][20] <= gd["bounds"]["gap"][20]
    assert "not run: heavy-ball has no proximal form" in cli("compare", *SOLVE[1:], "--l1", 1)[1]


def test_experiments(cli):
    status, out, _ = cli("experiments", "pictures")
    assert (status, len(out.split()), len(os.listdir("pictures"))) == (0, 5, 5)


def test_listings(cli):
    out = cli("methods", "fista")[1]
    assert all(part in out for part in ("y_{k+1} =", "restart=None", "2LR²/(k+1)²"))
    assert "14142 steps" in cli("methods", "nesterov", "--L", 100, "--accuracy", 1e-6)[1]
    assert "NumPy" in cli("backends")[1]


def test_every_known_optimum_is_reached(cli, shared, monkeypatch):
    monkeypatch.chdir(shared)
    rows = json.loads((shared / "optima.json").read_text())
    rows += [rows[2] | {"flags": rows[2]["flags"] + " --method nesterov"}]
    rows += [rows[9] | {"flags": rows[9]["flags"] + " --method chebyshev"}]
    for row in rows:
        status, out, err = cli("solve", row["file"], *row["flags"].split(), "--json")
        assert (status, err) == (0, ""), row
        assert json.loads(out)["fun"] == pytest.approx(row["fun"], rel=1e-7), row
        assert "a9a" not in row["file"] or json.loads(out)["kernels"] == "numba"


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("mtx/jpwh_991.mtx --loss quadratic --rhs ones", "not symmetric"),
        ("mtx/zenios.mtx --loss quadratic --rhs ones", "not positive definite"),
        (
            "csv/penguins.csv --loss softmax --target species",
            "line 2: 'Torgersen' in column 'island'",
        ),
        (
            "csv/penguins.csv --loss softmax --l2 1 --target species --features 3-6 --drop-missing",
            "dropped 2",
        ),
        ("csv/Advertising.csv --loss huber", "row names"),
    ],
)
def test_irregular_public_data(cli, shared, monkeypatch, args, message):
    monkeypatch.chdir(shared)
    assert message in "".join(cli("solve", *args.split())[1:])
