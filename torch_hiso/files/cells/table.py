"""A table whose cells have been read as numbers, dates and texts."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from torch_hiso.base.remarks import quoted
from torch_hiso.errors import InputError
from torch_hiso.files.cells.column import CellRules, Column, ColumnBuilder
from torch_hiso.files.cells.raw_table import RawLabels, RawTable
from torch_hiso.files.cells.times import Dates, find_dates, read_clock_times, read_durations
from torch_hiso.files.source import MAX_MAGNITUDE, Source

_MIN_ROWS_FOR_THREADS = 100_000
_MOST_DAYS_AHEAD = 3 * 365


@dataclass(frozen=True)
class Table:
    """A file's named columns, whose cells have been read."""

    source: Source
    names: list[str]
    columns: list[Column]
    lines: np.ndarray  # [R] each row's line number
    form: str  # how it was written, for the remarks

    def numbers(self, position: int) -> np.ndarray:
        """A column [R] as numbers, NaN where missing. Refuses any that can't be trusted."""
        column = self.columns[position]
        if column.unclear_row is not None:
            text = column.texts[column.codes[column.unclear_row]]
            raise InputError(
                f"{self.cell(column.unclear_row, position)}: {quoted(text)} may have a decimal "
                "mark or a thousands mark. Set data.decimal=point or data.decimal=comma."
            )
        if column.is_too_large and (too_large := np.abs(column.numbers) > MAX_MAGNITUDE).any():
            raise InputError(
                f"{self.cell(int(too_large.argmax()), position)}: the value is infinite, or "
                f"beyond ±{MAX_MAGNITUDE:g}. Give a smaller one, or leave the cell empty."
            )
        return column.numbers

    def labels(self, position: int) -> RawLabels:
        if not self.columns[position].words.any():
            self.numbers(position)
        return RawLabels(*self.columns[position].as_names(), self.columns[position].order)

    def cell(self, row: int, position: int) -> str:
        return f"{self.source.path}, line {self.lines[row]}, column {quoted(self.names[position])}"

    def notice(self, kind: str, position: int, text: str) -> None:
        path, name = self.source.path, quoted(self.names[position])
        text = f"{path}, column {name}: {text}"
        self.source.remarks.notice(kind, f"{name} in {path}", text, quotes_cells=True)

    def doubt(self, position: int, text: str) -> None:
        name = self.names[position]
        self.source.remarks.doubt(name, f"{self.source.path}, column {quoted(name)}: {text}")


def read_cells(raw: RawTable, rules: Mapping[int, CellRules]) -> Table:
    """Read the columns of `raw` that have `rules`, by position. The others come out empty."""
    source, rows = raw.source, len(raw.lines)
    if fault := next((raw.columns[at].fault for at in rules if raw.columns[at].fault), None):
        raise InputError(fault)
    plain = CellRules()

    def build(at: int) -> ColumnBuilder:
        rule = rules.get(at, plain)
        return ColumnBuilder(raw.columns[at], rows, rule, source.dialect, raw.may_use_commas)

    builders = {}
    with source.progress("converting", len(rules)) as bar:
        each = _in_threads if rows >= _MIN_ROWS_FOR_THREADS else map
        for at, builder in zip(rules, each(build, rules), strict=True):
            builders[at] = builder
            bar.update()
    marks: set[str] = set()
    if any(builder.asks_for_mark() for builder in builders.values()):
        for at in range(len(raw.columns)):
            marks |= (builders.get(at) or build(at)).decimal_marks()
    empty = Column(np.broadcast_to(np.nan, rows), np.broadcast_to(np.int32(-1), rows))
    columns = [
        builders[at].finish(marks, source.hint) if at in builders else empty
        for at in range(len(raw.columns))
    ]
    form = raw.form
    if any(column.decimal_comma for column in columns):
        form += ", decimal commas"
    table = Table(source, raw.names, columns, raw.lines, form)
    _read_times(table, raw, rules)
    return table


