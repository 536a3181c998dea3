"""Apply the column options to a matrix, whose columns have no names."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from accelplug.files.categories import TextColumn, read_labels
from accelplug.files.columns import ColumnSelection, Header, select_columns
from accelplug.files.dataset import Dataset, ReadOptions, Schema
from accelplug.files.errors import FileError
from accelplug.files.tables.assemble import Table, find_complete_rows


def to_dense(A: Any) -> Any:
    return A.toarray() if hasattr(A, "toarray") else A


def _format_row_location(i: int) -> str:
    return f"row {i + 1}"


def split_matrix(
    dataset: Dataset,
    options: ReadOptions,
    format_location: Callable[[int], str] = _format_row_location,
) -> Dataset:
    """Split a matrix into features and target. If it has a target, all columns may be features."""
    y = None if options.schema else dataset.target
    if y is not None and y.dtype.kind == "U" and options.text_labels and y.ndim == 1:
        spellings, codes = np.unique(y, return_inverse=True)
        column = TextColumn.from_codes(spellings.tolist(), codes, format_location)
        y, labels = read_labels(column, dataset.notes)
        return replace(
            _select_matrix_columns(replace(dataset, target=y), options, format_location),
            spellings=labels,
        )
    return _select_matrix_columns(replace(dataset, target=y), options, format_location)


def _select_matrix_columns(
    dataset: Dataset, options: ReadOptions, format_location: Callable[[int], str]
) -> Dataset:
    A, y, notes = dataset.A, dataset.target, dataset.notes
    if A.ndim > 2:
        raise FileError(f"it has shape {A.shape}; save a matrix.")
    is_one_row = A.ndim == 1 and options.schema is not None and options.schema.width > 1
    A = A if A.ndim == 2 else A.reshape((1, -1) if is_one_row else (-1, 1))
    (m, n), is_sparse, index_base = A.shape, hasattr(A, "nnz"), dataset.schema.index_base
    options = replace(options, with_target=options.with_target and y is None)
    has_selection = (
        options.with_target or options.features or options.exclude or options.categorical
    )
    if not has_selection and not options.drop_missing:
        full_schema = Schema(n, n, index_base=index_base)
        if options.schema is None or (is_sparse and options.schema[:3] == full_schema[:3]):
            return replace(dataset, A=A, schema=full_schema)
    header = Header.from_width(n)
    selection = select_columns(header, options, notes)
    if A.dtype.kind == "U":
        return _assemble_as_table(dataset, A, y, np.arange(1, m + 1), selection, options)
    features, target = selection.features, selection.target
    y = y if target is None else to_dense(A[:, [target]])[:, 0]
    is_contiguous = features == list(range(features[0], features[-1] + 1))
    X = A[:, features[0] : features[-1] + 1] if is_contiguous else A[:, features]
    names = [header.names[j] for j in features] + ["y" if target is None else header.names[target]]
    missing = _find_missing_values(X, y)
    keep = find_complete_rows(missing, names[-missing.shape[1] :], format_location, options, notes)
    row_numbers = np.flatnonzero(keep) + 1
    if not keep.all():
        X, y = X[keep], None if y is None else y[keep]
    if selection.categories:
        if is_sparse or A.dtype.kind == "c":
            raise FileError("--categorical is for tables and dense real arrays; omit it.")
        result = _assemble_as_table(
            dataset, A[keep], y, row_numbers, selection, replace(options, drop_missing=False)
        )
    else:
        schema = selection.build_schema(header)._replace(index_base=index_base)
        result = replace(
            dataset, A=X, target=y, names=[f"x{j + 1}" for j in features], schema=schema
        )
    return replace(result, row_numbers=row_numbers if options.drop_missing else None)


def _assemble_as_table(
    dataset: Dataset,
    A: Any,
    y: Any,
    row_numbers: Any,
    selection: ColumnSelection,
    options: ReadOptions,
) -> Dataset:
    table = Table(dataset.format, Header.from_width(A.shape[1]), selection, options, dataset.notes)
    table.check_size(len(row_numbers))
    result = table.assemble_dataset(
        [
            (
                row_numbers,
                {
                    j: _convert_column(A[:, j], j in table.text_columns)
                    for j in selection.used_columns
                },
            )
        ]
    )
    if selection.target is None and y is not None:
        result.target = y if result.row_numbers is None else y[result.row_numbers - 1]
    return result


def _convert_column(column: Any, is_text: bool) -> Any:
    if column.dtype.kind == "U":
        return np.char.strip(column).tolist()
    return [str(value).removesuffix(".0") for value in column] if is_text else column.astype(float)


def _find_missing_values(A: Any, y: Any) -> Any:
    """Return a NaN mask with a column for each dense feature, and a last one for the target."""
    m = A.shape[0]
    features = np.zeros((m, 0), bool) if hasattr(A, "nnz") else np.isnan(A)
    has_float_target = y is not None and y.dtype.kind in "fc"
    return np.c_[
        features, np.isnan(y).reshape(m, -1).any(axis=1) if has_float_target else np.zeros(m, bool)
    ]
