"""Read delimited text, such as CSV and TSV."""

import io
import math
import re
from collections.abc import Container, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice, takewhile
from typing import Any

import numpy as np

from accelplug.common.arrays import Array
from accelplug.files.categories import clean_text
from accelplug.files.columns import Header, select_columns
from accelplug.files.dataset import Dataset, ReadOptions, Schema
from accelplug.files.errors import make_line_error, quote_text
from accelplug.files.limits import get_memory_limit
from accelplug.files.tables.assemble import BATCH_CELLS, Batch, Table
from accelplug.files.tables.cells import (
    MISSING_NUMBER_MARKERS,
    classify_cell,
    parse_amount,
    parse_localized_number,
)
from accelplug.files.tables.layout import (
    Layout,
    find_empty_rows,
    find_layout,
    iterate_data_rows,
    remove_last_lines,
)
from accelplug.files.tables.rows import Row, format_lines
from accelplug.files.tables.totals import TotalLabel, TotalsDetector, find_label_cells
from accelplug.files.text import parse_number

# Programs use these where the comma is the decimal mark, so a point may separate thousands.
_DECIMAL_COMMA_DELIMITERS = ";\t|"
_CHUNK_BYTES = 1 << 18  # A missing value slows only its own chunk.


def read_table(text: bytes, options: ReadOptions) -> Dataset:
    text, layout, table = _prepare_table(text, options)
    mark = options.decimal or _find_decimal_mark(text, layout, table)
    table.decimal = mark or "."
    table.notes += ["decimal commas"] * (mark == ",")
    batches: Iterable[Batch]
    if numpy_batch := _read_with_numpy(text, layout, table):
        batches = [numpy_batch]
    else:
        batches = _iterate_batches(iterate_data_rows(text, layout, table.notes), layout.width)
    summable = {
        j for j, cell_type in layout.column_types.items() if cell_type in ("number", "boolean")
    }
    last_line = text.count(b"\n", 0, len(text.rstrip())) + 1
    detector = TotalsDetector(
        table, layout.sample, sorted(summable - set(table.text_columns)), last_line
    )
    if options.skip_footer == 0:
        dataset = table.assemble_dataset(batches)
    else:
        dataset = table.assemble_dataset(
            (_record_total_labels(batch, layout, table, detector.labels) for batch in batches),
            partial(detector.find_total_lines, iterate_data_rows(text, layout, [])),
        )
    if options.decimal or mark == "," or layout.delimiter in _DECIMAL_COMMA_DELIMITERS:
        dataset.schema = dataset.schema._replace(decimal=mark)
    if options.schema:
        return _report_skipped_rows(dataset, text, layout, table, detector.labels)
    return dataset


def find_decimal_mark(text: bytes, options: ReadOptions, evidence: Container[str]) -> str | None:
    """Return the decimal mark that the cells in `evidence` imply, where they are in use."""
    return _find_decimal_mark(*_prepare_table(text, options), evidence)


def _prepare_table(text: bytes, options: ReadOptions) -> tuple[bytes, Layout, Table]:
    """Return the text without its last `skip_footer` lines, its layout, and the columns to read."""
    text = remove_last_lines(text, options.skip_footer) if options.skip_footer else text
    layout = find_layout(text, options)
    notes = list(layout.notes)
    header, unnamed = _build_header(layout, iterate_data_rows(text, layout, []), options, notes)
    table = Table("a table", header, select_columns(header, options, notes), options, notes, "line")
    _check_unnamed_columns(unnamed, layout, table)
    table.check_size(text.count(b"\n"), len(text))
    return text, layout, table


def _find_decimal_mark(
    text: bytes, layout: Layout, table: Table, evidence: Container[str] | None = None
) -> str | None:
    fitted_mark = table.options.schema.decimal if table.options.schema else None
    has_commas = (b'"' if layout.delimiter == "," else b",") in text
    may_group_by_points = b"." in text and (
        layout.delimiter in _DECIMAL_COMMA_DELIMITERS or "€".encode() in text or fitted_mark == ","
    )
    if not has_commas and not may_group_by_points:
        return None
    columns = [j for j in table.selection.used_columns if j not in table.selection.categories]
    cells = (
        (row.line, cell)
        for row in iterate_data_rows(text, layout, [])
        for cell in map(row.cells.__getitem__, columns)
        if ("," in cell or "." in cell) and (evidence is None or cell in evidence)
    )
    return _infer_decimal_mark(cells, layout.delimiter if layout.width > 1 else None, table)


