"""CSV and its relatives: finding the separator, and splitting lines into cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

from tqdm import tqdm

from torch_hiso.base.remarks import quoted
from torch_hiso.errors import InputError
from torch_hiso.files.cells.numbers import read_number
from torch_hiso.files.cells.raw_table import RawTable, check_width
from torch_hiso.files.cells.spelling import column_key
from torch_hiso.files.dialects.header import Head, NumberedRow, usual_width
from torch_hiso.files.dialects.records import build_table
from torch_hiso.files.dialects.slabs import Slab, split_slab
from torch_hiso.files.source import Hint, Source

# In order of preference: a comma or a space is the likeliest to be part of a cell.
SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", "|": "pipes", ",": "commas", " ": "spaces"}
NO_SEPARATOR = "\x1f"
_SAMPLE_BYTES = 2**16
_SAMPLE_LINES = 100
_UNSPLIT = re.compile(r"[\t;|,]|^[\d.+-]++(?: +[\d.+-]++)+$")
_EXCEL_SEPARATOR_LINE = re.compile(rb'"?sep=([^"\n])"?[,;\t]*\n')
# As R's write.table has it. In other quoted text, no word follows a backslash and a quote.
_ESCAPED_QUOTE = re.compile(rb'\\"\w')
_SLAB_BYTES = 2**23
# Arrow pays only for long columns.
_MIN_BYTES_A_COLUMN = 2**11
_MIN_SLAB_BYTES = 2**18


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
    with source.progress("reading", len(text)) as bar:
        rows = _Rows(_without_padding(text, separator), separator, skip, path, bar)
        return build_table(rows.records(), source, form, may_use_commas, rows.next_slab)


def csv_reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    """Python's reader of `lines`. Where spaces separate the cells, tabs do too."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def guess_separator(text: bytes, skip: int, path: str, hint: Hint) -> str:
    """The separator that best splits the lines after the first `skip`, or NO_SEPARATOR."""
    lines, size = [], 0
    for line in islice(io.BytesIO(text), skip, None):
        if not line.isspace():
            check_width(max(line.count(mark.encode()) for mark in "\t;,") + 1, path)
            lines.append(line.decode())
            size += len(line)
        if len(lines) == _SAMPLE_LINES or (size > _SAMPLE_BYTES and len(lines) >= 10):
            break
    if hint.one_column and lines and column_key(lines[0].strip('"\n ')) in hint.names:
        return NO_SEPARATOR
    scores = {separator: _score(lines, separator) for separator in SEPARATOR_NAMES}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else NO_SEPARATOR


def _score(lines: list[str], separator: str) -> float:
    """How evenly a separator splits the lines, plus how few cells it leaves looking unsplit."""
    try:
        rows = [row for row in csv_reader(lines, separator) if row]
    except csv.Error:
        return 0
    width = usual_width(rows) if rows else 0
    even = [row for row in rows if len(row) == width]
    if len(rows) == 2 and len(rows[0]) == width - 1 and lines[0].startswith('"'):
        even = rows  # one row under R's header
    if width < 2 or (separator == " " and 2 * len(even) <= len(rows)):
        return 0
    cells = [cell.strip() for row in even for cell in row]
    # A cell that holds the separator was quoted on purpose.
    suspects = filter(_UNSPLIT.search, cells)
    unsplit = sum(separator not in cell and read_number(cell) is None for cell in suspects)
    # Splitting at spaces also cuts up names and sentences, so it must win clearly.
    return len(even) / len(rows) + 1 - unsplit / len(cells) - (0.3 if separator == " " else 0)


def _without_padding(text: bytes, separator: str) -> bytes:
    """Drop spaces after closing quotes, which the strict reader of `csv` would refuse."""
    if separator == " " or b'"' not in text or not re.search(rb'"[ \t]', text):
        return text
    padding = b" " if separator == "\t" else b"[ \t]"
    ends = re.escape(separator.encode()) + rb"|\n|\Z"
    return re.sub(b'"' + padding + b"++(?=" + ends + b")", b'"', text)


class _Rows:
    """A text's rows, one by one or a slab at a time. Each way goes on where the other stopped."""

    def __init__(self, text: bytes, separator: str, skip: int, path: str, bar: tqdm) -> None:
        self._text, self._separator, self._path, self._bar = text, separator, path, bar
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
        self._bar.update(start - self._bar.n)
        least = max(_MIN_SLAB_BYTES, _MIN_BYTES_A_COLUMN * head.width)
        if start < self._careful_until or len(self._text) - start < least:
            return None
        chunk = self._text[start : start + max(_SLAB_BYTES, least)]
        if slab := split_slab(chunk, self._line, self._separator, head):
            self._line = slab.next_line
            self._stream.seek(start + slab.size)
        else:
            self._careful_until = start + len(chunk)
        return slab
