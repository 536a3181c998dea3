"""Every skipped line is in the notes, and every error names its line."""

from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from accelplug.files.dataset import ReadOptions
from accelplug.files.read import read_dataset, read_target
from accelplug.files.tables import delimited

TABLES = Path(__file__).with_name("tables")
FLATS = [[50, 2, 150], [80, 3, 230], [65, 3, 195], [120, 4, 335], [95, 2, 255]]
ROWS = "".join(f"{a},{b},{c}\n" for a, b, c in FLATS)
HEADER = "size,rooms,price\n"
LABELLED = "".join(f"{name},{row}\n" for name, row in zip("abcde", ROWS.split(), strict=True))


def to_rows(dataset):
    return np.c_[dataset.A, dataset.target].tolist()


@pytest.mark.parametrize(
    ("name", "options", "expected", "note"),
    [
        ("units_row", {}, FLATS, "column 'price'"),
        ("units_row", {}, FLATS, "skipped line 2 ('m2, count, kEUR') as units"),
        ("unnamed_last", {"target": "3"}, FLATS, "the target is column 'column 3'"),
        ("total_row", {}, FLATS, "skipped line 7 as totals"),
        ("numbered_columns", {"header": True}, FLATS, "the header is line 1"),
        ("numbered_columns", {"header": False}, [[0, 1, 2], *FLATS], "no header"),
        ("thousands_dots", {"decimal": ","}, [[a, b, 1000 * c] for a, b, c in FLATS], "commas"),
        ("text_in_first_row", {"drop_missing": True}, FLATS[1:], "column 'price'"),
        ("dates", {"exclude": ["sold"]}, [[a, c] for a, _, c in FLATS], "excluded 'sold'"),
        ("all_boolean", {}, [[1, 0, 1], [0, 0, 0], [1, 1, 0], [0, 1, 1], [1, 0, 0]], "true is 1"),
        (
            "percent_and_currency",
            {},
            [
                [50, 0.02, 150],
                [80, 0.03, 230],
                [65, 0.035, 195],
                [120, 0.04, 1335],
                [95, 0.02, 255],
            ],
            "percentages in 'share' are divided by 100; the currency $ is dropped from 'price'",
        ),
    ],
)
def test_fixture_tables_are_read(name, options, expected, note):
    dataset = read_dataset(TABLES / f"{name}.csv", ReadOptions(**options))
    assert to_rows(dataset) == expected
    assert note in "; ".join(dataset.notes)


