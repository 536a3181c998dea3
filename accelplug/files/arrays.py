"""Binary array formats: NumPy's `.npy` and `.npz`, SciPy's sparse `.npz`, and MATLAB's `.mat`."""

import io
import math
import struct
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from accelplug.common.checks import unknown
from accelplug.files.dataset import Dataset, ReadOptions
from accelplug.files.errors import FileError, convert_parse_errors, format_names
from accelplug.files.limits import check_memory
from accelplug.files.matrices import split_matrix, to_dense
from accelplug.files.source import HEAD_SIZE, detect_format, open_zip
from accelplug.files.text import decode_text

# zipfile raises RuntimeError for an unknown compression method or a password.
_NPZ_ERRORS = (KeyError, RuntimeError, TypeError)
# SciPy uses a file's type codes and sizes without validating them.
_MAT_ERRORS = (LookupError, NotImplementedError, TypeError, UnboundLocalError, ZeroDivisionError)
_MAT_HEADER_SIZE, _MAT_COMPRESSED_TYPE = 128, 15
type Shapes = dict[str, tuple[int, ...]]
_MATRIX_NAMES = ("X", "A", "data", "features", "x")  # Beside A, an x is more likely a solution.
_TARGET_NAMES = ("y", "Y", "b", "B", "target", "labels", "label")


def read_npy(data: bytes, options: ReadOptions) -> Dataset:
    return split_matrix(Dataset(".npy", _parse_npy(data, options.encoding)), options)


def _read_npy_header(stream: IO[bytes]) -> Any:
    npy = np.lib.format
    with convert_parse_errors("its .npy header", SyntaxError, TokenError, TypeError):
        is_version_1 = npy.read_magic(stream) == (1, 0)
        return (npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0)(stream)


def _parse_npy(data: bytes, encoding: str | None) -> Any:
    shape, is_fortran, dtype = _read_npy_header(stream := io.BytesIO(data))
    if dtype.kind not in "biufcSU":
        raise FileError(
            f"it holds {dtype} entries; save plain numbers, or labels with astype(str)."
        )
    declared_count, stored_count = (
        math.prod(shape),
        (len(data) - stream.tell()) // max(dtype.itemsize, 1),
    )
    if not 0 < declared_count <= stored_count or min(shape, default=0) < 0 or not dtype.itemsize:
        raise FileError(
            f"the header declares {declared_count} entries, and the file has {stored_count}."
        )
    item_size = 4 * dtype.itemsize if dtype.kind == "S" else 4 if dtype == np.float32 else 8
    check_memory(len(data) + (item_size + 2) * declared_count, f"an array of shape {shape}")
    array = np.frombuffer(data, dtype, declared_count, stream.tell())
    if dtype.kind == "S":
        labels, codes = np.unique(array, return_inverse=True)
        array = np.array([decode_text(label, encoding) for label in labels.tolist()])[codes]
    return array.astype(array.dtype.newbyteorder("="), copy=False).reshape(
        shape, order="F" if is_fortran else "C"
    )


def read_npz(data: bytes, options: ReadOptions) -> Dataset:
    with convert_parse_errors("the .npz file", *_NPZ_ERRORS):
        archive = open_zip(data)
        unpacked_size = sum(member.file_size for member in archive.infolist())
        check_memory(len(data) + 2 * unpacked_size, "its content")
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        if {"format", "shape", "data"} <= set(names):
            return split_matrix(Dataset(".npz", _read_sparse_npz(data, archive)), options)
        shapes = {name: _read_npy_header(archive.open(f"{name}.npy"))[0] for name in names}

    def load_array(name: str) -> Any:
        with convert_parse_errors("the .npz file", *_NPZ_ERRORS):
            content = archive.read(f"{name}.npy")
        return _parse_npy(content, options.encoding)

    return _read_named_arrays(".npz", shapes, load_array, options)


def _read_sparse_npz(data: bytes, archive: zipfile.ZipFile) -> Any:
    from scipy.sparse import load_npz

    nnz = math.prod(_read_npy_header(archive.open("data.npy"))[0])
    check_memory(32 * nnz, f"a matrix of {nnz:,} entries")
    for name in archive.namelist():
        _read_npy_header(archive.open(name))  # SciPy assumes that each member is an array.
    return _to_checked_csr(load_npz(io.BytesIO(data)))


def _to_checked_csr(A: Any) -> Any:
    from scipy.sparse import csr_array

    check_memory(32 * sum(A.shape), f"a matrix of shape {A.shape}")
    if hasattr(A, "check_format"):
        A.check_format(full_check=True)  # An index out of range would crash a kernel.
    return csr_array(A)


