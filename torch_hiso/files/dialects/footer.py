"""The rows of totals, means and the like that people put under a table."""

import re
from itertools import chain, islice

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
    texts = [(at, tidy(cell)) for at, cell in enumerate(cells) if tidy(cell)]
    words = [(at, text) for at, text in texts if text[0].isalpha() and text not in MISSING_MARKS]
    for at, text in (words or texts[:1]) if len(words) < 2 else ():
        if _SUMMARY.fullmatch(key := loose_key(text)):
            return at, key.rstrip(":")
    return None


def _is_word(cell: str) -> bool:
    return bool(cell) and cell not in MISSING_MARKS and not read_number(cell)


def summaries_start(rows: list[NumberedRow]) -> int:
    """The index of the first among the last `rows` that looks like a summary, or their number."""
    last = range(max(0, len(rows) - MOST_FOOTER_ROWS), len(rows))
    return next((index for index in last if _title(rows[index][1])), len(rows))


def footer_start(rows: list[NumberedRow], columns: list[RawColumn], source: Source) -> int:
    """How many of a table's last `rows` are data. `columns` hold the rows above them."""
    for start in range(max(0, len(rows) - 1) if source.hint.plain_rows else 0, len(rows)):
        if titles := _footer_titles([cells for _, cells in rows], start, columns, source):
            text = f": skipped {listed(titles)}, from line {rows[start][0]} on, as summaries."
            source.notice("totals", text)
            return start
    return len(rows)


def _footer_titles(
    rows: list[list[str]], start: int, columns: list[RawColumn], source: Source
) -> list[str]:
    """What the rows from `start` on are called, if they are a footer.

    A word that the rows above have too is a category, and so is Max or SD with no mean beside it.
    """
    found, is_plain = list(map(_title, rows[start:])), source.hint.plain_rows
    if not found[0] or (at := found[0][0]) >= (1 if is_plain else len(columns)):
        return []
    cells = [tidy(row[at]) if at < len(row) else "" for row in rows]
    titles, keys = cells[start:], [title[1] for title in found if title and title[0] == at]
    among_numbers = not is_plain and any(map(read_number, islice(columns[at].cells(), 10)))
    # Under numbers, a row with any other title, such as "95% CI", can only be part of the footer.
    if len(keys) < len(titles) and (not among_numbers or not all(map(_is_word, titles))):
        return []
    # One full row that is called "average" may be the only one of its category.
    is_apart = among_numbers or len(keys) > 1 or not all(map(str.strip, rows[-1]))
    is_sure = any(re.match(f"{_TOTAL}|{_CENTRE}" if is_apart else _TOTAL, key) for key in keys)
    above = chain(cells[:start], columns[at].cells())
    return titles if is_sure and set(filter(None, titles)).isdisjoint(above) else []