@pytest.mark.parametrize(
    ("name", "loss", "message"),
    [
        ("missing_in_first_row", "logistic", "line 2: column 'size' has no value; --drop-missing"),
        ("text_in_first_row", "huber", "line 2: column 'size' has no value; --drop-missing"),
        ("dates", "huber", "column 'sold' holds dates"),
        ("dates", "huber", "--exclude"),
    ],
)
def test_fixture_tables_are_refused(cli, name, loss, message):
    status, _, err = cli("solve", TABLES / f"{name}.csv", "--loss", loss, "--l2", 1)
    assert status == 2
    assert message in err


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ((TABLES / "pandas_series.csv").read_text(), [1, 2, 3, 5, 4]),
        ("0\n1\n2\n3\n5\n4\n", [1, 2, 3, 5, 4]),
        ("0\n2\n3\n5\n4\n", [0, 2, 3, 5, 4]),
        ("b\n1,5\n2\n3\n5\n4,25\n", [1.5, 2, 3, 5, 4.25]),
        ("0,1,2,3,4\n", [0, 1, 2, 3, 4]),
        ("0,1\n" + "7,8\n" * 5, [[7, 8]] * 5),
    ],
)
def test_a_right_hand_side_of_five_rows(tmp_path, content, expected):
    (tmp_path / "b").write_text(content)
    assert read_target(tmp_path / "b", ReadOptions(), 5).target.tolist() == expected


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("Flats\nsold in 2020\n\n" + HEADER + ROWS, "skipped lines 1 and 2 above"),
        ("Flats, houses, and land\n" + HEADER + ROWS, "the header is line 2"),
        ("Year,2020,\n" + HEADER + ROWS, "skipped line 1 ('Year, 2020') above"),
        ("Measured,,Outcome\n" + HEADER + ROWS, "the header is line 2"),
        ("# by hand, in May, twice\n# " + HEADER + ROWS, "the header is line 2"),
        ("# a remark\n" * 300 + HEADER + ROWS, "skipped lines 1 to 300 above"),
        (HEADER + "m2,-,kEUR\n" + ROWS, "skipped line 2"),
        (HEADER + "-,-,-\n" + ROWS, "skipped line 2"),
        (HEADER + "—,,–\n" + ROWS, "skipped line 2"),
        (HEADER + "m2,count,years\n" + ROWS, "skipped line 2"),
        (HEADER + "score,score,points\n" + ROWS, "skipped line 2"),
        ("flat,flat,sale\n" + HEADER + ROWS, "the header is line 2"),
        (HEADER + "[m2],,(kEUR)\n" + ROWS, "skipped line 2"),
        (HEADER + "----,-----,-----\n" + ROWS, "skipped line 2"),
        (HEADER + ROWS.replace("65", "# checked\n65"), "skipped line 4 as comments"),
        (HEADER + ROWS.replace("65", HEADER + "65"), "line 4, where the header is repeated"),
        (HEADER + ROWS + "\nSource: a survey, 2020\nAll rights reserved\n", "lines 8 and 9 below"),
        (HEADER + ROWS + "Prices in thousands,,\n", "line 7 ('Prices in thousands') below"),
        (HEADER + ROWS + "TOTAL,14,1165\n", "line 7 as totals"),
        (f",{HEADER}{LABELLED}Summe,410,,1165\nMean,82,2.8,233\n", "lines 7 and 8 as totals"),
        (f",{HEADER}Total,410,14,1165\n{LABELLED}", "line 2 as totals"),
        (f",{HEADER}{LABELLED}".replace("\nc,", "\nSubtotal,130,5,380\nc,"), "line 4 as totals"),
        (f"Unnamed: 0,{HEADER}{LABELLED}", "row names"),
        (HEADER + LABELLED, "row names"),
        (f"#,{HEADER}{LABELLED}", "row names"),
        ("Flats in town\n" + (HEADER + ROWS).replace(",", " "), "the header is line 2"),
        ("".join(f",,{row}\n" for row in (HEADER + ROWS).split()), "the header is line 1"),
        ((HEADER + ROWS).replace(",", ",,"), "the header is line 1"),
    ],
)
def test_surrounding_lines_are_skipped_and_noted(load, content, note):
    dataset = load(content)
    assert (to_rows(dataset), dataset.names) == (FLATS, ["size", "rooms"])
    assert note in "; ".join(dataset.notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEADER + "?,,#DIV/0!\n" + ROWS, "line 2.*no value"),
        (HEADER + "big,many,150\n" + ROWS, "line 2: 'big'"),
        (HEADER + "m2,count,kEUR\nNA,NA,NA\n" + ROWS, "line 3.*no value"),
        (HEADER + "refused,refused,refused\n" + ROWS + "refused,1,2\n", "line 2: 'refused'"),
        ("NA,NA,NA\n" + ROWS, "line 1.*no value"),
        (HEADER + ROWS + "Total,99,9999\n", "line 7.*'Total'.*--skip-footer 1"),
        (HEADER + ROWS + "70,3\n", "line 7: it has 2 cells"),
        (HEADER + ROWS.replace("65,", '"65,'), "line 4: a quotation mark"),
        (HEADER + ROWS.replace("195", "19\0"), "line 4.*NUL"),
        ("a,y\n5%,1\n5,2\n", "line 3: '5'.*'5%' in line 2"),
        ("a,y\n$5,1\n€5,2\n", "line 3: '€5'.*line 2"),
        ("a,y\n1,1\n2.5,2\nyes,3\n", "line 4: 'yes'.*'2.5'"),
        ("a,y\n1.234 €,1\n2.500 €,2\n", "line 2.*--decimal"),
        ("a,y\n05.01.2024,1\n06.01.2024,2\n", "'a' holds dates.*--exclude"),
        ("a,y\n5 Jan 2024,1\n6 Jan 2024,2\n", "'a' holds dates.*--exclude"),
        ("a,y\nred,1\nblue,2\n", "line 2.*--categorical.*--exclude"),
    ],
)
def test_error_names_the_line(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)


def test_skip_footer_overrides_detection(load):
    summed = HEADER + ROWS + "410,14,1165\n\n"
    assert to_rows(load(summed, skip_footer=1)) == FLATS
    assert to_rows(load(summed, skip_footer=0)) == [*FLATS, [410, 14, 1165]]


def test_rows_resembling_headers_or_totals_are_data(load):
    assert len(load("0,1\n1,3\n2,5\n3,7\n4,9\n").target) == 5
    assert len(load("1,2,3\n4,5,6\n7,8,9\n").target) == 3
    assert len(load("a,b,y\n1,0,1\n0,1,2\n1,1,3\n").target) == 3
    grades = load("grade,y\ngood,1\naverage,5\npoor,3\naverage,2\n", categorical=["grade"])
    assert grades.target.tolist() == [1, 5, 3, 2]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["YES", "no", "True", "0"], [1, 0, 1, 0]),
        (["1,5 %", "-20%", "0"], [0.015, -0.2, 0]),
        (["1.234,50 €", "(20,00 €)", "7"], [1234.5, -20, 7]),
        (["$1,335", "-$5", "$(7)"], [1335, -5, -7]),
        (["1’234.5", "1 000", "12,34,567"], [1234.5, 1000, 1234567]),
        (["５０．５", "－１，２００", "3"], [50.5, -1200, 3]),
        (["５％", "１２％"], [0.05, 0.12]),
        (["1.500", "0.250"], [1.5, 0.25]),
    ],
)
def test_amounts(load, cells, values):
    assert load("a;y\n" + "".join(f"{cell};1\n" for cell in cells)).A[:, 0].tolist() == values


