"""The options that a reader takes and the dataset that it returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Column:
    number: int  # From 1.
    name: str | None = None  # None if the file has no header.
    categories: tuple[str, ...] | None = None  # Each becomes an indicator feature.
    largest_share: float | None = None  # The largest percentage as a fraction, if it held any.


class Schema(NamedTuple):
    """The columns that the features came from, so that `predict` can read another file alike."""

    feature_count: int
    width: int  # The file's number of columns.
    columns: tuple[Column, ...] | None = None  # None means `default_columns`.
    target: Column | None = None
    index_base: int | None = None
    decimal: str | None = None  # The decimal mark, if a flag or a cell settled it.
    assumes_decimal_point: bool = False  # True if the fit read an ambiguous 1.500 as 1.5.

    @property
    def default_columns(self) -> tuple[Column, ...]:
        """The leading columns of a file without names."""
        return tuple(Column(j + 1) for j in range(self.feature_count))

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns or () if column.name is not None]


@dataclass(frozen=True)
class ReadOptions:
    """The command line's input flags. None means that the value is inferred from the file."""

    format: str | None = None
    member: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    target: str | None = None
    features: str | None = None
    exclude: Sequence[str] = ()
    categorical: Sequence[str] = ()
    drop_missing: bool = False
    keep_na: bool = False
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int = 0
    skip_footer: int | None = None
    index_base: int | None = None
    n_features: int | None = None
    # The following fields are not flags.
    with_target: bool = True  # False if the target comes from elsewhere.
    text_labels: bool = False  # Whether the target may be text.
    schema: Schema | None = None  # The features that a model requires.
    matrix_rows: int | None = None  # The matrix's row count, if this file is its right-hand side.


@dataclass
class Dataset:
    """A matrix, its target if the file has one, and notes on how it was read."""

    format: str
    A: Any
    target: Any = None
    names: list[str] | None = None
    notes: list[str] = field(default_factory=list)
    schema: Schema = field(default=Schema(0, 0))
    spellings: dict[Any, str] = field(default_factory=dict)  # How the file writes each label.
    row_numbers: Any = None  # Each row's number in the file, if some may have been dropped.
    warnings: list[str] = field(default_factory=list)  # Each names its line.
