"""The LIBSVM (SVMlight) format: `label index:value index:value …` on each line.

Blocks of lines are parsed with NumPy. A block that is irregular in any way goes through the
line-by-line parser, which defines the format and gives errors their line numbers.
"""

import io
import math
import re
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from accelplug.common.arrays import Array
from accelplug.files.dataset import Dataset, ReadOptions, Schema
from accelplug.files.errors import FileError, make_line_error, quote_text
from accelplug.files.limits import check_memory, get_memory_limit
from accelplug.files.matrices import split_matrix
from accelplug.files.text import DIGITS, find_token_starts, parse_number

_BLOCK_BYTES = 1 << 20
_IGNORED = re.compile(rb"#[^\n]*|[ \t]qid:\d+(?![^\s#])")
_FEATURE_BYTES = 64  # A solve holds at least 8 vectors with an entry for each feature.
_ENTRY_BYTES = 44  # At the peak of reading.


class _Block(NamedTuple):
    labels: Array
    counts: Array
    indices: Array
    values: Array


def read_libsvm(text: bytes, options: ReadOptions) -> Dataset:
    from scipy.sparse import csr_array

    if options.target:
        raise FileError("a LIBSVM file's target is its first field; omit --target.")
    if schema := options.schema:
        options = _apply_model_schema(options, schema)
    nnz = text.count(b":")
    check_memory(len(text) + _ENTRY_BYTES * nnz, f"a matrix of {nnz:,} entries")
    blocks, start, line = [], 0, 1
    while start < len(text):
        end = text.find(b"\n", start + _BLOCK_BYTES) + 1 or len(text)
        raw = text[start:end]
        raw = _IGNORED.sub(b"", raw) if b"#" in raw or b"qid" in raw else raw
        blocks.append(_parse_with_numpy(raw, options) or _parse_lines(raw, line, options))
        start, line = end, line + raw.count(b"\n")
    labels, counts, indices, values = (np.concatenate(part) for part in zip(*blocks, strict=True))
    if not len(indices) and not (len(labels) and options.n_features):
        raise FileError("it has no features; check that it is the right file.")
    index_base = options.index_base
    index_base = int(not (indices == 0).any()) if index_base is None else index_base
    n = options.n_features or int(indices.max()) + 1 - index_base
    check_memory(_FEATURE_BYTES * n, f"a problem with {n} features")
    notes, stored_width = (
        [f"indices start at {index_base}"],
        max(n, int(indices.max(initial=0)) + 1 - index_base),
    )
    if stored_width > n and not schema:
        raise FileError(f"it has index {indices.max()}; raise --n-features, or omit it.")
    index_type = np.int32 if max(stored_width, len(indices)) < 2**31 else np.int64
    row_starts = np.concatenate([[0], np.cumsum(counts)]).astype(index_type)
    A = csr_array(
        (values, (indices - index_base).astype(index_type), row_starts), (len(labels), stored_width)
    )
    # Features beyond the model's were 0 in every fitted row, so their coefficients are 0.
    if stored_width > n:
        A = A[:, :n]
        notes.append(
            f"the model has no feature beyond index {n - 1 + index_base}, so those count as 0"
        )
    labels = labels.astype(str) if labels.dtype == object else labels
    dataset = Dataset("LIBSVM", A, labels, notes=notes, schema=Schema(n, n, index_base=index_base))
    return split_matrix(dataset, options, lambda row: _format_row_location(text, row))


def _apply_model_schema(options: ReadOptions, schema: Schema) -> ReadOptions:
    """Take the feature count and the index base from the model: a few rows do not show them."""
    base = schema.index_base if options.index_base is None else options.index_base
    width = schema.width - (schema.target is not None)
    return replace(options, index_base=base, n_features=width, text_labels=True)


def _format_row_location(text: bytes, row: int) -> str:
    lines = (n for n, line in enumerate(io.BytesIO(text), 1) if line.partition(b"#")[0].strip())
    return f"line {next(islice(lines, row, None))}"


