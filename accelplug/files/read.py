"""Detect a file's format from its content, and call its reader."""

import io
import re
from dataclasses import replace
from pathlib import Path

from accelplug.files.arrays import read_mat, read_npy, read_npz
from accelplug.files.dataset import Dataset, ReadOptions
from accelplug.files.errors import FileError
from accelplug.files.libsvm import read_libsvm
from accelplug.files.limits import check_memory, get_memory_limit
from accelplug.files.matrices import to_dense
from accelplug.files.matrix_market import read_matrix_market
from accelplug.files.source import HEAD_SIZE, check_text_format, open_source
from accelplug.files.tables.delimited import read_table
from accelplug.files.tables.parquet import read_parquet
from accelplug.files.tables.workbook import read_workbook
from accelplug.files.text import normalise_text

READERS = {
    "libsvm": read_libsvm,
    "mtx": read_matrix_market,
    "csv": read_table,
    "npy": read_npy,
    "npz": read_npz,
    "mat": read_mat,
    "xlsx": read_workbook,
    "parquet": read_parquet,
}
_LINE_BYTES = 48  # The memory that parsing takes for each line.
_LINE_EXPANSION = 256  # The memory for each byte of a line that is split into cells.
_TEXT_FORMATS = ("text", "libsvm", "mtx", "csv")
_ARFF_HEADER = re.compile(rb"^[ \t]*@relation\s", re.I | re.M)
_LIBSVM_LINE = re.compile(
    rb"^[ \t]*[^\s#;|]+[ \t]+(qid:\d+[ \t]+)?"
    rb"[-+]?\d+:[^\s:,;]*(,\d+)?([ \t]+\S+:\S*)*[ \t]*(#.*)?$",
    re.M,
)


def _detect_text_format(text: bytes, suffixes: set[str]) -> str:
    head = text[: 1 << 16]
    if re.match(rb"\s*%+\s*matrixmarket", head, re.I) or ".mtx" in suffixes:
        return "mtx"
    if {".svm", ".libsvm"} & suffixes:
        return "libsvm"
    # A table with a time of day in it can look like LIBSVM; the suffix then decides.
    is_table = {".csv", ".tsv"} & suffixes and not re.search(rb" \d+:\S+ \d+:", head)
    return "libsvm" if _LIBSVM_LINE.search(head) and not is_table else "csv"


def read_dataset(path: Path, options: ReadOptions) -> Dataset:
    """Return the file's matrix and, if `options.with_target` is set, its target."""
    try:
        dataset = _read_source(path, options)
    except FileError as error:
        raise ValueError(_format_message(path, str(error))) from None
    return replace(
        dataset, warnings=[_format_message(path, f"{warning}.") for warning in dataset.warnings]
    )


def _format_message(path: Path, message: str) -> str:
    """Prefix the path, and escape the control characters that names from the file may hold."""
    separator = ", " if re.match(r"(line|row)s? ", message) else ": "
    characters = (c if c.isprintable() else repr(c)[1:-1] for c in message)
    return f"{path}{separator}{''.join(characters)}"


def _read_source(path: Path, options: ReadOptions) -> Dataset:
    get_memory_limit.cache_clear()
    source = open_source(path, options.member)
    file_format, notes = (
        options.format or source.format,
        [f"member {source.member!r}"] * bool(source.member),
    )
    if file_format == "text" and ".mat" in source.get_suffixes(path) and b"\0" in source.data[:20]:
        file_format = "mat"  # Version 4 has no signature.
    if options.sheet and file_format != "xlsx":
        raise FileError("it is not a spreadsheet; omit --sheet.")
    if file_format in _TEXT_FORMATS:
        source = source._replace(data=_prepare_text(source.data, options.encoding))
        file_format = (
            _detect_text_format(source.data, source.get_suffixes(path))
            if file_format == "text"
            else file_format
        )
    try:
        dataset = READERS[file_format](source.data, options)
    except FileError as error:
        if not (arff := _ARFF_HEADER.search(source.data[:HEAD_SIZE])) or options.skip_rows:
            raise
        # ARFF rows are often valid CSV, so the format is reported only after a failure.
        data_section = re.compile(rb"^[ \t]*@data\b", re.I | re.M).search(source.data, arff.end())
        header_lines = source.data.count(b"\n", 0, data_section.end() if data_section else 0) + 1
        advice = (
            f", or read its rows with --skip-rows {header_lines} --no-header"
            if data_section
            else ""
        )
        raise FileError(f"it is ARFF; save its table as CSV{advice}. As a table: {error}") from None
    return replace(dataset, notes=notes + dataset.notes)


def _prepare_text(data: bytes, encoding: str | None) -> bytes:
    """Return the normalised text, unless it is unsupported, empty or too large to parse."""
    if not encoding:
        check_text_format(data[:HEAD_SIZE])
    text = normalise_text(data, encoding)
    check_text_format(text[:HEAD_SIZE])
    if not text or text.isspace():
        raise FileError("it is empty.")
    line_count = text.count(b"\n")
    check_memory(len(text) + _LINE_BYTES * line_count, f"a file of {line_count:,} lines")
    max_length = max(map(len, io.BytesIO(text)))
    check_memory(_LINE_EXPANSION * max_length, f"a line of {max_length:,} bytes")
    return text


def read_target(path: Path, options: ReadOptions, row_count: int) -> Dataset:
    """Read right-hand sides or labels for `row_count` rows from a separate file."""
    target_options = ReadOptions(
        encoding=options.encoding, decimal=options.decimal, with_target=False, matrix_rows=row_count
    )
    dataset = read_dataset(path, target_options)
    check_memory(
        8 * dataset.A.shape[0] * dataset.A.shape[1], f"{path}, as a dense right-hand side,"
    )
    b = to_dense(dataset.A)
    return replace(dataset, target=b.reshape(-1) if 1 in b.shape else b)
