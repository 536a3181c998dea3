"""Stored models predict what they did when written, and solution files keep their format."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from accelplug.files.write import write_solution

FIXTURES = Path(__file__).with_name("fixtures")
CASES = json.loads((FIXTURES / "predictions.b6182dd.json").read_text("utf-8"))


def parse_predictions(text):
    """Return the cells of a CSV text in row order, with the fractional numbers as floats."""
    cells = [cell for row in csv.reader(io.StringIO(text)) for cell in row]
    return [float(cell) if "." in cell else cell for cell in cells]


@pytest.mark.filterwarnings("ignore:.*input, line")
@pytest.mark.parametrize("name", CASES)
def test_stored_model_predicts_as_before(cli, tmp_path, name):
    (tmp_path / "input").write_text(CASES[name]["input"], "utf-8")
    model_path, flags = FIXTURES / "models.v1" / f"{name}.json", CASES[name].get("flags", [])
    status, output, errors = cli("predict", model_path, tmp_path / "input", *flags)
    assert status == 0, errors
    expected = parse_predictions(CASES[name]["predictions"])
    assert parse_predictions(output) == [
        pytest.approx(cell, rel=1e-13) if isinstance(cell, float) else cell for cell in expected
    ]


@pytest.mark.parametrize("suffix", [".csv", ".npy", ".mtx", ".xlsx"])
def test_solution_file_keeps_its_format(tmp_path, suffix):
    def read_content(path):
        if suffix == ".xlsx":
            return list(openpyxl.load_workbook(path).active.values)
        return path.read_bytes()

    path = tmp_path / f"x{suffix}"
    write_solution(path, np.array([2.5, -4.0]), ["größe", "=a"], ["value"])
    assert read_content(path) == read_content(FIXTURES / f"solution.b6182dd{suffix}")
