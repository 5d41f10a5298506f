"""The grammar of numbers in users' files, the one name that each has, and reading many at once.

A plain number is one that a program writes, such as -1.5e3. People also write decimal commas,
thousands marks, currencies and percentages.
"""

import math
import re
from collections.abc import Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

# float64 tells all whole numbers below this apart.
EXACT_BELOW = 1e15

_EXPONENT = r"(?:[eE][+-]?\d+)?"
_FIRST_GROUP = r"[1-9]\d{0,2}"  # the digits before a first thousands mark
PLAIN_NUMBER = re.compile(rf"[+-]?+(?:\d++\.?+\d*+|\.\d++){_EXPONENT}", re.ASCII)
# These two are also given to Arrow, whose regular expressions have no possessive quantifiers.
PLAIN_WITH_EITHER_MARK = rf"[+-]?(?:\d+(?:[.,]\d+)?|[.,]\d+){_EXPONENT}"
AMBIGUOUS_MARK = rf"[+-]?{_FIRST_GROUP}[.,]\d{{3}}{_EXPONENT}"  # 1,234: decimals or thousands

_DECORATED = re.compile(
    r"(?P<open>\()?(?P<sign>[+-])?(?P<before>[$€£¥₹] ?)?(?P<inner_sign>-)?"
    rf"(?P<digits>[.,]?\d(?:[\d.,' ]*[\d.])?{_EXPONENT})"
    r"(?P<after> ?[$€£¥₹%])?(?(open)\)|(?P<minus>-)?)",
    re.ASCII,
)
_WITH_POINT = re.compile(rf"(?:{_FIRST_GROUP}([,' ])\d\d\d(?:\1\d\d\d)*|\d*)(?:\.\d*)?{_EXPONENT}")
_WITH_COMMA = re.compile(rf"(?:{_FIRST_GROUP}([.' ])\d\d\d(?:\1\d\d\d)*|\d*)(?:,\d+)?{_EXPONENT}")
_POINT_TO_PLAIN = str.maketrans("", "", ",' ")
_COMMA_TO_PLAIN = str.maketrans(",", ".", ".' ")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN_FORMS = _FULL_WIDTH | str.maketrans("−–’\u00a0\u202f\u2009", "--'   ")
_BOUND = re.compile(r"(?:[<>＜＞]=?|=[<>]|[≤≥≦≧⩽⩾]) *")
_TYPED = re.compile(r"-?\d+e[+-]\d{4}")


class Reading(NamedTuple):
    """A number's value under each decimal mark, or None where that mark can't give it."""

    point: float | None
    comma: float | None
    bare: bool  # its value says all that its text does, so 1.0 and +1 can share a name


def number_name(number: float) -> str:
    """The one name of a number, however it was written."""
    return str(int(number)) if number.is_integer() and abs(number) < EXACT_BELOW else repr(number)


def is_number(text: str) -> bool:
    """Whether `text` is a plain number that float64 can't confuse with its neighbours."""
    return bool(PLAIN_NUMBER.fullmatch(text)) and abs(float(text)) < EXACT_BELOW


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


_PLAIN_BYTES = b"0123456789.,+-eE "
_PLAIN = f"^{PLAIN_WITH_EITHER_MARK}$"
_CLEAR_LINE = re.compile(rf"^ *+(?!{AMBIGUOUS_MARK} *$)[^.,\n]*[.,]", re.M | re.ASCII)
_NUMERIC_MARK = re.compile(r"[-+.,eE ]*[0-9][-+.,eE 0-9]*")
_LAST_COMMA = re.compile(r",(?![0-9])")
_FIRST_CELLS = 20


class Plain(NamedTuple):
    """Numbers that were read in bulk, and what their cells show of the decimal mark."""

    numbers: np.ndarray
    mark: str | None  # "point" or "comma", if any cell has one
    proven: bool  # some cell, such as 0.5, shows that it is a decimal mark


