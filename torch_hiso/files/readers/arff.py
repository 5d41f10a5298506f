"""Weka's ARFF files. SciPy's reader takes no strings, sparse rows or letters beyond ASCII."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import islice

import numpy as np

from torch_hiso.base.remarks import counted, quoted
from torch_hiso.errors import InputError
from torch_hiso.files.cells.raw_table import (
    RawColumn,
    RawTable,
    check_cells,
    check_width,
    declared_table,
)
from torch_hiso.files.cells.spelling import tidy, value_name
from torch_hiso.files.source import Source

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.*)", re.I)
_BEFORE_COMMENT = re.compile(rf"(?:{_QUOTED}|[^%])*")
_VALUE = re.compile(rf"\s*+((?:\d+\s+)?(?:{_QUOTED})|(?!['\"])[^,]*)\s*(,|$)")
_BETWEEN_SPACES = re.compile(rf"{_QUOTED}|\S+")
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}
_JAVA_DATE = re.compile(r"'([^']*)'|([A-Za-z])\2*")
_DATE_PARTS = {"yyyy": "%Y", "yy": "%y", "MMMM": "%B", "MMM": "%b", "M": "%m", "d": "%d", "H": "%H"}
_DATE_PARTS |= {"h": "%I", "m": "%M", "s": "%S", "S": "%f", "a": "%p", "Z": "%z", "X": "%z"}
_BLOCK_CELLS = 50_000

Lines = Iterator[tuple[int, str]]


@dataclass(frozen=True)
class _Attribute:
    name: str
    nominal: dict[str, str]  # its declared values, each as its own label
    date_format: str | None = None  # for strptime

    def cell(self, value: str) -> str:
        """Raises ValueError for a value that the attribute can't have."""
        if value in ("?", ""):
            return ""
        value = _unquote(value)
        if self.date_format:
            return str(datetime.strptime(value, self.date_format)).removesuffix(" 00:00:00")
        if self.nominal and value not in self.nominal:
            if value_name(value) not in self.nominal:
                raise ValueError(f"{quoted(value)} is not a value of {quoted(self.name)}")
            return value_name(value)
        return value


def is_arff(text: bytes, source: Source) -> bool:
    first = next(_lines(text), (0, ""))[1]
    return (
        source.dialect.format is None
        and re.match(r"@(relation|attribute)\s", first, re.I) is not None
    )


def read_arff(text: bytes, source: Source) -> RawTable:
    lines, number = _lines(text), 0
    numbers: list[int] = []
    attributes: list[_Attribute] = []
    try:
        for number, line in lines:  # noqa: B007
            if line.lower().startswith("@data"):
                break
            if not re.match(r"@(relation|inputs?|outputs?)\b", line, re.I):
                attributes.append(_attribute(line))
        check_width(len(attributes), source.path)
        if not attributes:
            raise ValueError("no attribute is declared")
        columns = [RawColumn(labels=attribute.nominal) for attribute in attributes]
        while block := list(islice(lines, max(64, _BLOCK_CELLS // len(columns)))):
            rows = []
            for number, line in block:
                rows.append(_row(line, attributes))
                numbers.append(number)
            check_cells(len(numbers) * len(columns), source.path)
            for column, cells in zip(columns, zip(*rows, strict=True), strict=True):
                column.add(cells)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"{source.path}, line {number}: {error}. Mend the ARFF file, or save it as CSV."
        ) from None
    names = [attribute.name for attribute in attributes]
    table = declared_table(source, names, columns, np.array(numbers, dtype=np.int64), "ARFF")
    return replace(table, source=replace(source, dialect=replace(source.dialect, decimal="point")))


def _lines(text: bytes) -> Lines:
    for number, line in enumerate(map(bytes.decode, io.BytesIO(text)), start=1):
        if "%" in line and (match := _BEFORE_COMMENT.match(line)):
            line = match[0]
        if line := line.strip():
            yield number, line


def _unquote(value: str) -> str:
    if len(value) > 1 and value[0] in "'\"" and value[-1] == value[0]:
        value = re.sub(r"\\(.)", lambda match: _ESCAPES.get(match[1], match[1]), value[1:-1])
    return tidy(value)


def _values(text: str) -> list[str]:
    """The values between commas, still in their quotes."""
    if "'" not in text and '"' not in text:
        return [value.strip() for value in text.split(",")]
    values, start = [], 0
    while match := _VALUE.match(text, start):
        values.append(match[1].strip())
        if not match[2]:
            return values
        start = match.end()
    raise ValueError("a quote is not closed where its value ends")


def _attribute(line: str) -> _Attribute:
    if not (match := _ATTRIBUTE.fullmatch(line)):
        raise ValueError(f"{quoted(line)} is neither an @attribute nor @data")
    name, kind = _unquote(match[1]), match[2]
    if kind.startswith("{") and kind.endswith("}"):
        values = [_unquote(value) for value in _values(kind[1:-1])]
        return _Attribute(name, {value: value for value in values if value})
    if re.match(r"(numeric|real|integer|string)\b", kind, re.I):
        return _Attribute(name, {})
    if not re.match(r"date\b", kind, re.I):
        raise ValueError(f"the type {quoted(kind)} is not numeric, nominal, string or date")
    # Without a pattern, dates are in ISO form, which needs no translation.
    return _Attribute(name, {}, _JAVA_DATE.sub(_date_part, _unquote(kind[4:].strip())) or None)


def _date_part(match: re.Match[str]) -> str:
    if not match[2]:
        return match[1]
    return _DATE_PARTS.get(match[0]) or _DATE_PARTS.get(match[2], match[0])


def _row(line: str, attributes: list[_Attribute]) -> list[str]:
    if re.search(r",\s*\{[\d.]+\}$", line):
        raise ValueError("the row has a weight, and weights are not read")
    if line.startswith("{") and line.endswith("}"):
        # What a sparse row leaves out is 0, or the first nominal value.
        cells = [next(iter(attribute.nominal), "0") for attribute in attributes]
        for pair in filter(None, _values(line[1:-1])):
            index, *value = pair.split(None, 1)
            if not (value and index.isdecimal() and int(index) < len(cells)):
                raise ValueError(f"{quoted(pair)} is not an attribute's index and a value")
            cells[int(index)] = attributes[int(index)].cell(value[0])
        return cells
    values = _values(line) if "," in line else _BETWEEN_SPACES.findall(line)
    if len(values) == len(attributes) + 1 and not values[-1]:
        values.pop()
    if len(values) != len(attributes):
        found, declared = counted(len(values), "value"), counted(len(attributes), "attribute")
        raise ValueError(f"the row has {found}, but the file has {declared}")
    return [attribute.cell(value) for attribute, value in zip(attributes, values, strict=True)]
