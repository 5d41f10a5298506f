"""Guessing which character separates the cells of a text table."""

import csv
import io
import re
from collections.abc import Iterable
from itertools import islice
from typing import Any

from torch_hiso.files.cells.numbers import read_number
from torch_hiso.files.cells.raw_table import check_width
from torch_hiso.files.cells.spelling import column_key
from torch_hiso.files.dialects.header import usual_width
from torch_hiso.files.source import Hint

# In order of preference: a comma or a space is the likeliest to be part of a cell.
SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", "|": "pipes", ",": "commas", " ": "spaces"}
NO_SEPARATOR = "\x1f"
_SAMPLE_BYTES = 2**16
_SAMPLE_LINES = 100
_UNSPLIT = re.compile(r"[\t;|,]|^[\d.+-]++(?: +[\d.+-]++)+$")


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