def _report_skipped_rows(
    dataset: Dataset, text: bytes, layout: Layout, table: Table, labels: dict[int, TotalLabel]
) -> Dataset:
    """Warn of empty rows, and number the rows if a skipped one would misalign the predictions."""
    empty_lines = find_empty_rows(text, layout, int(table.lines[-1]))
    if empty_lines:
        dataset.warnings.append(f"{format_lines(empty_lines)}: an empty row has no prediction")
    skipped_lines = np.setdiff1d([*empty_lines, *labels], table.lines)
    return (
        replace(dataset, row_numbers=table.lines)
        if (skipped_lines < table.lines[-1]).any()
        else dataset
    )


def _build_header(
    layout: Layout, rows: Iterator[Row], options: ReadOptions, notes: list[str]
) -> tuple[Header, list[int]]:
    """Return the header, and the columns that hold data but have no name."""
    names = [clean_text(name) for name in layout.names or [""] * layout.width]
    blank_names = [
        j for j, name in enumerate(names) if re.fullmatch(r"(Unnamed: \d+(\.\d+)?)?", name)
    ]
    empty_columns = set(blank_names)
    for row in rows if empty_columns else ():
        if not (empty_columns := {j for j in empty_columns if not row.cells[j]}):
            break
    if layout.names is None:
        if inner_empty_columns := [
            j for j in empty_columns if any(k not in empty_columns for k in range(j, layout.width))
        ]:
            notes.append(f"column {min(inner_empty_columns) + 1} is empty and is not a feature")
        return Header.from_width(layout.width, empty_columns), []
    leading = set(takewhile(set(blank_names).__contains__, range(layout.width - 1)))
    unused, unnamed = empty_columns | leading, []
    for j in sorted(set(blank_names) - empty_columns):
        if j in leading:
            if not options.features and not options.schema:
                notes.append(
                    f"column {j + 1} has no name, so it holds row names and is not a feature"
                )
        elif not names[j]:
            names[j] = f"column {j + 1}"
            is_sparse = 2 * sum(bool(row.get_cell(j)) for row in layout.sample) <= len(
                layout.sample
            )
            is_remark = is_sparse and j not in layout.column_types
            notes.append(f"column {j + 1} has no name" + ", and holds remarks" * is_remark)
            unnamed += [] if is_remark else [j]
            if not options.schema or is_sparse or j not in layout.column_types:
                unused.add(j)  # Otherwise a model may match it by position.
    return Header(names, True, frozenset(unused)), unnamed


def _check_unnamed_columns(unnamed: list[int], layout: Layout, table: Table) -> None:
    """Raise unless the flags say whether each column is a feature, the target, or neither."""
    options, target = table.options, table.selection.target
    if layout.header is None or options.schema:
        return
    settled = {*table.selection.used_columns, *table.header.find_columns(*options.exclude)}
    for j in unnamed:
        may_be_target = target is not None and not options.target and j > target
        if j not in settled and (may_be_target or not options.features):
            use = f"--target {j + 1}" if may_be_target else "--features"
            raise make_line_error(
                layout.header.line,
                f"column {j + 1} has values but no name; name it, select it with {use}, or set "
                f"--exclude {j + 1}.",
            )


