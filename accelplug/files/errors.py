"""The error for a file that cannot be read, and helpers that format its message."""

import lzma
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

# What the standard library's decompressors and NumPy's parsers raise for invalid content.
_PARSE_ERRORS = (
    ValueError,
    OSError,
    EOFError,
    OverflowError,
    lzma.LZMAError,
    struct.error,
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
)


class FileError(ValueError):
    """A file cannot be read. The caller prefixes the message with the path."""


def make_line_error(line: int, message: str) -> FileError:
    return FileError(f"line {line}: {message}")


def quote_text(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "…")


def format_names(names: list[str], max_count: int = 8) -> str:
    """Return the quoted names as an English list, truncated to `max_count`."""
    items = [
        *map(quote_text, names[:max_count]),
        *[f"{len(names) - max_count:,} more"] * (len(names) > max_count),
    ]
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


@contextmanager
def convert_parse_errors(description: str, *error_types: type[Exception]) -> Iterator[None]:
    """Convert a parser's errors to `FileError`. `error_types` are those specific to the parser."""
    parse_errors = _PARSE_ERRORS + error_types
    try:
        yield
    except (FileError, MemoryError):
        raise
    except parse_errors as error:
        reason = " ".join(str(error).split())[:120] or type(error).__name__
        raise FileError(f"{description} is damaged ({reason}); fetch or save it again.") from None
