"""Files with typed columns: Parquet and, through the extra `tables`, Stata, SPSS and SAS."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torch_hiso.files.cells.numbers import EXACT_BELOW, as_written, typed_cell
from torch_hiso.files.cells.raw_table import (
    RawColumn,
    RawTable,
    check_cells,
    check_width,
    declared_table,
)
from torch_hiso.files.cells.spelling import tidy
from torch_hiso.files.source import Source
from torch_hiso.settings.data import stem_of
from torch_hiso.support.errors import InputError

# How each kind of file starts, and pyreadstat's reader for it.
_PACKAGES = [
    (re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00"), "Stata", "read_dta"),
    (re.compile(rb"\$FL[23]@\(#\)"), "SPSS", "read_sav"),
    (re.compile(rb".{40}ASCII SPSS PORT FILE", re.S), "SPSS", "read_por"),
    (re.compile(rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf"), "SAS", "read_sas7bdat"),
    (re.compile(rb"HEADER RECORD\*{7}LIB(?:RARY|V8)"), "SAS", "read_xport"),
]


@contextmanager
def through_library(source: str, kind: str) -> Iterator[None]:
    """Turn a missing library, or its failure on the file `source`, into one clear message."""
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles that it skips
            yield
    except ImportError:
        raise InputError(
            f"{source} is {kind}, which needs an extra: pip install '.[tables]' in the clone. "
            "Or save it as CSV."
        ) from None
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(
            f"{source} looks like {kind}, but can't be read ({error}). Save it again, with no "
            "password, or as CSV."
        ) from None


def is_parquet(content: bytes, source: Source) -> bool:
    return content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content[:256])


def read_parquet(content: bytes, source: Source) -> RawTable:
    with through_library(source.path, "Parquet"):
        from pyarrow import BufferReader, parquet

        file = parquet.ParquetFile(BufferReader(content))
        _check_size(file.metadata.num_rows, len(file.schema_arrow.names), source)
        frame = file.read().to_pandas()
        if any(name is not None for name in frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
    return _table(frame, {}, source, "Parquet")


def is_statistical(content: bytes, source: Source) -> bool:
    return any(start.match(content) for start, _, _ in _PACKAGES)


def read_statistical(content: bytes, source: Source) -> RawTable:
    """Read a Stata, SPSS or SAS file, with its missing codes, dates and value labels."""
    package, reader = next(kind[1:] for kind in _PACKAGES if kind[0].match(content))
    with through_library(source.path, f"a file of {package}"):
        import pyreadstat

        read = getattr(pyreadstat, reader)
        keys: dict[str, Any] = (
            {"encoding": source.dialect.encoding} if source.dialect.encoding else {}
        )
        _, facts = read(io.BytesIO(content), metadataonly=True, **keys)
        _check_size(facts.number_rows or 0, facts.number_columns, source)
        frame, facts = read(io.BytesIO(content), **keys)
        labels = facts.variable_value_labels
        if package == "SAS" and (catalogue := _catalogue(source.path)):
            formats = pyreadstat.read_sas7bcat(catalogue, **keys)[1].value_labels
            labels = {name: formats.get(key, {}) for name, key in facts.variable_to_label.items()}
            package += f", with the value labels of {catalogue.name}"
    return _table(frame, labels, source, package)


def _catalogue(path: str) -> Path | None:
    """The file beside `path` in which SAS keeps value labels, if there is one."""
    beside = (
        Path(path).expanduser().with_name(f"{s}.sas7bcat") for s in (stem_of(path), "formats")
    )
    return next((file for file in beside if file.is_file()), None)


def _check_size(rows: int, width: int, source: Source) -> None:
    check_width(width, source.path)
    check_cells(rows * width, source.path)


def _table(frame: Any, labels: Mapping[str, Any], source: Source, form: str) -> RawTable:
    columns = []
    for name, series in frame.items():
        names = labels.get(name, {}).items()
        column = RawColumn(labels={as_written(typed_cell(c)): tidy(n) for c, n in names if tidy(n)})
        kind = series.dtype.kind
        # Longer integers go through text, so that as labels or categories they stay apart.
        if kind == "f" or (kind in "iu" and not (series.abs() >= EXACT_BELOW).any()):
            dtype = np.float32 if series.dtype == np.float32 else np.float64
            column.numbers = series.to_numpy(dtype=dtype, na_value=np.nan)
        else:
            cells = zip(series, series.isna(), strict=True)
            column.add(["" if gap else str(value) for value, gap in cells])
        columns.append(column)
    lines = np.arange(1, len(frame) + 1)
    return declared_table(source, [str(name) for name in frame.columns], columns, lines, form)