def _iterate_batches(rows: Iterator[Row], width: int) -> Iterator[Batch]:
    while batch := list(islice(rows, max(1, BATCH_CELLS // width))):
        columns = zip(*(row.cells for row in batch), strict=True)
        yield [row.line for row in batch], dict(enumerate(columns))


def _record_total_labels(
    batch: Batch, layout: Layout, table: Table, labels: dict[int, TotalLabel]
) -> Batch:
    """Add to `labels` the lines that begin with a keyword such as "Total"."""
    lines, columns = batch
    first_column = min(row.cells.index(row.nonempty_cells[0]) for row in layout.sample)
    last_column = layout.width - 1
    for j in range(layout.width)[: first_column + 2]:
        if isinstance(columns[j], np.ndarray) or (j == last_column and j in table.text_columns):
            continue  # A class or a category that follows all the numbers is not a label.
        if label_cells := find_label_cells(columns[j]).difference(
            table.selection.categories.get(j) or ()
        ):
            pairs = zip(lines, columns[j], strict=True)
            labels |= {line: TotalLabel(cell, j) for line, cell in pairs if cell in label_cells}
            if j in layout.column_types and j not in table.text_columns:
                columns[j] = ["" if cell in label_cells else cell for cell in columns[j]]
    return batch


def _infer_decimal_mark(
    cells: Iterable[tuple[int, str]], delimiter: str | None, table: Table
) -> str | None:
    """Return the mark of the first cell that has only one reading, or else that of the model.

    `cells` yields line numbers and cells. `delimiter` is None for a table of one column. The result
    is None if no cell depends on the mark, or if the delimiter implies a decimal point.
    """
    schema = table.options.schema or Schema(0, 0)
    may_group_by_points = schema.decimal == "," or delimiter in tuple(_DECIMAL_COMMA_DELIMITERS)
    ambiguous: dict[str, tuple[int, str]] = {}  # The first cell of each kind.
    for line, cell in cells:
        if classify_cell(cell) != "number":
            continue
        digits, unit, _ = parse_amount(cell)
        marks = [mark for mark in ".," if parse_localized_number(digits, mark) is not None]
        if len(marks) == 1:
            return marks[0]
        if not marks or unit in ("$", "US$", "£"):
            continue
        if "," in digits or unit not in ("", "%"):
            ambiguous.setdefault("comma or price", (line, cell))
        elif may_group_by_points:
            ambiguous.setdefault("point", (line, cell))
    if not ambiguous:
        return None
    line, cell = min(ambiguous.values())
    if schema.assumes_decimal_point and list(ambiguous) == ["point"]:
        table.add_warning(
            line,
            f"the point in {quote_text(cell)} marks decimals, as in the fit; if it marks "
            "thousands, set --decimal ','",
        )
        return None
    if schema.decimal and schema.decimal != delimiter:
        table.notes.append(
            f"{quote_text(cell)} is read with the decimal mark {schema.decimal!r}, as in the fit"
        )
        return schema.decimal
    raise make_line_error(
        line,
        f"the {'comma' if ',' in cell else 'point'} in {quote_text(cell)} could mark decimals or "
        "thousands; name the decimal mark with --decimal ',' or --decimal '.'.",
    )


def _read_with_numpy(text: bytes, layout: Layout, table: Table) -> Batch | None:
    """Parse with `np.loadtxt`, which is several times faster than `csv`.

    Return None unless each line is a row and each number is plain or missing.
    """
    text_columns = {j for j in range(layout.width) if layout.column_types.get(j) != "number"}
    text_columns.update(table.text_columns)
    numeric_columns = [j for j in range(layout.width) if j not in text_columns]
    if not numeric_columns or table.decimal != ".":
        return None
    first_line, tail = layout.sample[0].line, text[-4096:]
    lines = range(first_line, text.count(b"\n") - tail[len(tail.rstrip()) :].count(b"\n") + 2)
    if (
        2 * len(text) + len(lines) * (32 * layout.width + 160 * len(text_columns))
        > get_memory_limit()
    ):
        return None  # It reads every column, and few may be used.
    codes: dict[str, int] = {}
    converters: dict[int, Any] = dict.fromkeys(
        text_columns, lambda cell: codes.setdefault(cell, len(codes))
    )
    cells, row_count = np.empty((len(lines), layout.width)), 0
    for chunk in _iterate_chunks(text, first_line):
        block = _load_chunk(chunk, layout, converters)
        if block is None:
            block = _load_chunk(
                chunk, layout, converters | dict.fromkeys(numeric_columns, _parse_number_or_missing)
            )
        if block is None or block.shape != cells[row_count : row_count + len(block)].shape:
            return None
        # A row without a number may be empty, a comment or a footer.
        if np.isinf(block).any() or np.isnan(block[:, numeric_columns]).all(axis=1).any():
            return None
        cells[row_count : row_count + len(block)] = block
        row_count += len(block)
    texts = [text_cell.strip() for text_cell in codes]
    if row_count != len(lines) or any("\n" in text_cell for text_cell in codes):
        return None
    if any(text_cell[:1] == '"' or text_cell + layout.delimiter == " " for text_cell in texts):
        return None  # The two readers split these differently.
    return lines, {
        j: [texts[code] for code in column.astype(int).tolist()] if j in text_columns else column
        for j, column in enumerate(cells.T)
    }


def _iterate_chunks(text: bytes, first_line: int) -> Iterator[bytes]:
    stream = io.BytesIO(text)
    for _ in range(first_line - 1):
        stream.readline()
    while chunk := stream.read(_CHUNK_BYTES) + stream.readline():
        if not chunk.isspace():
            yield chunk


def _load_chunk(chunk: bytes, layout: Layout, converters: Any) -> Array:
    with suppress(ValueError, TypeError):
        return np.loadtxt(
            io.BytesIO(chunk),
            delimiter=None if layout.delimiter == " " else layout.delimiter,
            comments=None,
            quotechar='"',
            converters=converters,
            encoding="utf-8",
            ndmin=2,
        )
    return None


def _parse_number_or_missing(cell: str) -> float:
    if (value := parse_number(token := cell.strip(" "))) is not None:
        return value
    if token.lower() not in MISSING_NUMBER_MARKERS:
        raise ValueError(cell)
    return math.nan
