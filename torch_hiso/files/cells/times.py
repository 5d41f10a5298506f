"""Dates as days since 1970-01-01, times of day as hours since midnight, durations as hours."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import date
from functools import lru_cache
from itertools import compress

import numpy as np

from torch_hiso.files.cells.column import Column
from torch_hiso.files.cells.numbers import is_number

_EPOCH = date(1970, 1, 1).toordinal()
SERIAL_EPOCH = 25569  # what a spreadsheet calls 1970-01-01
_SERIAL_REACH = 3653  # days from a column's dates, within which a number is one of them
_MONTHS = "january february march april may june july august september october november december"
_MONTH_OF = {
    name: number
    for number, month in enumerate(_MONTHS.split(), start=1)
    for name in (month, month[:3], month[:4])
}
_CLOCK = re.compile(
    r"(\d\d?):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?(?:z|utc|gmt)?(?:([+-])(\d\d):?(\d\d)?)?",
    re.ASCII,
)
_DURATION = re.compile(
    r"(-)?(?:(\d{1,5})(?: days?,?(?: |$)| ))?(?:\+?(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?)?",
    re.ASCII,
)
_DAY_AND_CLOCK = re.compile(r"(.{6,}?)(?:(?:t|:|,? +)(\d\d?:\d\d.*))?", re.ASCII)
_IN_DIGITS = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})", re.ASCII)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_WITH_MONTH_NAME = [
    re.compile(_WEEKDAY + form, re.ASCII)
    for form in (
        r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<m>[a-z]+)[.,]?[-/ ]?(?P<y>\d{4}|\d\d)",
        r"(?P<m>[a-z]+)\.?[-/ ](?P<d>\d\d?)(?:st|nd|rd|th)?,?[-/ ](?P<y>\d{4}|\d\d)",
        r"(?P<y>\d{4})[-/ ](?P<m>[a-z]+)[-/ ](?P<d>\d\d?)",
    )
]
# A day under each order that gives one; the key is None for a form that needs no order.
Days = dict[str | None, int]


@lru_cache(maxsize=2**17)
def _hours(text: str) -> float:
    """NaN if `text` is no time of day. A time with a zone is moved to UTC."""
    if not (match := _CLOCK.fullmatch(text)):
        return math.nan
    hour, minute, second, half, sign, zone_hours, zone_minutes = match.groups()
    if int(hour) > (12 if half else 24):
        return math.nan
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    zone = int(sign + "1") * (int(zone_hours) + int(zone_minutes or 0) / 60) if sign else 0
    return hours + int(minute) / 60 + float((second or "0").replace(",", ".")) / 3600 - zone


def _day(y: str, m: str | int, d: str) -> int | None:
    year = int(y) + (0 if len(y) > 2 else 1900 if int(y) >= 69 else 2000)  # as POSIX has it
    try:
        return date(year, int(m), int(d)).toordinal() - _EPOCH if len(y) in (2, 4) else None
    except ValueError:
        return None


@lru_cache(maxsize=2**16)
def _days(text: str, year_first: bool) -> tuple[Days, bool]:
    """The days that `text` can mean, and whether its year has only two digits."""
    days: dict[str | None, int | None] = {}
    year = ""
    if match := _IN_DIGITS.fullmatch(text):
        first, mark, second, year = match.groups()
        if len(first) == 4:
            days, year = {None: _day(first, second, year)}, first
        elif len(year) == 4 or mark == "/" or len(text) == 8:  # 1.2.10 is a version
            days = {"dmy": _day(year, second, first), "mdy": _day(year, first, second)}
            if len(year) == 2 and (mark == "-" or year_first):
                days["ymd"] = _day(first, second, year)
    elif match := next(filter(None, (form.fullmatch(text) for form in _WITH_MONTH_NAME)), None):
        days, year = {None: _day(match["y"], _MONTH_OF.get(match["m"], 0), match["d"])}, match["y"]
    return {order: day for order, day in days.items() if day is not None}, len(year) == 2


def _date(text: str, year_first: bool) -> tuple[Days, bool, float]:
    """As `_days`, and then the part of the day that has passed."""
    if text[4:5] == text[7:8] == "-" and text[10:11] in ("", " ", "T"):
        day, clock = text[:10], text[11:]
    elif len(text) < 60 and (match := _DAY_AND_CLOCK.fullmatch(text.lower())):
        day, clock = match.groups()
    else:
        return {}, False, 0.0
    part = _hours(clock.lower()) / 24 if clock else 0.0
    return ({}, False, 0.0) if math.isnan(part) else (*_days(day, year_first), part)


@dataclass(frozen=True)
class Dates:
    """A column of dates, whose order of day and month may still be open."""

    column: Column  # with a text for every cell
    days: list[Days]  # for each text
    parts: list[float]
    short_year: list[int]  # the codes of dates whose year has two digits
    serial: str | None  # a spreadsheet's number for a date

    def orders(self) -> set[str] | None:
        """The orders that fit all its dates, or None if none of them needs one."""
        fitting = {frozenset(days) for days in self.days if days and None not in days}
        return {str(order) for order in frozenset.intersection(*fitting)} if fitting else None

    def first_unclear(self, orders: Collection[str]) -> int | None:
        """The first row that is not one and the same day under all of `orders`."""
        for code, days in enumerate(self.days):
            if days and None not in days:
                meant = {days.get(order) for order in orders}
                if len(meant) != 1 or None in meant:
                    return int(np.argmax(self.column.codes == code))
        return None

    def as_numbers(self, order: str | None) -> Column:
        days = [days.get(None, days.get(order, math.nan)) for days in self.days]
        values = np.append(np.add(days, self.parts), np.nan)[self.column.codes]
        return replace(self.column, numbers=values, time="date", date_order=order)


def _as_texts(column: Column) -> Column:
    names, codes = column.as_names()
    return replace(column, codes=codes, texts=names, unclear_row=None, bounds=[], flags=[])


def _mostly(column: Column, fits: list[bool]) -> bool:
    """Whether most cells have a text that `fits`, which has an entry for each distinct text."""
    counts = np.bincount(column.codes[column.codes >= 0], minlength=len(fits))
    others = [not fit and t not in column.gaps for fit, t in zip(fits, column.texts, strict=True)]
    # One or two words, such as "never", may stand for any number of gaps.
    return any(fits) and (counts[fits].sum() > counts[others].sum() or sum(others) <= 2 < sum(fits))


def find_dates(column: Column, year_first: bool, expected: bool) -> Dates | None:
    """The column's dates if most of its cells are dates or, if they are `expected`, any is."""
    if not any(_date(text, year_first)[0] for text in column.texts[: None if expected else 100]):
        return None
    column = _as_texts(column)
    days, short, parts = map(list, zip(*(_date(t, year_first) for t in column.texts), strict=True))
    serials = _serials(column.texts, days)
    for code, serial in serials.items():
        days[code], parts[code] = {None: math.floor(serial) - SERIAL_EPOCH}, serial % 1
    if not (expected or _mostly(column, list(map(bool, days)))):
        return None
    short_year = np.flatnonzero(short).tolist()
    return Dates(column, days, parts, short_year, column.texts[min(serials)] if serials else None)


