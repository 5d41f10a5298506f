"""Where a table's header and its first row are, among titles, notes and rows of units."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import filterfalse, pairwise

from torch_hiso.base.remarks import counted, listed, quoted
from torch_hiso.errors import InputError
from torch_hiso.files.cells.numbers import PLAIN_NUMBER, is_number, read_bound, read_number
from torch_hiso.files.cells.spelling import (
    PLACEHOLDERS,
    column_key,
    loose_key,
    missing_marks,
    tidy_row,
)
from torch_hiso.files.source import Source

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[^\W\d] ?/ ?[^\W\d].*|.*\d/[^\W\d].*|.*[%°²³$€£].*|in \w+|\S+ \S+ \S.*"
    r"|[kcmdµμun]?(?:g|m|l|s|mol|pa|hz|v|w|j)|mm ?hg|bpm|ppm|lbs?|oz|in|ft|iu|kcal|deg\w*|usd|eur"
    r"|y|h|(?:year|yr|month|week|day|hour|hr|min|minute|sec|second|unit|count|point)s?|percent",
    re.I,
)
_QUESTION = re.compile(r".*\w.*\?.*|(?:open-ended )?response", re.I | re.S)
_NO_ANSWER = re.compile(
    r"unk(?:nown)?|missing|refused|declined|pending|none|n[./]?[adr]\.?|tbd|b?lo[dq]|bdl|\?+"
    r"|(?:not|no|don.?t|did not|prefer not) .*|(?:over|under|about|approx\.?|ca\.?|~) ?\d.*",
    re.I,
)


def used_width(row: list[str]) -> int:
    """The number of cells up to the last one that is filled."""
    return next((width for width in range(len(row), 0, -1) if row[width - 1]), 0)


def _has_value(cell: str) -> bool:
    return bool(read_number(cell) or read_bound(cell))


def _count_numbers(cells: list[str]) -> int:
    others = list(filterfalse(PLAIN_NUMBER.fullmatch, cells))
    return len(cells) - sum(not _has_value(cell) for cell in others)


def _counts_up(numbers: list[float]) -> bool:
    """Whether numbers count from 0 and may start again, as pandas' column names do: 0, 1, 2, 0."""
    return numbers[:2] == [0, 1] and all(b in (0, a + 1) for a, b in pairwise(numbers))


def _may_be_names(row: list[str]) -> bool:
    """Whether a row has some cell that is no number, and any numbers are like years."""
    numbers = [cell for cell in row if read_number(cell)]
    if len(numbers) == len(row) or not all(c.isascii() and c.isdigit() for c in numbers):
        return False
    rising = all(float(a) < float(b) for a, b in pairwise(numbers))
    return rising and (not row[0] or all(len(cell) == 4 for cell in numbers))


