"""A table's columns, as expressions ask for them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from torch_hiso.base.remarks import quoted
from torch_hiso.encoding.formulas.expressions import (
    Centres,
    compared_values,
    evaluate,
    parse_expression,
)
from torch_hiso.encoding.formulas.parsing import Factor
from torch_hiso.errors import InputError
from torch_hiso.files.cells.column import Column
from torch_hiso.files.cells.raw_table import RawLabels
from torch_hiso.files.cells.spelling import (
    Vocabulary,
    find_value,
    group_spellings,
    is_number,
    without_float_zeros,
)
from torch_hiso.files.cells.table import Table
from torch_hiso.files.source import MAX_MAGNITUDE

# A text column's categories, and each row's index among them [R], or -1.
Categories = tuple[Sequence[str], np.ndarray]
_WHOLE = re.compile(r"0|-?[1-9]\d*")


@dataclass(frozen=True)
class TableVariables:
    """`read` gives a column's position by its name, and its numbers [R] or its categories."""

    table: Table
    read: Callable[[str], tuple[int, np.ndarray | Categories]]
    float32_thresholds: bool = True
    are_codes_exact: bool = False  # "250.1" is not 250.10, even if no cell is written so

    def numbers(self, name: str) -> np.ndarray:
        cells = self.read(name)[1]
        if isinstance(cells, np.ndarray):
            return cells
        names, codes = cells
        if not all(map(is_number, names)):
            raise InputError(
                f"the column {quoted(name)} holds text, so it can't be used as a number. Compare "
                'it with a text in quotes, as in sex == "male", or list it in data.numeric.'
            )
        return np.array([*map(float, names), np.nan])[codes]

    def beside(self, name: str, threshold: float) -> np.ndarray:
        """Its numbers, with 5.7 for the 5.6999998 of a float32 if the `threshold` is 5.7."""
        numbers = self.numbers(name)
        if self.float32_thresholds and threshold % 1 and float(f"{threshold:.6g}") == threshold:
            return np.where(numbers == float(np.float32(threshold)), threshold, numbers)
        return numbers

    def equals(self, name: str, value: str | float) -> np.ndarray:
        position, cells = self.read(name)
        if not isinstance(cells, np.ndarray):
            if (index := self._find(cells[0], value)) < 0:
                text = f"it is compared with {quoted(value)}, but no cell has that."
                self.table.notice("compared", position, text)
            return np.where(cells[1] < 0, np.nan, cells[1] == index)
        is_plain = not isinstance(value, str) or is_number(value)
        if is_plain or self.table.columns[position].time:
            number = float(value) if is_plain else self.date(name, str(value))
            return np.where(self.is_missing(name), np.nan, cells == number)
        # A word such as True, a value label, or one that this site's rows happen to lack.
        names = self.table.columns[position].as_names()
        return TableVariables(self.table, lambda _: (position, names)).equals(name, value)

    def _find(self, names: Sequence[str], value: str | float) -> int:
        if self.are_codes_exact and isinstance(value, str) and is_number(value):
            found = Vocabulary(names).find(value)
            return found if found >= 0 else Vocabulary(without_float_zeros(names)).find(value)
        return find_value(names, value)

    def may_have(self, name: str, value: str | float | None) -> bool:
        """False if `value` is a word or a category that the column lacks."""
        position, cells = self.read(name)
        if not isinstance(cells, np.ndarray):
            # A limit, as in age > 50, is no category.
            is_limit = not isinstance(value, str) and all(map(is_number, cells[0]))
            return value is None or is_limit or self._find(cells[0], value) >= 0
        column = self.table.columns[position]
        if not isinstance(value, str) or is_number(value) or column.time:
            return not np.isnan(cells).all()
        return self._find(column.as_names()[0], value) >= 0

    def is_missing(self, name: str) -> np.ndarray:
        position, cells = self.read(name)
        if isinstance(cells, np.ndarray):
            return 1.0 * (np.isnan(cells) & ~self.table.columns[position].words)
        return 1.0 * (cells[1] < 0)

    def date(self, name: str, text: str) -> float:
        column = self.table.columns[self.read(name)[0]]
        try:
            if column.time == "date" or np.isnan(self.numbers(name)).all():
                return (date.fromisoformat(text) - date(1970, 1, 1)).days
        except ValueError:
            pass
        raise InputError(
            f"can't compare the column {quoted(name)} with {quoted(text)}. Write a number "
            'without quotes or, for a column of dates, a date such as "2024-01-31".'
        )

    def check_comparisons(self, expression: str) -> None:
        """Refuse a date that is compared with a number, or a number with a code in quotes."""
        if self.table.source.hint.plain_rules:
            return
        for name, value in compared_values(parse_expression(expression)):
            position, cells = self.read(name)
            column = self.table.columns[position]
            if column.time == "date" and not isinstance(value, str):
                raise InputError(
                    f"the column {quoted(name)} has dates, but is compared with a number. Write a "
                    'date in quotes, as in "2024-01-31".'
                )
            is_code = isinstance(value, str) and is_number(value) and not _WHOLE.fullmatch(value)
            if is_code and isinstance(cells, np.ndarray):
                raise InputError(
                    f"the column {quoted(name)} is read as numbers, but is compared with the text "
                    f"{quoted(value)}. Remove the quotes or, for codes, list it in data.text. An "
                    "outcome's codes need data.spellings=keep."
                )

    def finite(self, expression: str, centres: Centres, rows: np.ndarray) -> np.ndarray:
        """The values of `expression` in `rows`, which must all be ordinary numbers."""
        values = evaluate(expression, self, centres)[rows]
        if len(faulty := rows[~(np.abs(values) <= MAX_MAGNITUDE)]):
            raise InputError(
                f"{quoted(expression)} is undefined or too large in {self.table.source.path}, line "
                f"{self.table.lines[faulty[0]]} ({len(faulty):,} in all). Change it, as from "
                "log(x) to log(x + 1), or leave such rows out; in training, data.where does that."
            )
        return values

    def of_factor(self, factor: Factor, centres: Centres, rows: np.ndarray) -> np.ndarray:
        """Its numbers in `rows`, or indices into its categories, where a gap is the reference."""
        if not factor.categories:
            return self.finite(factor.expression, centres, rows)
        reference = factor.categories.index(str(factor.reference))
        if factor.kind == "condition":
            return np.nan_to_num(evaluate(factor.expression, self, centres)[rows], nan=reference)
        codes = self.read(str(factor.column))[1][1][rows]
        return np.where(codes < 0, reference, codes)


