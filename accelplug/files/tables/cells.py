"""Classify cells, and convert columns of cells to numbers. NaN marks a missing value."""

import re
from collections.abc import Collection, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from accelplug.common.arrays import Array
from accelplug.files.categories import BOOLEANS, clean_text, fold_category
from accelplug.files.errors import FileError, format_names, quote_text
from accelplug.files.text import parse_number

type CellType = Literal["missing", "number", "boolean", "date", "text"]

_NA_MARKERS = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "null", "\\n", "?", ".", "<na>"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
)
# The additional markers are valid labels and categories.
MISSING_NUMBER_MARKERS = _NA_MARKERS | {
    "nat",
    "none",
    "nil",
    "missing",
    "unknown",
    "tbd",
    "n.d.",
    "k.a.",
    "-",
    "--",
    "–",
    "—",
    "..",
}

_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，＋－％＄￥（）ｅＥ", "0123456789.,+-%$¥()eE")
_NUMERIC = re.compile(r"[-+]?([.,]?\d[\d.,'’ ]*([ed][-+]?\d+)?|inf|infinity)", re.I | re.ASCII)
_GROUPED_NUMBER = {
    ".": re.compile(r"[-+]?([1-9]\d{0,2}([,'’ ]\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.'’ ]\d{3})+(,\d*)?"),
}
_CURRENCY = r"(?:US|NZ|HK|[ACR])?\$|[€£¥₹₩₽₺₪]|USD|EUR|GBP|CHF|kr\.?|zł"
_AMOUNT = re.compile(
    rf"(\()?([-+]?) ?({_CURRENCY})? *(\()?([-+]?[\d.,][\d.,'’ ]{{0,40}}?(?:[eE][-+]?\d+)?)"
    rf" ?(%|{_CURRENCY})?(\))?"
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){1,2}|\d{4}[-/][01]\d|\d\d?:\d\d"
    rf"|\d\d?\.?[- ]{_MONTH}([- ]\d{{2,4}})?|{_MONTH}[- ](\d\d?,? )?\d{{2,4}})"
    r"([T ,:].*\d.*| ?[ap]m)?",
    re.I,
)


class Amount(NamedTuple):
    """A cell, split into its digits, its percent sign or currency, and its brackets."""

    digits: str
    unit: str = ""
    is_bracketed: bool = False


def parse_amount(cell: str) -> Amount:
    cell = cell if cell.isascii() else cell.translate(_FULL_WIDTH)
    if match := _AMOUNT.fullmatch(cell):
        outer, sign, before, inner, digits, after, close = match.groups()
        if bool(outer) + bool(inner) == bool(close) and not (before and after):
            return Amount("-" * bool(close) + sign + digits, before or after or "", bool(close))
    return Amount(cell)


def parse_localized_number(digits: str, decimal: str) -> float | None:
    """Parse a number with the decimal mark `decimal` and optional thousands separators."""
    if _GROUPED_NUMBER[decimal].fullmatch(digits):
        digits = re.sub(rf"[^-\d{decimal}]", "", digits)
    if decimal == ",":
        return None if "." in digits else parse_number(digits.replace(",", "."))
    return parse_number(digits)


def classify_cell(cell: str) -> CellType:
    return "text" if len(cell) > 400 else _classify_short_cell(cell)


@lru_cache(maxsize=4096)
def _classify_short_cell(cell: str) -> CellType:
    if cell.lower() in MISSING_NUMBER_MARKERS:
        return "missing"
    if cell.lower() in BOOLEANS:
        return "boolean"
    if _DATE.fullmatch(cell):
        return "date"
    return (
        "number"
        if _NUMERIC.fullmatch(cell) or _NUMERIC.fullmatch(parse_amount(cell).digits)
        else "text"
    )


def is_na(text: str) -> bool:
    """Return True if `text` marks a missing category. pandas writes NaT, but Nat is a name."""
    return text == "NaT" or (bool(text) and text.lower() in _NA_MARKERS)


def has_value(cell: str) -> bool:
    """Return True for a number, a Boolean or a date."""
    return classify_cell(cell) not in ("missing", "text")


class TextDecoder:
    """Assigns an integer code to each distinct cell."""

    def __init__(self, keep_na: bool, known: Collection[str]) -> None:
        """With `keep_na`, only an empty cell is missing. A `known` category is never missing."""
        self.spellings: list[str] = []
        self.has_na = False  # Whether a marker such as NA was read as a missing value.
        self._keep_na, self._known = keep_na, frozenset(map(fold_category, known))
        self._codes: dict[str, float] = {}

    def __call__(self, cells: Sequence[str], lines: Sequence[int]) -> Array:
        for cell in set(cells).difference(self._codes):
            text = clean_text(cell)
            na = is_na(text) and not self._keep_na and fold_category(text) not in self._known
            missing, self.has_na = na or not text, self.has_na or na
            self._codes[cell] = np.nan if missing else len(self.spellings)
            self.spellings.append(cell)
        return np.fromiter(map(self._codes.__getitem__, cells), float, len(cells))


