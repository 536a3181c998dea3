"""Separate a delimited table's header and data from its titles, units, comments and footer.

Every skipped line is recorded in the notes.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from accelplug.common.arrays import Array
from accelplug.files.columns import fold_name
from accelplug.files.dataset import ReadOptions
from accelplug.files.errors import FileError, make_line_error
from accelplug.files.tables.cells import (
    CellType,
    classify_cell,
    has_value,
    parse_amount,
    parse_localized_number,
)
from accelplug.files.tables.rows import (
    Row,
    find_delimiter,
    find_modal_width,
    format_lines,
    format_rows,
    iterate_rows,
    read_sample_rows,
)

_NUMERIC_NAME = re.compile(r"[0-9]{1,6}([.,][0-9]{1,2})?")
_UNIT = (
    r"[kMGcmµμn]?(m|g|s|l|L|Hz|Pa|Wh?|V|J|N|mol|bar)[23²³]?|[kMT]?(EUR|USD|GBP|CHF|[€$£])"
    r"|%|(°|deg)[CF]?|K|h|min|sec|yrs?|ft|lbs?|mph|rpm|ppm|pcs|-"
    r"|years|months|weeks|days|hours|minutes|seconds|degrees|count|percent"
)
_COMPOUND_UNIT = re.compile(rf"({_UNIT})(/({_UNIT}))*")
_REMARK = re.compile(r"(source|note|copyright)s?\b|[*©]|[-=_`]{3}|.*: ", re.I)
_LONGEST_FOOTER = 100


class Layout(NamedTuple):
    delimiter: str
    width: int
    header: Row | None
    names: list[str] | None
    sample: list[Row]  # The first rows of data.
    column_types: dict[int, CellType]  # By column index, for the columns that are not text.
    notes: list[str]
    may_have_footer: bool  # False if --skip-footer gives the end of the table.


def find_layout(text: bytes, options: ReadOptions) -> Layout:
    delimiter, first_line = find_delimiter(text, options)
    if not (sample := read_sample_rows(text, delimiter, first_line)):
        raise FileError("it has no rows; check that it is the right file.")
    analyzer = _SampleAnalyzer(text, delimiter, sample)
    header_index = analyzer.find_header_index(options)
    first_index = analyzer.find_first_data_index() if header_index is None else header_index
    if options.header is False:
        header_index = None
    elif header_index is None and (
        options.header or analyzer.is_numeric_header(first_index, options)
    ):
        header_index = first_index
    header = None if header_index is None else sample[header_index]
    notes = ["no header" if header is None else f"the header is line {header.line}"]
    if first_index:
        notes.append(f"skipped {format_rows(sample[:first_index])} above the table")
    if header is not None:
        units_index = first_index = first_index + 1
        while first_index < len(sample) and analyzer.is_units_row(first_index):
            first_index += 1
        if first_index > units_index:
            notes.append(
                f"skipped {format_rows(sample[units_index:first_index])} as units or remarks"
            )
    if first_index >= len(sample):
        raise FileError("it has a header but no rows.")
    names = None if header is None else analyzer.parse_names(header, sample[first_index:], options)
    return Layout(
        delimiter,
        analyzer.width,
        header,
        names,
        sample[first_index:],
        analyzer.column_types,
        notes,
        options.skip_footer is None,
    )


class _SampleAnalyzer:
    """Classifies the first rows of a file. Its methods take and return indices in `sample`."""

    def __init__(self, text: bytes, delimiter: str, sample: list[Row]) -> None:
        self.text, self.delimiter, self.sample = text, delimiter, sample
        self.width = find_modal_width(sample)
        rows = [row for row in sample[1:] or sample if not row.is_comment]
        self.column_types: dict[int, CellType] = {}
        for j in range(self.width):
            cells = [row.cells[j] for row in rows if len(row.cells) >= self.width]
            cell_types = [
                cell_type for cell_type in map(classify_cell, cells) if cell_type != "missing"
            ]
            # The first two cells may be a name and a unit.
            cell_types = cell_types[min(2, len(cell_types) // 2) :]
            type_counts = Counter(cell_type for cell_type in cell_types if cell_type != "text")
            if type_counts and 2 * type_counts.total() >= len(cell_types):
                self.column_types[j] = type_counts.most_common(1)[0][0]

    def _count_type_matches(self, i: int) -> tuple[int, int]:
        """Count the cells that match the type of their non-text column, and those that do not."""
        type_pairs = [
            (classify_cell(self.sample[i].get_cell(j)), cell_type)
            for j, cell_type in self.column_types.items()
        ]
        match_count = sum(actual_type == cell_type for actual_type, cell_type in type_pairs)
        return match_count, sum(
            actual_type != "missing" for actual_type, _ in type_pairs
        ) - match_count

    def _is_data(self, i: int) -> bool:
        match_count, mismatch_count = self._count_type_matches(i)
        return match_count >= max(1, mismatch_count)

    def _count_recurring_cells(self, i: int) -> int:
        """Count the text cells that recur in their columns, as categories do and names do not."""
        current = self.sample[i]
        later_rows = [row for row in self.sample[i + 1 :] if row.cells != current.cells]
        return sum(
            classify_cell(cell) == "text" and any(row.get_cell(j) == cell for row in later_rows)
            for j, cell in enumerate(current.cells[: self.width])
        )

    def _is_data_without_values(self, i: int) -> bool:
        """Return True for a row of data whose numbers are all missing."""
        row = self.sample[i]
        if len(row.cells) < self.width or row.is_comment:
            return False
        if not self.column_types:
            return 2 * self._count_recurring_cells(i) > self.width
        has_missing_marker = any(row.get_cell(j) for j in self.column_types)
        return not self._count_type_matches(i)[1] and (
            has_missing_marker or self._count_recurring_cells(i) > 0
        )

    def _could_be_header(self, i: int) -> bool:
        row = self.sample[i]
        if self._is_data(i) or self._is_data_without_values(i) or _is_bracketed_or_dashes(row):
            return False
        if row.is_comment:  # As numpy.savetxt writes them.
            return len(row.cells) - (row.cells[0] == "#") == self.width > 1
        return len(row.nonempty_cells) >= min(2, self.width) or len(row.cells) == self.width == 2

    def find_header_index(self, options: ReadOptions) -> int | None:
        """Return the row of text that is most like a header; the others are titles or units."""
        sample, indices = self.sample, range(len(self.sample))
        flags = [options.target, options.features, *options.exclude, *options.categorical]
        flag_names = [
            name for flag in flags if flag for name in flag.split(",") if not name.isdigit()
        ]
        requested_names = set(
            map(fold_name, options.schema.names if options.schema else flag_names)
        )

        def count_requested_names(i: int) -> int:
            return (
                len(requested_names.intersection(map(fold_name, sample[i].cells)))
                if requested_names
                else 0
            )

        data_index = next(filter(self._is_data, indices), len(sample))
        if options.schema and requested_names:  # A model's names may look like data, as 2020 does.
            best = max(indices[: data_index + 1], key=count_requested_names)
            if count_requested_names(best) >= (len(requested_names) if best == data_index else 1):
                return best
        if self.column_types:
            end = next(
                (i for i in indices if 2 * self._count_type_matches(i)[0] > len(self.column_types)),
                data_index,
            )
        else:
            full_rows = (
                i for i in indices if len(sample[i].nonempty_cells) >= max(2, self.width - 1)
            )
            end = next((i for i in full_rows if not sample[i].is_comment), 0) + 1
        is_double_spaced = len(sample) > 1 and sample[-1].line > sample[-2].last_line + 1
        candidates = list(filter(self._could_be_header, indices[:end]))

        def rank_header(i: int) -> tuple[int, ...]:
            row = sample[i]
            is_separated = (
                i != candidates[-1]
                and not is_double_spaced
                and sample[i + 1].line > row.last_line + 1
            )
            fits_width = len(row.cells) >= self.width - 1 and not any(
                row.cells[self.width + row.is_comment :]
            )
            name_count = sum(map(bool, row.cells[1:]))
            return (
                count_requested_names(i),
                not row.is_comment,
                fits_width,
                not self._is_prose(row),
                not is_separated,
                name_count,
            )

        ranks = {i: rank_header(i) for i in candidates}
        tied = [i for i in candidates if ranks[i] == max(ranks.values())]
        tied[1:] = filter(self._has_only_names, tied[1:])
        if len(tied) < 2 or options.header is not None or not self.column_types:
            return tied[0] if tied else None
        # Units follow the header, and the repeated names of column groups precede it.
        headers = [i for i in tied if not _contains_units(sample[i])] or tied
        headers = [i for i in headers if not _has_duplicates(sample[i].nonempty_cells)] or headers
        if len(headers) == 1:
            return headers[0]
        first, last = sample[tied[0]], sample[tied[-1]]
        raise make_line_error(
            last.line,
            f"both it ({last.preview}) and line {first.line} ({first.preview}) could be the "
            f"header; set --header for line {first.line}, or --skip-rows {last.line - 1} for line "
            f"{last.line}.",
        )

    def _has_only_names(self, i: int) -> bool:
        """Return False for a ruled line, and for a row of data with text in place of numbers."""
        cells = self.sample[i].cells
        has_letters = any(map(str.isalpha, "".join(cells)))
        return has_letters and not any(map(has_value, cells)) and not self._count_recurring_cells(i)

    def _get_raw_line(self, row: Row) -> bytes:
        start = 0
        for _ in range(row.line - 1):
            start = self.text.index(b"\n", start) + 1
        return self.text[start : start + 4096].partition(b"\n")[0]

    def _is_prose(self, row: Row) -> bool:
        """Return True if the row's commas or spaces are those of a sentence."""
        if self.delimiter == " ":
            return re.fullmatch(r"[A-Z][a-z]+,?( [a-z]{2,},?)+", " ".join(row.cells)) is not None
        if self.delimiter != ",":
            return False
        raw = self._get_raw_line(row)
        return b", " in raw and b'"' not in raw and b", " not in self._get_raw_line(self.sample[-1])

    def find_first_data_index(self) -> int:
        """Return the first row of data, for a table without a header of text."""
        indices = range(len(self.sample))
        return next((i for i in indices if self._is_data(i) or self._is_data_without_values(i)), 0)

    def is_units_row(self, i: int) -> bool:
        """Classify a row below the header. A row with a number or a category is data."""
        row = self.sample[i]
        if row.is_comment or _is_bracketed_or_dashes(row):
            return True
        match_count, mismatch_count = self._count_type_matches(i)
        return (
            not match_count
            and mismatch_count > 0
            and not any(map(has_value, row.cells))
            and not self._count_recurring_cells(i)
        )

    def is_numeric_header(self, i: int, options: ReadOptions) -> bool:
        """Return True if a first row of numbers is the header, and raise if that is ambiguous."""
        row, rest = self.sample[i], self.sample[i + 1 :]
        if self._count_type_matches(i)[1]:
            raise make_line_error(
                row.line,
                "it has both names and numbers; say which it is with --header or --no-header, or "
                f"skip it with --skip-rows {row.line}.",
            )
        # pandas numbers its columns from 0, after an empty cell if it writes its index.
        has_index, names = not row.cells[0], row.nonempty_cells
        is_pandas = row.cells[has_index : has_index + len(names)] == list(
            map(str, range(len(names)))
        )
        if not rest or (is_pandas and has_index):
            return bool(rest)
        if options.matrix_rows is not None:
            data_rows = iterate_rows(self.text, self.delimiter, rest[0].line)
            return is_pandas and sum(1 for _ in data_rows) == options.matrix_rows
        is_header = _classify_numeric_row(row, rest, is_pandas)
        if is_header is None:
            raise make_line_error(
                row.line,
                f"{row.preview} could be column names or data; set --header or --no-header.",
            )
        return is_header

    def parse_names(self, header: Row, data: list[Row], options: ReadOptions) -> list[str]:
        names, width = list(header.cells), self.width
        names[0] = re.sub(r"^(#[# ]*|%+( +|$))", "", names[0])
        if len(names) > width and not names[0]:  # The "# x y" of numpy.savetxt.
            names = names[1:]
        while len(names) > width and not names[-1]:
            names.pop()
        if len(names) == width - 1:
            if not any(row.get_cell(width - 1) for row in data):  # A delimiter ends each row.
                return [*names, ""]
            names = ["", *names]
            if not self._has_row_names(data) and not _confirms_row_names(names, options):
                flag = "" if options.schema else ", or set --exclude 1 if column 1 holds row names"
                raise make_line_error(
                    header.line,
                    f"the header has {width - 1} names, but the rows have {width} cells; name "
                    f"every column{flag}.",
                )
        if len(names) != width:
            raise make_line_error(
                header.line,
                f"the header has {len(names)} names, but the rows have {width} cells; name every "
                f"column, set --delimiter, or skip it with --skip-rows {header.line}.",
            )
        return names

    def _has_row_names(self, data: list[Row]) -> bool:
        """R writes row names with no header cell: unique text, quoted numbers, or row numbers."""
        cells = [row.cells[0] for row in data if len(row.cells) >= self.width]
        if self.column_types.get(0) != "number" or self._get_raw_line(data[0]).lstrip().startswith(
            b'"'
        ):
            return not _has_duplicates(cells)
        return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _has_duplicates(cells: list[str]) -> bool:
    return len(set(cells)) < len(cells)


