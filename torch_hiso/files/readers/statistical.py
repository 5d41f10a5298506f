"""Stata, SPSS and SAS files, read by pyreadstat from the extra `tables`."""

import codecs
import io
import re
import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from torch_hiso.base.remarks import quoted
from torch_hiso.base.settings.data import stem_of
from torch_hiso.errors import InputError
from torch_hiso.files.cells.raw_table import RawTable, declared_table
from torch_hiso.files.cells.spelling import column_key, loose_key
from torch_hiso.files.content import NAME_THE_ENCODING
from torch_hiso.files.readers.typed import check_shape, through_library, time_column, typed_column
from torch_hiso.files.source import Source

# How each kind of file starts, and pyreadstat's reader for it.
_PACKAGES = [
    (re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00"), "Stata", "read_dta"),
    (re.compile(rb"\$FL[23]@\(#\)"), "SPSS", "read_sav"),
    (re.compile(rb".{40}ASCII SPSS PORT FILE", re.S), "SPSS", "read_por"),
    (re.compile(rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf"), "SAS", "read_sas7bdat"),
    (re.compile(rb"HEADER RECORD\*{7}LIB(?:RARY|V8)"), "SAS", "read_xport"),
]
# Before version 14, Stata named no encoding. pyreadstat takes such a file for cp1252.
_OLD_STATA = re.compile(rb"[\x68-\x73]|<stata_dta><header><release>117")
_PORTABLE_WEIGHT = re.compile(rb"4[0-9A-T]+/(?:5[0-9A-T]+/)?6([1-8])/(.{8})")

Decoder = Callable[[Any], Any]  # takes a value as pyreadstat gives it, and decodes any text rightly


def is_statistical(content: bytes, source: Source) -> bool:
    return any(start.match(content) for start, _, _ in _PACKAGES)


def read_statistical(content: bytes, source: Source) -> RawTable:
    """Read a file with its missing codes, dates, durations, value labels and weights."""
    package, reader = next(kind[1:] for kind in _PACKAGES if kind[0].match(content))
    form, typed = package, not source.hint.plain_types
    with through_library(source.path, f"a file of {package}"):
        frame, facts, decode = _read(reader, content, source, disable_datetime_conversion=typed)
        labels, decode_label = facts.variable_value_labels, decode
        if package == "SAS" and (catalogue := _catalogue(source.path)):
            _, found, decode_label = _read("read_sas7bcat", catalogue.read_bytes(), source)
            labels = {n: found.value_labels.get(k, {}) for n, k in facts.variable_to_label.items()}
            form += f", with the value labels of {catalogue.name}"
        columns = []
        for name, series in frame.items():
            column, shown_as = None, facts.original_variable_types.get(name)
            if facts.readstat_variable_types[name] == "string":
                series = series.map(decode)
            elif shown_as and typed:
                column = time_column(series.to_numpy(float, na_value=np.nan), package, shown_as)
            by_code = sorted(labels.get(name, {}).items(), key=lambda p: (type(p[0]) is str, p[0]))
            names = {decode_label(code): decode_label(label) for code, label in by_code}
            columns.append(column or typed_column(series, names))
        weight = _weight_column(reader, content, facts) if typed else None
        header, lines = [decode(str(n)) for n in frame.columns], np.arange(1, len(frame) + 1)
    return replace(declared_table(source, header, columns, lines, form), weight=weight)


def _read(reader: str, content: bytes, source: Source, **keys: Any) -> tuple[Any, Any, Decoder]:
    """pyreadstat's frame and facts. Text that it can't decode, it gives us byte by byte."""
    import pyreadstat

    def read(encoding: str | None, read_as: str | None) -> tuple[Any, Any, Decoder]:
        call = partial(getattr(pyreadstat, reader), **({"encoding": encoding} if encoding else {}))
        if reader != "read_sas7bcat":
            facts = call(io.BytesIO(content), metadataonly=True)[1]
            rows = facts.number_rows or 0
            check_shape(rows, facts.number_columns, content, source, rows * _shared_text(content))
        frame, facts = call(io.BytesIO(content), **keys)
        return frame, facts, cache(partial(_decoded, read_as, source))

    chosen = source.dialect.encoding
    try:
        is_unnamed = reader == "read_dta" and not chosen and _OLD_STATA.match(content)
        return read(chosen, "cp1252" if is_unnamed and not source.hint.plain_types else None)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if not (isinstance(error, UnicodeError) or re.search("encoding|character set", str(error))):
            raise
    return read("ISO-8859-1", "latin-1")


def _decoded(read_as: str | None, source: Source, value: Any) -> Any:
    """`read_as` is the encoding that pyreadstat assumed, if that is in doubt."""
    if read_as is None or not isinstance(value, str) or value.isascii():
        return value
    hint = source.hint
    if hint.has_model and (loose_key(value) in hint.values or column_key(value) in hint.names):
        return value  # as the model learned it
    encoding = source.dialect.encoding or "UTF-8"
    with suppress(UnicodeDecodeError):
        # A field of fixed width may end in the middle of a letter, unless that is its only one.
        text = codecs.getincrementaldecoder(encoding)().decode(value.encode(read_as))
        if not text.isascii():
            return text
    raise InputError(
        f"{source.path}: {quoted(value)} is not in the encoding {encoding}. {NAME_THE_ENCODING}."
    )


def _shared_text(content: bytes) -> int:
    """The mean length of Stata's long strings, each of which any number of cells may point to."""
    start = content.find(b"</data><strls>GSO") if content.startswith(b"<stata_dta>") else -1
    return 0 if start < 0 else (content.rfind(b"</strls>") - start) // content.count(b"GSO", start)


def _catalogue(path: str) -> Path | None:
    """The file beside `path` in which SAS keeps value labels, if there is one."""
    beside = (
        Path(path).expanduser().with_name(f"{s}.sas7bcat") for s in (stem_of(path), "formats")
    )
    return next((file for file in beside if file.is_file()), None)


def _weight_column(reader: str, content: bytes, facts: Any) -> int | None:
    """The position of the column of SPSS's WEIGHT BY, which pyreadstat does not report.

    The layouts are those of the appendices on file formats in the PSPP Developers Guide.
    """
    if reader == "read_por":
        found = _PORTABLE_WEIGHT.search(re.sub(rb"[\r\n]", b"", content[:2000]))
        return facts.column_names.index(found[2][: int(found[1])].decode()) if found else None
    order = "<" if content[64:65] != b"\0" else ">"
    slots = struct.unpack_from(f"{order}i", content, 76)[0] if reader == "read_sav" else 0
    at, numeric = 176, 0
    for _ in range(slots):  # each record is of one number, or of eight bytes of a string
        width, has_label, missing, label = struct.unpack_from(f"{order}4x3i16xi", content, at)
        at += 32 + has_label * (4 + (label + 3) // 4 * 4) + 8 * abs(missing)
        numeric += width == 0
    kinds = facts.readstat_variable_types.values()
    return [i for i, kind in enumerate(kinds) if kind != "string"][numeric - 1] if numeric else None
