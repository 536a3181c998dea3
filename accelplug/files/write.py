"""Write a solution, or a table of predictions."""

import io
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from accelplug.files.atomic import check_writable, open_atomically
from accelplug.files.tables.workbook import MAX_SHEET_ROWS
from accelplug.files.text import parse_number

TABLE_SUFFIXES = (".xlsx", ".csv")
SOLUTION_SUFFIXES = (".xlsx", ".npy", ".csv", ".mtx")
_MONTH_AND_DAY = re.compile(
    r"(jan(uary)?|feb(ruary)?|mar(ch?)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|(nov|dec)(ember)?)[-/ ]?\d+",
    re.I,
)
# A spreadsheet may split at a semicolon or a tab too, and take what follows for a formula.
_NEEDS_QUOTES = re.compile(r'[,;\t"\r\n]')


def check_output(path: Path, suffixes: tuple[str, ...]) -> None:
    if path.suffix.lower() not in suffixes:
        choices = f"{', '.join(suffixes[:-1])} or {suffixes[-1]}"
        raise ValueError(f"Cannot tell how to write {path}; end its name in {choices}.")
    check_writable(path)


def write_solution(path: Path, x: Any, row_names: list[str], column_names: list[str]) -> None:
    """Write x. A table labels its entries with `row_names` and `column_names`."""
    table = x.reshape(len(x), -1)
    if path.suffix.lower() in TABLE_SUFFIXES:
        write_table(path, ["name", *column_names], [row_names, *table.T.tolist()])
        return
    with open_atomically(path) as file:
        if path.suffix.lower() == ".npy":
            np.save(file, x)
        else:
            from scipy.io import mmwrite

            buffer = io.BytesIO()
            mmwrite(buffer, table, symmetry="general")
            file.write(buffer.getvalue())


def write_table(path: Path, names: list[str], columns: list[list[Any]]) -> None:
    """Write .xlsx or CSV, such that a spreadsheet program reads the strings as text."""
    with open_atomically(path) as file:
        if path.suffix.lower() == ".xlsx":
            if len(columns[0]) >= MAX_SHEET_ROWS:
                raise ValueError(
                    f"{len(columns[0]):,} rows do not fit on a sheet; write a .csv file."
                )
            _write_sheet(file, [names, *zip(*columns, strict=True)])
        else:
            write_csv(text := io.StringIO(), names, columns)
            content = text.getvalue()
            file.write(content.encode("utf-8" if content.isascii() else "utf-8-sig"))


def write_csv(stream: IO[str], names: list[str], columns: list[list[Any]]) -> None:
    stream.write(",".join(map(_format_field, names)) + "\n")
    stream.writelines(
        ",".join(map(_format_field, row)) + "\n" for row in zip(*columns, strict=True)
    )


def _format_field(value: Any) -> str:
    if not isinstance(value, str):
        return str(value)
    text = _escape_text(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _escape_text(name: str) -> str:
    """Prefix an apostrophe if a spreadsheet would convert `name` to a formula, number or date."""
    is_convertible = (
        name[:1] in tuple("=+-@\t\r") or name[:1].isdigit() or parse_number(name) is not None
    )
    return f"'{name}" if is_convertible or _MONTH_AND_DAY.fullmatch(name) else name


def _write_sheet(file: IO[bytes], rows: Iterable[Sequence[Any]]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def make_cell(value: Any) -> Any:
        if isinstance(value, int | float) and np.isfinite(value):
            return value
        text = WriteOnlyCell(sheet, str(value))
        text.data_type = "s"  # Otherwise "=1+1" would be a formula.
        return text

    # A sheet that is left open after a failure prints a traceback when it is collected.
    try:
        for row in rows:
            sheet.append(list(map(make_cell, row)))
        book.save(buffer := io.BytesIO())
    finally:
        with suppress(Exception):
            sheet.close()
    file.write(buffer.getvalue())