def _confirms_row_names(names: list[str], options: ReadOptions) -> bool:
    """Return True if a flag or a model confirms `names`, whose first is the missing one."""
    if options.schema:
        columns = options.schema.columns or ()
        return bool(columns) and all(names[c.number - 1 : c.number] == [c.name] for c in columns)
    is_by_number = re.fullmatch(r"[\d, -]+", options.features or "") is not None
    return is_by_number or "1" in ",".join(options.exclude).split(",")


def _classify_numeric_row(row: Row, rest: list[Row], is_pandas: bool) -> bool | None:
    """Return True for a header, False for data, and None if a first row of numbers is ambiguous.

    Numeric column names, such as years or wavelengths, are short and in order, and differ from the
    rows below. `is_pandas` is True if the row is 0, 1, 2, …, which are pandas' default names.
    """
    columns = [j for j, cell in enumerate(row.cells) if classify_cell(cell) == "number"]
    rest = [other for other in rest if not other.is_comment and other.cells != row.cells] or rest
    if len(columns) < 2 or not all(_NUMERIC_NAME.fullmatch(row.cells[j]) for j in columns):
        return False
    table = np.array([[_parse_any_mark(r.get_cell(j)) for j in columns] for r in (row, *rest)])
    first, second, below, count = table[0], table[1], table[1:], len(columns)
    is_ordered = (np.diff(first) > 0).all() or (np.diff(first) < 0).all()
    if not is_ordered and not (count >= 3 and _are_years(first)):
        return False
    low, high = np.fmin.reduce(below), np.fmax.reduce(below)
    is_outlier = (np.maximum(low - first, first - high) > high - low) & (len(rest) >= 4)
    is_only_integer = np.array(
        [
            row.cells[j].isdigit() and not any(r.get_cell(j).lstrip("-").isdigit() for r in rest)
            for j in columns
        ]
    )
    differs = is_outlier | (is_only_integer & (len(rest) >= 4))
    is_only_progression = _is_progression(first) and not _is_progression(second)
    if is_pandas and count >= 4 and (differs.mean() > 0.5 or (is_only_progression and count >= 8)):
        return True
    is_other_scale = ((first > 3 * high) | (3 * first < low)) & (len(rest) >= 2)
    is_ambiguous = (
        (is_pandas and (count >= 3 or differs.all()))
        or (_are_years(first) and not _are_years(second))
        or (is_only_progression and (count >= 5 or is_other_scale.all()))
        or (_is_progression(first) and differs.all())
        or (count >= 3 and is_outlier.all())
    )
    return None if is_ambiguous else False


