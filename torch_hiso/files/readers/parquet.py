"""Parquet files, with the categories and durations that they declare."""

import json
from collections.abc import Collection
from itertools import accumulate, product
from typing import Any

import numpy as np

from torch_hiso.base.remarks import quoted
from torch_hiso.files.cells.raw_table import RawColumn, RawTable, declared_table
from torch_hiso.files.content import check_size
from torch_hiso.files.readers.typed import (
    LEAST_CELL_BYTES,
    check_shape,
    through_library,
    typed_column,
)
from torch_hiso.files.source import MAX_CELL_LENGTH, Source


def is_parquet(content: bytes, source: Source) -> bool:
    return content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content[:256])


def read_parquet(content: bytes, source: Source) -> RawTable:
    with through_library(source.path, "Parquet"):
        from pyarrow import BufferReader, nulls, parquet

        file = parquet.ParquetFile(BufferReader(content))
        check_shape(file.metadata.num_rows, len(file.schema_arrow.names), content, source)
        schema = file.schema_arrow
        faults = check_expansion(file.metadata, content, source, schema.names)
        table = file.read([name for name in schema.names if name not in faults] if faults else None)
        for name in filter(faults.__contains__, schema.names):
            table = table.add_column(schema.names.index(name), name, nulls(file.metadata.num_rows))
        frame = _frame(table)
        if any(name is not None for name in frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
        by_pandas = (file.schema_arrow.pandas_metadata or {}).get("columns", ())
        categorical = {str(c["name"]) for c in by_pandas if c["pandas_type"] == "categorical"}
        columns = [_column(cells, str(n) in categorical, source) for n, cells in frame.items()]
    names, lines = [str(name) for name in frame.columns], np.arange(1, len(frame) + 1)
    for name, column in zip(names, columns, strict=True):
        column.fault = faults.get(name)
    return declared_table(source, names, columns, lines, "Parquet")


def _frame(table: Any) -> Any:
    if facts := table.schema.pandas_metadata:
        for column in facts["columns"]:
            # pandas notes an Arrow type with parameters by a name that it cannot parse again.
            if str(column["numpy_type"]).endswith(">[pyarrow]"):
                column["numpy_type"] = "object"
        table = table.replace_schema_metadata({"pandas": json.dumps(facts)})
    return table.to_pandas()


def _column(series: Any, is_categorical: bool, source: Source) -> RawColumn:
    """`is_categorical`: pandas says so, which is the only trace of categories that are numbers."""
    if source.hint.plain_types:
        return typed_column(series)
    if series.dtype.kind == "m":
        return RawColumn(numbers=series.dt.total_seconds().to_numpy() / 3600, time="duration")
    if series.dtype.name.startswith("period"):
        return RawColumn(typed_column(series.dt.start_time).blocks, time="date")
    # A model knows already which columns hold categories, and how they were spelt.
    categories = [] if source.hint.has_model else _categories(series, is_categorical)
    return typed_column(series, {category: str(category) for category in categories})


def _categories(series: Any, is_categorical: bool) -> list[Any]:
    """The declared categories, in order."""
    if series.dtype.name != "category":
        is_coded = is_categorical and series.dtype.kind in "iuf"
        codes = sorted(series.dropna().unique().tolist()) if is_coded else []
        return [int(code) if code % 1 == 0 else code for code in codes]
    categories = series.cat.categories.tolist()
    if series.cat.ordered:
        return categories
    # Writers also make dictionaries just to save space, of ids or in the order of first appearance.
    is_like_ids = series.nunique() > max(10, len(series) / 2)
    is_declared = is_categorical or categories != series.dropna().unique().tolist()
    return categories if is_declared and not is_like_ids else []


def check_expansion(
    facts: Any, content: bytes, source: Source, names: Collection[str]
) -> dict[str, str]:
    """Measure the cells of some columns, since a string is stored once for many of them.

    Returns, for each column that must not be read, the reason.
    """
    from pyarrow import BufferReader, parquet

    size, strings, by_prefix, wanted = 0, {}, set(), set(names)
    for group in map(facts.row_group, range(facts.num_row_groups)):
        for at in range(group.num_columns):
            chunk, width = group.column(at), max(LEAST_CELL_BYTES, facts.schema.column(at).length)
            # A nested column's path starts with its name, which may have dots too.
            starts = accumulate(chunk.path_in_schema.split("."), lambda a, b: f"{a}.{b}")
            if not (owners := wanted.intersection(starts)):
                continue
            size += max(chunk.total_uncompressed_size, chunk.num_values * width)
            if chunk.physical_type == "BYTE_ARRAY":
                strings[chunk.path_in_schema] = max(owners, key=len)
            if "DELTA_BYTE_ARRAY" in chunk.encodings:  # which Arrow can't read as a dictionary
                by_prefix.add(chunk.path_in_schema)
    check_size(source.path, size, len(content))
    file = parquet.ParquetFile(BufferReader(content), read_dictionary=list({*strings} - by_prefix))
    size, faults = 0, {}
    for path, group in product(sorted(strings), range(facts.num_row_groups)):
        if (name := strings[path]) in faults:
            continue
        for batch in file.iter_batches(32 if path in by_prefix else 2**20, [group], [path]):
            lengths = _lengths(batch.column(0))
            if lengths.max(initial=0) > MAX_CELL_LENGTH:
                faults[name] = (
                    f"{source.path}, column {quoted(name)}: a cell is longer than the limit of "
                    f"{MAX_CELL_LENGTH:,} bytes. List the column in data.drop."
                )
                break
            size += int(lengths.sum())
            check_size(source.path, size, len(content))
    return faults


def _lengths(cells: Any) -> np.ndarray:
    """The bytes of each string in an Arrow array, which may be nested or hold a dictionary."""
    from pyarrow import compute, types

    cells = getattr(cells, "storage", cells)
    if types.is_dictionary(cells.type):
        return _lengths(cells.dictionary)[cells.indices.drop_null().to_numpy()]
    if types.is_struct(cells.type):
        return _lengths(cells.field(0))
    if types.is_nested(cells.type):
        return _lengths(cells.values)
    if types.is_decimal(cells.type):
        return np.zeros(0)
    return compute.binary_length(cells.cast("large_binary")).fill_null(0).to_numpy()
