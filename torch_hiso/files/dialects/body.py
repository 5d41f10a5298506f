"""Whether a row near the top of a table reads as a title, as names, as units or as data."""

import re
from collections import Counter
from itertools import filterfalse, pairwise

from torch_hiso.files.cells.missing_marks import PLACEHOLDERS, missing_marks
from torch_hiso.files.cells.numbers import PLAIN_NUMBER, is_number, read_bound, read_number
from torch_hiso.files.cells.spelling import column_key, loose_key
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
