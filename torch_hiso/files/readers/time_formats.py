"""The display formats by which Stata, SPSS and SAS mark a number as a date or a duration.

pyreadstat knows only some of them, and wraps a duration at 24 hours.
"""

import re

import numpy as np

from torch_hiso.files.cells.raw_table import RawColumn

_ISO = "(?:B|E|IS)8601"
# For each package: the day that it counts from, and what is counted under each format.
_FORMATS = {
    "Stata": (
        "1960-01-01",
        {
            "ms of a duration": r"%-?t[cC](?:[Hh]{2}|MM|mm|SS|ss|[aApP]\.?[mM]|\.s+|[:._ ])+",
            "ms": r"%-?t[cC].*",
            "days": r"%-?t?d.*",
            "weeks": r"%-?tw.*",
            "months": r"%-?tm.*",
            "quarters": r"%-?tq.*",
            "halves": r"%-?th.*",
        },
    ),
    "SPSS": (
        "1582-10-14",
        {
            "s of a duration": "[DM]?TIME",
            "s": "DATETIME|YMDHMS",
            "s of whole days": "[AEJS]?DATE|QYR|MOYR|WKYR",
        },
    ),
    "SAS": (
        "1960-01-01",
        {
            "s of a duration": f"TIME(?:AMPM)?|TOD|HHMM|HOUR|MMSS|NLTIM.*|{_ISO}(?:T[MXZ]|LZ)",
            "s": "DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM.*|...DFDT|"
            f"{_ISO}(?:D[NTXZ]|LX)",
            "days": "DATE|DAY|DOWNAME|JULDAY|JULIAN|MINGUO|MONNAME|MONTH|MONYY|NENGO|QTRR?|YEAR|"
            "(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYMON|WEEKDAY|(?:YY)?WEEK[UVW]|"
            f"(?:WEEK|WORD)DAT[EX]|NLDATE.*|...DF(?:D[DEN]|DWN|M[NY]|W[DK]X)|{_ISO}DA",
        },
    ),
}
_MONTHS_IN = {"months": 1, "quarters": 3, "halves": 6}
# No duration is as long as ten years, so such a value is a moment of which the time is shown.
LONGEST_DURATION_DAYS = 3653


def time_column(numbers: np.ndarray, package: str, form: str) -> RawColumn | None:
    """Stored `numbers` as dates or as hours, if their display format `form` makes them those."""
    origin, units = _FORMATS[package]
    name = form if package == "Stata" else form.upper().rstrip("0123456789.")
    unit = next((unit for unit, names in units.items() if re.fullmatch(names, name)), None)
    if unit is None:
        return None
    if unit.endswith("duration"):
        hours = numbers / (3_600_000 if unit.startswith("ms") else 3600)
        is_moment = np.abs(hours) > 24 * LONGEST_DURATION_DAYS
        return RawColumn(numbers=np.where(is_moment, hours % 24, hours), time="duration")
    column, dates = RawColumn(time="date"), _dates(numbers, np.datetime64(origin), unit)
    column.add(["" if date is None else str(date) for date in dates.tolist()])
    return column


def _dates(counts: np.ndarray, origin: np.datetime64, unit: str) -> np.ndarray:
    """A period, such as a month, is its first day."""
    if unit in ("s", "ms"):
        return origin + np.round(counts * (1e6 if unit == "s" else 1e3)).astype("m8[us]")
    if unit in _MONTHS_IN:
        months = (np.floor(counts) * _MONTHS_IN[unit]).astype("m8[M]")
        return (origin.astype("M8[M]") + months).astype("M8[D]")
    if unit == "weeks":  # each of Stata's years has 52, from its first day on
        years = origin.astype("M8[Y]") + (counts // 52).astype("m8[Y]")
        return years + (np.floor(counts % 52) * 7).astype("m8[D]")
    return origin + (counts // (1 if unit == "days" else 86_400)).astype("m8[D]")