def _parse_with_numpy(text: bytes, options: ReadOptions) -> _Block | None:
    if text.translate(None, DIGITS + b"+-.eE: \t\n"):
        return None
    codes, tokens = np.frombuffer(text, np.uint8), text.replace(b":", b" ")
    starts = find_token_starts(np.frombuffer(tokens, np.uint8))
    # A label is the first token on its line. A value follows a colon that follows an index.
    is_label = np.zeros(len(starts) + 1, bool)
    is_label[0] = is_label[np.searchsorted(starts, np.flatnonzero(codes == 10))] = True
    is_label = is_label[:-1]
    pairs, colons = starts[~is_label], np.flatnonzero(codes == 58)
    if (
        not np.array_equal(pairs[1::2] - 1, colons)
        or len(pairs) % 2
        or (codes[colons - 1] <= 32).any()
    ):
        return None
    try:
        numbers = np.array(tokens.split(), dtype=float)
    except ValueError:
        return None
    lengths = np.diff(np.flatnonzero(is_label), append=len(starts)) - 1
    indices, values = numbers[~is_label].reshape(-1, 2).T
    is_in_range = (indices >= (options.index_base or 0)) & (
        indices < get_memory_limit() / _FEATURE_BYTES
    )
    if (
        (lengths % 2).any()
        or not np.isfinite(numbers).all()
        or not (is_in_range & (indices % 1 == 0)).all()
    ):
        return None
    is_increasing = np.diff(indices) > 0
    is_increasing[
        (ends := np.cumsum(lengths // 2) - 1)[(ends >= 0) & (ends < len(is_increasing))]
    ] = True
    if not is_increasing.all():
        return None
    return _Block(numbers[is_label], lengths // 2, indices.astype(np.int64), values.copy())


def _parse_lines(text: bytes, first_line: int, options: ReadOptions) -> _Block:
    labels: list[float | str] = []
    counts: list[int] = []
    entries: list[tuple[int, float]] = []
    for line, content in enumerate(text.decode().split("\n"), first_line):
        if tokens := content.split():
            labels.append(_parse_label(tokens[0], line, options))
            row = dict(_parse_entry(token, line, options) for token in tokens[1:])
            if len(row) < len(tokens) - 1:
                raise make_line_error(line, "an index appears twice; keep one value for each.")
            counts.append(len(row))
            entries += sorted(row.items())
    indices, values = np.array(entries, float).reshape(-1, 2).T
    label_dtype = object if any(isinstance(label, str) for label in labels) else float
    return _Block(
        np.array(labels, label_dtype), np.array(counts, int), indices.astype(np.int64), values
    )


def _parse_label(token: str, line: int, options: ReadOptions) -> float | str:
    if ":" in token:
        raise make_line_error(line, f"{quote_text(token)} is in the label's position; add a label.")
    if re.fullmatch(r"[-+\d.]+(,[-+\d.]+)+", token):
        raise make_line_error(
            line,
            f"{quote_text(token)} is several labels, or has a decimal comma; give one, "
            "with a point.",
        )
    value = parse_number(token)
    if value is None and options.text_labels:
        return token
    if value is None or not math.isfinite(value):
        raise make_line_error(
            line, f"the label {quote_text(token)} is not a finite number; correct it."
        )
    return value


def _parse_entry(token: str, line: int, options: ReadOptions) -> tuple[int, float]:
    index_text, _, value_text = token.partition(":")
    index, value = parse_number(index_text), parse_number(value_text)
    if index is None or value is None or not (index >= 0 and index.is_integer()):
        raise make_line_error(
            line, f"{quote_text(token)} is not index:value, as in 3:0.5; correct it."
        )
    if not math.isfinite(value):
        raise make_line_error(line, f"{quote_text(token)} is not finite; correct or remove it.")
    if index < (options.index_base or 0):
        raise make_line_error(line, "it has index 0; use --index-base 0.")
    check_memory(_FEATURE_BYTES * index, f"the feature index {quote_text(index_text)}", line)
    return int(index), value
