"""Build the matrix and the target from the cells of any kind of table."""

import shlex
from collections import Counter
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from accelplug.common.arrays import Array
from accelplug.files.categories import (
    TextColumn,
    clean_text,
    find_similar_pairs,
    read_categories,
    read_labels,
)
from accelplug.files.columns import ColumnSelection, Header
from accelplug.files.dataset import Column, Dataset, ReadOptions
from accelplug.files.errors import FileError, format_names, quote_text
from accelplug.files.limits import check_memory
from accelplug.files.tables.cells import (
    NumberDecoder,
    TextDecoder,
    classify_cell,
    describe_conversions,
    is_na,
    parse_localized_number,
)

BATCH_CELLS = 100_000
# The rows' line numbers, and by column index the cells: text, or an array if already parsed.
type Batch = tuple[Sequence[int], dict[int, Any]]
_MAX_EMPTY_FRACTION = 0.5  # A column with more empty cells would drop most of the rows.


@dataclass
class Table:
    """The state of reading one table: its header, the selected columns, and the notes."""

    format: str
    header: Header
    selection: ColumnSelection
    options: ReadOptions
    notes: list[str]
    row_noun: str = "row"  # "line" for a text file.
    decimal: str = "."
    warnings: list[str] = field(default_factory=list)
    lines: Array = None  # The line numbers of the rows kept; set by `assemble_dataset`.

    def add_warning(self, line: int, message: str) -> None:
        self.warnings.append(f"{self.row_noun} {line}: {message}")

    @property
    def text_columns(self) -> list[int]:
        target = self.selection.target if self.options.text_labels else None
        return [*self.selection.categories, *([] if target is None else [target])]

    def check_size(self, row_count: int, extra_bytes: int = 0) -> None:
        width = len(self.selection.used_columns)
        check_memory(
            extra_bytes + row_count * (24 * width + 24),
            f"a table of {row_count:,} rows × {width:,} columns",
        )

    def assemble_dataset(
        self,
        batches: Iterable[Batch],
        find_totals: Callable[[Array, Array], list[int]] | None = None,
    ) -> Dataset:
        """`find_totals` maps the numbers and their line numbers to the lines to skip."""
        used_columns, names = self.selection.used_columns, self.header.names
        categories = self.selection.categories
        text_decoders = {
            j: TextDecoder(self.options.keep_na, categories.get(j) or ()) for j in self.text_columns
        }
        number_decoders = {
            j: NumberDecoder(names[j], self.row_noun, self.decimal, self._get_advice(j))
            for j in used_columns
            if j not in text_decoders
        }
        cells, lines = self._decode_batches(
            batches, {j: text_decoders.get(j) or number_decoders[j] for j in used_columns}
        )
        self.notes += describe_conversions(
            {names[j]: decoder for j, decoder in number_decoders.items()}
        )
        if find_totals and (
            total_lines := find_totals(
                cells[:, [j in number_decoders for j in used_columns]], lines
            )
        ):
            keep = ~np.isin(lines, total_lines)
            cells, lines = cells[keep], lines[keep]
        percentages = {
            j: cells[:, used_columns.index(j)]
            for j in number_decoders
            if number_decoders[j].has_percentages
        }
        self._check_percentages(cells, lines, set(percentages))
        dataset = self._build_dataset(cells, lines, text_decoders)

        def add_largest_percentage(column: Column) -> Column:
            if (values := percentages.get(column.number - 1)) is None:
                return column
            return replace(column, largest_share=float(np.nanmax(abs(values))))

        columns = dataset.schema.columns
        if percentages.keys() & self.selection.features:
            columns = tuple(map(add_largest_percentage, columns or dataset.schema.default_columns))
        dataset.schema = dataset.schema._replace(columns=columns, decimal=self.options.decimal)
        return dataset

    def _decode_batches(
        self, batches: Iterable[Batch], decoders: dict[int, TextDecoder | NumberDecoder]
    ) -> tuple[Array, Array]:
        """Return the cells and their lines. It continues after an invalid column, to report all."""
        rejected: dict[int, _RejectedColumn] = {}
        blocks, line_blocks = [], []
        for lines, columns in batches:
            line_blocks.append(np.asarray(lines))
            blocks.append(block := np.zeros((len(lines), len(decoders))))
            for k, (j, decode) in enumerate(decoders.items()):
                try:
                    block[:, k] = 0 if j in rejected else decode(columns[j], lines)
                except FileError as error:
                    if self.options.schema or self.options.matrix_rows is not None:
                        raise
                    cell_types = map(classify_cell, map(str, columns[j]))
                    rejected[j] = _RejectedColumn(error, "text" in cell_types, Counter())
                if j in rejected and rejected[j].is_text:
                    rejected[j].value_counts.update(map(clean_text, map(str, columns[j])))
        if rejected:
            is_valid = [j not in rejected for j in decoders]
            has_missing = any(np.isnan(block[:, is_valid]).any() for block in blocks)
            raise _make_columns_error(
                rejected, self.header, self.selection.target, self.options, has_missing
            )
        if not blocks:
            raise FileError("it has no rows; check that it is the right file.")
        return np.concatenate(blocks), np.concatenate(line_blocks)

    def _check_percentages(self, cells: Array, lines: Array, percent_columns: set[int]) -> None:
        """After a fit on percentages, warn for a plain 0.05, and raise for a plain 5 (500%)."""
        fitted_columns = self.options.schema.columns if self.options.schema else None
        for k, (j, column) in enumerate(
            zip(self.selection.features, fitted_columns or (), strict=False)
        ):
            magnitudes = np.nan_to_num(abs(cells[:, k]))
            if column.largest_share is None or j in percent_columns or not magnitudes.any():
                continue
            i = int(np.argmax(magnitudes))
            message = (
                f"column {self.header.names[j]!r} held percentages in the fit, so "
                f"{cells[i, k]:g} means {100 * cells[i, k]:g}%; write its numbers with a % sign"
            )
            if magnitudes[i] > max(1, column.largest_share):
                raise FileError(f"{self.row_noun} {lines[i]}: {message}.")
            self.add_warning(lines[i], message)

    def _build_dataset(
        self, cells: Array, lines: Array, decoders: dict[int, TextDecoder]
    ) -> Dataset:
        """`cells` has the columns in use. Those that have `decoders` hold category codes."""
        selection, options, notes = self.selection, self.options, self.notes
        names = self.header.names

        def format_location(i: int) -> str:
            return f"{self.row_noun} {lines[i]}"

        na_columns = [
            k for k, j in enumerate(selection.used_columns) if j in decoders and decoders[j].has_na
        ]
        keep = find_complete_rows(
            np.isnan(cells),
            [names[j] for j in selection.used_columns],
            format_location,
            options,
            notes,
            na_columns,
        )
        if not keep.all():
            cells, lines = cells[keep], lines[keep]
        y = None if selection.target is None else cells[:, -1].copy()
        labels: dict[Any, str] = {}
        for k, j in enumerate(selection.used_columns):
            if j not in decoders:
                continue
            column = TextColumn.from_codes(
                decoders[j].spellings, cells[:, k].astype(int), format_location
            )
            if j == selection.target:
                y, labels = read_labels(
                    column, notes, partial(parse_localized_number, decimal=self.decimal)
                )
            else:
                fitted_categories = selection.categories[j]
                cells[:, k], categories = read_categories(
                    column, names[j], fitted_categories, notes, self.warnings
                )
                selection.categories[j] = categories
                notes += [] if fitted_categories else [_describe_categories(names[j], categories)]
        A = _expand_indicators(cells[:, : len(selection.features)], selection)
        self.lines = lines
        return Dataset(
            self.format,
            A,
            y,
            self._list_feature_names(),
            notes,
            selection.build_schema(self.header),
            labels,
            lines if options.drop_missing else None,
            self.warnings,
        )

    def _list_feature_names(self) -> list[str]:
        names = []
        for k, j in enumerate(self.selection.features):
            name = self.header.names[j] if self.header.has_names else f"x{k + 1}"
            categories = self.selection.categories.get(j)
            names += [f"{name}={category}" for category in categories] if categories else [name]
        return names

    def _get_advice(self, j: int) -> tuple[str, str]:
        if self.options.schema or self.options.matrix_rows is not None:
            return ("correct it, as this column must hold numbers",) * 2
        if j == self.selection.target:
            return (
                "correct it, or choose another --target",
                "choose another --target, or --exclude it",
            )
        return (
            "correct it, make indicators with --categorical, or leave the column out with "
            "--exclude or --features",
            "leave it out with --exclude, or turn it into numbers",
        )