def load_labels(load, words, **options):
    dataset = load(
        b"x,y\n" + b"".join(b"%d,%s\n" % row for row in enumerate(words)),
        text_labels=True,
        **options,
    )
    return [dataset.spellings[label] for label in dataset.target.tolist()]


@pytest.mark.parametrize(
    "odd",
    [b"cat\x01", b"\xef\xbb\xbfcat", b"cat\xc2\xa0", b"ca\xc2\xadt", b"\x1b[1mcat\x1b[0m\x7f"],
)
def test_an_invisible_byte_makes_no_class(load, odd):
    assert load_labels(load, [b"cat", b"dog", odd, b"dog"]) == ["cat", "dog"] * 2


@pytest.mark.parametrize("odd", [b"cat\xff", b"\x81cat", b"c\xe1t"])
def test_invalid_utf8_byte_is_refused(load, odd):
    with pytest.raises(ValueError, match=r"line 4: byte .* is not valid UTF-8.*--encoding"):
        load_labels(load, [b"cat", b"dog", odd, b"dog", b"cat"])
    with pytest.raises(ValueError, match=r"line 3: .*--encoding"):
        load(b"cat 1:1\n# a remark\n%s 1:2\ndog 1:3\n" % odd, text_labels=True)


def test_labels_keep_their_spelling(load):
    assert load_labels(load, [b"cat", b"c\xe1t"], encoding="cp1252") == ["cat", "cát"]
    assert load_labels(load, [b"007", b"1.0", b"+1"]) == ["007", "1", "1"]
    assert load_labels(load, [b"Yes", b"no", b"YES"]) == ["Yes", "no", "Yes"]
    assert load_labels(load, [b"True", b"False", b"TRUE"]) == ["True", "False", "True"]


def test_a_table_that_is_all_text(load):
    dataset = load(
        "cap;smell;kind\nflat;none;good\nbell;foul;bad\nflat;foul;bad\n",
        categorical=["1-2"],
        text_labels=True,
    )
    assert dataset.names == ["cap=bell", "cap=flat", "smell=foul", "smell=none"]
    assert dataset.A.tolist() == [[0, 1, 0, 1], [1, 0, 1, 0], [0, 1, 1, 0]]
    assert len(load("a,x,p\nb,x,e\na,y,p\n", categorical=["1,2"], text_labels=True).target) == 3


def test_many_categories_are_sparse(load):
    ids = np.arange(3000) % 1000
    dataset = load("id,x,y\n" + "".join(f"{i},{i + 0.5},1\n" for i in ids), categorical=["id"])
    assert dataset.A.nnz == 6000
    np.testing.assert_array_equal(dataset.A.toarray(), np.c_[np.eye(1000)[ids], ids + 0.5])


@given(
    st.lists(st.sampled_from(["Flats", "Sold in May,,", "", "# remark"]), max_size=3),
    st.sampled_from(["", "m2,count,kEUR\n", "[m2],[1],[kEUR]\n"]),
    st.lists(st.sampled_from(["NA,NA,NA", "n.a.,3,", ",,1"]), max_size=3),
    st.sampled_from(["", "\nSource: a survey\n", "\n\n,,\n"]),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_every_row_is_accounted_for(
    load, titles, units, incomplete_rows, footer, delimiter, encoding
):
    text = "\n".join([*titles, HEADER]) + units + "\n".join([*incomplete_rows, ROWS]) + footer
    dataset = load(
        text.replace(",", delimiter).encode(encoding), encoding=encoding, drop_missing=True
    )
    assert (to_rows(dataset), dataset.names) == (FLATS, ["size", "rooms"])
    assert any(note.startswith(f"dropped {len(incomplete_rows)} ") for note in dataset.notes)


@given(
    st.lists(
        st.tuples(
            *[
                st.sampled_from(
                    [
                        "1",
                        " 2.5",
                        '"3"',
                        "a",
                        ' "b,c"',
                        '"d""e"',
                        "é ",
                        "",
                        "NA",
                        "# x",
                        '"f\ng"',
                        'h"',
                    ]
                )
            ]
            * 3
        ),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from(",;\t "),
)
def test_numpy_parser_agrees_with_csv_parser(load, rows, delimiter):
    rows = [
        ("u", "x", "y"),
        *[("p", "4", "q")] * 4,
        *((a, "5" if b in "a" else b, c) for a, b, c in rows),
    ]
    text = "".join(delimiter.join(row) + "\n" for row in rows)

    def get_outcome():
        try:
            dataset = load(text, categorical=["u"], text_labels=True, delimiter=delimiter)
        except ValueError as error:
            return str(error)
        return dataset.A.tolist(), dataset.target.tolist(), dataset.names, dataset.notes

    numpy_outcome = get_outcome()
    with mock.patch.object(delimited, "_read_with_numpy", return_value=None):
        assert get_outcome() == numpy_outcome
