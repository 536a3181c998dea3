"""Spreadsheets, Parquet, archives and bundles of arrays, each written by its usual library."""

import datetime
import gzip
import io
import pickle
import sqlite3
import sys
import tarfile
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from tests.support import saved, workbook, zipped

X, Y = np.array([[1.5, 2], [-4, 0.125], [7, 8000]]), np.array([3.25, 6, 9])
ROWS = [["a", "b", "y"], *np.c_[X, Y].tolist()]
CSV = "".join(",".join(map(str, row)) + "\n" for row in ROWS).encode()


def make_tar(files, mode="w:gz"):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode=mode) as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


def make_parquet(columns, **options):
    return saved(lambda file: pq.write_table(pa.table(columns), file, **options))


FILES = {
    "xlsx": workbook(data=ROWS),
    "xlsx, with a title and margins": workbook(
        data=[["Flats"], [], *([None, *row] for row in ROWS)]
    ),
    "xlsx, after a sheet of notes": workbook(about=[["Read me"], ["first"]], data=ROWS),
    "xlsx, with numbers as text": workbook(data=[list(map(str, row)) for row in ROWS]),
    "parquet": make_parquet({"a": X[:, 0].astype("f4"), "b": X[:, 1], "y": Y}, row_group_size=2),
    "zip": zipped({"d/README.txt": "hello", "__MACOSX/._t.csv": "\0", "d/t.csv": CSV}),
    "zip of gz": zipped({"t.csv.gz": gzip.compress(CSV)}),
    "zip of xlsx": zipped({"t.xlsx": workbook(data=ROWS), "notes.txt": "hello"}),
    "tar": make_tar({"./t": CSV}, "w"),
    "tar.xz": make_tar({"t.csv": CSV, "LICENSE": b"free"}, "w:xz"),
    "npz": saved(np.savez_compressed, y=Y, X=X, weights=Y),
    "npz without names": saved(np.savez, X, Y),
    "mat": saved(scipy.io.savemat, {"X": X, "y": Y, "about": {"year": 2020}}, do_compression=True),
    "sparse mat": saved(scipy.io.savemat, {"A": sp.csc_array(X), "b": Y[:, None], "x": [1, 2]}),
    "mat 4": saved(scipy.io.savemat, {"X": X, "y": Y}, format="4"),
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_data(load, name):
    dataset = load(FILES[name], "data.mat" if name == "mat 4" else "data")
    np.testing.assert_array_equal(sp.csr_array(dataset.A).toarray(), X)
    np.testing.assert_array_equal(dataset.target, Y)


@given(st.sampled_from(list(FILES)), st.floats(0, 1), st.binary(min_size=1, max_size=1) | st.none())
def test_corrupt_file_gives_a_one_line_error(load, name, where, byte):
    content, at = FILES[name], int(where * (len(FILES[name]) - 1))
    if "mat" in name and byte:  # SciPy's reader trusts the type codes in a file.
        byte = None
    try:
        message = f"data {load(content[:at] + (byte + content[at + 1 :] if byte else b'')).format}"
    except ValueError as error:
        message = str(error)
    assert "data" in message
    assert "\n" not in message


def test_flags_select_member_sheet_and_array(load):
    archive = zipped({"d/train.csv": CSV, "d/test.csv": "a,y\n1,2\n"})
    with pytest.raises(ValueError, match=r"'d/train.csv' and 'd/test.csv'.*--member"):
        load(archive)
    assert load(archive, member="test.csv").target.tolist() == [2]
    book = workbook(first=ROWS, Second=[["a", "y"], [1, 2]])
    assert load(book).notes[0] == "sheet 'first' of 2 (see --sheet)"
    assert (
        load(book, sheet="second").target.tolist() == load(book, sheet="2").target.tolist() == [2]
    )
    arrays = saved(np.savez, X_train=X, y_train=Y, X_test=X[:2], y_test=Y[:2])
    with pytest.raises(ValueError, match=r"'X_train'.*--features"):
        load(arrays)
    assert load(arrays, features="X_test", target="y_test").A.shape == (2, 2)


def test_typed_cells(load):
    columns = {
        "sold": [datetime.datetime(2024, 1, day) for day in (5, 6, 7)],
        "town": ['Ely; "East"', "007", 'Ely; "East"'],
        "lift": [True, False, True],
        "rooms": [2, None, 3],
        "kind": ["flat", "house", "house"],
    }
    for content in (
        workbook(data=[list(columns), *zip(*columns.values(), strict=True)]),
        make_parquet(columns),
    ):
        options = {"categorical": ["town"], "text_labels": True}
        with pytest.raises(ValueError, match=r"row \d: column 'sold' holds dates.*--exclude"):
            load(content, **options)
        with pytest.raises(ValueError, match=r"row \d: column 'rooms' has no value"):
            load(content, exclude=["sold"], **options)
        dataset = load(content, exclude=["sold", "rooms"], **options)
        assert dataset.names == ["town=007", 'town=Ely; "East"', "lift"]
        assert dataset.A.tolist() == [[0, 1, 1], [1, 0, 0], [0, 1, 1]]
        assert dataset.target.tolist() == columns["kind"]


def test_only_text_cells_of_a_spreadsheet_have_a_decimal_mark(load):
    def load_column(*cells):
        content = workbook(data=[["a", "y"], *([cell, 1.125] for cell in cells)])
        return load(content).A[:, 0].tolist()

    assert load_column(7.136, 2) == [7.136, 2]
    assert load_column("2,5", "1.500", 7.136) == [2.5, 1500, 7.136]
    with pytest.raises(ValueError, match=r"row 3: .*'1.500'.*--decimal"):
        load_column(0.5, "1.500")


@pytest.mark.parametrize("error", [DeprecationWarning, AttributeError, ImportError])
def test_error_of_a_library_is_not_reported_as_damage(load, monkeypatch, error):
    monkeypatch.setattr(scipy.io, "loadmat", mock.Mock(side_effect=error("in the library")))
    with pytest.raises(error, match=r"^in the library$"):
        load(FILES["mat"])


def test_labels_and_missing_values_in_arrays(load):
    words = ["cat", "horse", "cat"]
    for content in (
        saved(np.savez, X=X, y=words),
        saved(np.savez, X=X, y=np.array(words, "S")),
        saved(scipy.io.savemat, {"X": X, "y": words}),
        saved(scipy.io.savemat, {"X": X, "y": np.array(words, object)}),
    ):
        assert load(content, text_labels=True).target.tolist() == words
    dataset = load(saved(np.savez, X=X, y=[1, np.nan, 3]), drop_missing=True, categorical=["2"])
    assert (dataset.A.tolist(), dataset.target.tolist()) == ([[1.5, 1, 0], [7, 0, 1]], [1, 3])


def make_sqlite_database():
    connection = sqlite3.connect(":memory:")
    connection.execute("create table t (x)")
    content = connection.serialize()
    connection.close()
    return content


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *(
            (content, "format is not supported")
            for content in (
                pickle.dumps({"X": X}),
                make_sqlite_database(),
                b"%PDF-1.7\n1 0 obj\n",
                zipped({"content.xml": "", "mimetype": ""}),
                zipped({"t.pdf.gz": gzip.compress(b"%PDF-1.7")}),
                b'[{"a": 1}]',
                b"[[1,\n2],\n[3,\n4]]",
                np.random.default_rng(0).bytes(5000),
            )
        ),
        (saved(np.savez, X=X, y=np.array([b"caf\xe9"] * 3)), "--encoding"),
        (saved(np.savez, X=X.T, y=Y), "transposed"),
        (saved(np.savez, X=X, y=np.array([{}] * 3)), "object entries"),
        (make_parquet({"a": [[1], [2]], "y": [1, 2]}), "'a' holds list.*--exclude"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unreadable_content_is_refused(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)


def test_header_does_not_match_a_signature(load):
    for name in ("PAR1", "GIF89a", "BZh9", "ORC", "FEA1", "X"):
        assert load(f"{name},y\n1,2\n").names == [name]


def test_parquet_names_its_extra(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match=r"accelplug\[parquet\]"):
        load(FILES["parquet"])
