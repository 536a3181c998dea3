"""Select the features and the target among a file's columns, by flags or by a model."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from accelplug.common.checks import unknown
from accelplug.files.dataset import Column, ReadOptions, Schema
from accelplug.files.errors import FileError, format_names

type Categories = dict[int, tuple[str, ...] | None]


class Header(NamedTuple):
    names: list[str]
    has_names: bool = True
    unused_columns: frozenset[int] = frozenset()  # Row names and empty columns.

    @classmethod
    def from_width(cls, width: int, unused: Iterable[int] = ()) -> "Header":
        return cls([str(j + 1) for j in range(width)], False, frozenset(unused))

    @property
    def usable_columns(self) -> list[int]:
        return [j for j in range(len(self.names)) if j not in self.unused_columns]

    def find_column(self, name_or_number: str) -> int:
        """Return the index of a column, given its name in any letter case or its number from 1."""
        names, name_or_number = self.names, name_or_number.strip()
        matches = [j for j, name in enumerate(names) if name == name_or_number]
        if self.has_names and not matches:
            matches = [
                j for j, name in enumerate(names) if fold_name(name) == fold_name(name_or_number)
            ]
        if len(matches) > 1:
            numbers = " and ".join(str(j + 1) for j in matches)
            raise FileError(
                f"columns {numbers} are both called {name_or_number!r}; give the number instead."
            )
        if matches:
            return matches[0]
        if re.fullmatch(r"-?[0-9]+", name_or_number) and 0 < abs(int(name_or_number)) <= len(names):
            return (
                int(name_or_number) - 1
                if int(name_or_number) > 0
                else len(names) + int(name_or_number)
            )
        if not self.has_names:
            raise FileError(
                f"it has no header, so give a column number from 1 to {len(names)}, not "
                f"{name_or_number!r}."
            )
        raise FileError(unknown("column", name_or_number, filter(None, names[:40])))

    def find_columns(self, *specifications: str) -> list[int]:
        """Return the indices in comma-separated lists of names, numbers and ranges."""
        indices: list[int] = []
        for text in specifications:
            for item in [text] if text in self.names else text.split(","):
                span = item not in self.names and re.fullmatch(r"\s*([0-9]+)-([0-9]+)\s*", item)
                first, last = (
                    map(self.find_column, span.groups()) if span else [self.find_column(item)] * 2
                )
                if first > last:
                    raise FileError(
                        f"the range {item!r} runs backwards; put the lower number first."
                    )
                indices += range(first, last + 1)
        return list(dict.fromkeys(indices))


class ColumnSelection(NamedTuple):
    features: list[int]
    target: int | None
    categories: Categories  # By column. None until they are read, unless a model fixes them.

    @property
    def used_columns(self) -> list[int]:
        return self.features if self.target is None else [*self.features, self.target]

    def build_schema(self, header: Header) -> Schema:
        def describe_column(j: int) -> Column:
            return Column(
                j + 1, header.names[j] if header.has_names else None, self.categories.get(j)
            )

        feature_count = sum(len(self.categories.get(j) or [j]) for j in self.features)
        is_default = not (header.has_names or self.categories) and self.features == list(
            range(feature_count)
        )
        return Schema(
            feature_count,
            max([*header.usable_columns, *self.used_columns]) + 1,
            None if is_default else tuple(map(describe_column, self.features)),
            None if self.target is None else describe_column(self.target),
        )


def fold_name(name: str) -> str:
    """Return a key that ignores letter case, separators and a leading comment sign."""
    return (
        re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", name).casefold())
        .lstrip("#% ")
        .strip()
        or name
    )


def select_columns(header: Header, options: ReadOptions, notes: list[str]) -> ColumnSelection:
    """Apply the column flags. The default target is the last column that is not excluded."""
    if options.schema:
        return _match_columns(header, options.schema, notes)
    names, excluded = header.names, set(header.find_columns(*options.exclude))
    usable = [j for j in header.usable_columns if j not in excluded]
    target = None
    if options.with_target and (options.target or usable):
        target = header.find_column(options.target) if options.target else usable[-1]
        notes.append(f"the target is column {names[target]!r}")
        if target in excluded:
            raise FileError(f"column {names[target]!r} is the target; take it out of --exclude.")
    categorical = header.find_columns(*options.categorical)
    if target in categorical and options.text_labels:
        categorical.remove(target)
    features = header.find_columns(options.features) if options.features else usable
    for flag, flagged in (
        ("--features", options.features and features),
        ("--categorical", categorical),
    ):
        if flagged and target in flagged:
            raise FileError(
                f"column {names[target]!r} is the target; take it out of {flag}, or set --target."
            )
    if conflicts := excluded.intersection(categorical):
        raise FileError(
            f"column {names[min(conflicts)]!r} is in --exclude and --categorical; keep one."
        )
    features = [
        j for j in dict.fromkeys([*features, *categorical]) if j != target and j not in excluded
    ]
    if not features:
        raise FileError("it has no column left for features; check --delimiter and --features.")
    if excluded:
        notes.append(f"excluded {format_names([names[j] for j in sorted(excluded)])}")
    return ColumnSelection(features, target, dict.fromkeys(categorical))


def _match_columns(header: Header, schema: Schema, notes: list[str]) -> ColumnSelection:
    """Select the columns that a model was fitted on."""
    columns = schema.columns or schema.default_columns
    if schema.names:
        features = _match_by_name(header, list(columns))
    else:
        features = _match_by_position(header, [column.number - 1 for column in columns], schema)
        notes += ["the model has no names, so columns are matched by position"] * header.has_names
    pairs = zip(features, columns, strict=True)
    return ColumnSelection(
        features, None, {j: column.categories for j, column in pairs if column.categories}
    )


def _match_by_name(header: Header, columns: list[Column]) -> list[int]:
    required_names = [column.name or "" for column in columns]
    if not header.has_names:
        raise FileError(
            f"it has no header, but the model needs the columns {format_names(required_names)}."
        )
    exact: dict[str, list[int]] = defaultdict(list)
    loose: dict[str, list[int]] = defaultdict(list)
    required_set = set(required_names)
    for j, name in enumerate(header.names):
        exact[name].append(j)
        loose[fold_name(name)] += [j] * (name not in required_set)
    matches = [exact.get(name) or loose[fold_name(name)] for name in required_names]
    if missing_names := [
        name for name, indices in zip(required_names, matches, strict=True) if not indices
    ]:
        raise FileError(
            f"it has no column {format_names(missing_names)}, which the model needs; it has "
            f"{format_names(header.names)}."
        )
    features: dict[int, None] = {}
    for column, indices in zip(columns, matches, strict=True):
        # A duplicate name must not move.
        j = indices[0] if len(indices) == 1 else column.number - 1
        if j not in indices or j in features:
            raise FileError(f"the name {column.name!r} matches several columns; rename one.")
        features[j] = None
    return list(features)


def _match_by_position(header: Header, numbers: list[int], schema: Schema) -> list[int]:
    """The file must have the fitted columns, with or without the target, or only the features."""
    indices = (
        header.usable_columns
        if header.has_names
        else list(range(max(header.usable_columns, default=-1) + 1))
    )
    if len(indices) == schema.width:
        return [indices[j] for j in numbers]
    if schema.target and len(indices) == schema.width - 1:
        return [indices[j - (j >= schema.target.number)] for j in numbers]
    if len(indices) == len(numbers) and numbers == sorted(numbers):
        return indices
    alternative = f", or {schema.width - 1} without the target" if schema.target else ""
    raise FileError(
        f"it has {len(indices)} columns, but the model matches them by position and needs "
        f"{schema.width}{alternative}."
    )
