"""Decode and normalise text, and parse the numbers in it."""

import re

import numpy as np

from accelplug.common.arrays import Array
from accelplug.files.errors import FileError, make_line_error

# The spaces and minus signs of word processors and spreadsheets, and the byte-order mark.
_TYPOGRAPHY = {"\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\ufeff": "", "\u200b": ""}
_ENCODING_ADVICE = "set --encoding, such as cp1252 for Excel's CSV or utf-16 for its Unicode text"
DIGITS = b"0123456789"
# Python's float() also takes "1_000" and other scripts' digits, but not Fortran's "1.5D+02".
_NUMBER = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)([ed][-+]?\d+)?|inf|infinity|nan)", re.I | re.ASCII)


def decode_text(data: bytes, encoding: str | None, advice: str = _ENCODING_ADVICE) -> str:
    """Decode strictly. The default is UTF-8 with an optional byte-order mark."""
    try:
        return data.decode(encoding or "utf-8-sig")
    except LookupError:
        raise FileError(f"there is no text encoding {encoding!r}; {advice}.") from None
    except UnicodeDecodeError as error:
        reason = f"byte {error.object[error.start]:#04x} is not valid {encoding or 'UTF-8'}"
        raise make_line_error(
            error.object.count(b"\n", 0, error.start) + 1, f"{reason}; {advice}."
        ) from None


def normalise_text(data: bytes, encoding: str | None) -> bytes:
    """Return UTF-8 with LF line endings and no byte-order mark, which the parsers expect."""
    if encoding:
        data = decode_text(data, encoding).encode()
    else:
        decode_text(data, None)  # It is valid UTF-8, so encoding it again would only copy it.
    if not data.isascii():
        for old, new in _TYPOGRAPHY.items():
            data = data.replace(old.encode(), new.encode())
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (offset := data.find(b"\0")) >= 0:
        line = data.count(b"\n", 0, offset) + 1
        raise make_line_error(line, f"it has a NUL byte; remove it, or {_ENCODING_ADVICE}.")
    return data.removesuffix(b"\x1a")


def parse_number(token: str) -> float | None:
    """Return the value of a decimal number in ASCII, or None if `token` is not one."""
    return float(token.lower().replace("d", "e")) if _NUMBER.fullmatch(token) else None


def find_token_starts(byte_codes: Array) -> Array:
    """Return the offset of each run of non-whitespace bytes."""
    is_start = byte_codes > 32
    is_start[1:] &= ~is_start[:-1]
    return np.flatnonzero(is_start)
