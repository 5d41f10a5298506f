"""Writing CSV files in which users' text stays text."""

import csv
import re
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from types import SimpleNamespace

from torch_hiso.base.atomic import atomic_write
from torch_hiso.files.cells.numbers import PLAIN_NUMBER

# Where Excel splits at semicolons or tabs, it heeds no quote in the middle of a line. So a cell
# may also start after any of these signs.
_FORMULA = r"""[ "]*[=+\-@＝＋－＠][^;\t\r\n]*"""
_BEFORE_FORMULA = re.compile(rf"(?:^|(?<=[;\t\r\n]))(?=({_FORMULA}))|^(?=[\t\r])")


def as_text(cell: str) -> str:
    """An apostrophe stops a spreadsheet from running what follows it as a formula."""
    return _BEFORE_FORMULA.sub(lambda at: "" if PLAIN_NUMBER.fullmatch(at[1] or "") else "'", cell)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with atomic_write(path) as file:
        # Before Python 3.13, `csv` quotes only the signs of its own line end. So we cut CRLF to LF.
        lines = SimpleNamespace(write=lambda line: file.write(line[:-2].encode() + b"\n"))
        csv.writer(lines, lineterminator="\r\n").writerows(
            [as_text(cell) if isinstance(cell, str) else cell for cell in row]
            for row in chain([header], rows)
        )
