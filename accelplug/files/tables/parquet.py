"""Parquet, through PyArrow."""

from collections.abc import Iterator
from typing import Any

from accelplug.files.categories import clean_text
from accelplug.files.columns import Header, select_columns
from accelplug.files.dataset import Dataset, ReadOptions
from accelplug.files.errors import FileError, convert_parse_errors
from accelplug.files.limits import check_memory
from accelplug.files.tables.assemble import BATCH_CELLS, Batch, Table


def read_parquet(data: bytes, options: ReadOptions) -> Dataset:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise FileError(
            "it is Parquet, which needs PyArrow; install the extra 'accelplug[parquet]'."
        ) from None

    pa.set_memory_pool(pa.system_memory_pool())  # Its own reserves a gigabyte of addresses.
    with convert_parse_errors("the Parquet file", pa.ArrowException):
        file = pq.ParquetFile(pa.BufferReader(data))
        stored_names, metadata = file.schema_arrow.names, file.metadata
        index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        unused = [j for j, name in enumerate(stored_names) if name in index]
        notes = [f"{stored_names[j]!r} is pandas' index and is not a feature" for j in unused]
        header = Header(list(map(clean_text, stored_names)), True, frozenset(unused))
        table = Table("Parquet", header, select_columns(header, options, notes), options, notes)
        selected_names = [stored_names[j] for j in table.selection.used_columns]
        if len(set(stored_names)) < len(stored_names):
            raise FileError("two of its columns have the same name; give each its own.")
        table.check_size(metadata.num_rows, len(data))
        check_memory(4 * _get_unpacked_size(metadata, set(selected_names)), "its content")
        # A dictionary holds a repeated string once, however many rows have it.
        string_columns = [
            field.name
            for field in file.schema_arrow
            if "string" in str(field.type) and not field.type.num_fields
        ]
        file = pq.ParquetFile(
            pa.BufferReader(data), metadata=metadata, read_dictionary=string_columns
        )
    return table.assemble_dataset(_iterate_batches(file, selected_names, table))


def _get_unpacked_size(metadata: Any, names: set[str]) -> int:
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = (group.column(j) for group in groups for j in range(group.num_columns))
    return sum(chunk.total_uncompressed_size for chunk in chunks if chunk.path_in_schema in names)


def _iterate_batches(file: Any, names: list[str], table: Table) -> Iterator[Batch]:
    import pyarrow as pa

    for name in names:
        if (column_type := file.schema_arrow.field(name).type).num_fields or "binary" in str(
            column_type
        ):
            raise FileError(f"column {name!r} holds {column_type}; leave it out with --exclude.")
    start, batch_size, text_columns = (
        1,
        max(1000, BATCH_CELLS // len(names)),
        set(table.text_columns),
    )
    with convert_parse_errors("the Parquet file", pa.ArrowException):
        for batch in file.iter_batches(batch_size, columns=names, use_threads=False):
            pairs = zip(table.selection.used_columns, names, strict=True)
            columns = {
                j: _convert_column(batch.column(name), j in text_columns) for j, name in pairs
            }
            yield range(start, start := start + batch.num_rows), columns


def _convert_column(column: Any, is_text: bool) -> Any:
    from pyarrow import types

    numeric = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    if not is_text and any(test(column.type) for test in numeric):
        return column.cast("float64", safe=False).to_numpy(zero_copy_only=False)
    if types.is_temporal(column.type) and not types.is_duration(column.type):
        column = column.cast("string")
    if not types.is_dictionary(column.type):
        return ["" if value is None else str(value) for value in column.to_pylist()]
    present = column.indices.unique()
    values = column.dictionary.take(present).to_pylist()
    strings = dict(
        zip(present.to_pylist(), ["" if v is None else str(v) for v in values], strict=True)
    )
    return [strings[code] for code in column.indices.to_pylist()]
