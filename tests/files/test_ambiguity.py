"""A table has one certain reading, or is refused with the line and the flag that settles it."""

import zipfile
from io import BytesIO
from unittest import mock

import numpy as np
import pytest

from accelplug.files.tables import delimited
from tests.files.test_table_layout import FLATS, HEADER, LABELLED, ROWS, TABLES, to_rows
from tests.support import saved, workbook

NAMED = f",{HEADER}{LABELLED}"
PRICES = [150, 230, 195, 335, 255]
GROUPS = "shop,x,y\nA,1,3\nB,2,5\n{},3,8\nC,4,9\nD,8,17\n{},12,26\n"


def read_fixture(name):
    return (TABLES / name).read_text("utf-8")


# Each has the content, the options, the expected error, the options to add, and the target.
AMBIGUOUS = {
    "points between semicolons": (
        read_fixture("semicolons_and_points.csv"),
        {},
        "line 2: .*'7.136'.*--decimal",
        {"decimal": "."},
        [12.204, 11.876, 12.95, 10.731, 13.322],
    ),
    **{
        f"points between {name}": (
            read_fixture("thousands_dots.csv").replace(";", delimiter),
            {},
            "line 2: .*'150.000'.*--decimal",
            {"decimal": ","},
            [1000 * price for price in PRICES],
        )
        for name, delimiter in {"tabs": "\t", "bars": "|"}.items()
    },
    "first row counts up": (
        read_fixture("first_row_counts_up.csv"),
        {},
        "line 1: .*--header or --no-header",
        {"header": False},
        [2, 5, 7, 9, 12, 13],
    ),
    **{
        f"header {names}": (
            f"{names}\n{ROWS}",
            {},
            "line 1: .*--header or --no-header",
            {"header": True},
            PRICES,
        )
        for names in (
            "2000,2010,2020",
            "2021,2019,2020",
            "2024,2019,1990",
            "400,450,620",
            "400.5,401,901.5",
        )
    },
    "years above few rows": ("2010,2020\n1,2\n", {}, "line 1", {"header": True}, [2]),
    "years beside a name": (
        f"flat,2000,2010,2020\n{LABELLED}",
        {"exclude": ["1"]},
        "line 1: .*--header",
        {"header": True},
        PRICES,
    ),
    "months above few rows": (
        "202001,202002,202003\n1,7,2\n2,3,4\n",
        {},
        "line 1",
        {"header": True},
        [2, 4],
    ),
    "column numbers": ("1,2,3\n10,70,20\n50,20,90\n", {}, "line 1", {"header": True}, [20, 90]),
    "numbered questions": ("1,2,3,4,5\n2,5,1,1,3\n", {}, "line 1", {"header": True}, [3]),
    "pandas names": ("0,1\n" + "0.5,1.5\n" * 4, {}, "line 1", {"header": True}, [1.5] * 4),
    "pandas names above integers": (
        "0,1,2,3\n" + "1,3,2,4\n0,0,4,1\n" * 2,
        {},
        "line 1: .*--header",
        {"header": True},
        [4, 1, 4, 1],
    ),
    "settings above the header": (
        read_fixture("settings_above_the_header.csv"),
        {},
        "line 4: .*--header for line 1, or --skip-rows 3",
        {"skip_rows": 3},
        [0.11, 0.15, 0.22, 0.31, 0.37],
    ),
    "words below the header": (
        "kind,x,y\nfoo,unknown,pending\na,2,3\nb,3,5\na,1,7\n",
        {"exclude": ["1"]},
        "line 2: .*--header for line 1",
        {"header": True},
        [3, 5, 7],
    ),
    "shuffled row names": (
        read_fixture("shuffled_row_names.txt"),
        {},
        "line 1: .*3 names.*4 cells.*--exclude 1",
        {"exclude": ["1"]},
        [160, 108, 360, 350, 146.7],
    ),
    "short header above a sorted column": (
        "size,rooms\n50,2,150\n65,3,195\n80,3,230\n",
        {},
        "line 1: .*--exclude 1",
        {"features": "1-2"},
        [150, 195, 230],
    ),
    "unnamed last column": (
        read_fixture("unnamed_last.csv"),
        {"features": "size"},
        "line 1: column 3 .*--target 3.*--exclude 3",
        {"target": "3"},
        PRICES,
    ),
    "unnamed inner column": (
        "size,,price\n" + ROWS,
        {},
        "line 1: column 2 .*--features.*--exclude 2",
        {"exclude": ["2"]},
        PRICES,
    ),
    "last row happens to be a sum": (
        read_fixture("last_row_happens_to_sum.csv"),
        {},
        "line 5: .*--skip-footer 1.*--skip-footer 0",
        {"skip_footer": 0},
        [11, 19, 32, 62],
    ),
    **{
        f"sum {name}": (content, {}, error, {"skip_footer": count}, PRICES)
        for name, content, error, count in [
            ("without a header", ROWS + "410,14,1165\n", "line 6: .*--skip-footer 1", 1),
            ("with a mean", HEADER + ROWS + "410,2.8,1165\n", "line 7", 1),
            ("with another label", NAMED + "All,410,14,1165\n", "line 7", 1),
            (
                "above a note",
                HEADER + ROWS + "410,14,1165\n\nSource: a survey\n",
                "line 7: .*--skip-footer 3.*--skip-footer 2",
                3,
            ),
            (
                "in a spreadsheet",
                workbook(flats=[["size", "rooms", "price"], *FLATS, [410, 14, 1165]]),
                "row 7: .*--skip-footer 1",
                1,
            ),
        ]
    },
    "sum of unrounded values": (
        "x,y\n1.23,4.5\n2.34,6.7\n3.45,8.9\n7.03,20.2\n",
        {},
        "line 5",
        {"skip_footer": 1},
        [4.5, 6.7, 8.9],
    ),
    "sum in the first row": (
        HEADER + "410,14,1165\n" + ROWS,
        {},
        "line 2: .*remove it.*--skip-footer 0",
        {"skip_footer": 0},
        [1165, *PRICES],
    ),
    "subtotals without a keyword": (
        GROUPS.format("North", "South"),
        {"exclude": ["shop"]},
        "line 4: .*--skip-footer 0",
        {"skip_footer": 0},
        [3, 5, 8, 9, 17, 26],
    ),
    "wrong grand total below subtotals": (
        GROUPS.format("Subtotal", "Subtotal") + "Total,15,99\n",
        {"exclude": ["shop"]},
        "line 8: .*--skip-footer 1",
        {"skip_footer": 1},
        [3, 5, 9, 17],
    ),
    "subtotals that are copies": (
        "r,x,y\nN,1,2\nSubtotal,1,2\nS,3,7\nSubtotal,3,7\n",
        {"exclude": ["r"]},
        "line 3: .*--skip-footer 0",
        {"skip_footer": 0},
        [2, 2, 7, 7],
    ),
    **{
        f"last row {row}": (
            f"{NAMED}{row}\n",
            {"features": "size"},
            "line 7: it is labelled .*--skip-footer 1",
            {"skip_footer": 1},
            PRICES,
        )
        for row in (
            "Total,999,99,9999",
            "Total,410,14,1166",
            "Total,410,0,1165",
            "Total,410.1,14,1165",
            "Total sales,411,14,1165",
            "Mean,82,3.0,233",
            "Mean,410,14,1165",
            "Average,82,9,233",
        )
    },
    **{
        f"category {label} close to the means": (
            f"grade,x,y\npoor,1,1\ngood,4,5\nfair,2,2\n{label},2,3\n",
            {"categorical": ["grade"]},
            "line 5: .*--skip-footer 0",
            {"skip_footer": 0},
            [1, 5, 2, 3],
        )
        for label in ("total", "average")
    },
}


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_flag_settles_ambiguous_table(load, name):
    content, options, error, flags, expected = AMBIGUOUS[name]
    with pytest.raises(ValueError, match=error):
        load(content, **options)
    assert load(content, **options | flags).target.tolist() == expected


