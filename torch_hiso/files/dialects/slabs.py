"""Splitting many lines at once with Arrow, where that surely gives what Python's `csv` would."""

import codecs
import csv
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torch_hiso.files.dialects.header import Head

_QUOTE, _NEWLINE, _SPACE = b'"\n '
_BLOCK_BYTES = 2**20  # Arrow's threads take one each, and it stays in their cache
_MAYBE_BLANK = r"^[\x00-\x20\x85\xa0\x{1680}\x{2000}-\x{205f}\x{3000}]*$"


class Slab(NamedTuple):
    """Full rows, of which none is blank and none repeats the header."""

    lines: np.ndarray  # [R] each row's line number
    columns: list[Any]  # Arrow's arrays [R] of strings
    next_line: int
    size: int  # the bytes that it took


def split_slab(chunk: bytes, line: int, separator: str, head: Head) -> Slab | None:
    """Split the whole rows in `chunk`, whose first line has the number `line`.

    Returns None if any row must be left to Python's reader.
    """
    if not separator.isascii() or not separator.strip("\0") or chunk.startswith(codecs.BOM_UTF8):
        return None
    data = np.frombuffer(chunk, np.uint8)
    newlines = np.flatnonzero(data == _NEWLINE)
    quotes = np.flatnonzero(data == _QUOTE) if b'"' in chunk else newlines[:0]
    ending = np.flatnonzero(np.searchsorted(quotes, newlines) % 2 == 0)
    if not len(ending):
        return None
    ends = newlines[ending]
    data = data[: ends[-1] + 1]
    if not _enclose_cells(quotes[quotes < len(data)], data, separator):
        return None
    # Any other white space would count as a separator too, or as padding.
    if separator == " " and ((data < _SPACE) | (data > 126)).sum() != len(ends):
        return None
    longest = int(np.diff(ends, prepend=-1).max())
    columns = _split(data, separator, head.width, max(_BLOCK_BYTES, 64 * longest))
    if not columns or len(columns[0]) != len(ends) or _need_care(columns, longest, separator, head):
        return None
    lines = line + np.append(0, ending + 1)
    return Slab(lines[:-1], columns, int(lines[-1]), len(data))


def release_slabs() -> None:
    """Give the memory that Arrow has freed back to the system, so that NumPy can use it."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()


def _enclose_cells(quotes: np.ndarray, data: np.ndarray, separator: str) -> bool:
    """Whether each quote starts a cell, ends one, or is doubled inside one."""
    # Before the first byte comes the last, which is a line end.
    outside = np.append(data[quotes[::2] - 1], data[quotes[1::2] + 1])
    return bool(((outside == ord(separator)) | (outside == _NEWLINE) | (outside == _QUOTE)).all())


def _split(data: np.ndarray, separator: str, width: int, block: int) -> list[Any] | None:
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    names = list(map(str, range(width)))
    # A copy, as a thread that let go of Python's memory while Python exits would abort it.
    buffer = pa.allocate_buffer(len(data))
    np.frombuffer(buffer, np.uint8)[:] = data
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(buffer),
            arrow_csv.ReadOptions(
                use_threads=pa.cpu_count() > 1,
                block_size=min(block, len(data) + 1),
                column_names=names,
            ),
            arrow_csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
        )
    except pa.ArrowInvalid:  # a row of another width
        return None
    return [column.combine_chunks() for column in table.columns]


def _need_care(columns: list[Any], longest: int, separator: str, head: Head) -> bool:
    """Whether some row is blank, repeats the header, or would be split otherwise by `csv`."""
    import pyarrow as pa
    from pyarrow import compute as pc

    limit = csv.field_size_limit()
    if separator == " " or longest > limit:
        for column in columns:
            least, most = pc.min_max(pc.binary_length(column)).as_py().values()
            if most > limit or (separator == " " and not least):  # a run of spaces
                return True
    if _any_row(columns, lambda cells: pc.match_substring_regex(cells, _MAYBE_BLANK)):
        return True
    names = pa.array(head.folded, pa.string())
    return _any_row(
        columns, lambda cells: pc.is_in(pc.ascii_lower(pc.ascii_trim(cells, " ")), names)
    )


def _any_row(columns: list[Any], holds: Callable[[Any], Any]) -> bool:
    """Whether something `holds` of all cells in a row. The first column mostly settles it."""
    from pyarrow import compute as pc

    rows = pc.indices_nonzero(holds(columns[0]))
    for column in columns[1:]:
        if not len(rows):
            break
        rows = rows.filter(holds(column.take(rows)))
    return len(rows) > 0