def read_mat(data: bytes, options: ReadOptions) -> Dataset:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    parse_errors = (MatReadError, *_MAT_ERRORS)
    with convert_parse_errors("the .mat file", *parse_errors):
        # Version 4 has neither a header nor compression.
        if detect_format(data[:HEAD_SIZE]) == "mat":
            check_memory(4 * _get_unpacked_mat_size(data), "its content")
        variables = {name: (shape, kind) for name, shape, kind in whosmat(io.BytesIO(data))}
    shapes = {
        name: shape
        for name, (shape, kind) in variables.items()
        if kind not in ("struct", "object", "function", "opaque") and not name.startswith("__")
    }

    def load_array(name: str) -> Any:
        shape, kind = variables[name]
        if kind not in ("sparse", "logical"):  # MATLAB stores small integers in a byte each.
            check_memory(
                (400 if kind == "cell" else 16) * math.prod(shape), f"{name!r}, of shape {shape},"
            )
        with convert_parse_errors("the .mat file", *parse_errors):
            array = loadmat(io.BytesIO(data), variable_names=[name], spmatrix=False)[name]
            if hasattr(array, "nnz"):
                return _to_checked_csr(array)
        if kind == "cell" and all(cell.dtype.kind == "U" and cell.ndim == 1 for cell in array.flat):
            array = np.array(["".join(cell) for cell in array.flat]).reshape(array.shape)
        if array.dtype.kind not in "biufcU" or not array.size:
            raise FileError(f"{name!r} is not an array of numbers or of labels; save one that is.")
        check_memory(16 * array.size, f"{name!r}, of shape {shape},")
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    return _read_named_arrays(".mat", shapes, load_array, options)


def _get_unpacked_mat_size(data: bytes) -> int:
    """Sum the variables' lengths. A compressed variable has its own tag inside the stream."""
    tag = struct.Struct("<II" if data[_MAT_HEADER_SIZE - 2 : _MAT_HEADER_SIZE] == b"IM" else ">II")
    offset, total = _MAT_HEADER_SIZE, 0
    while offset + tag.size <= len(data):
        data_type, length = tag.unpack_from(data, offset)
        offset += tag.size
        inner_tag = (
            zlib.decompressobj().decompress(data[offset : offset + 4096], tag.size)
            if data_type == _MAT_COMPRESSED_TYPE
            else None
        )
        total += tag.unpack(inner_tag)[1] if inner_tag else min(length, len(data) - offset)
        offset += length or len(data)
    return total


def _read_named_arrays(
    file_format: str, shapes: Shapes, load_array: Callable[[str], Any], options: ReadOptions
) -> Dataset:
    """Find the matrix and the target among named arrays; --features and --target may name them."""
    if not shapes:
        raise FileError("it holds no array of numbers; save X and y in it.")
    if len(shapes) == 1:
        return split_matrix(Dataset(file_format, load_array(*shapes)), options)
    if options.matrix_rows is not None:
        name = _find_by_name(shapes, _TARGET_NAMES) or _raise_ambiguous_arrays(
            shapes, "save the right-hand side as y"
        )
        return split_matrix(
            Dataset(file_format, load_array(name), notes=[f"array {name!r}"]), options
        )
    matrix = options.features if options.features in shapes else None
    options = replace(options, features=None) if matrix else options
    if options.target and options.target not in shapes and not options.target.lstrip("-").isdigit():
        raise FileError(unknown("array", options.target, shapes))
    target = options.target if options.target in shapes else None
    others = {name: shape for name, shape in shapes.items() if name != target}
    matrix = (
        matrix
        or _find_by_name(others, _MATRIX_NAMES)
        or _find_unique(others, lambda shape: not _is_vector(shape))
    )
    advice = "save it as X" if options.schema else "name the matrix with --features"
    matrix = matrix or _raise_ambiguous_arrays(shapes, advice)
    dataset = Dataset(file_format, load_array(matrix), notes=[f"the matrix is array {matrix!r}"])
    if options.with_target and (target or not options.target):
        others = {name: shape for name, shape in shapes.items() if name != matrix}
        target = target or _find_by_name(others, _TARGET_NAMES) or _find_unique(others, _is_vector)
        target = target or _raise_ambiguous_arrays(shapes, "name the target with --target")
        dataset = _attach_target(dataset, to_dense(load_array(target)), matrix, target)
    return split_matrix(dataset, options)


def _attach_target(dataset: Dataset, y: Any, matrix: str, target: str) -> Dataset:
    A, y = dataset.A, y.reshape(-1) if _is_vector(y.shape) else y
    A = A.reshape(-1, 1) if _is_vector(A.shape) and max(A.shape, default=1) == len(y) > 1 else A
    if A.shape[:1] != y.shape[:1] or y.ndim > 2:
        advice = (
            "save it transposed" if A.shape[1:] == y.shape[:1] else "give one target for each row"
        )
        raise FileError(f"{matrix!r} has shape {A.shape}, but {target!r} has {y.shape}; {advice}.")
    return replace(
        dataset, A=A, target=y, notes=[*dataset.notes, f"the target is array {target!r}"]
    )


def _is_vector(shape: tuple[int, ...]) -> bool:
    return sum(length > 1 for length in shape) <= 1


def _find_by_name(shapes: Shapes, candidates: tuple[str, ...]) -> str | None:
    return next((name for name in candidates if name in shapes), None)


def _find_unique(shapes: Shapes, predicate: Callable[[tuple[int, ...]], bool]) -> str | None:
    matches = [
        name for name, shape in shapes.items() if predicate(shape) and max(shape, default=1) > 1
    ]
    return matches[0] if len(matches) == 1 else None


def _raise_ambiguous_arrays(shapes: Shapes, advice: str) -> str:
    raise FileError(f"it holds the arrays {format_names(list(shapes))}; {advice}.")