def _parse_any_mark(cell: str) -> float:
    """Return the value of a cell under either decimal mark, or NaN."""
    values = (parse_localized_number(parse_amount(cell).digits, mark) for mark in ".,")
    return next((value for value in values if value is not None and abs(value) < 1e300), math.nan)


def _is_progression(values: Array) -> bool:
    """Return True for an arithmetic progression of at least three values."""
    steps = np.diff(values)
    return len(steps) > 1 and bool(steps[0]) and np.allclose(steps, steps[0], atol=0)


def _are_years(values: Array) -> bool:
    return bool(((values >= 1900) & (values <= 2100) & (values % 1 == 0)).all())


def _is_bracketed_or_dashes(row: Row) -> bool:
    """Return True for bracketed units and dashes, but not for negative amounts such as (150)."""
    cells = [cell for cell in row.nonempty_cells if cell.strip("-–—")]
    if not cells:
        return len(row.cells) > 1  # In a single column, a dash is a missing value.
    return all(re.fullmatch(r"\[.*\]|\((?!\W?[\d.,]+\)).*\)", cell) for cell in cells)


def _contains_units(row: Row) -> bool:
    """Return True if the row has a sign such as % or /, or if most of its cells are units."""
    units = list(filter(_COMPOUND_UNIT.fullmatch, row.nonempty_cells))
    return (
        2 * len(units) > len(row.nonempty_cells)
        or re.search("[%°/€$£]", "".join(units)) is not None
    )


