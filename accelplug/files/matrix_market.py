"""The Matrix Market format.

SciPy's reader does the work, but it stops silently at the first character of a number that it
does not know, so 1.5D+02 becomes 1.5. It therefore gets only text that has been checked.
"""

import io
import math
import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from accelplug.files.dataset import Dataset, ReadOptions
from accelplug.files.errors import FileError, make_line_error, quote_text
from accelplug.files.limits import check_memory
from accelplug.files.matrices import split_matrix
from accelplug.files.text import parse_number

_VALUES_PER_ENTRY = {
    "real": 1,
    "double": 1,
    "integer": 1,
    "unsigned-integer": 1,
    "complex": 2,
    "pattern": 0,
}
_PLAIN_NUMBER = rb"-?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?"
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")


class _Header(NamedTuple):
    sparse: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entry_count: int
    line: int  # The number of the size line.

    @property
    def index_count(self) -> int:
        return 2 if self.sparse else 0

    def serialize(self) -> bytes:
        layout = "coordinate" if self.sparse else "array"
        field = self.field if self.field in ("complex", "pattern") else "real"
        sizes = " ".join(map(str, (*self.shape, self.entry_count)[: 2 + self.sparse]))
        return f"%%MatrixMarket matrix {layout} {field} {self.symmetry}\n{sizes}\n".encode()


def read_matrix_market(text: bytes, options: ReadOptions) -> Dataset:
    stream = io.BytesIO(text)
    header = _read_header(stream)
    start = stream.tell()
    plain_line_count = _count_plain_lines(text, start, header)
    if plain_line_count is not None:
        _check_entry_count(header, plain_line_count)
    A = None if plain_line_count is None else _read_body(header, memoryview(text)[start:])
    if A is None:
        A = _read_body(header, _normalise_body(header, stream))
    if A is None:
        raise FileError(f"a {header.symmetry} {header.field} matrix cannot be stored this way.")
    if header.sparse and options.with_target and not options.target:
        raise FileError(
            "it holds only a matrix; give --rhs FILE or --rhs ones, or name a --target column."
        )
    return split_matrix(Dataset("Matrix Market", A), options)


def _count_plain_lines(text: bytes, start: int, header: _Header) -> int | None:
    """Return the number of entries, or None unless each line is one that SciPy parses exactly."""
    fields = [rb"\d+"] * header.index_count + [_PLAIN_NUMBER] * _VALUES_PER_ENTRY[header.field]
    entry = re.compile(rb"[ \t]*%s[ \t]*\n?" % rb"[ \t]+".join(fields))
    # With each digit replaced by 0, few distinct lines are left to match.
    lines = io.BytesIO(text.translate(bytes.maketrans(b"123456789", b"000000000")))
    lines.seek(start)
    counts = Counter(lines)
    del counts[b"\n"]
    return counts.total() if all(map(entry.fullmatch, counts)) else None


def _read_body(header: _Header, body: bytes | memoryview) -> Any:
    from scipy.io import mmread
    from scipy.sparse import csr_array

    try:
        A = mmread(io.BytesIO(b"".join([header.serialize(), body, b"\n"])), spmatrix=False)
    except (ValueError, OverflowError):
        return None
    if not np.isfinite(A.data if header.sparse else A).all():
        return None
    return csr_array(A) if header.sparse else A


def _read_header(stream: io.BytesIO) -> _Header:
    lines = ((n, raw.decode().lower().split()) for n, raw in enumerate(stream, 1))
    line, tokens = next(((n, tokens) for n, tokens in lines if tokens), (1, []))
    kind, layout, field, symmetry = (tokens[1:] + [""] * 4)[:4]
    is_valid = (
        layout in ("coordinate", "array") and field in _VALUES_PER_ENTRY and symmetry in _SYMMETRIES
    )
    if not is_valid or kind not in ("matrix", "vector") or (layout, field) == ("array", "pattern"):
        raise make_line_error(
            line, "it should read like '%%MatrixMarket matrix coordinate real general'."
        )
    sparse = layout == "coordinate"
    if kind == "vector" and sparse:
        raise make_line_error(
            line, "sparse vectors are not supported; save it as a one-column matrix."
        )
    line, tokens = next(
        ((n, w) for n, w in lines if w and not w[0].startswith("%")), (line + 1, [])
    )
    tokens += ["1"] * (kind == "vector")
    if len(tokens) != 2 + sparse or not all(re.fullmatch(r"\+?[0-9]{1,30}", w) for w in tokens):
        expected = "rows, columns and entries" if sparse else "rows and columns"
        raise make_line_error(line, f"it should give the numbers of {expected}.")
    m, n, *count = map(int, tokens)
    if not m or not n:
        raise make_line_error(line, "the matrix has no rows or no columns.")
    if symmetry != "general" and m != n:
        raise make_line_error(line, f"a {symmetry} matrix must be square, but this is {m} × {n}.")
    triangle = n * (n - 1) // 2 + n * (symmetry != "skew-symmetric")
    entry_count = count[0] if sparse else m * n if symmetry == "general" else triangle
    size = (32 if sparse else 16) * entry_count + 32 * (m + n)
    check_memory(size, f"a {m} × {n} matrix with {entry_count} entries", line)
    return _Header(sparse, field, symmetry, (m, n), entry_count, line)


def _normalise_body(header: _Header, body: io.BytesIO) -> bytes:
    """Return the body with numbers that SciPy parses exactly, or raise with the line number."""
    buffer, count, width = io.BytesIO(), 0, header.index_count + _VALUES_PER_ENTRY[header.field]
    for line, content in enumerate(body, header.line + 1):
        if not (tokens := content.partition(b"%")[0].decode().split()):
            continue
        if (count := count + 1) > header.entry_count:
            continue
        if len(tokens) != width:
            raise make_line_error(
                line, f"it has {len(tokens)} numbers, but each entry needs {width}."
            )
        for i, token in enumerate(tokens):
            value = parse_number(token)
            if value is None or not math.isfinite(value):
                advice = "write it with a decimal point" if "," in token else "correct it"
                raise make_line_error(
                    line, f"{quote_text(token)} is not a finite number; {advice}."
                )
            if i < header.index_count and not (
                value.is_integer() and 1 <= value <= header.shape[i]
            ):
                raise make_line_error(
                    line, f"the index {quote_text(token)} is not between 1 and {header.shape[i]}."
                )
            tokens[i] = str(int(value)) if i < header.index_count else repr(value)
        buffer.write(f"{' '.join(tokens)}\n".encode())
    _check_entry_count(header, count)
    return buffer.getvalue()


def _check_entry_count(header: _Header, count: int) -> None:
    if count != header.entry_count:
        raise make_line_error(
            header.line,
            f"the header declares {header.entry_count} entries, but the file has {count}; it may "
            "be truncated or edited.",
        )
