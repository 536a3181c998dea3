"""What the commands say about a table, and what `predict` keeps of the fit."""

import csv
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cli.test_predict import fit_model, run_predict, working_directory  # noqa: F401
from tests.files.test_table_layout import TABLES
from tests.support import workbook

pytestmark = pytest.mark.filterwarnings("always")
SQUARES = ("--loss", "least-squares")


def predict_values(cli, content, *flags):
    """The predictions for a file, as numbers."""
    Path("new").write_text(content)
    return list(map(float, run_predict(cli, "m.json", "new", *flags)["prediction"]))


def test_ambiguous_table_is_refused_with_its_line_and_flag(cli):
    status, out, err = cli("solve", TABLES / "first_row_counts_up.csv", *SQUARES)
    assert (status, out) == (2, "")
    assert re.fullmatch(r"accelplug: error: .*counts_up.csv, line 1: .*--no-header\.\n", err)


@pytest.mark.parametrize("suggestion_index", [0, 1])
def test_many_text_columns_take_two_commands(cli, suggestion_index):
    names = ["-a", "it's", '"b,c"', "twin", "twin", *(f"t {j}" for j in range(35))]
    rows = [[*["ab"[i % 2]] * 40, f"2024-01-0{i}", str(i), str(i * i)] for i in range(1, 8)]
    rows[3][-2] = "NA"
    Path("train").write_text("\n".join(map(",".join, [[*names, "day", "x", "y"], *rows])))
    status, _, err = cli("solve", "train", *SQUARES)
    suggestions = re.findall("`(.*?)`", err)
    assert (status, len(suggestions)) == (2, 3)
    status, out, _ = cli(
        "solve",
        "train",
        *SQUARES,
        "--l2",
        1,
        *shlex.split(suggestions[suggestion_index]),
        suggestions[2],
    )
    assert status == 0
    assert f"6 rows × {[81, 1][suggestion_index]} features" in out


@pytest.mark.parametrize(
    ("content", "rows", "line"),
    [
        ((TABLES / "one_column_with_a_gap.csv").read_text(), ["2", "4"], "line 3"),
        ("size\n70\n\n90\n\n", ["2", "4"], "line 3"),
        ('size\n""\n70\n90\n', ["3", "4"], "line 2"),
        ('size\n70\n90\n""\n', None, "line 4"),
        ("size,b\n70,1\n,\n90,1\n", ["2", "4"], "line 3"),
        (workbook(new=[["size", "b"], [70, 1], [], [90, 1]]), ["2", "4"], "row 3"),
        (workbook(new=[["size"], [70], [], [90]]), ["2", "4"], "row 3"),
    ],
    ids=range(7),
)
def test_empty_row_gives_a_warning(cli, content, rows, line):
    fit_model(cli, "size,y\n1,2\n", *SQUARES)
    Path("new").write_bytes(content.encode() if isinstance(content, str) else content)
    assert f"{line}: an empty row has no prediction" in cli("predict", "m.json", "new")[2]
    columns = run_predict(cli, "m.json", "new")
    assert columns.get("row") == rows
    assert list(map(float, columns["prediction"])) == pytest.approx([70, 90])


def test_zero_padded_category_is_not_a_number(cli):
    fit_model(cli, "id,y\n7,2\n1.5,4\n", *SQUARES, "--categorical", "id")
    assert predict_values(cli, "id\n7.0\n1.50\n") == pytest.approx([1, 2])
    assert "line 3: '1.50' in column 'id' is read as" in cli("predict", "m.json", "new")[2]
    Path("new").write_text("id\n007\n")
    status, _, err = cli("predict", "m.json", "new")
    assert (status, "has not seen the category '007'" in err) == (2, True)


def test_na_stays_a_category(cli):
    fit_model(cli, "pool,y\nNA,2\nbig,4\n", *SQUARES, "--categorical", "pool", "--keep-na")
    assert predict_values(cli, "pool,b\nbig,1\nNA,1\n") == pytest.approx([2, 1])


@pytest.mark.parametrize("header", ["share,y\n", ""])
def test_model_stores_percentage_columns(cli, header):
    fit_model(cli, f"{header}5%,1\n10%,2\n", *SQUARES)
    assert predict_values(cli, "share\n5%\n") == predict_values(cli, "share\n0.05\n")
    assert "0.05 means 5%" in cli("predict", "m.json", "new")[2]
    Path("new").write_text("share\n5\n")
    status, _, err = cli("predict", "m.json", "new")
    assert (status, "line 2" in err, "5 means 500%" in err) == (2, True, True)


