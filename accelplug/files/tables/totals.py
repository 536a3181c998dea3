"""Detect rows that hold the totals of other rows.

A row is skipped only if it has a label such as "Total" and its numbers are the totals to the digits
shown. A row that has only one of these two properties is ambiguous, and raises a `FileError`.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from enum import IntEnum
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from accelplug.common.arrays import Array
from accelplug.files.categories import BOOLEANS
from accelplug.files.errors import FileError, make_line_error, quote_text
from accelplug.files.tables.assemble import BATCH_CELLS, Table
from accelplug.files.tables.cells import parse_amount, parse_localized_number
from accelplug.files.tables.rows import Row, format_lines

_SUM_WORDS = (
    r"(grand |sub-? ?)?tota(ls?|le|al|ux)|sum(me|a)?|somme|(ins)?gesamt(summe|ergebnis)?"
    r"|zwischensumme|итого|[合小][计計]"
)
_MEAN_WORDS = r"mean|average|avg|mittelwert|moyenne"
_SUM_KEYWORD = re.compile(rf"\b({_SUM_WORDS})\b", re.I)
_KEYWORD = re.compile(rf"\b({_SUM_WORDS}|{_MEAN_WORDS})\b[:.]?", re.I)
_ROUNDOFF = 1e-12  # Bounds the relative difference of float64 sums in different orders.
_CLOSE_TOLERANCE = 0.02  # Relative. A total of unrounded values differs from that of the cells.
_MIN_TERMS = 3  # An unlabelled sum of fewer nonzero terms is too often a coincidence.
_MAX_MISMATCHES = 10  # After this many, a label is not compared further.
_SUBTOTAL_WINDOW = (slice(1000), slice(8))  # The rows and columns searched for the next subtotal.


class TotalLabel(NamedTuple):
    """A cell that contains a keyword such as "total" or "mean"."""

    text: str
    column: int

    @property
    def is_keyword(self) -> bool:
        """True for "Total", and False for "North total"."""
        return _KEYWORD.fullmatch(self.text) is not None

    @property
    def is_mean(self) -> bool:
        return _SUM_KEYWORD.search(self.text) is None


class _Agreement(IntEnum):
    """How well a labelled row agrees with the totals of other rows."""

    NONE = 0
    CLOSE = 1  # Within _CLOSE_TOLERANCE, but not to the digits shown.
    WEAK = 2  # To the digits shown, which may be chance: there is one row, or one number.
    STRONG = 3


class _ColumnSums:
    """The sum and the count of the finite values in each column."""

    def __init__(self, width: int) -> None:
        self.row_count, self.sums, self.counts = 0, np.zeros(width), np.zeros(width)

    def add_rows(self, values: Array) -> None:
        is_finite = np.isfinite(values)
        self.row_count += len(values)
        self.sums += np.where(is_finite, values, 0).sum(axis=0)
        self.counts += is_finite.sum(axis=0)

    def compare_row(self, label: TotalLabel, values: Array, tolerance: Array) -> _Agreement:
        if self._matches_row(label, values, tolerance):
            is_strong = self.row_count > 1 and (label.is_keyword or np.isfinite(values).sum() > 1)
            return _Agreement.STRONG if is_strong else _Agreement.WEAK
        is_close = self._matches_row(label, values, tolerance + _CLOSE_TOLERANCE * abs(values))
        return _Agreement.CLOSE if is_close and self.row_count > 1 else _Agreement.NONE

    def _matches_row(self, label: TotalLabel, values: Array, tolerance: Array) -> bool:
        """A row of sums may hold a mean in a column that has no meaningful sum, such as a rate."""
        is_mean = abs(values - self.sums / np.maximum(self.counts, 1)) <= tolerance
        is_total = is_mean if label.is_mean else abs(values - self.sums) <= tolerance
        all_match = (is_total | is_mean)[np.isfinite(values)].all()
        return bool(self.row_count and values[is_total].any() and all_match)


def find_label_cells(cells: Iterable[str]) -> set[str]:
    """Return the cells that could label a row of totals."""
    return {
        cell for cell in set(cells) if cell and not cell[-1].isdigit() and _KEYWORD.search(cell)
    }


class TotalsDetector:
    """Finds the rows of totals in one delimited table."""

    def __init__(self, table: Table, sample: list[Row], numeric: list[int], last_line: int) -> None:
        """`numeric` lists the columns of numbers, and `last_line` is the last of the file."""
        self._table, self._sample, self._last_line = table, sample, last_line
        self._numeric = numeric
        # A prediction for a row of totals does not affect the other predictions.
        self._refuses_ambiguity = table.options.skip_footer is None and not table.options.schema
        self.labels: dict[int, TotalLabel] = {}  # By line; filled in while the rows are read.

    @np.errstate(all="ignore")
    def find_total_lines(self, rows: Iterable[Row], numbers: Array, lines: Array) -> list[int]:
        """Return the lines to skip. `numbers` has the numeric columns in use, for `lines`."""
        table = self._table
        totals = self._find_labelled_totals(rows, lines) if self.labels else []
        if totals:
            table.notes.append(f"skipped {format_lines(totals)} as totals of the others")
            is_data = ~np.isin(lines, totals)
            numbers, lines = numbers[is_data], lines[is_data]
        is_checked = table.options.with_target and self._refuses_ambiguity
        if is_checked and (index := _find_unlabelled_total(numbers)) is not None:
            reason = "it holds the sums of other rows, but has no label such as 'Total'"
            raise self._make_error(int(lines[index]), reason, index == len(lines) - 1)
        return totals

    def _find_labelled_totals(self, rows: Iterable[Row], lines: Array) -> list[int]:
        table, data_lines = self._table, np.setdiff1d(lines, list(self.labels))
        if not len(data_lines):
            return []
        agreements = self._compare_rows(rows, data_lines)
        consistent = {label for label in agreements if min(agreements[label]) >= _Agreement.WEAK}
        is_proven = any(_Agreement.STRONG in agreements[label] for label in consistent)
        totals = {label for label in consistent if is_proven and not self._may_be_grade(label)}
        first_lines = {label: line for line, label in sorted(self.labels.items(), reverse=True)}
        for label in sorted(first_lines.keys() - totals, key=first_lines.__getitem__):
            line, reason = first_lines[label], f"it is labelled {quote_text(label.text)}"
            is_footer = line > data_lines[-1]
            if label.column in self._numeric and label.column in table.selection.used_columns:
                if not table.options.drop_missing:
                    raise make_line_error(
                        line,
                        f"{reason} in a column of numbers, but is not the total of other rows; "
                        f"correct it, or {self._format_removal(line, is_footer)}.",
                    )
            elif self._refuses_ambiguity and self._is_ambiguous(
                label, agreements[label], is_footer
            ):
                reason += ", but its numbers do not prove it to be a total"
                raise self._make_error(line, reason, is_footer)
        return sorted(line for line, label in self.labels.items() if label in totals)

    def _may_be_grade(self, label: TotalLabel) -> bool:
        """A category such as "average" or "above average" is likely to be close to the means."""
        if not label.is_mean:
            return False
        counts = Counter(row.get_cell(label.column) for row in self._sample)
        has_repeats = any(n > 1 for cell, n in counts.items() if cell not in ("", label.text))
        return has_repeats or not label.is_keyword or label.column in self._table.text_columns

    def _is_ambiguous(
        self, label: TotalLabel, agreements: list[_Agreement], is_footer: bool
    ) -> bool:
        """Return True if a label that is not proven to mark totals is not certainly data."""
        close_count = len(agreements) - agreements.count(_Agreement.NONE)
        if self._may_be_grade(label):
            return close_count == len(agreements)
        is_category = label.column in self._table.text_columns and not is_footer
        is_lone_keyword = label.is_keyword and len(agreements) == 1 and not is_category
        return is_lone_keyword or 2 * close_count >= len(agreements)

    def _format_removal(self, line: int, is_footer: bool) -> str:
        return f"set --skip-footer {self._last_line - line + 1}" if is_footer else "remove it"

    def _make_error(self, line: int, reason: str, is_footer: bool) -> FileError:
        return make_line_error(
            line,
            f"{reason}. If it is a total, {self._format_removal(line, is_footer)}; if it is data, "
            f"set --skip-footer {self._last_line - max([line, *self.labels]) if is_footer else 0}.",
        )

    def _compare_rows(
        self, rows: Iterable[Row], data_lines: Array
    ) -> dict[TotalLabel, list[_Agreement]]:
        """Compare each labelled row with the rows since the previous one.

        A row above or below all the data is also compared with the whole table.
        """
        table, numeric, labels = self._table, self._numeric, self.labels
        agreements: dict[TotalLabel, list[_Agreement]] = {label: [] for label in labels.values()}
        undecided = set(agreements)
        whole_table, section = _ColumnSums(len(numeric)), _ColumnSums(len(numeric))
        is_unused, outer_rows = np.isin(numeric, table.selection.used_columns, invert=True), []
        for line, group in groupby(rows, lambda row: row.line if row.line in labels else None):
            if not undecided:
                break
            if line is None:
                while batch := list(islice(group, 1 + BATCH_CELLS // (1 + len(numeric)))):
                    whole_table.add_rows(values := _parse_rows(batch, numeric, table.decimal))
                    section.add_rows(values)
                continue
            row, label = next(group), labels[line]
            if label in undecided:
                values = _parse_rows([row], numeric, table.decimal)[0]
                values[is_unused & np.less(numeric, label.column)] = np.nan  # A row number.
                digits = [_get_last_digit_value(row.cells[j], table.decimal) for j in numeric]
                tolerance = np.array(digits) / 2 + _ROUNDOFF * abs(values)
                agreement = section.compare_row(label, values, tolerance)
                if not data_lines[0] < line < data_lines[-1]:
                    outer_rows.append((agreement, label, values, tolerance))
                elif label.is_mean and label.column in table.text_columns:
                    agreements[label].append(_Agreement.NONE)
                else:
                    agreements[label].append(agreement)
                if agreements[label].count(_Agreement.NONE) == _MAX_MISMATCHES:
                    undecided.remove(label)
            section = _ColumnSums(len(numeric))
        for agreement, label, *comparison in outer_rows:
            agreements[label].append(max(agreement, whole_table.compare_row(label, *comparison)))
        return agreements


def _parse_rows(rows: list[Row], columns: list[int], decimal: str) -> Array:
    """Return the values in `columns`, with NaN for each cell that is not a number."""
    cells = [row.cells[j] for row in rows for j in columns]
    if decimal == ".":
        with suppress(ValueError):
            return np.array(cells, float).reshape(len(rows), len(columns))
    values = {
        cell: BOOLEANS.get(cell.lower(), parse_localized_number(parse_amount(cell).digits, decimal))
        for cell in cells
    }
    return np.array([values[cell] for cell in cells], float).reshape(len(rows), len(columns))


def _get_last_digit_value(cell: str, decimal: str) -> float:
    """Return the value of a 1 in the cell's last digit: 0.01 for 3.50, and 100 for 1.2e3."""
    fraction = re.search(rf"[{decimal}](\d*)", digits := parse_amount(cell).digits)
    exponent = re.search(r"[ed]([-+]?\d{1,3})$", digits, re.I)
    power = int(exponent[1] if exponent else 0) - len(fraction[1] if fraction else "")
    return float(Decimal(1).scaleb(power))


