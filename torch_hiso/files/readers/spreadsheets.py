"""Excel workbooks, read by the libraries of the extra `tables`."""

import io
import re
from bisect import bisect_right
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from torch_hiso.files.cells.numbers import is_number, typed_cell
from torch_hiso.files.cells.raw_table import RawTable, check_cells
from torch_hiso.files.cells.spelling import Vocabulary
from torch_hiso.files.dialects.records import build_table
from torch_hiso.files.readers.typed import through_library
from torch_hiso.files.source import Source
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import listed, quoted

_OLD_EXCEL = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_LAST_DAY = 2_957_000  # near the end of the year 9999
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")

Merge = tuple[int, int, int]  # a merged cell's first line, its last line, and its first column


class _Sheet(NamedTuple):
    rows: Callable[[], Iterable[Iterable[object]]]
    merges: Callable[[], list[Merge]]


def is_workbook(content: bytes, source: Source) -> bool:
    return content.startswith((b"PK\x03\x04", _OLD_EXCEL))


def read_workbook(content: bytes, source: Source) -> RawTable:
    with through_library(source.path, "an Excel workbook"):
        sheets = _old_sheets(content) if content.startswith(_OLD_EXCEL) else _sheets(content)
        name = _choose_sheet(sheets, source.path, source.dialect.sheet)
        rows: dict[int, list[str]] = {}
        width = 0
        for line, values in enumerate(sheets[name].rows(), start=1):
            cells = [typed_cell(value) for value in values]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows[line] = cells
                width = max(width, len(cells))
                check_cells(width * len(rows), source.path)
        merges = sheets[name].merges()
    _fill_down(rows, merges)
    rows = {line: row for line, row in rows.items() if line > (source.dialect.skip_lines or 0)}
    width = max(map(len, rows.values()), default=0)
    padded = ((line, cells + [""] * (width - len(cells))) for line, cells in rows.items())
    return build_table(padded, source, f"sheet {quoted(name)}", True)


def _fill_down(rows: dict[int, list[str]], merges: list[Merge]) -> None:
    """A cell that is merged downwards belongs to each of its rows, unless that row is blank."""
    lines = list(rows)
    with_numbers = (line for line, row in rows.items() if any(map(is_number, row)))
    below_head = next(with_numbers, 0)  # a name in a header of two rows is left alone
    for first, last, column in merges:
        if last >= below_head and column < len(rows.get(first, ())):
            for line in lines[bisect_right(lines, first) : bisect_right(lines, last)]:
                rows[line] += [""] * (column + 1 - len(rows[line]))
                rows[line][column] = rows[first][column]


def _sheets(content: bytes) -> dict[str, _Sheet]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs state them wrongly
    return {
        sheet.title: _Sheet(partial(sheet.iter_rows, values_only=True), partial(_merges, sheet))
        for sheet in book.worksheets
    }


def _merges(sheet: Any) -> list[Merge]:
    from openpyxl.utils import range_boundaries

    # openpyxl shows merges only when it makes an object of every cell, at many times the memory.
    with sheet._get_source() as xml:
        corners = [range_boundaries(cells.decode()) for cells in _MERGED.findall(xml.read())]
    return [(top, bottom, left - 1) for left, top, _, bottom in corners]


def _old_sheets(content: bytes) -> dict[str, _Sheet]:
    import xlrd

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < _LAST_DAY:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def sheet_of(sheet: Any) -> _Sheet:
        merges = [(top + 1, end, left) for top, end, left, _ in sheet.merged_cells]
        return _Sheet(lambda: (list(map(value, row)) for row in sheet.get_rows()), lambda: merges)

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())
    return {sheet.name: sheet_of(sheet) for sheet in book.sheets()}


def _choose_sheet(sheets: dict[str, _Sheet], source: str, wanted: str | int | None) -> str:
    names = list(sheets)
    if wanted is None:
        used = [name for name in names if _holds_table(sheets[name].rows())]
        if len(used) > 1:
            raise InputError(f"{source} has tables in {listed(used)}. Choose one with data.sheet.")
        filled = (name for name in names if any(map(_filled_cells, sheets[name].rows())))
        return used[0] if used else next(filled, names[0])
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return names[wanted]
    index = Vocabulary(names).find(str(wanted))
    if index < 0:
        raise InputError(
            f"{source} has no sheet {quoted(wanted)}. Set data.sheet to one of {listed(names)}."
        )
    return names[index]


def _filled_cells(row: Iterable[object]) -> int:
    return sum(value not in (None, "") for value in row)


def _holds_table(rows: Iterable[Iterable[object]]) -> bool:
    """Whether two rows have two cells each, which a sheet of notes seldom does."""
    return len(list(islice((row for row in rows if _filled_cells(row) > 1), 2))) == 2
