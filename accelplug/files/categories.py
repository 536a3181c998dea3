"""Class labels and categories."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from accelplug.common.arrays import Array
from accelplug.files.errors import FileError, format_names, quote_text
from accelplug.files.text import parse_number

BOOLEANS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_ANSI_COLOUR = re.compile("\x1b\\[[0-9;]*m")
_ZERO_PADDED = re.compile(r"[-+]?0\d")  # A number with a leading zero is an identifier.
_JOINERS = "\u200c\u200d"  # They are invisible, but part of the spelling in some scripts.


def clean_text(text: str) -> str:
    """Remove control characters and repeated whitespace, and compose accents (NFC)."""
    if not (text.isascii() and text.isprintable()):
        text = "".join(
            c
            for c in unicodedata.normalize("NFC", _ANSI_COLOUR.sub("", text))
            if unicodedata.category(c) not in ("Cc", "Cf") or c in f"\t\n{_JOINERS}"
        )
    return " ".join(text.strip(_JOINERS).split())


def fold_category(text: str) -> str:
    """Return a key that ignores letter case, character width and a final full stop."""
    return unicodedata.normalize("NFKC", text).casefold().rstrip(".") or text


def _get_similarity_key(text: str) -> float | str:
    """Return the value of a number, or else the `fold_category` key."""
    value = parse_number(text)
    return fold_category(text) if value is None else value


def _unify_spellings(spellings: list[str], codes: Array, notes: list[str]) -> list[str]:
    """Replace each spelling by the most frequent one that has the same `fold_category` key."""
    preferred: dict[str, str] = {}
    for code in np.argsort(-np.bincount(codes), kind="stable").tolist():
        preferred.setdefault(fold_category(spellings[code]), spellings[code])
    unified = [preferred[fold_category(spelling)] for spelling in spellings]
    changes = [(old, new) for old, new in zip(spellings, unified, strict=True) if old != new]
    notes += [f"{quote_text(old)} is read as {quote_text(new)}" for old, new in changes[:3]]
    return unified


def find_similar_pairs(texts: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Yield (earlier, later) for each text that has the same similarity key as an earlier one."""
    seen: dict[float | str, str] = {}
    for text in texts:
        if (earlier := seen.setdefault(_get_similarity_key(text), text)) != text:
            yield earlier, text


class TextColumn(NamedTuple):
    """A dictionary-encoded column of text."""

    distinct_values: list[str]  # In order of first occurrence.
    codes: Array  # Each row's index in `distinct_values`.
    format_location: Callable[[int], str]  # Maps a row index to text such as "line 3".

    @classmethod
    def from_codes(
        cls, spellings: Sequence[str], codes: Array, format_location: Callable[[int], str]
    ) -> "TextColumn":
        """Build a column. `spellings` may hold duplicates, and values that no row has."""
        present, first_rows = np.unique(codes, return_index=True)
        distinct: dict[str, int] = {}
        renumbered = np.zeros(len(spellings), int)
        for code in present[np.argsort(first_rows)]:
            renumbered[code] = distinct.setdefault(clean_text(spellings[code]), len(distinct))
        return cls(list(distinct), renumbered[codes], format_location)

    def locate_first(self, code: int) -> str:
        return self.format_location(int(np.argmax(self.codes == code)))


def read_labels(
    column: TextColumn,
    notes: list[str],
    parse_value: Callable[[str], float | None] = parse_number,
) -> tuple[Array, dict[Any, str]]:
    """Return each row's label, and each label's spelling.

    The labels are numbers if all of them can be parsed, so that 1, +1 and 1.0 are one class.
    """
    values = [_parse_label(text, parse_value) for text in column.distinct_values]
    keys: list[Any] = values
    if None in values:
        pairs = zip(column.distinct_values, values, strict=True)
        texts = [w if v is None or w.lower() in BOOLEANS else f"{v:.15g}" for w, v in pairs]
        keys = _unify_spellings(texts, column.codes, notes)
    spellings: dict[Any, str] = {}
    counts: Counter[Any] = Counter()
    for text, value, key, count in zip(
        column.distinct_values, values, keys, np.bincount(column.codes).tolist(), strict=True
    ):
        keeps_spelling = text.isdigit() or text.isalpha()
        spelling = key if value is None else text if keeps_spelling else f"{value:.15g}"
        spellings.setdefault(key, spelling)
        counts[key] += count
    if singletons := [code for code, key in enumerate(keys) if counts[key] == 1][:3]:
        descriptions = (
            f"{quote_text(column.distinct_values[code])} ({column.locate_first(code)})"
            for code in singletons
        )
        notes.append(f"only one row has the label {' or '.join(descriptions)}")
    return np.array(keys)[column.codes], spellings


def _parse_label(text: str, parse: Callable[[str], float | None]) -> float | None:
    if text.lower() in ("true", "false"):
        return BOOLEANS[text.lower()]
    value = None if text.isdigit() and len(text) > 15 else parse(text)  # A float would round it.
    return value if value is not None and math.isfinite(value) else None


def read_categories(
    column: TextColumn,
    column_name: str,
    categories: tuple[str, ...] | None,
    notes: list[str],
    warnings: list[str],
) -> tuple[Array, tuple[str, ...]]:
    """Return each row's category index, and the categories. A model may fix `categories`."""
    # Programs write an integer as 3, +3 or 3.0. Other forms, such as 007 and 1.10, are identifiers.
    spellings = [_normalise_integer(text) for text in column.distinct_values]
    if categories is None:
        spellings = _unify_spellings(spellings, column.codes, notes)
        is_numeric = all(parse_number(text) is not None for text in spellings)
        categories = tuple(
            sorted(sorted(set(spellings)), key=_get_similarity_key if is_numeric else str)
        )
    # A stored model may have two categories with the same key, so an exact match comes first.
    exact = {category: i for i, category in enumerate(categories)}
    folded = _index_unique_keys(categories, fold_category)
    similar = _index_unique_keys(categories, _get_similarity_key)
    indices = [
        exact.get(
            text,
            folded.get(
                fold_category(text),
                None if _ZERO_PADDED.match(text) else similar.get(_get_similarity_key(text)),
            ),
        )
        for text in spellings
    ]
    if None in indices:
        code = indices.index(None)
        raise FileError(
            f"{column.locate_first(code)}: the model has not seen the category "
            f"{quote_text(spellings[code])} in column {column_name!r}; it knows "
            f"{format_names(list(categories))}."
        )
    for code, text in enumerate(spellings):
        if (
            text not in exact
            and fold_category(text) not in folded
            and parse_number(text) is not None
        ):
            warnings.append(
                f"{column.locate_first(code)}: {quote_text(text)} in column {column_name!r} is "
                f"read as the category {quote_text(categories[similar[_get_similarity_key(text)]])}"
                "; if that is intended, use the same spelling"
            )
            break
    return np.array(indices)[column.codes], categories


def _index_unique_keys[K](texts: Sequence[str], get_key: Callable[[str], K]) -> dict[K, int]:
    """Map each key that exactly one of `texts` has to the index of that text."""
    keys = list(map(get_key, texts))
    counts = Counter(keys)
    return {key: index for index, key in enumerate(keys) if counts[key] == 1}


def _normalise_integer(text: str) -> str:
    if re.fullmatch(r"[-+]?\d\.\d{6,}e\+\d+", text) and float(text).is_integer():
        return f"{float(text):.0f}"
    match = re.fullmatch(r"\+?(-?(?:0|[1-9]\d*))(\.0*)?", text)
    return match[1] if match else text