# Each has the content, the options and the target.
CERTAIN = {
    "category named average": (
        read_fixture("category_named_average.csv"),
        {"categorical": ["condition"]},
        [101, 128, 163, 107, 140, 166, 118, 144, 177],
    ),
    "last row named average": (
        read_fixture("last_row_named_average.csv"),
        {"features": "size"},
        [150, 200, 195, 300, 260],
    ),
    "note in the margin": (read_fixture("note_in_the_margin.csv"), {}, PRICES),
    "class named Nat": (
        read_fixture("class_named_nat.csv"),
        {"text_labels": True},
        ["Lab", "Nat", "Lib"] * 3,
    ),
    "three decimals between commas": ("x,y\n1.500,2.250\n", {}, [2.25]),
    "three decimals between spaces": ("x y\n1.500 2.250\n", {}, [2.25]),
    "three decimals after a zero": ("x\ty\n1.500\t2.250\n0.125\t3.000\n", {}, [2.25, 3]),
    "pandas names above fractions": ("0,1,2,3\n" + "0.5,1.0,2.5,3.5\n" * 4, {}, [3.5] * 4),
    "years in every row": ("1990,2005\n1985,2010\n", {}, [2005, 2010]),
    "first row 1,2,3": ("1,2,3\n2,1,4\n5,3,9\n4,4,7\n3,6,8\n", {}, [3, 4, 9, 7, 8]),
    "doubling rows": ("x,y\n0.1,0.2\n0.2,0.4\n0.4,0.8\n0.8,1.6\n", {}, [0.2, 0.4, 0.8, 1.6]),
    "keyword in a name": (NAMED + "Total Recall,60,2,170\n", {}, [*PRICES, 170]),
    "recurring category total": (
        "kind,x,y\npartial,1,2\ntotal,1,2\npartial,3,1\ntotal,5,5\ntotal,2,7\npartial,1,1\n",
        {"categorical": ["kind"]},
        [2, 2, 1, 5, 7, 1],
    ),
    "named subtotals": (
        GROUPS.format("North Total", "Total South") + "E,1,1\nEast Total,1,1\nGrand Total,16,35\n",
        {"categorical": ["shop"]},
        [3, 5, 9, 17, 1],
    ),
    **{
        f"last row {row}": (f"{NAMED}{row}\n", {}, PRICES)
        for row in (
            "Total,410,14,1165",
            "Grand total:,410,,1165.00",
            "Total,410,2.8,1.2e3",
            "North total,410,14,1165",
            "Mean,82,3,233",
        )
    },
}


