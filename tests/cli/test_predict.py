"""From a file to predictions, against scikit-learn."""

import csv
import io
import json
import os
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from sklearn import linear_model
from sklearn.datasets import dump_svmlight_file
from sklearn.metrics import accuracy_score, r2_score
from sklearn.preprocessing import OneHotEncoder
from sklearn.svm import LinearSVC

from tests.support import assert_close, workbook

RNG = np.random.default_rng(0)
SIZE, LIFT = RNG.uniform(30, 150, 90).round(1), RNG.random(90) < 0.4
TOWN = RNG.choice(["Köln", "Ely", "São Paulo"], 90)
X = np.c_[SIZE, OneHotEncoder(sparse_output=False).fit_transform(TOWN[:, None]), LIFT]
Z = (SIZE - 90) / 40 + (TOWN == "Ely") + LIFT + RNG.standard_normal(90)
EXACT = {"solver": "newton-cholesky", "tol": 1e-12}
FLAGS = ["--categorical", "town", "--exclude", "id", "--l2", 1, "--intercept", "--model", "m.json"]
SMALL = "size,town,sold\n50,Ely,no\n80,Rye,yes\n65,Rye,no\n120,Ely,yes\n"


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_predict(cli, *args):
    status, out, err = cli("predict", *args)
    assert status == 0, err
    return {name: cells for name, *cells in zip(*csv.reader(io.StringIO(out)), strict=True)}


def fit_model(cli, content, *flags):
    Path("train").write_text(content, "utf-8")
    status, _, err = cli("solve", "train", "--l2", 1, "--model", "m.json", *flags)
    assert status == 0, err


@pytest.mark.parametrize(
    ("loss", "y", "reference"),
    [
        ("least-squares", 100 * Z, linear_model.Ridge()),
        ("poisson", np.exp(Z).round(), linear_model.PoissonRegressor(alpha=1 / 90, **EXACT)),
        ("logistic", np.where(Z > 0.5, "sold", "kept"), linear_model.LogisticRegression(**EXACT)),
        (
            "softmax",
            np.array(["low", "mid", "high"])[np.digitize(Z, [0, 1.5])],
            linear_model.LogisticRegression(**EXACT),
        ),
    ],
)
def test_a_spreadsheet_with_a_text_column(cli, loss, y, reference):
    lift = np.where(LIFT, "yes", "no").tolist()
    rows = zip(
        (f"F{i}" for i in range(90)), SIZE.tolist(), TOWN.tolist(), lift, y.tolist(), strict=True
    )
    Path("flats.xlsx").write_bytes(workbook(flats=[["id", "size", "town", "lift", "y"], *rows]))
    status, out, _ = cli("solve", "flats.xlsx", "--loss", loss, *FLAGS)
    assert status == 0
    score = accuracy_score if hasattr(reference.fit(X, y), "classes_") else r2_score
    assert f"{score(y, reference.predict(X)):.4f} on the training data" in out
    names = ["size", "town=Ely", "town=Köln", "town=São Paulo", "lift"]
    order = np.argsort(-abs(np.atleast_2d(reference.coef_)).max(axis=0))
    assert f"largest     {names[order[0]]}" in out

    # Other rows, another order and letter case, a column more, and no target.
    rows = zip(lift[:7], "abcdefg", TOWN[:7], SIZE[:7] + 1, strict=True)
    Path("new.csv").write_text(
        "LIFT;note;Town;size\n" + "".join(";".join(map(str, row)) + "\n" for row in rows), "utf-8"
    )
    new, actual = X[:7] + np.eye(5)[0], run_predict(cli, "m.json", "new.csv")
    assert list(actual)[-1] == "prediction"
    if hasattr(reference, "classes_"):
        assert actual["prediction"] == reference.predict(new).tolist()
        probabilities = np.array(
            [actual[f"probability_{label}"] for label in reference.classes_], float
        )
        assert_close(probabilities.T, reference.predict_proba(new), 1e-6)
    else:
        assert_close(np.array(actual["prediction"], float), reference.predict(new), 1e-6)
    assert len(run_predict(cli, "m.json", "flats.xlsx")["prediction"]) == 90


def test_libsvm_rows_keep_the_models_width_and_base(cli):
    dump_svmlight_file(X, np.where(Z > 0.5, 1, -1), "train", zero_based=True)
    assert cli("solve", "train", "--loss", "squared-hinge", "--l2", 1, "--model", "m.json")[0] == 0
    Path("new").write_text("0 1:1\n0 2:1 9:5\n")
    reference = LinearSVC(fit_intercept=False, tol=1e-12).fit(X, Z > 0.5)
    actual = run_predict(cli, "m.json", "new")
    assert_close(np.array(actual["score"], float), reference.coef_[0, 1:3], 1e-5)
    assert actual["prediction"] == ["1" if c > 0 else "-1" for c in reference.coef_[0, 1:3]]