class NumberDecoder:
    """Parses numbers, amounts and Booleans, and rejects an ambiguous mixture of them."""

    def __init__(self, name: str, row_noun: str, decimal: str, advice: tuple[str, str]) -> None:
        """`row_noun` is "line" or "row". `advice` is for a column of text, and one of dates."""
        self._name, self._row_noun, self._decimal, self._advice = name, row_noun, decimal, advice
        self._examples: dict[str, tuple[int, str]] = {}  # The first line with each form.

    @property
    def has_percentages(self) -> bool:
        return "%" in self._examples

    @property
    def conversion_notes(self) -> list[str]:
        """Notes on the conversions that were applied, each with {} for the column names."""
        templates = {
            "%": "percentages in {} are divided by 100",
            "boolean": "yes or true is 1, and no or false is 0, in {}",
            "brackets": "numbers in brackets are negative in {}",
        }
        forms = [form for form in self._examples if form not in ("one", "other")]
        return [templates.get(form, f"the currency {form} is dropped from {{}}") for form in forms]

    def __call__(self, cells: Sequence[str] | Array, lines: Sequence[int]) -> Array:
        values = cells if isinstance(cells, np.ndarray) else self._parse_plain_numbers(cells)
        if values is None or np.isinf(values).any():
            cells = list(map(str, cells))
            cache: dict[str, float] = {}
            for cell, line in zip(cells, lines, strict=True):
                if cell not in cache:
                    cache[cell] = self._parse_cell(cell, line)
            return np.fromiter(map(cache.__getitem__, cells), float, len(cells))
        if "other" not in self._examples:
            for form, mask in (("one", values == 1), ("other", (abs(values) > 0) & (values != 1))):
                if mask[i := int(np.argmax(mask))]:
                    self._record_form(form, lines[i], str(cells[i]))
        return values

    def _parse_plain_numbers(self, cells: Sequence[str]) -> Array:
        joined, has_decimal_point = "\0".join(cells), self._decimal == "."
        if not joined.isascii() or "_" in joined or (not has_decimal_point and "." in joined):
            return None
        try:
            return np.array(
                cells if has_decimal_point else joined.replace(",", ".").split("\0"), float
            )
        except ValueError:
            return None

    def _parse_cell(self, cell: str, line: int) -> float:
        text = clean_text(cell)
        if text.lower() in MISSING_NUMBER_MARKERS:
            return np.nan
        if text.lower() in BOOLEANS:
            self._record_form("boolean", line, cell)
            return BOOLEANS[text.lower()]
        digits, unit, bracketed = parse_amount(text)
        value = parse_localized_number(digits, self._decimal)
        if value is None or np.isinf(value):
            raise self._make_cell_error(cell, line)
        if bracketed:
            self._record_form("brackets", line, cell)
        if unit or value:
            self._record_form(unit or ("one" if value == 1 else "other"), line, cell)
        return float(Decimal(repr(value)).scaleb(-2)) if unit == "%" else value

    def _record_form(self, form: str, line: int, cell: str) -> None:
        if form in self._examples:
            return
        for other, (first_line, example) in self._examples.items():
            if not _are_compatible_forms(form, other):
                raise FileError(
                    f"{self._row_noun} {line}: {quote_text(cell)} in column {self._name!r} is "
                    f"inconsistent with {quote_text(example)} in {self._row_noun} {first_line}; "
                    "use one notation."
                )
        self._examples[form] = line, cell

    def _make_cell_error(self, cell: str, line: int) -> FileError:
        reason = f"{quote_text(cell)} in column {self._name!r} is not a finite number"
        if classify_cell(cell) == "date":
            reason = f"column {self._name!r} holds dates or times, such as {quote_text(cell)}"
            advice = self._advice[1]
        elif classify_cell(cell) == "number":
            advice = "correct it" + ", or set --decimal" * ("," in cell or "." in cell)
        else:
            advice = self._advice[0]
        return FileError(f"{self._row_noun} {line}: {reason}; {advice}.")


def _are_compatible_forms(*forms: str) -> bool:
    """Beside 5%, a plain 5 could be 5% or 500%. Beside $5, it is $5."""
    units = set(forms) - {"one", "other", "brackets"}
    if len(units) != 1:
        return not units
    if units == {"boolean"}:
        return "one" in forms
    return units != {"%"} or "brackets" in forms


def describe_conversions(decoders: dict[str, NumberDecoder]) -> list[str]:
    columns: dict[str, list[str]] = {}
    for name, decoder in decoders.items():
        for template in decoder.conversion_notes:
            columns.setdefault(template, []).append(name)
    return [template.format(format_names(names, 4)) for template, names in columns.items()]
