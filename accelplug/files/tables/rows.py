"""Split delimited text into rows, and find the delimiter."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

from accelplug.files.dataset import ReadOptions
from accelplug.files.errors import FileError, make_line_error, quote_text
from accelplug.files.tables.cells import classify_cell, has_value

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_ROWS, _SAMPLE_CELLS = 200, 50_000
_EXCEL_SEPARATOR_LINE = re.compile(rb'"?sep=([\t -~])"?\s*?\n', re.I)
_MAX_FIELD_SIZE = 64 << 20
_END_SENTINEL = "\0"  # Text has no NUL, so one in a cell shows an unclosed quotation mark.


class Row(NamedTuple):
    line: int
    cells: list[str]  # Trimmed.
    last_line: int
    is_comment: bool

    def get_cell(self, j: int) -> str:
        return self.cells[j] if j < len(self.cells) else ""

    @property
    def nonempty_cells(self) -> list[str]:
        return list(filter(None, self.cells))

    @property
    def preview(self) -> str:
        return quote_text(", ".join(self.nonempty_cells[:20]))


def iterate_rows(text: bytes, delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """Yield each row that is not blank."""
    lines: Iterator[str] = islice(io.TextIOWrapper(io.BytesIO(text), "utf-8"), first_line - 1, None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text) + 1, _MAX_FIELD_SIZE)))
    reader = csv.reader(
        chain(lines, [_END_SENTINEL]), delimiter=delimiter, skipinitialspace=delimiter != "\t"
    )
    line = first_line
    try:
        for row in reader:
            if row and row[-1].endswith(_END_SENTINEL):
                if row == [_END_SENTINEL]:
                    return
                break
            cells = [cell.strip() for cell in row]
            if any(cells):
                has_comment_sign = cells[0].startswith(("# ", "##")) or (
                    cells[0] == "#" and delimiter == " "
                )
                is_comment = has_comment_sign and not any(map(has_value, cells[1:]))
                yield Row(line, cells, first_line + reader.line_num - 1, is_comment)
            line = first_line + reader.line_num
    except csv.Error:
        pass
    raise make_line_error(line, "a quotation mark is never closed; close or remove it.")


def read_sample_rows(text: bytes, delimiter: str, first_line: int) -> list[Row]:
    """Return enough leading rows to infer the layout."""
    sample, row_count, cell_count = [], 0, 0
    for row in islice(iterate_rows(text, delimiter, first_line), 50 * _SAMPLE_ROWS):
        sample.append(row)
        row_count, cell_count = row_count + (not row.is_comment), cell_count + len(row.cells)
        if row_count == _SAMPLE_ROWS or (row_count >= 6 and cell_count > _SAMPLE_CELLS):
            break
    return sample


def find_modal_width(sample: list[Row]) -> int:
    """Return the most common width, ignoring rows without values, such as titles and notes."""
    uncommented = [row for row in sample if not row.is_comment] or sample
    candidates = [row for row in uncommented if any(map(has_value, row.cells))]
    candidates = candidates if 4 * len(candidates) >= len(uncommented) else uncommented
    return Counter(len(row.cells) for row in reversed(candidates)).most_common(1)[0][0]


def format_lines(lines: list[int]) -> str:
    if len(lines) > 2 and lines[-1] - lines[0] == len(lines) - 1:
        return f"lines {lines[0]} to {lines[-1]}"
    items = [*map(str, lines[:6]), *[f"{len(lines) - 6:,} more"] * (len(lines) > 6)]
    return f"lines {', '.join(items[:-1])} and {items[-1]}" if items[1:] else f"line {items[0]}"


def format_rows(rows: list[Row]) -> str:
    return format_lines([row.line for row in rows]) + f" ({rows[0].preview})" * (len(rows) == 1)


def find_delimiter(text: bytes, options: ReadOptions) -> tuple[str, int]:
    """Return the delimiter, and the number of the first line to read."""
    first_line, delimiter = (
        options.skip_rows + 1,
        _DELIMITER_NAMES.get(options.delimiter or "", options.delimiter),
    )
    if first_line == 1 and (declared := _EXCEL_SEPARATOR_LINE.match(text)):
        first_line, delimiter = 2, delimiter or declared[1].decode()
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise FileError("--delimiter must be one character, or tab, or space.")
    return delimiter or _infer_delimiter(_read_head(text, first_line), options), first_line


def _read_head(text: bytes, first_line: int) -> bytes:
    lines: list[bytes] = []
    size = 0
    for line in islice(io.BytesIO(text), first_line - 1, None):
        if not line.startswith(b"# "):
            lines.append(line.decode()[: 1 << 20].encode())
            size += len(line)
        if len(lines) == _SAMPLE_ROWS or (len(lines) >= 6 and size > 1 << 18):
            break
    head = b"".join(lines)
    return head + b'"' * (head.count(b'"') % 2)  # It may end within a quoted cell.


class _SplitScore(NamedTuple):
    value_fraction: float = 0  # Of the cells: those that are numbers, Booleans or dates.
    regular_fraction: float = 0  # Of the rows: those that have the modal width.


def _infer_delimiter(head: bytes, options: ReadOptions) -> str:
    candidates = [d for d in "\t;|, " if d.encode() in head and d != options.decimal]
    number = rb"-?\d+(\.\d{3})*(,\d+)?"
    if not options.with_target and re.fullmatch(
        rb"[^,\d\s][^,\n]*(\n+(%s|\"\"))+\n*" % number, head
    ):
        return ";"  # One name, over one column with decimal commas.
    scores = {d: _score_delimiter(head, d) for d in candidates}
    # A tab, semicolon or bar that splits the rows evenly is never part of a number.
    for delimiter, score in scores.items():
        if delimiter in "\t;|" and score.value_fraction > 0:
            return delimiter
    if scores.get(",", _SplitScore()).regular_fraction == 1 and not re.search(
        rb"\d,\d|\d,\s", head
    ):
        return ","
    best = max(scores, key=scores.__getitem__, default=";")
    if scores.get(best, _SplitScore()).value_fraction > 0:
        return best
    # No delimiter gives a number, so the table is all text.
    return next((d for d in scores if d != " " and scores[d].regular_fraction >= 0.5), ";")


def _score_delimiter(head: bytes, delimiter: str) -> _SplitScore:
    sample: list[Row] = []
    with suppress(FileError):  # The rows before a stray quotation mark still count.
        sample += iterate_rows(head, delimiter)
    if not sample or (width := find_modal_width(sample)) == 1:
        return _SplitScore()
    table = [row.cells[:1000] for row in sample if len(row.cells) == width]
    # A cell that still holds blanks or several commas has not been split where it should.
    value_count = sum(
        has_value(cell)
        and not (
            classify_cell(cell) == "number"
            and re.search(r"\d +(?!\d{3}\b)[\d.,]|,(.*,|$)|\..*[.,]", cell)
        )
        for cells in table
        for cell in cells
    )
    return _SplitScore(value_count / (min(width, 1000) * len(sample)), len(table) / len(sample))