def test_unnamed_columns_match_by_position(cli):
    np.save("train.npy", np.c_[Z, X])
    assert (
        cli(
            "solve",
            "train.npy",
            "--loss",
            "least-squares",
            "--l2",
            1,
            "--target",
            1,
            "--model",
            "m.json",
        )[0]
        == 0
    )
    expected = linear_model.Ridge(fit_intercept=False).fit(X, Z).predict(X)
    np.savetxt("new.csv", X, delimiter=",")
    np.savez("new.npz", X=X, y=Z)
    np.save("one.npy", X[0])
    for name in ("train.npy", "new.csv", "new.npz", "one.npy"):
        actual = np.array(run_predict(cli, "m.json", name)["prediction"], float)
        assert_close(actual, expected[: 1 if name == "one.npy" else None], 1e-6)
    np.save("narrow.npy", X[:, :3])
    assert "it has 3 columns" in cli("predict", "m.json", "narrow.npy")[2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("size,sold\n50,no\n", "no column 'town'"),
        (
            "size,town\n50,Ely\n60,Wye\n",
            "line 3: the model has not seen the category 'Wye' in column 'town'",
        ),
        ("size,town\n50,Ely\n,Rye\n", "line 3: column 'size' has no value; --drop-missing"),
        ("size,town\nbig,Ely\n", "line 2: 'big' in column 'size'"),
        ("town,size,size\nEly,50,60\n", "matches several columns"),
        ("50,Ely\n60,Rye\n", "no header"),
    ],
)
def test_rows_incompatible_with_the_model_are_refused(cli, content, message):
    fit_model(cli, SMALL, "--loss", "logistic", "--categorical", "town")
    Path("new.csv").write_text(content)
    status, out, err = cli("predict", "m.json", "new.csv", "--output", "p.csv")
    assert (status, out, os.path.exists("p.csv")) == (2, "", False)
    assert message in err


def test_dropped_rows_are_accounted_for(cli):
    fit_model(cli, SMALL, "--loss", "logistic", "--categorical", "town")
    Path("new.csv").write_text("size,town\n50,Ely\n,Rye\n70,rye\n")
    assert run_predict(cli, "m.json", "new.csv", "--drop-missing")["row"] == ["2", "4"]


def test_names_that_are_numbers(cli):
    fit_model(cli, "2019,2020,y\n1,0,2\n0,1,4\n", "--loss", "least-squares", "--header")
    Path("new.csv").write_text("2020,2019\n1,0\n")
    assert float(*run_predict(cli, "m.json", "new.csv")["prediction"]) == pytest.approx(2)


def test_labels_stay_text_in_a_spreadsheet(cli):
    labels = ["=1+1", "007", "SEPT2", "12"]
    fit_model(
        cli,
        "a,b,c,d,y\n"
        + "".join(
            f"{str(row)[1:-1]},{label}\n"
            for row, label in zip(np.eye(4).tolist(), labels, strict=True)
        ),
        "--loss",
        "softmax",
    )
    assert run_predict(cli, "m.json", "train")["prediction"] == ["'=1+1", "'007", "'SEPT2", "12"]
    assert cli("predict", "m.json", "train", "--output", "p.xlsx")[0] == 0
    cells = [row[-1] for row in openpyxl.load_workbook("p.xlsx").active.iter_rows(min_row=2)]
    assert [(cell.value, cell.data_type) for cell in cells] == [
        *((text, "s") for text in labels[:3]),
        (12, "n"),
    ]


@pytest.mark.filterwarnings("ignore:The fit of")
def test_damaged_model_is_refused_or_predicts_correctly(cli):
    fit_model(cli, SMALL, "--loss", "logistic", "--categorical", "town", "--intercept")
    text, expected = Path("m.json").read_text(), run_predict(cli, "m.json", "train")
    fields = json.loads(text)
    others = (None, "x", [], [[1], [1, 2]], {}, True, [{}])
    damaged = [
        json.dumps(fields | {name: value})
        for name in fields
        for value in others
        if value is not None
        or name not in ("intercept", "labels")  # Those are other, sound models.
    ]
    damaged += [json.dumps({key: fields[key] for key in fields if key != name}) for name in fields]
    for content in [*damaged, text[:-20], SMALL, ""]:
        Path("bad.json").write_text(content)
        status, _, err = cli("predict", "bad.json", "train")
        assert "bad.json" in err if status else run_predict(cli, "bad.json", "train") == expected, (
            content
        )
    Path("bad.json").write_text(json.dumps(fields | {"version": 2}))
    assert "upgrade" in cli("predict", "bad.json", "train")[2]


def test_a_model_of_version_1_still_predicts(cli):
    Path("new.csv").write_text("town,size\nRye,100\nEly,40\n")
    actual = run_predict(
        cli, Path(__file__).parents[1] / "released/fixtures/model.v1.json", "new.csv"
    )
    assert actual["prediction"] == ["yes", "no"]
    assert_close(np.array(actual["probability_yes"], float), 1 / (1 + np.exp([-2.5, 1.5])))


@pytest.mark.filterwarnings("always")
def test_model_records_the_fit_status(cli):
    Path("train").write_text(SMALL)
    solve = [
        "solve",
        "train",
        "--loss",
        "logistic",
        "--exclude",
        "town",
        "--l2",
        1,
        "--intercept",
        "--model",
    ]
    assert cli(*solve, "m.json", "--max-iter", 1)[0] == 1
    assert "did not converge (max_iter)" in cli("predict", "m.json", "train")[2]
    assert "overwrite" in cli(*solve, "train")[2]
    assert "overwrite" in cli("predict", "m.json", "train", "--output", "m.json")[2]
    report = json.loads(cli(*solve, "m.json", "--json")[1])
    assert (report["training_accuracy"], report["largest"][0]["name"]) == (1, "size")
