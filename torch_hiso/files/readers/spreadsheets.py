"""Excel workbooks, read by the libraries of the extra `tables`."""

import io
import re
from bisect import bisect_right
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from functools import cache, partial
from itertools import islice
from typing import Any, NamedTuple

from torch_hiso.base.remarks import listed, quoted
from torch_hiso.errors import InputError
from torch_hiso.files.cells.numbers import is_number, typed_cell
from torch_hiso.files.cells.raw_table import RawTable
from torch_hiso.files.cells.spelling import Vocabulary
from torch_hiso.files.dialects.records import build_table
from torch_hiso.files.readers.typed import LONGEST_DURATION_DAYS, check_shape, through_library
from torch_hiso.files.source import Source

_OLD_EXCEL = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_LAST_DAY = 2_957_000  # near the end of the year 9999
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
# A formula's address, its cell's other attributes, and its stored value.
_FORMULA = re.compile(
    rb"""<(?:\w+:)?c (?=[^>]*?\br=["']([A-Z]+\d+))([^>]*)>\s*"""
    rb"<(?:\w+:)?f\b(?:[^>]*/>|[^<]*<[^>]*>)\s*(?:<(?:\w+:)?v>([^<]*))?"
)
# What says nothing of a format's kind: quoted text, an escaped sign, a colour or a locale.
_DECORATION = re.compile(r'"[^"]*"|\\.|\[(?![hms]+\])[^\]]*\]', re.I)

Merge = tuple[int, int, int]  # a merged cell's first line, its last line, and its first column


class _Sheet(NamedTuple):
    rows: Callable[[], Iterable[list[object]]]
    merges: Callable[[], list[Merge]]
    uncalculated: Callable[[], list[str]] = list  # the addresses of formulas that have no value


def is_workbook(content: bytes, source: Source) -> bool:
    return content.startswith((b"PK\x03\x04", _OLD_EXCEL))


def read_workbook(content: bytes, source: Source) -> RawTable:
    with through_library(source.path, "an Excel workbook"):
        open_sheets = _old_sheets if content.startswith(_OLD_EXCEL) else _sheets
        sheets = open_sheets(content, source.hint.plain_types)
        name = _choose_sheet(sheets, source.path, source.dialect.sheet)
        rows: dict[int, list[str]] = {}
        durations: dict[int, int] = {}  # for each column, the last line that has one
        width = text = 0
        for line, values in enumerate(sheets[name].rows(), start=1):
            cells = [typed_cell(value) for value in values]
            durations |= {at: line for at, v in enumerate(values) if isinstance(v, timedelta)}
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows[line] = cells
                # A long string is stored once, however many cells have it.
                width, text = max(width, len(cells)), text + sum(map(len, cells))
                check_shape(len(rows), width, content, source, text)
        uncalculated = [] if source.hint.plain_types else sheets[name].uncalculated()
        merges = sheets[name].merges()
    _fill_down(rows, merges)
    top = source.dialect.skip_lines or 0
    rows = {line: row for line, row in rows.items() if line > top}
    width = max(map(len, rows.values()), default=0)
    # A workbook does not store its empty rows, but each needs its line among predictions.
    lines = range(top + 1, max(rows, default=0) + 1) if source.hint.every_row else rows
    check_shape(len(lines), width, content, source, text)
    padded = ((line, (rows.get(line, []) + [""] * width)[:width]) for line in lines)
    table = build_table(padded, source, f"sheet {quoted(name)}", True)
    first = int(table.lines[0]) if len(table.lines) else max(rows) + 1
    for at in (at for at, line in durations.items() if line >= first):
        table.columns[at].time = "duration"
    _mark_formulas(table, uncalculated, first, rows.keys() - set(table.lines.tolist()))
    return table


def _mark_formulas(table: RawTable, addresses: list[str], first: int, skipped: set[int]) -> None:
    """Have a column refused, if it is used, for a formula with no value from line `first` on."""
    for address in reversed(addresses):
        from openpyxl.utils import coordinate_to_tuple

        line, column = coordinate_to_tuple(address)
        if line >= first and line not in skipped and column <= len(table.columns):
            table.columns[column - 1].fault = (
                f"{table.source.path}, cell {address}: the formula was never calculated. Open the "
                "workbook in Excel or LibreOffice, recalculate and save it, or list the column "
                f"{quoted(table.names[column - 1])} in data.drop."
            )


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


@cache
def _shows_only_time(form: str) -> bool:
    letters = _DECORATION.sub("", form).lower()
    return bool(re.search(r"[hs]|\[m", letters)) and not re.search("y|mmm|m[-/.]d|d[-/.]m", letters)


def _is_duration(days: float, form: str) -> bool:
    """Whether a cell with a format of dates or times holds more than a time of day can."""
    is_elapsed = "[" in _DECORATION.sub("", form)
    return _shows_only_time(form) and (is_elapsed or 1 <= days < LONGEST_DURATION_DAYS)


def _sheets(content: bytes, is_plain: bool) -> dict[str, _Sheet]:
    import openpyxl
    from openpyxl.utils.datetime import to_excel

    def value(cell: Any) -> object:
        if isinstance(cell.value, datetime) and not is_plain:
            days = to_excel(cell.value, book.epoch)
            if _is_duration(days, cell.number_format):
                return timedelta(days)
        return cell.value

    def rows(sheet: Any) -> Iterable[list[object]]:
        return (list(map(value, row)) for row in sheet.iter_rows())

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs state them wrongly
    return {
        s.title: _Sheet(partial(rows, s), partial(_merges, s), partial(_uncalculated, s))
        for s in book.worksheets
    }


def _uncalculated(sheet: Any) -> list[str]:
    with sheet._get_source() as xml:
        formulas = _FORMULA.findall(xml.read())
    # XlsxWriter gives every formula the value 0, and asks for them to be calculated on opening.
    are_stubs = all(value == b"0" for _, _, value in formulas) and bool(
        re.search(rb'fullCalcOnLoad="(?:1|true)', sheet.parent._archive.read("xl/workbook.xml"))
    )
    return [at.decode() for at, kind, v in formulas if are_stubs or not (v or b'"str"' in kind)]


def _merges(sheet: Any) -> list[Merge]:
    from openpyxl.utils import range_boundaries

    # openpyxl shows merges only when it makes an object of every cell, at many times the memory.
    with sheet._get_source() as xml:
        corners = [range_boundaries(cells.decode()) for cells in _MERGED.findall(xml.read())]
    return [(top, bottom, left - 1) for left, top, _, bottom in corners]


def _old_sheets(content: bytes, is_plain: bool) -> dict[str, _Sheet]:
    import xlrd

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE and not is_plain:
            form = book.format_map[book.xf_list[cell.xf_index].format_key].format_str or ""
            if _is_duration(cell.value, form):
                return timedelta(cell.value)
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