def _mark(content: bytes) -> str | None:
    return "comma" if b"," in content else "point" if b"." in content else None


def _is_plain(content: bytes, others: bytes = b"") -> bool:
    has_both = b"," in content and b"." in content
    return not (has_both or content.translate(None, _PLAIN_BYTES + others))


def plain_cells(text: str, cells: Sequence[str]) -> Plain | None:
    """The numbers in `cells`, which are the lines of `text`. None unless all are plain.

    This serves short columns, for which Arrow's calls and its import cost more than they save.
    """
    content = text.encode()
    if not _is_plain(content, b"\n"):
        return None
    if (mark := _mark(content)) == "comma":
        if _LAST_COMMA.search(text):
            return None
        cells = text.replace(",", ".").split("\n")
    try:
        numbers = list(map(float, cells))
    except ValueError:
        return None
    if max(map(abs, numbers), default=0) >= EXACT_BELOW:
        return None
    return Plain(np.array(numbers), mark, bool(mark and _CLEAR_LINE.search(text)))


def plain_strings(
    cells: Any, marks: frozenset[str], proven: set[str]
) -> tuple[np.ndarray, Plain] | None:
    """Read the plain numbers in an Arrow array of R strings, passing over the missing `marks`.

    Returns booleans [R] for the cells that were read, and their numbers; or None if there seem to
    be none. The decimal marks in `proven` need no more proof.
    """
    import pyarrow as pa
    from pyarrow import compute as pc

    first = [cell.strip() for cell in cells[:_FIRST_CELLS].to_pylist() if cell.strip() not in marks]
    if first and not any(re.match(_PLAIN, cell, re.ASCII) for cell in first):
        return None
    content = _content(cells)
    if b" " in content:
        cells = pc.ascii_trim(cells, " ")
    is_plain = _is_plain(content)
    if is_plain and not any(map(_NUMERIC_MARK.fullmatch, marks)):
        chosen = pc.cast(pc.binary_length(cells), pa.bool_())
    else:
        chosen = pc.invert(pc.is_in(cells, pa.array(sorted(marks), pa.string())))
    if (plain := _cast(cells, chosen, proven, is_plain)) is None:
        # Slower, and so only where there are strays.
        chosen = pc.and_(chosen, pc.match_substring_regex(cells, _PLAIN))
        plain = _cast(cells, chosen, proven, is_plain)
    return (chosen.to_numpy(zero_copy_only=False), plain) if plain else None


def _content(cells: Any) -> bytes:
    """The strings, with nothing between them."""
    _, offsets, data = cells.buffers()
    start, end = np.frombuffer(offsets, np.int32)[[cells.offset, cells.offset + len(cells)]]
    return data[start:end].to_pybytes() if end > start else b""


def _cast(cells: Any, chosen: Any, proven: set[str], is_plain: bool) -> Plain | None:
    """The `chosen` cells as numbers, or None if any is not plain."""
    import pyarrow as pa
    from pyarrow import compute as pc

    if chosen.false_count:
        cells = cells.filter(chosen)
    content = _content(cells)
    if not len(cells) or not (is_plain or _is_plain(content)):
        return None
    if (mark := _mark(content)) == "comma":
        if pc.any(pc.ends_with(cells, ",")).as_py() or b",e" in content.lower():
            return None
        _, offsets, data = cells.buffers()
        data = pa.py_buffer(data.to_pybytes().replace(b",", b"."))
        cells = pa.StringArray.from_buffers(len(cells), offsets, data, offset=cells.offset)
    try:
        numbers = pc.cast(cells, pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None
    if max(numbers.max(), -numbers.min()) >= EXACT_BELOW:
        return None
    if mark is None or mark in proven:
        return Plain(numbers, mark, mark is not None)
    unclear = pc.match_substring_regex(cells, f"^{AMBIGUOUS_MARK}$").true_count
    return Plain(numbers, mark, content.count(b"," if mark == "comma" else b".") > unclear)