def own_cells(table: Table, position: int, spellings: str | None) -> np.ndarray | Categories:
    """A column whose kind the sites have not agreed: categories if all is words, else numbers."""
    column = table.columns[position]
    is_text = column.words.any() and np.isnan(column.numbers).all()
    return merged_categories(column, spellings) if is_text else table.numbers(position)


def merged_categories(column: Column, spellings: str | None) -> Categories:
    raw = RawLabels(*column.as_names())
    groups = group_spellings(raw.counts(), spellings)
    index_of = {name: index for index, group in enumerate(groups) for name in group}
    return [group[0] for group in groups], raw.recode([index_of[name] for name in raw.names])


def one_column(table: Table, position: int) -> TableVariables:
    """For an outcome's expression, in which every name means the column at `position`."""
    cells = own_cells(table, position, None)
    return TableVariables(table, lambda _: (position, cells), not table.source.hint.plain_rules)


def with_outcome(table: Table, position: int, outcome: str | None) -> Table:
    """The table with the values of the expression `outcome` in place of its one column."""
    if outcome is None or position < 0:
        return table
    variables, rows = one_column(table, position), len(table.lines)
    present, values = np.flatnonzero(variables.is_missing("") == 0), np.full(rows, np.nan)
    values[present] = variables.finite(outcome, {}, present)
    columns = list(table.columns)
    columns[position] = Column(values, np.full(rows, -1, np.int32))
    return replace(table, columns=columns)