def _find_unlabelled_total(numbers: Array) -> int | None:
    """Return the index of a row that holds the sums of other rows, or None."""
    sums = np.nansum(numbers, axis=0)
    # Among signed values, a row equals the sums by chance too often to test the first as well.
    for index in [len(numbers) - 1] if (numbers < 0).any() else [len(numbers) - 1, 0]:
        if _is_sum_of_other_rows(numbers, numbers[index], sums - numbers[index]):
            return index
    return _find_first_subtotal(numbers)


def _is_sum_of_other_rows(numbers: Array, row: Array, other_sums: Array) -> bool:
    """Two columns must hold sums. Any other must hold a mean, or be the first, as an ID is."""
    errors, tolerance = abs(other_sums - row), _CLOSE_TOLERANCE * abs(row)
    is_sum = errors < tolerance
    is_mean = abs(other_sums / max(len(numbers) - 1, 1) - row) <= tolerance
    if is_sum.sum() < 2 or not (is_sum | is_mean | np.isnan(row))[1:].all():
        return False
    sum_count = sum(
        np.count_nonzero(numbers[:, j]) > _MIN_TERMS
        and errors[j] <= _estimate_rounding_error(numbers[:, j]) + _ROUNDOFF * abs(row[j])
        for j in np.flatnonzero(is_sum)
    )
    return bool(sum_count >= 2)


def _estimate_rounding_error(column: Array) -> float:
    """Return the error of a sum of fractions that are rounded for display; 0 for integers."""
    decimals = next((d for d in range(7) if np.array_equal(column.round(d), column, True)), 0)
    return math.sqrt(len(column)) * 10.0**-decimals if decimals else 0.0


def _find_first_subtotal(numbers: Array) -> int | None:
    """Return its index if the table consists of groups that each end in their sums."""
    subtotals, start = [], 0
    while len(window := numbers[start:][_SUBTOTAL_WINDOW]) > 2:
        candidates, sums = window[2:], np.nancumsum(window, axis=0)[1:-1]
        is_sum = (abs(sums - candidates) <= _ROUNDOFF * abs(sums)).all(axis=1)
        is_sum &= ((candidates != 0) & (candidates != 1)).sum(axis=1) >= 2
        if not is_sum.any():
            break
        subtotals.append(start + 2 + int(np.argmax(is_sum)))
        start = subtotals[-1] + 1
    is_complete = start >= len(numbers) - 1  # A grand total may follow.
    return subtotals[0] if len(subtotals) > 1 and is_complete else None
