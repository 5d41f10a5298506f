"""A table's column as arrays, with the meaning of each cell settled."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from torch_hiso.files.cells.missing_marks import PLACEHOLDERS
from torch_hiso.files.cells.numbers import number_name


@dataclass(frozen=True)
class Column:
    """A column of R cells.

    Each has a number, a text, both (as `$5` does), or neither if missing.
    """

    numbers: np.ndarray  # [R] float64, NaN where there is none
    codes: np.ndarray  # [R] int32 into texts, -1 where there is none
    texts: list[str] = field(default_factory=list)
    unclear_row: int | None = None  # the first whose value hangs on an unknown decimal mark
    decimal_comma: bool = False
    gaps: frozenset[str] = PLACEHOLDERS  # texts that are missing, if the column is numeric
    # The codes of words that have a value, if the column is numeric: <0.1, and True.
    bounds: list[int] = field(default_factory=list)
    flags: list[int] = field(default_factory=list)
    labelled: bool | None = None  # whether value labels name all values, if the file has any
    order: tuple[str, ...] = ()  # the categories that the file declares, whether used or not
    time: str | None = None  # "date", "time" or "duration", if the numbers are those
    date_order: str | None = None  # if the dates needed one
    marks: frozenset[str] = frozenset()  # of the missing marks, those that stand among words
    recoded: frozenset[str] = frozenset()  # the old values of a recoding that were met
    is_too_large: bool = False  # some number may be beyond the limit
    zero_padded: str | None = None  # a number such as 042

    @cached_property
    def words(self) -> np.ndarray:
        """[R] True where a cell is neither a number nor a way to say that there is none."""
        if not self.texts:
            return np.zeros(len(self.codes), dtype=bool)
        is_word = np.array([text not in self.gaps for text in self.texts] + [False])
        return (is_word.take(self.codes) & np.isnan(self.numbers)) | self.among(
            self.bounds + self.flags
        )

    @cached_property
    def unlabelled(self) -> np.ndarray:
        """[R] True where a cell has a value that is none of the declared categories."""
        names, indices = self.as_names()
        declared = set(self.order)
        return np.array([name not in declared for name in names] + [False]).take(indices)

    def among(self, codes: list[int]) -> np.ndarray:
        """[R] True where a cell has one of `codes`."""
        return np.isin(self.codes, codes) if codes else np.zeros(len(self.codes), dtype=bool)

    def as_names(self, rows: np.ndarray | slice = slice(None)) -> tuple[list[str], np.ndarray]:
        """The distinct values of `rows` as text, and each row's index among them, or -1."""
        codes = self.codes[rows].astype(np.intp)
        is_used = np.zeros(len(self.texts) + 1, dtype=bool)
        is_used[codes] = True
        names = [self.texts[code] for code in np.flatnonzero(is_used[:-1]).tolist()]
        indices = codes
        if len(names) < len(self.texts):
            indices = np.append(is_used[:-1].cumsum() - 1, -1).take(codes)
        if not is_used[-1]:
            return names, indices
        numbers = self.numbers[rows]
        bare = (codes < 0) & ~np.isnan(numbers)
        values = np.unique(numbers := numbers[bare])
        indices[bare] = len(names) + np.searchsorted(values, numbers)
        return names + [number_name(value) for value in values.tolist()], indices


def selector(rows: np.ndarray, count: int) -> np.ndarray | slice:
    """For rising `rows` out of `count`, an index that copies nothing if they are all."""
    return slice(None) if len(rows) == count else rows
