"""Where a table's header and its first row are, among titles, notes and rows of units."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from torch_hiso.files.cells.numbers import read_number
from torch_hiso.files.cells.spelling import tidy_row
from torch_hiso.files.dialects.body import Body, used_width
from torch_hiso.files.source import Source
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import counted, listed, quoted

NumberedRow = tuple[int, list[str]]  # a line number, and the cells that start there
_MOST_LINES_ABOVE = 50
_MOST_UNIT_ROWS = 3


@dataclass(frozen=True)
class Head:
    """Where a table starts, and how wide its rows are."""

    header: list[str] | None  # as the file has it
    start: int  # the index of the first record of data
    width: int  # cells in a row
    least: int  # a row may end here, as no cell after it is used
    row_names: bool = False  # the header had no cell for the first column

    @cached_property
    def folded(self) -> list[bytes]:
        """The names as `fold` gives them, to find repeated headers. Empty if all are numbers."""
        names = self.header or []
        return [] if all(map(read_number, names)) else list(map(fold, names))


def fold(cell: str) -> bytes:
    """A cell without its case and its padding."""
    return cell.strip(" ").encode().lower()


def find_head(sample: list[NumberedRow], source: Source) -> Head:
    """Judge the top of a table by `sample`, its first records that are not blank."""
    dialect = source.dialect
    rows = [tidy_row(cells) for _, cells in sample]
    width = usual_width(rows)
    body = Body([row for row in rows if len(row) == width], source)
    short = None if dialect.header is False else _short_header(rows, body, source)
    if short is not None:
        rows[short] = ["", *rows[short]]
        body = Body([row for row in rows if len(row) == width], source)
    header, start = short, 0
    if dialect.skip_lines is not None and dialect.header is not None:
        header = 0 if dialect.header else None
    elif dialect.header is not False and short is None:
        header = _find_header(rows, sample, body, source)
    if header is not None:
        header, start = _pass_units(rows, sample, header, body, source)
    elif dialect.skip_lines is None:
        while start < len(rows) - 1 and body.is_title(rows[start]):
            start += 1
    start = min(start + (dialect.unit_rows or 0), len(rows))
    if skipped := [index for index in range(start) if index != header]:
        source.notice(
            "titles",
            f": skipped {counted(len(skipped), 'line')} of titles, notes or units at the top, from "
            f"line {sample[skipped[0]][0]} ({quoted(' '.join(filter(None, rows[skipped[0]])))}). "
            "data.skip_lines, data.header and data.unit_rows say where the table starts.",
        )
    if header is None:
        return Head(None, start, width, width)
    named = used_width(rows[header])
    if named > width or start == len(rows):
        width = max(named, width if start == len(rows) else 0)
    elif len(rows[header]) < body.used_width:
        raise InputError(
            f"{source.path}, line {sample[header][0]}: the header has {len(rows[header])} names, "
            f"but rows have {width} cells. Name every column, or set data.skip_lines and "
            "data.header."
        )
    names = [""] * (header == short) + sample[header][1]
    return Head(names, start, width, min(width, max(named, body.used_width)), header == short)


def usual_width(rows: list[list[str]]) -> int:
    """The commonest number of cells. Lines of one cell are mostly titles, so count for less."""
    votes = Counter(map(len, rows))
    if len(rows) == 2 and len(rows[1]) == len(rows[0]) + 1:
        return len(rows[1])  # one row under a header that is short
    return max(votes, key=lambda width: votes[width] / (4 if width == 1 else 1) + (width > 1) / 2)


def _short_header(rows: list[list[str]], body: Body, source: Source) -> int | None:
    """The index of a header with no name for a first column of row names, as R writes it."""
    first = next(index for index, row in enumerate(rows) if len(row) == body.width)
    if not first or len(names := rows[first - 1]) != body.used_width - 1 or not all(names):
        return None
    is_named = body.has_known_names(names) or (len(names) > 1 and not any(map(read_number, names)))
    if names in rows[first + 1 :]:  # files that were joined, each with its own names for rows
        body = Body([r for r in rows[: rows.index(names, first)] if len(r) == body.width], source)
    is_above_data = len(rows) == first + 1 or not body.is_names(rows[first])
    return first - 1 if is_named and is_above_data and body.has_row_names() else None


def _find_header(
    rows: list[list[str]], sample: list[NumberedRow], body: Body, source: Source
) -> int | None:
    """The index of the row that names the columns, or None if there is none."""
    dialect = source.dialect
    header, most_names = None, 0
    for index, row in enumerate(rows[: _MOST_LINES_ABOVE if dialect.skip_lines is None else 1]):
        names = len(set(row) - {""})
        fits = len(row) == body.width or 0 <= len(row) - body.used_width <= 1
        full = 2 * names > body.used_width and (names > 2 or names >= body.used_width)
        known = body.has_known_names(row)
        if body.is_title(row) and dialect.skip_lines is None:
            continue
        if not (fits or known or full):
            continue
        verdict = known or body.is_names(row)
        is_guess = source.hint.every_row and not source.hint.names
        if verdict and is_guess and body.holds_no_answers(row):
            verdict = None
        if dialect.header and header is None and fits and full:
            verdict = True
        if verdict is None and header is None and fits and full:
            raise InputError(
                f"{source.path}, line {sample[index][0]}: {listed(row, 5)} could be column names "
                "or a row of data. Set data.header=true or data.header=false."
            )
        if verdict and names > most_names:
            header, most_names = index, names
        # Only a row that names every column is surely the last word on their names.
        if (verdict and names >= body.used_width) or (not verdict and full and fits):
            break
    return 0 if header is None and dialect.header else header


def _pass_units(
    rows: list[list[str]], sample: list[NumberedRow], header: int, body: Body, source: Source
) -> tuple[int, int]:
    """Skip rows of units. Returns the indices of the header and of the first row of data.

    The header is a later row than `header` if that was only a title.
    """
    start, dialect = header + 1, source.dialect
    if dialect.unit_rows is not None:
        return header, start
    for index, row in enumerate(rows[start : start + _MOST_UNIT_ROWS], start):
        if any(cell.startswith('{"ImportId"') for cell in row):  # ends the head of a survey export
            return header, index + 1
    while dialect.skip_lines is None and start < min(len(rows) - 1, header + 1 + _MOST_UNIT_ROWS):
        if not source.hint.plain_rows and body.numbers_columns(rows[start]):
            start += 1
            continue
        # A name that is repeated under itself, as from a merged cell, says nothing.
        row = [c if [c] != rows[header][at : at + 1] else "" for at, c in enumerate(rows[start])]
        if not body.is_wordy(row):
            break
        # More words above the numbers are units, unless the supposed header was only a title.
        lines_above = 1 + sum(cell.count("\n") for cell in sample[start - 1][1])
        after_gap = sample[start][0] > sample[start - 1][0] + lines_above and all(rows[start])
        settled, is_units = body.has_known_names(rows[header]), body.is_units(row)
        if not settled and (after_gap or body.has_known_names(rows[start])):
            header = start
        elif is_units is False or (
            not is_units and (settled or start > header + 1) and body.has_one_stray(row)
        ):
            break
        elif not is_units and source.hint.every_row:
            raise InputError(
                f"{source.path}, line {sample[start][0]}: {listed(rows[start], 5)} could be units "
                f"or a row of data. Set data.unit_rows={start - header} to skip it, or "
                f"data.unit_rows={start - header - 1} to keep it."
            )
        start += 1
    return header, start