def _describe_categories(name: str, categories: tuple[str, ...]) -> str:
    note = f"{name!r} has {len(categories):,} categor{'ies' if categories[1:] else 'y'}"
    pair = next(find_similar_pairs(categories), None)
    return f"{note}, with {quote_text(pair[0])} and {quote_text(pair[1])} as two" if pair else note


def _expand_indicators(values: Array, selection: ColumnSelection) -> Any:
    """Replace each categorical column by its indicators. The result is sparse if they are many."""
    if not selection.categories:
        return np.ascontiguousarray(values)
    is_categorical = np.array([j in selection.categories for j in selection.features])
    widths = np.array([len(selection.categories.get(j) or [j]) for j in selection.features])
    (m, k), n = values.shape, int(widths.sum())
    is_dense = m * n <= 1 << 20 or n <= 4 * k
    check_memory(
        m * (32 * k + 8 * n * is_dense), f"a table of {m:,} rows × {n:,} columns and indicators"
    )
    indices = np.cumsum(widths) - widths + np.where(is_categorical, values, 0).astype(int)
    entries = np.where(is_categorical, 1.0, values)
    if is_dense:
        np.put_along_axis(A := np.zeros((m, n)), indices, entries, 1)
        return A
    from scipy.sparse import csr_array

    return csr_array((entries.ravel(), indices.ravel(), np.arange(m + 1) * k), (m, n))