def remove_last_lines(text: bytes, count: int) -> bytes:
    """Remove `count` lines from the end, not counting trailing blank lines."""
    end = len(text.rstrip())
    for _ in range(count):
        if (end := max(text.rfind(b"\n", 0, end), 0)) == 0:
            break
    return text[:end]


def iterate_data_rows(text: bytes, layout: Layout, notes: list[str]) -> Iterator[Row]:
    """Yield the rows of data at the table's width, then append the skipped lines to `notes`."""
    header = layout.header.cells if layout.header and layout.column_types else None
    may_repeat_header = layout.header is not None and not any(map(has_value, layout.header.cells))
    comment_lines, header_lines = [], []
    footer: list[Row] = []
    previous_line, multiline_row = layout.sample[0].line, None
    for row in iterate_rows(text, layout.delimiter, previous_line):
        is_separated, previous_line = row.line > previous_line + 1, row.last_line
        multiline_row = multiline_row or (row if previous_line > row.line else None)
        if row.is_comment:
            comment_lines.append(row.line)
        elif row.cells == header and may_repeat_header:
            header_lines.append(row.line)
        elif layout.may_have_footer and _is_remark(row, layout, is_separated or bool(footer)):
            footer.append(row)
            if len(footer) > _LONGEST_FOOTER:
                yield _fit_to_width(footer.pop(0), layout)
        else:
            while footer:
                yield _fit_to_width(footer.pop(0), layout)
            yield _fit_to_width(row, layout)
    if multiline_row:
        notes.append(
            f"a quoted cell runs from line {multiline_row.line} to line {multiline_row.last_line}"
        )
    if comment_lines:
        notes.append(f"skipped {format_lines(comment_lines)} as comments")
    if header_lines:
        notes.append(f"skipped {format_lines(header_lines)}, where the header is repeated")
    if footer:
        notes.append(f"skipped {format_rows(footer)} below the table")