@pytest.mark.parametrize("name", CERTAIN)
def test_certain_table_needs_no_flag(load, name):
    content, options, expected = CERTAIN[name]
    dataset = load(content, **options)
    assert (dataset.target.tolist(), dataset.warnings) == (expected, [])


def test_spellings_of_one_category_are_merged(load):
    content = 'town,y\nELY,1\nEly,2\n" Ely ",3\nEly.,4\nＥｌｙ,5\nYork,6\n'
    dataset = load(content, categorical=["town"])
    assert dataset.names == ["town=Ely", "town=York"]
    assert dataset.A[:, 0].tolist() == [1, 1, 1, 1, 1, 0]
    assert "'ELY' is read as 'Ely'" in dataset.notes


def test_category_equal_to_the_means_is_data(load):
    content = "grade,x,y\npoor,1,10\ngood,3,30\naverage,2,20\npoor,1,10\ngood,3,30\n"
    assert len(load(content, categorical=["grade"]).target) == 5


def test_class_named_total_is_data(load):
    assert len(load("x,y\n1,Part\n2,None\n3,Total\n", text_labels=True).target) == 3


def test_na_may_be_a_category(load):
    content = "pool,y\nNA,1\nbig,2\nNA,3\n"
    with pytest.raises(ValueError, match=r"line 2.*--drop-missing.*--keep-na"):
        load(content, categorical=["pool"])
    assert load(content, categorical=["pool"], keep_na=True).names == ["pool=NA", "pool=big"]
    with pytest.raises(ValueError, match=r"line 5.*no value"):
        load(content + ",4\n", categorical=["pool"], keep_na=True)
    with pytest.raises(ValueError, match=r"line 3.*no value"):
        load("x,y\n1,a\n2,NaT\n3,b\n", text_labels=True)


def test_error_message_escapes_control_characters(load):
    name = "\x1b[2J\x9ba"
    with zipfile.ZipFile(buffer := BytesIO(), "w") as archive:
        archive.writestr(f"{name}.csv", HEADER + ROWS)
    arrays = saved(np.savez, **{name: np.eye(2), "y": np.ones(2)})
    for content, flags in ((buffer.getvalue(), {"member": "b"}), (arrays, {"target": "b"})):
        with pytest.raises(ValueError, match=r"\\x1b\[2J") as error:
            load(content, **flags)
        assert str(error.value).isprintable()


def test_arff_error_gives_the_flags(load):
    content = "% flats\n@RELATION flats\n@attribute town {Ely,Rye}\n@attribute y real\n@DATA\n"
    content += "Ely,1\nRye,2\n"
    with pytest.raises(ValueError, match=r"ARFF.*--skip-rows 5 --no-header"):
        load(content)
    assert to_rows(load(content, skip_rows=5, header=False, categorical=["1"])) == [
        [1, 0, 1],
        [0, 1, 2],
    ]


@pytest.mark.parametrize("missing_marker", ["", "NA", " ?"])
def test_missing_value_slows_only_its_chunk(load, missing_marker):
    content = HEADER + ROWS * 100 + f"1,{missing_marker},3\n" + ROWS * 100
    with (
        mock.patch.object(delimited, "_CHUNK_BYTES", 100),
        mock.patch.object(
            delimited, "_parse_number_or_missing", wraps=delimited._parse_number_or_missing
        ) as slow_parser,
        mock.patch.object(delimited, "_iterate_batches", side_effect=AssertionError),
    ):
        assert to_rows(load(content, drop_missing=True)) == FLATS * 200
    assert slow_parser.call_count < 50


@pytest.mark.parametrize("order", ["NSW", "SNW", "NWS"])
def test_single_row_subtotal_is_skipped(load, order):
    groups = {
        "N": "N,1,2\nN,2,5\nSubtotal,3,7\n",
        "S": "S,3,6\nSubtotal,3,6\n",
        "W": "W,4,9\nW,5,9\nSubtotal,9,18\n",
    }
    content = "r,x,y\n" + "".join(map(groups.get, order)) + "Grand Total,15,31\n"
    dataset = load(content, exclude=["r"])
    assert sorted(dataset.target) == [2, 5, 6, 9, 9]
