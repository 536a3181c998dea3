"""Identify a file's format, and unpack any compression or archive around its content."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import tarfile
import zipfile
from codecs import BOM_UTF8
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from accelplug.common.checks import unknown
from accelplug.files.errors import FileError, convert_parse_errors, format_names
from accelplug.files.limits import check_memory

HEAD_SIZE = 1 << 16  # The number of leading bytes that identify a format.
# Each signature has a byte that text does not, so that no table's header matches one.
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\0",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "tar": rb".{257}ustar(\0|  \0)",
    "npy": rb"\x93NUMPY",
    "parquet": rb"PAR1[\0-\x08\x15-\x1f]",
    "mat": rb".{124}(\0\x01IM|\x01\0MI)",
}
# Content that must not reach the text parsers: binary data, JSON, XML, HTML and PDF.
_CONTROL_BYTE = re.compile(rb"[\x01-\x08]")
_MARKUP = re.compile(rb'\s*((\[\s*)?\{\s*"|\[\s*\[|<(\?xml|!(?i:doctype)|html|table)|%PDF-)')
# A member that marks a ZIP file as a document or a PyTorch file, and not an archive of data files.
_DOCUMENT_MEMBER = re.compile(r"mimetype|\[Content_Types\]\.xml|Index/.*\.iwa|[^/]+/data\.pkl")
_UNSUPPORTED_FORMAT = (
    "its format is not supported; save it as CSV, .xlsx, Parquet, LIBSVM, Matrix Market, .npy, "
    ".npz or .mat (-v7), alone or in a gz, bz2, xz, ZIP or tar file. If it is UTF-16 text, "
    "set --encoding utf-16."
)
_MAX_MEMBERS = 100_000
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
_METADATA_MEMBER = re.compile(r"(^|/)(__MACOSX/|\.[^./]|~\$|thumbs\.db$|desktop\.ini$)", re.I)
_DOCUMENTATION_MEMBER = re.compile(
    r"(^|/)(read_?me|licen[cs]e|copying|notice)[^/]*$|\.(md|rst|pdf|html?|docx?|names)$", re.I
)
_DATA_MEMBER = re.compile(
    r"\.(csv|tsv|xls[xm]|parquet|mtx|svm|libsvm|np[yz]|mat|data?)(\.(gz|bz2|xz))?$", re.I
)
_COMPRESSIONS: dict[str, Any] = {"gzip": gzip, "bz2": bz2, "xz": lzma}
_MAX_NESTING = 4


def detect_format(head: bytes) -> str:
    """Return a key of `_SIGNATURES`, or "text"."""
    return next(
        (name for name, pattern in _SIGNATURES.items() if re.match(pattern, head, re.S)), "text"
    )


def check_text_format(head: bytes) -> None:
    """Raise if content without a known signature is binary or is markup."""
    is_binary = b"\0" in head and len(_CONTROL_BYTE.findall(head[:4096])) > 4
    if is_binary or _MARKUP.match(head.removeprefix(BOM_UTF8)):
        raise FileError(_UNSUPPORTED_FORMAT)


def _detect_zip_format(names: list[str]) -> str:
    """Return "xlsx" or "npz", which are ZIP files, or else "zip"."""
    if "xl/workbook.xml" in names:
        return "xlsx"
    if any(map(_DOCUMENT_MEMBER.fullmatch, names)):
        raise FileError(_UNSUPPORTED_FORMAT)
    return "npz" if names and all(name.endswith(".npy") for name in names) else "zip"


class _Member(NamedTuple):
    name: str
    stream: IO[bytes]


def open_zip(data: bytes) -> zipfile.ZipFile:
    _check_member_count(data.count(b"PK\x01\x02"))
    return zipfile.ZipFile(io.BytesIO(data))


def _open_zip_member(archive: zipfile.ZipFile, requested: str | None) -> _Member:
    info = archive.getinfo(
        _select_member([i.filename for i in archive.infolist() if not i.is_dir()], requested)
    )
    if info.flag_bits & 1:
        raise FileError("it has a password; unpack it first.")
    if info.compress_type not in _ZIP_METHODS:
        raise FileError("its compression method is not supported; unpack it first.")
    check_memory(2 * info.file_size, "its content")
    return _Member(info.filename, archive.open(info))


def _open_tar_member(data: bytes, requested: str | None) -> _Member:
    archive = tarfile.TarFile(fileobj=io.BytesIO(data))
    entries = list(islice(archive, _MAX_MEMBERS + 1))
    _check_member_count(len(entries))
    files = {entry.name: entry for entry in entries if entry.isfile()}
    entry = files[_select_member(list(files), requested)]
    check_memory(2 * entry.size, "its content")
    return _Member(entry.name, archive.extractfile(entry) or io.BytesIO())


def _check_member_count(member_count: int) -> None:
    if member_count > _MAX_MEMBERS:
        raise FileError(f"it holds over {_MAX_MEMBERS:,} files; unpack the one with the data.")


def _select_member(names: list[str], requested: str | None) -> str:
    names = [name for name in names if not _METADATA_MEMBER.search(name)]
    if requested:
        matches = [name for name in names if name == requested]
        matches = matches or [name for name in names if PurePosixPath(name).name == requested]
        if not matches:
            raise FileError(unknown("member", requested, names[:40]))
    else:
        matches = [name for name in names if not _DOCUMENTATION_MEMBER.search(name)]
        matches = list(filter(_DATA_MEMBER.search, matches)) or matches
    if not matches:
        raise FileError("the archive holds no data file; check that it is the right one.")
    if len(matches) > 1:
        raise FileError(f"the archive holds {format_names(matches)}; choose one with --member.")
    return matches[0]


class Source(NamedTuple):
    format: str
    data: bytes
    member: str | None = None  # Its name in an archive.

    def get_suffixes(self, path: Path) -> set[str]:
        return set(PurePosixPath((self.member or path.name).lower()).suffixes)


def open_source(path: Path, member: str | None) -> Source:
    """Return the unpacked content of `path`. The path "-" is standard input."""
    try:
        if str(path) == "-":
            source = _read_stream(sys.stdin.buffer)
        else:
            with path.open("rb") as file:
                source = _read_stream(file, known_size=os.fstat(file.fileno()).st_size)
    except OSError as error:
        raise FileError(f"{error.strerror}; check the path.") from None
    for _ in range(_MAX_NESTING + 1):
        if source.format not in ("zip", "tar", *_COMPRESSIONS):
            if member and not source.member:
                raise FileError("it is not a ZIP or tar archive; omit --member.")
            return source
        with convert_parse_errors("the archive", NotImplementedError):
            source = _unpack_layer(source, None if source.member else member)
    raise FileError(
        f"it has over {_MAX_NESTING} layers of archives or compression; unpack it first."
    )


def _unpack_layer(source: Source, member: str | None) -> Source:
    if source.format in _COMPRESSIONS:
        stream, name = _COMPRESSIONS[source.format].open(io.BytesIO(source.data)), source.member
    elif source.format == "tar":
        name, stream = _open_tar_member(source.data, member)
    else:
        archive = open_zip(source.data)
        if (zip_format := _detect_zip_format(archive.namelist())) != "zip":
            return source._replace(format=zip_format)
        name, stream = _open_zip_member(archive, member)
    with stream:
        return _read_stream(stream)._replace(member=name)


def _read_stream(stream: IO[bytes], known_size: int = 0) -> Source:
    """Read to the end, or raise at the first chunk that exceeds the memory limit."""
    buffer, chunk = io.BytesIO(), stream.read(HEAD_SIZE)
    content_format = detect_format(chunk)
    # What is parsed from the content needs memory too.
    expansion = 4 if content_format == "text" else 2
    while chunk:
        check_memory(
            expansion * max(known_size, buffer.tell() + buffer.write(chunk)), "its content"
        )
        chunk = stream.read(1 << 20)
    return Source(content_format, buffer.getvalue())
