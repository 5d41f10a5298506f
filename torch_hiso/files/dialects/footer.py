"""The rows of totals, means and the like that people put under a table."""

import re
from itertools import islice

from torch_hiso.files.cells.missing_marks import MISSING_MARKS
from torch_hiso.files.cells.numbers import read_number
from torch_hiso.files.cells.raw_table import RawColumn
from torch_hiso.files.cells.spelling import loose_key, tidy
from torch_hiso.files.dialects.header import NumberedRow
from torch_hiso.files.source import Source
from torch_hiso.support.remarks import listed

MOST_FOOTER_ROWS = 16
_TOTAL = "totals?|grandtotal|sum|subtotal"
_CENTRE = "average|avg|mean|median"
_OTHER = (
    r"s\.?[de]m?|(?:std?|standard)\.?(?:dev(?:iation)?|err(?:or)?)?(?:\.[sp])?|var(?:iance)?|cv|"
    "min(?:imum)?|max(?:imum)?|range|mode|iqr|q[123]|(?:25|50|75)%|n|count|missing"
)
_SUMMARY = re.compile(rf"(?:{_TOTAL}|{_CENTRE}|{_OTHER})(?:(?:[(±]|\+/-).*)?:?")


def _title(cells: list[str]) -> tuple[int, str] | None:
    """The position and the key of a row's only word, if that names a summary."""
    texts = [(at, cell.strip()) for at, cell in enumerate(cells) if cell.strip()]
    words = [(at, text) for at, text in texts if text[0].isalpha() and text not in MISSING_MARKS]
    for at, text in (words or texts[:1]) if len(words) < 2 else ():
        if _SUMMARY.fullmatch(key := loose_key(text)):
            return at, key.rstrip(":")
    return None


def summaries_start(rows: list[NumberedRow]) -> int:
    """The index from which on all of the last `rows` look like summaries."""
    start = len(rows)
    while start > max(0, len(rows) - MOST_FOOTER_ROWS) and _title(rows[start - 1][1]):
        start -= 1
    return start


def footer_start(rows: list[NumberedRow], columns: list[RawColumn], source: Source) -> int:
    """How many of a table's last `rows`, which look like summaries, are data all the same.

    A word that the rows above have too is a category, and so is Max or SD with no mean beside it.
    """
    keys: list[str] = []
    place = None  # the column of their titles
    for _, cells in reversed(rows[-1:] if source.hint.plain_rows else rows):
        at, key = _title(cells) or (0, "")
        if place not in (None, at) or at >= len(columns) or tidy(cells[at]) in columns[at].cells():
            break
        place, keys = at, [key, *keys]
    if place is None or (place and source.hint.plain_rows):
        return len(rows)
    # One full row that is called "average" may be the only one of its category.
    is_apart = len(keys) > 1 or not all(map(str.strip, rows[-1][1]))
    if not source.hint.plain_rows:
        is_apart |= any(map(read_number, islice(columns[place].cells(), 10)))
    has_total = any(re.fullmatch(_TOTAL, key) for key in keys)
    if not (has_total or (is_apart and any(re.match(_CENTRE, key) for key in keys))):
        return len(rows)
    start = len(rows) - len(keys)
    shown = [cells[place].strip() for _, cells in rows[start:]]
    text = f": skipped {listed(shown)}, from line {rows[start][0]} on, as totals or summaries."
    source.notice("totals", text)
    return start
