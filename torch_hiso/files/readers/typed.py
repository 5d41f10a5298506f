"""What the readers of files with typed columns share.

pyreadstat knows only some of them, and wraps a duration at 24 hours.
"""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from torch_hiso.errors import InputError
from torch_hiso.files.cells.numbers import EXACT_BELOW, as_written, typed_cell
from torch_hiso.files.cells.raw_table import RawColumn, check_cells, check_width
from torch_hiso.files.cells.spelling import tidy
from torch_hiso.files.content import check_size
from torch_hiso.files.source import Source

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


LEAST_CELL_BYTES = 2  # a digit and a separator, as CSV would have it


@contextmanager
def through_library(source: str, kind: str) -> Iterator[None]:
    """Turn a missing library, or its failure on the file `source`, into one clear message."""
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles that it skips
            yield
    except ImportError:
        raise InputError(
            f"{source} is {kind}, which needs an extra: pip install '.[tables]' in the clone. "
            "Or save it as CSV."
        ) from None
    except InputError:
        raise
    except MemoryError:
        raise InputError(
            f"{source} needs more memory than is free. Save it with fewer rows or columns."
        ) from None
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(
            f"{source} looks like {kind}, but can't be read ({error}). Save it again, with no "
            "password, or as CSV."
        ) from None


def check_shape(rows: int, width: int, content: bytes, source: Source, text: int = 0) -> None:
    """Refuse a table that is too large for its file. `text` counts the bytes of its strings."""
    check_width(width, source.path)
    check_cells(rows * width, source.path)
    check_size(source.path, LEAST_CELL_BYTES * rows * width + text, len(content))


def typed_column(series: Any, labels: Mapping[Any, str] | None = None) -> RawColumn:
    """The cells of a pandas series. `labels` name its codes, in their declared order."""
    names = (labels or {}).items()
    column = RawColumn(labels={as_written(typed_cell(c)): tidy(n) for c, n in names if tidy(n)})
    kind = series.dtype.kind
    # Longer integers go through text, so that as labels or categories they stay apart.
    if kind == "f" or (kind in "iu" and not (series.abs() >= EXACT_BELOW).any()):
        dtype = np.float32 if series.dtype == np.float32 else np.float64
        column.numbers = series.to_numpy(dtype=dtype, na_value=np.nan)
    else:
        cells = zip(series, series.isna(), strict=True)
        column.add(["" if gap else str(value) for value, gap in cells])
    return column
