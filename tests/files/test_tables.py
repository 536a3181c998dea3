import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import example, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from tests.support import saved

CLEAN = "größe,b c,Y\n1.5,2,3.25\n-4,5e-1,6\n7,8000.5,9\n"
VALUES = np.array([[1.5, 2, 3.25], [-4, 0.5, 6], [7, 8000.5, 9]])
HEADERLESS = CLEAN.partition("\n")[2]


NAMED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "padded": CLEAN.replace(",", " , "),
    "spaces": CLEAN.replace("b c", '"b c"').replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "grouped": CLEAN.replace(",", ";").replace(".", ",").replace("8000", "8.000"),
    "quoted thousands": CLEAN.replace("8000.5", '"8,000.5"'),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "title": "Sales in 2020, by region\n\n" + CLEAN,
    "padded title": "Report,,\n" + CLEAN,
    "excel": "sep=;\n" + CLEAN.replace(",", ";"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "row names": "".join(f'"{i or ""}",{line}\n' for i, line in enumerate(CLEAN.splitlines())),
    "units": CLEAN.replace("Y\n", "Y\n[m],[kg],[s]\n"),
    "minus sign": CLEAN.replace("-", "−"),
}
UNNAMED = {
    "no header": HEADERLESS,
    "mark and no header": HEADERLESS.encode("utf-8-sig"),
    "spaces and decimal commas": HEADERLESS.replace(",", " ").replace(".", ","),
    "npy": saved(np.save, np.asfortranarray(VALUES).astype(">f8")),
    "npz": saved(np.savez, data=VALUES),
    "sparse npz": saved(sp.save_npz, sp.coo_array(VALUES)),
}


@pytest.mark.parametrize("name", [*NAMED, *UNNAMED])
def test_every_form_reads_as_the_clean_file(load, name):
    dataset = load(NAMED[name], target="y") if name in NAMED else load(UNNAMED[name])
    np.testing.assert_array_equal(np.c_[sp.csr_array(dataset.A).toarray(), dataset.target], VALUES)
    assert name in UNNAMED or dataset.names == ["größe", "b c"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a;y\n1,234;2\n3,456;4\n", {}, "line 2.*--decimal"),
        ("a;y\n1,5;2\n3.5;4\n", {}, "line 3.*--decimal"),
        ("a,b,y\n1,2,3\n4,NA,6\n", {}, "line 3: column 'b'.*--drop-missing"),
        ("a,y\nNA,NA\n1,2\n3,4\n", {}, "line 2.*--drop-missing"),
        ("a,b,y\nx,2,3\nz,5,6\n", {}, "line 2: 'x' in column 'a'.*--features"),
        ("a,b,y\n1,2,3\n4,5\n6,7,8\n", {}, "line 3: it has 2 cells"),
        ("a,y\n1,2\n1_0,3\n4,5\n", {}, "line 3"),
        ("a,y\n1,2\ninf,3\n", {}, "line 3"),
        ("2020,2021,total\n1,2,3\n4,5,6\n7,8,9\n", {}, "line 1.*--header"),
        ("a,a,y\n1,2,3\n", {"target": "A"}, "columns 1 and 2"),
        (CLEAN, {"target": "grosse"}, "did you mean"),
        (CLEAN, {"features": "1,3"}, "is the target"),
        ("a,y\n", {}, "no rows"),
        ("", {}, "empty"),
        ("a,y\n1,2\n".encode("utf-16-le"), {}, "NUL.*--encoding"),
        (CLEAN, {"encoding": "ascii"}, "line 1: .*not valid ascii.*--encoding"),
        (CLEAN, {"encoding": "hex"}, "no text encoding 'hex'.*--encoding"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "damaged"),
        (saved(np.save, VALUES)[:-8], {}, "declares 9 entries, and the file has 8"),
        (saved(np.save, np.array([{}])), {}, "plain numbers"),
    ],
)
def test_ambiguous_or_invalid_content_is_refused(load, content, options, message):
    with pytest.raises(ValueError, match=message):
        load(content, **options)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-be", "utf-32"])
def test_other_encoding_is_refused_until_named(load, encoding):
    with pytest.raises(ValueError, match=r"line 1: .*--encoding"):
        load(CLEAN.encode(encoding))
    dataset = load(CLEAN.encode(encoding), encoding=encoding)
    np.testing.assert_array_equal(np.c_[dataset.A, dataset.target], VALUES)
    assert dataset.names == ["größe", "b c"]


def test_flags_resolve_ambiguity(load):
    assert load("a;y\n1,234;2\n", decimal=",").A[0, 0] == 1.234
    assert load("a;y\n1,234;2\n", decimal=".").A[0, 0] == 1234
    assert load("2020,2021,total\n1,2,3\n4,5,6\n", header=True).names == ["2020", "2021"]
    dataset = load(
        "kind,id,a,b\ncat,x,1,2\ndog,y,,3\nNA,z,4,5\ndog,w,6,7\n",
        target="KIND",
        features="3-4",
        drop_missing=True,
        text_labels=True,
    )
    assert (dataset.A.tolist(), dataset.target.tolist()) == ([[1, 2], [6, 7]], ["cat", "dog"])
    assert "dropped 2 incomplete rows" in dataset.notes


def test_out_of_range_sparse_index_is_refused(load):
    A = sp.csr_array(VALUES)
    A.indices[0] = 10**6
    with pytest.raises(ValueError, match="damaged"):
        load(saved(sp.save_npz, A))
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    with pytest.raises(ValueError, match="spreadsheet"):
        load(buffer.getvalue())


@given(
    arrays(
        float,
        array_shapes(min_dims=2, max_dims=2, min_side=2),
        elements=st.floats(allow_nan=False, allow_infinity=False),
    ),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", "."), ("|", ".")]),
    st.booleans(),
)
@example(np.array([[1.0, 2], [3, 4], [5, 6], [9, 12]]), (",", "."), True)
def test_round_trip(load, table, marks, header):
    lines = [[f"c{j}" for j in range(table.shape[1])]] * header
    lines += [[f"{value:.17e}".replace(".", marks[1]) for value in row] for row in table]
    text = "\n".join(marks[0].join(line) for line in lines)
    dataset = load(text, skip_footer=0)
    np.testing.assert_array_equal(np.c_[dataset.A, dataset.target], table)


@given(st.text('0123,;. \t\n"-eNAx#:|', max_size=60), st.booleans(), st.booleans())
def test_fuzz(load, text, text_labels, drop_missing):
    try:
        dataset = load(text, text_labels=text_labels, drop_missing=drop_missing)
    except ValueError as error:
        message = str(error)
    else:
        message = "data"
        assert dataset.A.shape[0] == len(dataset.target) > 0
    assert "data" in message  # Our own errors name the file.