def _in_threads(
    build: Callable[[int], ColumnBuilder], positions: Iterable[int]
) -> Iterator[ColumnBuilder]:
    """Build columns in threads, as Arrow releases Python's lock. OMP_NUM_THREADS limits them."""
    import pyarrow

    with ThreadPoolExecutor(min(pyarrow.cpu_count(), 8)) as pool:
        yield from pool.map(build, positions)


def _read_times(table: Table, raw: RawTable, rules: Mapping[int, CellRules]) -> None:
    """Replace each column of dates, times of day or durations by one of numbers."""
    year_first = table.source.dialect.date_order == "ymd"
    found: dict[int, Dates] = {}
    for at, rule in rules.items():
        column, expected = table.columns[at], len(rule.times) == 1
        if "duration" in rule.times and (expected or raw.columns[at].time == "duration"):
            table.columns[at] = read_durations(column, rule.scale, expected=True) or column
            continue
        if column.labelled or not column.texts:
            continue
        if "date" in rule.times and (
            dates := find_dates(column, year_first or rule.date_order == "ymd", expected)
        ):
            found[at] = dates
        elif "duration" in rule.times and (durations := read_durations(column, rule.scale)):
            table.columns[at] = durations
        elif "time" in rule.times and (times := read_clock_times(column, expected)):
            table.columns[at] = times
    fitting = {at: dates.orders() for at, dates in found.items()}
    of_file = {
        order for orders in fitting.values() if len(orders or ()) == 1 for order in orders or ()
    }
    for at, dates in found.items():
        orders = fitting[at]
        order = (
            None if orders is None else _date_order(table, at, dates, orders, of_file, rules[at])
        )
        table.columns[at] = dates.as_numbers(order)
        if dates.serial:
            text = f"numbers among its dates, as {dates.serial}, are read as a spreadsheet's dates."
            table.notice("serial dates", at, text)
        if dates.short_year:
            _review_century(table, at, dates)


def _review_century(table: Table, at: int, dates: Dates) -> None:
    """A year of two digits that falls far in the future was probably meant a century earlier."""
    column, rule = table.columns[at], "read as 1969 to 2068"
    days = np.where(column.among(dates.short_year), column.numbers, np.nan)
    example = quoted(column.texts[column.codes[np.nan_to_num(days, nan=-np.inf).argmax()]])
    if (days > time.time() / 86_400 + _MOST_DAYS_AHEAD).any():
        text = f"{example} lies in the future, as years of two digits are {rule}."
        table.doubt(at, f"{text} Write all four digits, or list the column in data.drop.")
    else:
        table.notice("short years", at, f"years of two digits, as in {example}, are {rule}.")


def _date_order(
    table: Table, at: int, dates: Dates, orders: set[str], of_file: set[str], rule: CellRules
) -> str | None:
    """The order of day, month and year: the user's, the column's, the file's or training's."""
    if chosen := table.source.dialect.date_order:
        orders = {chosen}
    elif len(orders) > 1 and len(of_file) == 1 and of_file <= orders:
        orders = of_file
    elif rule.date_order in orders and dates.first_unclear(orders) is not None:
        orders = {rule.date_order}
        text = f"dates are read as {rule.date_order}, as in training; data.date_order changes that."
        table.notice("date order", at, text)
    if (row := dates.first_unclear(orders)) is None:
        return min(orders)
    cell = f"{table.cell(row, at)}: {quoted(dates.column.texts[dates.column.codes[row]])}"
    if chosen:
        raise InputError(f"{cell} does not fit data.date_order={chosen}. Change one of the two.")
    if not orders:
        raise InputError(
            f"{cell} is in a column where some dates start with the day and others with the "
            "month. Write them all in one way, or list the column in data.drop or data.text."
        )
    keys = " or ".join(f"data.date_order={order}" for order in sorted(orders))
    raise InputError(f"{cell} does not show which is the day and which the month. Set {keys}.")