def find_complete_rows(
    missing: Array,
    names: list[str],
    format_location: Callable[[int], str],
    options: ReadOptions,
    notes: list[str],
    na_columns: Container[int] = (),
) -> Array:
    """Return a mask of the complete rows. Raise for an incomplete one without --drop-missing.

    `na_columns` lists the text columns in which a marker such as NA occurs.
    """
    keep = ~missing.any(axis=1)
    dropped_count = len(keep) - int(keep.sum())
    if dropped_count and not options.drop_missing:
        row = int(np.argmin(keep))
        j = int(np.argmax(missing[row]))
        advice = f"--drop-missing drops the incomplete rows ({dropped_count} of {len(keep)})"
        if options.matrix_rows is not None:
            advice = "fill it in"
        elif 2 * missing[:, j].sum() > len(keep) and not options.schema:
            advice += ", and --exclude the column"
        if j in na_columns and not options.schema:
            advice += ". If a marker such as NA is a value there, set --keep-na"
        raise FileError(f"{format_location(row)}: column {names[j]!r} has no value; {advice}.")
    if dropped_count == len(keep):
        advice = "fill them in" if options.schema else "pick fuller columns with --features"
        raise FileError(f"every row is incomplete; {advice}.")
    if options.drop_missing:
        notes.append(f"dropped {dropped_count} incomplete row{'s' * (dropped_count != 1)}")
    return keep


class _RejectedColumn(NamedTuple):
    error: FileError  # For the column's first bad cell.
    is_text: bool  # False for dates, and for numbers that cannot be parsed.
    value_counts: Counter[str]  # Filled only if `is_text`.

    @property
    def has_categories(self) -> bool:
        """False for names, which never repeat, and for remarks, which are mostly empty."""
        has_repeats = any(count > 1 for value, count in self.value_counts.items() if value)
        return (
            has_repeats and self.value_counts[""] <= _MAX_EMPTY_FRACTION * self.value_counts.total()
        )


def _make_columns_error(
    columns: dict[int, _RejectedColumn],
    header: Header,
    target: int | None,
    options: ReadOptions,
    has_missing: bool,
) -> FileError:
    """Return the first column's error, with the flags that make the table readable.

    `has_missing` is True if the other columns have a missing value.
    """
    features = sorted(set(columns) - {target})
    first_column = columns[target if target in columns else next(iter(columns))]
    if not features or (len(columns) == 1 and not first_column.is_text):
        return first_column.error
    suggestions = []
    if target in columns:
        names = format_names([header.names[j] for j in features], 4)
        suggestions.append(f"Apart from the target, {names} cannot be read as numbers either.")
    if categorical := [j for j in features if columns[j].has_categories]:
        has_na = any(is_na(value) for j in categorical for value in columns[j].value_counts)
        flags = [
            _format_flag("--categorical", categorical, header),
            _format_flag("--exclude", [j for j in features if j not in categorical], header),
            "--keep-na" * (has_na and not options.keep_na),
        ]
        suggestions.append(
            f"To make indicators of the categories, add `{' '.join(filter(None, flags))}`."
        )
    suggestions.append(
        f"To leave out every such feature, add `{_format_flag('--exclude', features, header)}`."
    )
    if not options.drop_missing and (
        has_missing or any(columns[j].value_counts[""] for j in categorical)
    ):
        suggestions.append("Some rows lack a value; to drop them, also add `--drop-missing`.")
    return FileError(" ".join([str(first_column.error), *suggestions]))


def _format_flag(flag: str, columns: Iterable[int], header: Header) -> str:
    """Format a flag. A column whose name cannot select it is given by its number."""

    def format_column(j: int) -> str:
        name = header.names[j]
        is_selectable = (
            name[:1] not in ("", "-") and "," not in name and header.names.count(name) == 1
        )
        return name if is_selectable else str(j + 1)

    listing = ",".join(map(format_column, columns))
    return f"{flag} {shlex.quote(listing)}" if listing else ""