class Body:
    """A summary of each column in a sample of rows, by which to judge whether a row is data."""

    def __init__(self, rows: list[list[str]], source: Source) -> None:
        self.width = len(rows[0])
        self.used_width = max(map(used_width, rows))
        self._rows, self._hint = rows, source.hint
        self._marks = missing_marks(source.dialect.missing)
        self._gaps = self._marks | PLACEHOLDERS
        # Files that were joined repeat their header, which must not make its names look like data.
        if rows[0] in rows[1:] and _may_be_names(rows[0]):
            others = [row for row in rows if row != rows[0]]
            if others and any(map(read_number, others[0])):
                rows = [rows[0], *others]
        columns = [list(filterfalse(self._gaps.__contains__, c)) for c in zip(*rows, strict=True)]
        self._cells = list(map(Counter, columns))
        self._numbers = list(map(_count_numbers, columns))
        self._tallies: dict[tuple[str, ...], Counter[str]] = {}

    def _is_numeric(self, column: int) -> bool:
        """Whether most cells are numbers, allowing for one that names the column."""
        numbers = self._numbers[column]
        return numbers > 0 and 2 * numbers >= self._cells[column].total() - 1

    def _repeats(self, column: int) -> bool:
        """Whether the column holds words that come again and again, as categories do."""
        cells = self._cells[column]
        return not self._is_numeric(column) and cells.total() + 1 >= 2 * len(cells) > 2

    def _tally(self, row: list[str]) -> Counter[str]:
        """Count a row's numbers, and its words by how they stand to the rest of their columns."""
        if (key := tuple(row)) not in self._tallies:
            self._tallies[key] = self._count(row)
        return self._tallies[key]

    def _count(self, row: list[str]) -> Counter[str]:
        tally: Counter[str] = Counter()
        for column, cell in enumerate(row[: self.width]):
            # <5 may be a name or a value, and so may "unknown".
            if cell in self._gaps or read_bound(cell) or _NO_ANSWER.fullmatch(cell):
                continue
            if read_number(cell):
                tally["number"] += 1
                tally["above categories"] += self._numbers[column] == 1 and self._repeats(column)
            elif self._cells[column][cell] > (len(row) == self.width) or (
                loose_key(cell) in self._hint.values
            ):
                tally["familiar"] += 1
            elif self._is_numeric(column):
                tally["above numbers"] += 1
            elif self._repeats(column):
                tally["above categories"] += 1
            else:
                tally["other"] += 1
        return +tally

    def has_known_names(self, row: list[str]) -> bool:
        """Whether most of a row's cells are column names that the user or the model gave."""
        if not self._hint.names:
            return False
        keys = {column_key(cell) for cell in row if cell}
        if len(self._hint.names) > 1 and all(map(is_number, keys & self._hint.names)):
            return len(keys) > 3 and keys <= self._hint.names
        return 2 * len(keys & self._hint.names) > min(len(keys), len(self._hint.names)) > 0

    def is_title(self, row: list[str]) -> bool:
        """Whether a row is a comment, or a single cell of text above the table."""
        filled = [cell for cell in row if cell]
        if row[0].startswith(("#", "%", "@")) and len(row) != self.width:
            return True
        lone = len(filled) == 1 and self.used_width > (1 if len(row) == 1 else 2)
        return (
            lone
            and not self._tally(row).keys() & {"number", "familiar"}
            and filled[0] not in self._gaps
            and not (len(row) == self.width and self.is_units(row) is False)
        )

    def is_wordy(self, row: list[str]) -> bool:
        """Whether a full row has only new words, where its columns hold numbers or categories."""
        if any(is_number(cell) and cell not in self._gaps for cell in row):
            return False
        tally = self._tally(row)
        asks = any(map(_QUESTION.fullmatch, row)) and tally["above categories"] > 0
        all_new = tally["above categories"] > 2 and len(self._rows) > 20
        return (
            len(row) == self.width
            and (tally["above numbers"] > 0 or asks or all_new)
            and not (tally["number"] or tally["familiar"])
        )

    def is_units(self, row: list[str]) -> bool | None:
        """Whether a wordy row holds units or questions, and not data; None if nothing tells."""
        cells = [cell for column, cell in enumerate(row) if cell and self._is_numeric(column)]
        words = [
            cell for cell in cells if cell not in self._gaps and not _NO_ANSWER.fullmatch(cell)
        ]
        if any(map(read_bound, cells)):
            return False
        if any(map(_QUESTION.fullmatch, row)) or any(map(_UNIT.fullmatch, words)):
            return True
        is_value = (c in self._marks or c[0].isdigit() or _NO_ANSWER.fullmatch(c) for c in cells)
        return False if any(is_value) else None

    def has_row_names(self) -> bool:
        """Whether the first cells can be names of rows, and no measurements."""
        cells = [row[0] for row in self._rows]
        if len(set(cells)) < len(cells) or not all(cells):
            return False
        if self._hint.quotes_first_cells or not any(map(read_number, cells)):
            return True
        if not all(cell.isascii() and cell.isdigit() and len(cell) < 16 for cell in cells):
            return False
        rises = all(a < b for a, b in pairwise(map(int, cells)))
        return len(cells) >= 20 or (rises and (len(cells) >= 5 or int(cells[0]) <= 1))

    def has_one_stray(self, row: list[str]) -> bool:
        """Whether a wordy row could be data, with new categories and a word for its one number."""
        tally = self._tally(row)
        return tally["above numbers"] == 1 < tally.total()

    def is_names(self, row: list[str]) -> bool | None:
        """Whether a row reads as column names; None if it could as well be data."""
        tally = self._tally(row)
        odd = tally["above numbers"] + tally["above categories"]
        if not tally["number"]:
            if any(map(self._is_numeric, range(self.width))):
                return (
                    tally["above numbers"] > 1
                    if tally["familiar"]
                    else odd > 0 or tally["other"] > 1
                )
            return not tally["familiar"] or odd > tally["familiar"]
        # Names may be numbers too: 0, 1, 2 from pandas, or years, or wavelengths.
        numbers = [float(cell) for cell in row if is_number(cell)]
        if numbers == list(range(len(numbers))) and len(numbers) >= (2 if odd else 5):
            return not tally["familiar"]
        if not row[0] and len(numbers) == len(row) - 1 > 1 and self._has_index():
            if _counts_up(numbers):
                return True
            steps = {b - a for a, b in pairwise(numbers)}
            if all(step > 0 and step.is_integer() for step in steps) and numbers[0].is_integer():
                return True if steps == {1} and numbers[0] in (0, 1) else None
        if tally["familiar"] or not odd:
            verdict = self._counts_columns(row)
            return None if verdict is False and self._rises_apart(row) else verdict
        if tally["above numbers"] > tally["number"]:
            return True
        rising = len(numbers) > 1 and all(a < b and a.is_integer() for a, b in pairwise(numbers))
        return None if tally["above numbers"] or rising or self._rises_apart(row) else False

    def _rises_apart(self, row: list[str]) -> bool:
        """Whether its numbers rise, and no cell fits its column: years, or wavelengths."""
        numbers = [float(cell) for cell in row if is_number(cell)]
        if len(numbers) < 2 or len(self._rows) <= 20 or any(a >= b for a, b in pairwise(numbers)):
            return False
        for cell, cells in zip(row, self._cells, strict=False):
            others = [float(other) for other in cells if other != cell and is_number(other)]
            if cells[cell] > 1 or (others and not is_number(cell)):
                return False
            if others and min(others) <= float(cell) <= max(others):
                return False
        return True

    def numbers_columns(self, row: list[str]) -> bool:
        """Whether a row under the header is (1), (2), (3), or that as a spreadsheet reads it."""
        filled = [(at, cell) for at, cell in enumerate(row[: self.width]) if cell]
        cells, counts = [cell for _, cell in filled], range(1, len(filled) + 1)
        if len(cells) > 1 and cells == [f"({count})" for count in counts]:
            return True
        is_bare = any(cells == [str(sign * count) for count in counts] for sign in (1, -1))
        is_new = all(self._cells[at][cell] == 1 for at, cell in filled)
        return is_bare and is_new and len(cells) > 2 and len(self._rows) > 20

    def holds_no_answers(self, row: list[str]) -> bool:
        """Whether half of its cells above numbers say that there is no value, or give a limit."""
        cells = [cell for at, cell in enumerate(row[: self.width]) if cell and self._is_numeric(at)]
        count = sum(
            bool(c in self._gaps or read_bound(c) or _NO_ANSWER.fullmatch(c)) for c in cells
        )
        return 2 * count >= len(cells) > 0

    def _has_index(self) -> bool:
        """Whether the first column has a different whole number or word in all rows but one."""
        cells = self._cells[0]
        are_whole = all(cell.isdigit() or not read_number(cell) for cell in cells)
        return are_whole and len(cells) == len(self._rows) - 1 > 0

    def _counts_columns(self, row: list[str]) -> bool | None:
        """Whether a row such as 0,1,2 numbers the columns, and is no data. None if unclear."""
        first = int(not row[0])  # above a row index
        names = row[first : self.width]
        if not all(name.isascii() and name.isdigit() and len(name) < 7 for name in names):
            return False
        numbers = list(map(float, names))
        counts = all(b == a + 1 for a, b in pairwise(numbers))
        least = 2 if set(names) <= self._hint.names else 3
        # The least that pandas writes: one feature and the label.
        is_pair = row == ["0", "1"] and not (self._hint.has_model or self._hint.plain_rows)
        if len(names) < (2 if is_pair and len(self._rows) > 10 else least) or not (
            counts or _counts_up(numbers)
        ):
            return False
        misfits = [self._lacks(at, name) for at, name in enumerate(names, start=first)]
        # Under a few rows, any value stands out.
        is_long = len(self._rows) > 10
        if counts and row[0] == "0":
            is_sure = sum(misfits) > 1 and (is_long or misfits[-1])
            return is_sure or (None if any(misfits) else False)
        if all(misfits) and (least == 2 or (is_long and counts and numbers[0] <= 1)):
            return True
        return None if 2 * sum(misfits) > len(names) and (is_long or least == 2) else False

    def _lacks(self, column: int, number: str) -> bool:
        """Whether a whole number would stand out among the cells under it."""
        cells = self._cells[column] - Counter([number])
        if not cells or number in cells:
            return False
        are_whole = all(cell.isascii() and cell.isdigit() for cell in cells)
        if not are_whole or cells.total() >= 5 * len(cells):
            return True
        return not min(map(float, cells)) - 1 <= int(number) <= max(map(float, cells)) + 1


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
    names = ["", *sample[header][1]] if header == short else sample[header][1]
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
    if dialect.skip_lines is None and (under := _under_comments(rows, body.width, source)):
        return under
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


def _under_comments(rows: list[list[str]], width: int, source: Source) -> int:
    """The index of a header under # lines that describe each column, as portals write, or 0."""
    at = next((index for index, row in enumerate(rows) if not row[0].startswith("#")), 0)
    comments = sum(len(row) == width for row in rows[:at])
    if not comments or len(rows[at]) != width or any(map(read_number, rows[at])):
        return 0
    body = Body([row for row in rows[at:] if len(row) == width], source)
    # A single such line may be the header itself, as numpy.savetxt writes it.
    is_header = body.has_known_names(rows[at]) or (comments > 1 and body.is_names(rows[at]))
    return at if is_header else 0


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
