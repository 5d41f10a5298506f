"""What one cell's text can mean: nothing, or a number as people write them."""

import math
import re
import string
from datetime import timedelta
from functools import lru_cache
from typing import NamedTuple

from torch_hiso.files.cells.spelling import EXACT_BELOW, number_name

_WORD_MARKS = ("?", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N")
# What SAS, Stata, SPSS and spreadsheets write. Models of format 1 may have them as categories.
PROGRAMS_MARKS = (".", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?")
MISSING_MARKS = (*_WORD_MARKS, *PROGRAMS_MARKS)
# The further missing codes of SAS and Stata.
LETTER_MARKS = frozenset(f".{letter}" for letter in string.ascii_letters + "_")
_RARER_MARKS = (
    *("..", "NaT", "NAN", "-nan", "-NaN", "Null", "n.a.", "N.A.", "N/a", "#NULL", "#SPILL!"),
    *("#CALC!", "#NV", "#N/D", "#N/B", "#WERT!", "#VALEUR!", "#¡VALOR!", "#VALOR!", "#VALORE!"),
)
# Gaps among numbers, but fair categories among words.
PLACEHOLDERS = frozenset(
    {"-", "--", "–", "—", "None", *PROGRAMS_MARKS, *LETTER_MARKS, *_RARER_MARKS}
)

_BOUND = re.compile(r"(?:[<>＜＞]=?|=[<>]|[≤≥≦≧⩽⩾]) *")
_TYPED = re.compile(r"-?\d+e[+-]\d{4}")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN_FORMS = _FULL_WIDTH | str.maketrans("−–’\u00a0\u202f\u2009", "--'   ")
_DECORATED = re.compile(
    r"(?P<open>\()?(?P<sign>[+-])?(?P<before>[$€£¥₹] ?)?(?P<inner_sign>-)?"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*[\d.])?(?:[eE][+-]?\d+)?)"
    r"(?P<after> ?[$€£¥₹%])?(?(open)\)|(?P<minus>-)?)",
    re.ASCII,
)
_WITH_POINT = re.compile(r"(?:[1-9]\d{0,2}([,' ])\d{3}(?:\1\d{3})*|\d*)(?:\.\d*)?(?:[eE].*)?")
_WITH_COMMA = re.compile(r"(?:[1-9]\d{0,2}([.' ])\d{3}(?:\1\d{3})*|\d*)(?:,\d+)?(?:[eE].*)?")
_POINT_TO_PLAIN = str.maketrans("", "", ",' ")
_COMMA_TO_PLAIN = str.maketrans(",", ".", ".' ")


class Reading(NamedTuple):
    """A number's value under each decimal mark, or None where that mark can't give it."""

    point: float | None
    comma: float | None
    bare: bool  # its value says all that its text does, so 1.0 and +1 can share a name


def read_number(text: str) -> Reading | None:
    """Read forms such as -1.5e3, 12,5, 1 234.5, (20), $5 and 45%. None means a word."""
    if not text.isascii():
        text = text.translate(_PLAIN_FORMS)
    match = _DECORATED.fullmatch(text)
    if match is None:
        infinite = text.lstrip("+-").lower() in ("inf", "infinity", "∞")
        return Reading(math.inf, math.inf, False) if infinite else None
    bracket, sign, before, inner_sign, digits, after, minus = match.groups()
    if bool(bracket) + bool(sign) + bool(inner_sign) + bool(minus) > 1:
        return None
    divisor = 100 if after and after.endswith("%") else 1
    if bracket or sign == "-" or inner_sign or minus:
        divisor = -divisor
    point = comma = None
    if _WITH_POINT.fullmatch(digits):
        point = float(digits.translate(_POINT_TO_PLAIN)) / divisor
    if _WITH_COMMA.fullmatch(digits):
        comma = float(digits.translate(_COMMA_TO_PLAIN)) / divisor
    if point is None and comma is None:
        return None
    exact = abs(point or comma or 0) < EXACT_BELOW
    return Reading(point, comma, exact and not (bracket or before or after or minus))


def read_bound(text: str) -> Reading | None:
    """The x of <x, >x, <=x or ≥x, as a laboratory writes a value beyond its limits."""
    sign = _BOUND.match(text)
    reading = read_number(text[sign.end() :]) if sign else None
    return reading._replace(bare=False) if reading else None


def typed_cell(value: object) -> str:
    """The cell for a value from a file that has types, such as a workbook."""
    if isinstance(value, timedelta):
        value = value / timedelta(hours=1)
    if isinstance(value, float) and math.isfinite(value):
        # 12.5 as 125e-0001: with no decimal mark, it says nothing of the mark in text cells.
        mantissa, _, exponent = repr(float(value)).removesuffix(".0").partition("e")
        whole, _, fraction = mantissa.partition(".")
        shift = int(exponent or 0) - len(fraction)
        return f"{int(whole + fraction)}e{shift:+05}" if shift else whole + fraction
    if value is None:
        return ""
    # A date is named as a CSV file would have it.
    return str(value).removesuffix(" 00:00:00")


def as_written(cell: str) -> str:
    """Undo the form that `typed_cell` gives a number."""
    return number_name(float(cell)) if cell[-5:-4] in "+-" and _TYPED.fullmatch(cell) else cell


@lru_cache(maxsize=64)
def missing_marks(chosen: tuple[str, ...] | None) -> frozenset[str]:
    """The texts that mean a missing cell, given `data.missing`."""
    return frozenset(("", *(MISSING_MARKS if chosen is None else chosen)))