def _serials(texts: list[str], days: list[Days]) -> dict[int, float]:
    """By code, the numbers that are dates whose cells have lost their format in a spreadsheet."""
    numbers = {code: float(t) for code, t in enumerate(texts) if not days[code] and is_number(t)}
    if not numbers or not (known := [day for meant in days for day in meant.values()]):
        return {}
    # Below 10,000, it may be a year or a code.
    low = max(min(known) + SERIAL_EPOCH - _SERIAL_REACH, 10_000)
    high = min(max(known) + SERIAL_EPOCH + _SERIAL_REACH, 80_000)
    return {code: number for code, number in numbers.items() if low <= number <= high}


def read_clock_times(column: Column, expected: bool) -> Column | None:
    """The column as hours if most of its cells are times of day or, if `expected`, any is."""
    if all(math.isnan(_hours(text.lower())) for text in column.texts[: None if expected else 100]):
        return None
    column = _as_texts(column)
    hours = np.array([_hours(text.lower()) for text in column.texts])
    fits = ~np.isnan(hours)
    # Ratios such as 1:20, 1:40 and 1:160 are no times.
    are_ratios = all(text.startswith("1:") for text in compress(column.texts, fits)) or any(
        re.fullmatch(r"\d+:\d+", text) for text in compress(column.texts, ~fits)
    )
    if not expected and (are_ratios or not _mostly(column, fits.tolist())):
        return None
    return replace(column, numbers=np.append(hours, np.nan)[column.codes], time="time")


def _duration(text: str) -> float:
    """The hours in 102:30:00, 4 06:30 or 4 days 06:30:00, and NaN for any other text."""
    if not (match := _DURATION.fullmatch(text)) or not (match[2] or match[3]):
        return math.nan
    days, hours, minutes, seconds = (float(part or 0) for part in match.groups()[1:])
    clock, sign = hours + minutes / 60 + seconds / 3600, -1 if match[1] else 1
    # Python and pandas write minus one hour as -1 day and 23 hours.
    return sign * 24 * days + clock if "day" in text else sign * (24 * days + clock)


def read_durations(column: Column, scale: float, expected: bool = False) -> Column | None:
    """The column as hours, if durations are `expected`, or most cells are and one is no time.

    `scale` is the factor by which its plain numbers have been multiplied already.
    """
    if not (expected or any(":" in text for text in column.texts[:100])):
        return None
    hours = np.array([_duration(text) for text in column.texts])
    if expected:
        hours = np.where(np.isnan(hours), [_hours(t.lower()) for t in column.texts], hours)
    else:
        found = list(compress(column.texts, ~np.isnan(hours)))
        # Without seconds or days, 25:30 may be a ratio, unless the whole column is written so.
        is_sure = set(column.texts) <= column.gaps.union(found)
        telling = (text for text in found if is_sure or not re.fullmatch(r"\d+:\d+", text))
        if not any(math.isnan(_hours(text)) for text in telling):
            return None
        if not _mostly(column, (~np.isnan(hours)).tolist()):
            return None
    in_cells = np.append(hours * scale, np.nan)[column.codes]
    numbers = np.where(np.isnan(in_cells), column.numbers, in_cells)
    return replace(column, numbers=numbers, time="duration")