def find_empty_rows(text: bytes, layout: Layout, last_line: int) -> list[int]:
    """Return the lines whose cells are all empty. With one column, a blank line counts too."""
    header_line = layout.header.last_line if layout.header else layout.sample[0].line
    pattern = rb'\n([ "%s]*)(?=\n|\Z)' % re.escape(layout.delimiter.encode())
    lines, line, offset = [], 1, 0
    for match in re.finditer(pattern, text):
        line, offset = line + text.count(b"\n", offset, match.start(1)), match.start(1)
        if line > header_line and (
            match[1].strip(b" ") or (layout.width == 1 and line < last_line)
        ):
            lines.append(line)
    return lines


def _is_remark(row: Row, layout: Layout, is_separated: bool) -> bool:
    """Return True if the row belongs to the footer, provided that no data follows it."""
    is_full_width = len(row.cells) >= layout.width
    if is_full_width and all(row.cells[:2]) and layout.width > 1:
        return False
    cells = row.nonempty_cells
    if classify_cell(cells[0]) != "text" or (layout.width == 1 and not layout.column_types):
        return False
    if _REMARK.match(cells[0]):
        return not (is_full_width and any(map(has_value, cells)))
    if any(map(has_value, cells)) or (is_full_width and len(cells) > 1):
        return False
    return is_separated or (" " in cells[0] and row.cells.index(cells[0]) in layout.column_types)


def _fit_to_width(row: Row, layout: Layout) -> Row:
    cells, width = row.cells, layout.width
    if len(cells) == width:
        return row
    if len(cells) > width and not any(cells[width:]):
        return row._replace(cells=cells[:width])
    if len(cells) < width and layout.names and not any(layout.names[len(cells) :]):
        return row._replace(cells=cells + [""] * (width - len(cells)))
    raise make_line_error(
        row.line,
        f"it has {len(cells)} cells, but the table has {width} columns; correct or remove it, or "
        "use --skip-footer if the table has ended.",
    )
