"""CSV and its relatives: splitting lines into cells."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

from torch_hiso.base.remarks import quoted
from torch_hiso.errors import InputError
from torch_hiso.files.bar import bar
from torch_hiso.files.cells.raw_table import RawTable
from torch_hiso.files.dialects.header import Head, NumberedRow
from torch_hiso.files.dialects.records import build_table
from torch_hiso.files.dialects.separator import (
    NO_SEPARATOR,
    SEPARATOR_NAMES,
    csv_reader,
    guess_separator,
)
from torch_hiso.files.dialects.slabs import Slab, split_slab
from torch_hiso.files.source import Source

_EXCEL_SEPARATOR_LINE = re.compile(rb'"?sep=([^"\n])"?[,;\t]*\n')
# As R's write.table has it. In other quoted text, no word follows a backslash and a quote.
_ESCAPED_QUOTE = re.compile(rb'\\"\w')
_SLAB_BYTES = 2**23
# Arrow pays only for long columns.
_LEAST_BYTES_A_COLUMN = 2**11
_LEAST_SLAB_BYTES = 2**18


def read_delimited(text: bytes, source: Source) -> RawTable:
    """Parse UTF-8 `text` whose lines end in LF."""
    path, dialect, hint = source.path, source.dialect, source.hint
    if re.match(rb'\s*(?:[{\[]\s*[{"]|<(?:\?xml|!doctype|html|table))', text[:100].lower()):
        raise InputError(f"{path} is JSON, XML or HTML, not a table. Save it as CSV.")
    skip = dialect.skip_lines or 0
    separator = dialect.separator
    if declared := _EXCEL_SEPARATOR_LINE.match(text):
        separator, skip = separator or declared[1].decode(), max(skip, 1)
    if text.startswith(b'"') and b"\\" in text and _ESCAPED_QUOTE.search(text):
        text = text.replace(b'\\"', b'""')
    separator = separator or guess_separator(text, skip, path, hint)
    if separator == ",":
        may_use_commas = b'"' in text and bool(re.search(rb'"[^",\n]{0,40}\d,\d', text))
    else:
        may_use_commas = b"," in text
    may_use_commas = may_use_commas or hint.decimal_comma
    form = "one column"
    if separator != NO_SEPARATOR:
        form = f"separated by {SEPARATOR_NAMES.get(separator, quoted(separator))}"
    if re.match(rb'"[^\n]*\n"', text):
        source = replace(source, hint=replace(hint, quotes_first_cells=True))
    with bar("reading", path, len(text)) as show:
        rows = _Rows(_without_padding(text, separator), separator, skip, path, show)
        return build_table(rows.records(), source, form, may_use_commas, rows.next_slab)


def _without_padding(text: bytes, separator: str) -> bytes:
    """Drop spaces after closing quotes, which the strict reader of `csv` would refuse."""
    if separator == " " or b'"' not in text or not re.search(rb'"[ \t]', text):
        return text
    padding = b" " if separator == "\t" else b"[ \t]"
    ends = re.escape(separator.encode()) + rb"|\n|\Z"
    return re.sub(b'"' + padding + b"++(?=" + ends + b")", b'"', text)


class _Rows:
    """A text's rows, one by one or a slab at a time. Each way goes on where the other stopped."""

    def __init__(
        self, text: bytes, separator: str, skip: int, path: str, show: Callable[[int], object]
    ) -> None:
        self._text, self._separator, self._path, self._show = text, separator, path, show
        self._stream = io.BytesIO(text)
        self._line = 1 + sum(1 for _ in islice(self._stream, skip))
        self._careful_until = 0

    def records(self) -> Iterator[NumberedRow]:
        reader = csv_reader(map(bytes.decode, self._stream), self._separator, strict=True)
        read = 0
        try:
            for cells in reader:
                line = self._line
                self._line, read = line + reader.line_num - read, reader.line_num
                yield line, cells
        except csv.Error as error:
            raise InputError(
                f"{self._path}, line {self._line}: a quote is not closed where its cell ends, or a "
                f'cell is too long ({error}). Inside a quoted cell, write a quote as "".'
            ) from None

    def next_slab(self, head: Head) -> Slab | None:
        start = self._stream.tell()
        self._show(start)
        least = max(_LEAST_SLAB_BYTES, _LEAST_BYTES_A_COLUMN * head.width)
        if start < self._careful_until or len(self._text) - start < least:
            return None
        chunk = self._text[start : start + max(_SLAB_BYTES, least)]
        if slab := split_slab(chunk, self._line, self._separator, head):
            self._line = slab.next_line
            self._stream.seek(start + slab.size)
        else:
            self._careful_until = start + len(chunk)
        return slab
