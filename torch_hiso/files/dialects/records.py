"""How the records of a text file or a sheet become a table, without any totals under it."""

import gc
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice

import numpy as np

from torch_hiso.base.remarks import counted, listed
from torch_hiso.errors import InputError
from torch_hiso.files.cells.numbers import read_number
from torch_hiso.files.cells.raw_table import RawColumn, RawTable, check_width, column_names
from torch_hiso.files.cells.spelling import MISSING_MARKS, loose_key, tidy
from torch_hiso.files.dialects.header import Head, NumberedRow, find_head, fold
from torch_hiso.files.dialects.slabs import Slab
from torch_hiso.files.source import Source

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
    if not texts or len(words) > 1:
        return None
    at, text = (words or texts)[0]
    return (at, key.rstrip(":")) if _SUMMARY.fullmatch(key := loose_key(text)) else None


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


_SAMPLE_CELLS = 20_000
_MIN_SAMPLE_ROWS = 30
_BLOCK_CELLS = 50_000
_MIN_BLOCK_ROWS = 64


@contextmanager
def _without_collector() -> Iterator[None]:
    """Pause the garbage collector: rows hold no cycles, and it would take a third of the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_without_collector()
def build_table(
    records: Iterator[NumberedRow],
    source: Source,
    form: str,
    may_use_commas: bool,
    next_slab: Callable[[Head], Slab | None] = lambda head: None,
) -> RawTable:
    """Find the header, then read the rows under it. Blank rows are no rows.

    `next_slab` may take many rows at once from the front of `records`.
    """
    path = source.path
    blank_lines: dict[int, int] = {}  # the number of cells on each
    sample: list[NumberedRow] = []
    for record in _without_blanks(records, blank_lines):
        check_width(len(record[1]), path)
        sample.append(record)
        if len(sample) > max(_MIN_SAMPLE_ROWS, _SAMPLE_CELLS / len(record[1])):
            break
    if not sample:
        raise InputError(f"{path} has no cells. Check the file, and data.skip_lines if it is set.")
    head = find_head(sample, source)

    columns = [RawColumn() for _ in range(head.width)]
    lines = [np.empty(0, dtype=np.int64)]

    def add(block: list[NumberedRow]) -> None:
        if block := _full_rows(block, head, source):
            block_lines, rows = zip(*block, strict=True)
            lines.append(np.array(block_lines, dtype=np.int64))
            for column, cells in zip(columns, zip(*rows, strict=True), strict=True):
                column.add(cells)

    last: list[NumberedRow] = []  # held back, as they may be totals or means
    size = max(_MIN_BLOCK_ROWS, _BLOCK_CELLS // head.width)
    block = sample[head.start :] + list(islice(records, size))
    while block:
        if not all(cells and cells[0].strip() for _, cells in block):
            block = list(_without_blanks(block, blank_lines))
        block = last + block
        last = block[summaries_start(block) :]
        add(block[: len(block) - len(last)])
        while slab := next_slab(head):
            add(last)
            ends = (column[-MOST_FOOTER_ROWS:].to_pylist() for column in slab.columns)
            lines_at_end = slab.lines[-MOST_FOOTER_ROWS:].tolist()
            last = [(line, cells) for line, *cells in zip(lines_at_end, *ends, strict=True)]
            last = last[summaries_start(last) :]
            if rows := len(slab.lines) - len(last):
                lines.append(slab.lines[:rows])
                for column, cells in zip(columns, slab.columns, strict=True):
                    column.blocks.append(cells[:rows])
        block = list(islice(records, size))
    add(last[: footer_start(last, columns, source)])
    names, named = column_names(head.header or [], head.width, source), head.header is not None
    form += ", with a header" if named else ", no header"
    numbers = np.concatenate(lines)
    top = sample[head.start - 1][0] if head.start else source.dialect.skip_lines or 0
    first, end = numbers[[0, -1]] if len(numbers) else (0, 0)
    if inside := sum(first < line < end for line in blank_lines):
        form += f", {counted(int(inside), 'blank row')} skipped"
    # An empty line is a row only where there is one column, and then not at the file's end.
    blank_rows = [
        line
        for line, cells in blank_lines.items()
        if line > top and (cells > 1 or (head.width == 1 and line < end))
    ]
    return RawTable(
        source,
        names,
        named,
        columns,
        numbers,
        form,
        may_use_commas,
        head.row_names,
        None,
        blank_rows,
    )


def _without_blanks(
    records: Iterable[NumberedRow], blank_lines: dict[int, int]
) -> Iterator[NumberedRow]:
    for line, cells in records:
        if any(map(str.strip, cells)):
            yield line, cells
        else:
            blank_lines[line] = len(cells)


def _full_rows(block: list[NumberedRow], head: Head, source: Source) -> list[NumberedRow]:
    """The block less any repeated header, with each row as wide as the table."""
    names = set(head.folded)
    if all(len(cells) == head.width and fold(cells[0]) not in names for _, cells in block):
        return block
    rows = []
    for line, cells in block:
        folded = list(map(fold, cells)) if fold(cells[0]) in names else []
        if folded and folded in (head.folded, head.folded[head.row_names :]):
            source.notice("headers", ": skipped the lines that repeat the header.")
        elif len(folded) > 2 and sorted(folded) == sorted(head.folded) and all(folded):
            raise InputError(
                f"{source.path}, line {line}: the header comes again, with its columns in another "
                "order. Give each part as a file of data=sites, or put the columns in one order."
            )
        elif head.least <= len(cells) <= head.width:
            rows.append((line, cells + [""] * (head.width - len(cells))))
        else:
            raise InputError(
                f"{source.path}, line {line}: the row has {counted(len(cells), 'cell')}, but "
                f"the table has {counted(head.width, 'column')}. Mend the row, with quotes "
                "around any cell that holds the separator, or set data.separator or "
                "data.skip_lines."
            )
    return rows
