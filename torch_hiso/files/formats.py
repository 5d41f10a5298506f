"""Opening a data file, whose format is recognised from its content."""

from collections.abc import Callable
from typing import NamedTuple

from torch_hiso.base.remarks import counted
from torch_hiso.base.settings.data import ColumnRoles, Options, Site
from torch_hiso.base.settings.keys import keys_of
from torch_hiso.errors import InputError
from torch_hiso.files.cells.raw_table import RawTable
from torch_hiso.files.cells.table import Table
from torch_hiso.files.content import decode, read_bytes
from torch_hiso.files.readers.arff import is_arff, read_arff
from torch_hiso.files.readers.arrays import array_form, read_arrays
from torch_hiso.files.readers.delimited import read_delimited
from torch_hiso.files.readers.libsvm import IndexedFile, is_libsvm, read_libsvm
from torch_hiso.files.readers.parquet import is_parquet, read_parquet
from torch_hiso.files.readers.spreadsheets import is_workbook, read_workbook
from torch_hiso.files.readers.statistical import is_statistical, read_statistical
from torch_hiso.files.source import Source

DataFile = RawTable | IndexedFile


class Format(NamedTuple):
    recognises: Callable[[bytes, Source], bool]
    read: Callable[[bytes, Source], DataFile]
    keys: set[str]  # those that it uses, of the keys that not every format does


_TABLE = {*keys_of(ColumnRoles), "missing", "decimal", "date_order", "rename", "scale"}
_GRID = _TABLE | {"header", "skip_lines", "unit_rows"}
_TEXT = {"encoding", "format"}

# Each is tried in this order. Text formats get UTF-8 whose lines end in LF.
_BINARY_FORMATS = {
    "Parquet": Format(is_parquet, read_parquet, _TABLE),
    "an Excel workbook": Format(is_workbook, read_workbook, _GRID | {"sheet"}),
    "Stata, SPSS or SAS": Format(is_statistical, read_statistical, _TABLE | {"encoding"}),
}
_TEXT_FORMATS = {
    "ARFF": Format(is_arff, read_arff, _TABLE - {"decimal"} | {"encoding"}),
    "LIBSVM": Format(is_libsvm, read_libsvm, _TEXT | {"index_base", "missing"}),
    "a text table": Format(lambda *_: True, read_delimited, _GRID | _TEXT | {"separator"}),
}
_FORMATS = _BINARY_FORMATS | _TEXT_FORMATS
ARRAYS = "arrays"
_KEYS = {ARRAYS: {"target", "use", "drop", "encoding", "missing"}} | {
    name: kind.keys for name, kind in _FORMATS.items()
}
_PARTICULAR_KEYS = set().union(*_KEYS.values())


def kind_of(format_name: str) -> str:
    """In words, what files must have in common to make one model."""
    return {ARRAYS: "an array", "LIBSVM": "LIBSVM text"}.get(format_name, "a table")


def read_file(source: Source) -> tuple[DataFile, str]:
    """The file, and the name of its format."""
    # A file of arrays is left on the disk, for its library to map.
    content = None if array_form(source.path) else read_bytes(source.path)
    if arrays := read_arrays(content, source):
        return arrays, ARRAYS
    if source.labels:
        raise InputError(
            f"data.labels is for a .npy matrix, and {source.path} is none. Put the labels in that "
            "file, and remove the key."
        )
    assert content is not None
    name = next((n for n, kind in _BINARY_FORMATS.items() if kind.recognises(content, source)), "")
    if not name:
        content = decode(content, source.path, source.dialect.encoding)
        name = next(n for n, kind in _TEXT_FORMATS.items() if kind.recognises(content, source))
    return _FORMATS[name].read(content, source), name


def describe_file(file: Table | IndexedFile) -> str:
    path = file.source.path if isinstance(file, Table) else file.source
    return f"{path} ({counted(len(file.lines), 'row')}, {file.form})"


def refuse_unused_site_keys(format_name: str, name: str, site: Site) -> None:
    unused = site.keys_set() & _PARTICULAR_KEYS - _KEYS[format_name] - {"format"}
    if unused:
        raise InputError(
            f"data.by_site sets {min(unused)} for {name}, but its file is {format_name}, which "
            "does not use it. Remove it."
        )


def refuse_unused_keys(formats: set[str], options: Options) -> None:
    """Refuse a key that none of the job's files, of these `formats`, has a use for."""
    used = {key for name in formats for key in _KEYS[name]}
    if options.dialect.format == "table":
        used.add("format")
    options.refuse(
        sorted(_PARTICULAR_KEYS - used),
        f"the data is {' and '.join(sorted(formats))}, which does not use it. Remove it or, if "
        "the format was mistaken, set data.format",
    )