@pytest.mark.parametrize(("mark", "values"), [(",", [1500, 1.5]), (".", [1.5, 1500])])
def test_model_stores_the_decimal_mark(cli, mark, values):
    fit_model(cli, "x;y\n1;2\n", *SQUARES, "--decimal", mark)
    columns = [*predict_values(cli, "x\n1.500\n"), *predict_values(cli, "x;b\n1,500;1\n")]
    assert columns == pytest.approx(values)
    assert (
        predict_values(cli, "x\n2.5\n") == predict_values(cli, "x\n2,5\n") == pytest.approx([2.5])
    )
    assert predict_values(cli, "x\n1.500\n", "--decimal", ".") == pytest.approx([1.5])


def test_predict_refuses_a_decimal_mark_that_the_fit_did_not_settle(cli):
    fit_model(cli, "x\ty\n0.5\t1\n", *SQUARES)
    assert predict_values(cli, "x\tb\n1.500\t1\n") == pytest.approx([0.6])
    fit_model(cli, "x\ty\n1\t2\n", *SQUARES)
    assert re.search("error: .*line 2: .*--decimal", cli("predict", "m.json", "new")[2])
    fit_model(cli, "x;y\n0,5;1\n", *SQUARES)
    Path("new").write_text("x,b\n1.500,1\n")
    assert re.search("error: .*line 2: .*--decimal", cli("predict", "m.json", "new")[2])


def test_predict_matches_categories_in_any_letter_case(cli):
    fit_model(
        cli, "town,y\nEly,3\nELY ,6\nna,3\nNA,3\n", *SQUARES, "--categorical", "town", "--keep-na"
    )
    assert predict_values(cli, "town\nely\nEly.\nNa\n") == pytest.approx([3, 3, 2])


def test_names_in_a_solution(cli):
    names = ["marker1", "decile2", "MARCH1", "a;=6+6", 'b"c']
    with open("train.csv", "w", newline="") as file:
        csv.writer(file).writerows([[*names, "y"], [1, 2, 3, 4, 5, 7]])
    assert cli("solve", "train.csv", *SQUARES, "--l2", 1, "--output", "x.csv")[0] == 0
    written = [line.rpartition(",")[0] for line in Path("x.csv").read_text().splitlines()[1:]]
    assert written == ["marker1", "decile2", "'MARCH1", '"a;=6+6"', '"b""c"']


@pytest.mark.parametrize("rows", [2, 300, 5000])
def test_a_failed_write_of_a_spreadsheet_is_one_line(cli, rows):
    pytest.importorskip("resource")
    fit_model(cli, "x,y\n1,2\n", *SQUARES)
    Path("new").write_text("x\n" + "1.5\n" * rows)
    program = (
        "import resource, sys; from accelplug.cli import main;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500)); sys.exit(main())"
    )
    command = [
        sys.executable,
        "-B",
        "-c",
        program,
        "predict",
        "m.json",
        "new",
        "--output",
        "p.xlsx",
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.stderr == "accelplug: error: Cannot write p.xlsx: File too large.\n"
    assert (done.returncode, Path("p.xlsx").exists()) == (2, False)


def test_suggested_flags_keep_the_rows(cli):
    Path("train").write_text(
        "name,town,note,x,y\nAl,Ely,,1,2\nBo,NA,late,2,4\nCy,Ely,,3,7\nDi,Rye,,4,8\nEd,NA,late,5,9\n"
    )
    suggestions = re.findall("`(.*?)`", cli("solve", "train", *SQUARES)[2])
    assert suggestions == [
        "--categorical town --exclude name,note --keep-na",
        "--exclude name,town,note",
    ]
    status, out, _ = cli("solve", "train", *SQUARES, "--l2", 1, *shlex.split(suggestions[0]))
    assert (status, "5 rows × 4 features" in out) == (0, True)


def test_suggested_flags_omit_an_invalid_target(cli):
    Path("train").write_text("x,y\n2,5\n3,6\n4,9\n<5,<1\n")
    err = cli("solve", "train", *SQUARES)[2]
    assert "Apart from the target, 'x'" in err
    assert re.findall("`(.*?)`", err) == ["--exclude x"]
