"""Reading many plain numbers at once, to the values that `read_number` gives one by one."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_hiso.files.cells.numbers import AMBIGUOUS_MARK, EXACT_BELOW, PLAIN_WITH_EITHER_MARK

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
    """The numbers in `cells`, which are the lines of `text`. None unless all are plain."""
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
