"""How the records of a text file or a sheet become a table."""

import gc
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice

import numpy as np

from torch_hiso.files.cells.raw_table import RawColumn, RawTable, check_width, column_names
from torch_hiso.files.dialects.footer import MOST_FOOTER_ROWS, footer_start, summaries_start
from torch_hiso.files.dialects.header import Head, NumberedRow, find_head, fold
from torch_hiso.files.dialects.slabs import Slab
from torch_hiso.files.source import Source
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import counted

_SAMPLE_CELLS = 20_000
_LEAST_SAMPLE_ROWS = 30
_BLOCK_CELLS = 50_000
_LEAST_BLOCK_ROWS = 64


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
    blank_lines: list[int] = []
    sample: list[NumberedRow] = []
    for record in _without_blanks(records, blank_lines):
        check_width(len(record[1]), path)
        sample.append(record)
        if len(sample) > max(_LEAST_SAMPLE_ROWS, _SAMPLE_CELLS / len(record[1])):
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
    size = max(_LEAST_BLOCK_ROWS, _BLOCK_CELLS // head.width)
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
    top = sample[head.start - 1][0] if head.start and source.hint.every_row else None
    if len(lines) > 1:
        inside = [line for line in blank_lines if (top or lines[1][0]) < line < lines[-1][-1]]
        form += f", {counted(len(inside), 'blank row')} skipped" * bool(inside)
        if inside and source.hint.every_row:
            text = f": blank rows, as on line {inside[0]}, get no prediction. A row of NA gets one."
            source.notice("blank rows", text)
    numbers = np.concatenate(lines)
    return RawTable(source, names, named, columns, numbers, form, may_use_commas, head.row_names)


def _without_blanks(
    records: Iterable[NumberedRow], blank_lines: list[int]
) -> Iterator[NumberedRow]:
    for line, cells in records:
        if any(map(str.strip, cells)):
            yield line, cells
        else:
            blank_lines.append(line)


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
