"""Writing CSV files in which users' text stays text."""

import csv
import re
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from torch_hiso.base.atomic import atomic_write
from torch_hiso.files.cells.numbers import PLAIN_NUMBER

# Where Excel splits at semicolons or tabs, it heeds no quote in the middle of a line. So a cell
# may also start after any of these signs.
_FORMULA = r"""[ "]*[=+\-@＝＋－＠][^;\t\r\n]*"""
_BEFORE_FORMULA = re.compile(rf"(?:^|(?<=[;\t\r\n]))(?=({_FORMULA}))|^(?=[\t\r])")
_NEEDS_CARE = re.compile(r'[=+\-@＝＋－＠",\t\r\n]')


def as_text(cell: str) -> str:
    """An apostrophe stops a spreadsheet from running what follows it as a formula."""
    return _BEFORE_FORMULA.sub(lambda at: "" if PLAIN_NUMBER.fullmatch(at[1] or "") else "'", cell)


def as_cell(text: str) -> str:
    """`text` as `write_csv` writes it beside other cells."""
    if not _NEEDS_CARE.search(text):
        return text
    text = as_text(text)
    return '"' + text.replace('"', '""') + '"' if re.search('[",\r\n]', text) else text


def number_lines(numbers: np.ndarray) -> list[bytes]:
    """The cells of each row, which read back to the same bits."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    # `pa.array` would import pandas.
    buffers = (pa.py_buffer(np.ascontiguousarray(column, np.float64)) for column in numbers.T)
    columns = [pa.Array.from_buffers(pa.float64(), len(numbers), [None, b]) for b in buffers]
    table, sink = pa.Table.from_arrays(columns, [""] * len(columns)), pa.BufferOutputStream()
    arrow_csv.write_csv(table, sink, arrow_csv.WriteOptions(include_header=False))
    lines = sink.getvalue().to_pybytes().splitlines()
    # Arrow writes 1.0 as 1, and a column of those would be read back as integers.
    for at in np.flatnonzero((numbers == numbers.round()).any(1)):
        lines[at] = ",".join(map(repr, numbers[at].tolist())).encode()
    return lines


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with atomic_write(path) as file:
        # Before Python 3.13, `csv` quotes only the signs of its own line end. So we cut CRLF to LF.
        lines = SimpleNamespace(write=lambda line: file.write(line[:-2].encode() + b"\n"))
        csv.writer(lines, lineterminator="\r\n").writerows(
            [as_text(cell) if isinstance(cell, str) else cell for cell in row]
            for row in chain([header], rows)
        )
