"""Read Excel's `.xlsx` by converting a sheet to delimited text, one line for each row."""

import io
import re
from dataclasses import replace
from typing import Any

from accelplug.common.checks import unknown
from accelplug.files.columns import fold_name
from accelplug.files.dataset import Dataset, ReadOptions
from accelplug.files.errors import FileError, convert_parse_errors
from accelplug.files.limits import check_memory
from accelplug.files.source import open_zip
from accelplug.files.tables.cells import classify_cell
from accelplug.files.tables.delimited import find_decimal_mark, read_table

MAX_SHEET_ROWS = 1 << 20  # The format's own limit.
_XML_EXPANSION = 16  # The memory for each byte of unpacked XML.
_CELL_BYTES = 64  # The memory for each cell between A1 and the last, even an empty one.
# The column and the row of each cell that has content.
_CELL_COLUMN = re.compile(rb' r="([A-Z]{1,3})\d+"[^>/]*+>')
_CELL_ROW = re.compile(rb' r="[A-Z]{1,3}(\d{1,9})"[^>/]*+>')


def read_workbook(data: bytes, options: ReadOptions) -> Dataset:
    from python_calamine import CalamineError, CalamineWorkbook

    with convert_parse_errors("the spreadsheet", CalamineError, RuntimeError):
        _check_workbook_size(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        title = _select_sheet(book, options.sheet)
        rows = _read_sheet_rows(book, title)
    count = len(book.sheet_names)
    name = f"sheet {title!r}" + f" of {count} (see --sheet)" * (count > 1)
    try:
        dataset = _read_rows(rows, replace(options, delimiter=";"))
    except FileError as error:
        raise FileError(f"{_replace_line_with_row(str(error))} That is in {name}.") from None
    return replace(
        dataset,
        format="a spreadsheet",
        notes=[name, *map(_replace_line_with_row, dataset.notes)],
        warnings=list(map(_replace_line_with_row, dataset.warnings)),
        schema=dataset.schema._replace(decimal=options.decimal),
    )


def _replace_line_with_row(message: str) -> str:
    return re.sub(r"(?<!['\w])line(s? \d)", r"row\1", message)


def _check_workbook_size(data: bytes) -> None:
    """calamine allocates a sheet's whole rectangle, and aborts the process if that fails."""
    archive = open_zip(data)
    parts = [part for part in archive.infolist() if "/media/" not in part.filename]
    check_memory(_XML_EXPANSION * sum(part.file_size for part in parts), "its content")
    for xml in (archive.read(part) for part in parts if "/worksheets/" in part.filename):
        height = max(map(int, _CELL_ROW.findall(xml)), default=0)
        width = max(map(_parse_column_letters, set(_CELL_COLUMN.findall(xml))), default=0)
        check_memory(
            _CELL_BYTES * height * width, f"a sheet of {height:,} rows × {width:,} columns"
        )


def _parse_column_letters(letters: bytes) -> int:
    """Return 1 for A, and 27 for AA."""
    return sum((code - ord("A") + 1) * 26**power for power, code in enumerate(letters[::-1]))


def _select_sheet(book: Any, requested: str | None) -> str:
    """Return the title that `requested` names or numbers, or else that of the first table."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = {s.name: s for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet}
    if not sheets:
        raise FileError("it has no worksheet; check that it is the right file.")
    if requested:
        matches = [title for title in sheets if title == requested]
        matches += [title for title in sheets if fold_name(title) == fold_name(requested)]
        matches += [title for number, title in enumerate(sheets, 1) if str(number) == requested]
        if not matches:
            raise FileError(unknown("sheet", requested, sheets))
        return str(matches[0])

    def rank_sheet(title: str) -> tuple[bool, bool, bool]:
        counts = [len(row) - row.count("") for row in _read_sheet_rows(book, title, 200)]
        is_visible = sheets[title].visible == SheetVisibleEnum.Visible
        return is_visible, sum(count > 1 for count in counts) > 1, any(counts)

    return str(max(sheets, key=rank_sheet) if len(sheets) > 1 else next(iter(sheets)))


def _read_sheet_rows(book: Any, title: str, max_rows: int | None = None) -> Any:
    sheet = book.get_sheet_by_name(title, load_merged_cells=False)
    return sheet.to_python(skip_empty_area=False, nrows=max_rows, preserve_errors=True)


def _read_rows(rows: list[list[Any]], options: ReadOptions) -> Dataset:
    """Only the numbers that are stored as text have a decimal mark to infer."""
    decimal = options.decimal or "."
    text = _format_rows(rows, decimal)
    strings = {cell for row in rows for cell in row if isinstance(cell, str)}
    evidence = {_format_cell(cell, decimal) for cell in strings if "," in cell or "." in cell}
    evidence = {cell for cell in evidence if classify_cell(cell) == "number"}
    if evidence and not options.decimal and find_decimal_mark(text, options, evidence) == ",":
        text = _format_rows(rows, decimal := ",")
    return read_table(text, replace(options, decimal=decimal))


def _format_rows(rows: list[list[Any]], decimal: str) -> bytes:
    lines = (";".join([_format_cell(cell, decimal) for cell in row]) for row in rows)
    return "\n".join(lines).encode() + b"\n"


def _format_cell(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", decimal)
    if isinstance(value, str):
        text = " ".join(value.replace("\u2212", "-").replace("\0", "").split())
        return '"' + text.replace('"', '""') + '"' if '"' in text or ";" in text else text
    return str(getattr(value, "value", value))  # An error cell's value is text such as #N/A.
