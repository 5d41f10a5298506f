"""A table's column as arrays, and how its cells become numbers and texts."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import compress

import numpy as np

from torch_hiso.base.settings.data import Dialect
from torch_hiso.files.cells.numbers import (
    Plain,
    Reading,
    as_written,
    is_number,
    number_name,
    plain_cells,
    plain_strings,
    read_bound,
    read_number,
)
from torch_hiso.files.cells.raw_table import RawColumn, Strings, cells_of
from torch_hiso.files.cells.spelling import (
    FLAGS,
    MISSING_MARKS,
    PLACEHOLDERS,
    PROGRAMS_MARKS,
    Recoder,
    missing_marks,
    tidy,
    value_name,
    without_float_zeros,
)
from torch_hiso.files.source import MAX_MAGNITUDE, Hint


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


_ZERO_PADDED = re.compile(r"\n(0\d+)\n")
# As in 1.253 beside 805, with or without a currency.
_GROUPED = re.compile(r"\n[^\d\n.]{0,2}[1-9]\d{0,2}\.\d{3}[^\d\n]{0,2}\n")
_UNGROUPED = re.compile(r"\n[^\d\n.]{0,2}[1-9]\d\d?[^\d\n]{0,2}\n")
_MOST_KNOWN = 2**18  # cells whose reading is kept for the next block
_MISSING = (math.nan, -1)
_USUAL_GAPS = PLACEHOLDERS.union(MISSING_MARKS)


@dataclass(frozen=True)
class CellRules:
    """What the user's keys, or the model, say of one column."""

    missing: tuple[str, ...] | None = None  # its own marks
    recodes: tuple[Mapping[str, str], ...] = ()
    scale: float = 1.0
    verbatim: bool = False  # no cell is read as a number
    times: tuple[str, ...] = ()  # what it may hold, of "date", "time" and "duration"
    date_order: str | None = None  # that of training
    known: frozenset[str] = frozenset()  # the model's categories, or its labels
    valued_words: bool = True  # True, False and <0.1 may be numbers, and a full stop is a gap


@lru_cache(maxsize=16)  # a wide table asks for the same few again and again
def _no_codes(rows: int) -> np.ndarray:
    return np.broadcast_to(np.int32(-1), rows)


class ColumnBuilder:
    """Reads one column's cells, for `finish` to make a `Column` of them.

    A cell such as 1,234 gets its value only then, when the whole file has shown its decimal mark.
    """

    def __init__(
        self, raw: RawColumn, rows: int, rules: CellRules, dialect: Dialect, may_use_commas: bool
    ) -> None:
        self._rules, self._labels, self._decimal = rules, raw.labels, dialect.decimal
        chosen = dialect.missing if rules.missing is None else rules.missing
        self._chosen, self._marks = frozenset(chosen or ()), missing_marks(chosen)
        if chosen is None and rules.known:
            self._marks -= rules.known  # NA, where training's file declared it a value
        if chosen is None and not rules.valued_words:
            self._marks -= set(PROGRAMS_MARKS)
        # With data.missing=[-9], -9.0 is missing too.
        self._numeric_marks = [float(mark) for mark in self._chosen if is_number(mark)]
        self._recoder = Recoder(rules.recodes, rules.verbatim)
        self._trusts_points = self._decimal == "point" or not (self._decimal or may_use_commas)
        self._is_plain = not (rules.recodes or rules.verbatim or raw.labels)
        self._numbers, self._zero_padded = np.empty(rows), None
        self._may_group = False  # its points may be thousands marks, even in a file with no comma
        if self._is_plain and raw.blocks:
            first = raw.blocks[0]
            text = "\n" + (first if isinstance(first, str) else "\n".join(cells_of(first))) + "\n"
            if padded := _ZERO_PADDED.search(text):
                self._zero_padded = padded[1]
            if not self._decimal and _UNGROUPED.search(text) and _GROUPED.search(text):
                self._may_group, self._trusts_points = True, False
        self._read_all(raw, self._is_plain)
        if self._took_mark and len(self._shown) > 1:
            self._read_all(raw, False)  # so 1.234 can't go by the cells near it

    def _read_all(self, raw: RawColumn, in_bulk: bool) -> None:
        """Read every cell. `in_bulk` allows a faster way to the same values for plain numbers."""
        self._codes, self._done = _no_codes(len(self._numbers)), 0
        self._code_of: dict[str, int] = {}
        self._waiting: dict[int, Reading] = {}
        self._bounds: set[int] = set()
        self._shown: set[str] = set()  # the decimal marks that cells have proved
        self._marks_met: set[str] = set()
        self._has_labelled = self._has_unlabelled = self._took_mark = False
        self._known: dict[str, tuple[float, int]] = {}
        if in_bulk and raw.numbers is not None:
            return self._add(self._unmarked(raw.numbers.astype(np.float64)))
        for block in raw.text_blocks():
            if not isinstance(block, str | tuple):
                self._add_strings(block, in_bulk)
            elif not (in_bulk and isinstance(block, str) and self._add_plain(block)):
                cells = cells_of(block)
                distinct = {cell: index for index, cell in enumerate(dict.fromkeys(cells))}
                which = np.fromiter(map(distinct.__getitem__, cells), np.intp, len(cells))
                self._add(*self._read_each(distinct, which))
        self._known = {}

    def _add(self, numbers: np.ndarray, codes: np.ndarray | None = None) -> None:
        rows = slice(self._done, self._done + len(numbers))
        self._numbers[rows], self._done = numbers, rows.stop
        if codes is not None and self._code_of:
            if not self._codes.flags.writeable:
                self._codes = self._codes.copy()
            self._codes[rows] = codes

    def _unmarked(self, numbers: np.ndarray) -> np.ndarray:
        if not self._numeric_marks:
            return numbers
        return np.where(np.isin(numbers, self._numeric_marks), np.nan, numbers)

    def _takes(self, plain: Plain) -> bool:
        """Whether numbers that were read in bulk stand, as their mark is surely the decimal one."""
        if plain.mark is None:
            return True
        if self._decimal not in (None, plain.mark):
            return False
        if plain.proven:
            self._shown.add(plain.mark)
        if self._decimal or (self._trusts_points and plain.mark == "point"):
            return True
        self._took_mark |= plain.mark in self._shown
        return plain.mark in self._shown

    def _add_plain(self, block: str) -> bool:
        """Add a block if it has only plain numbers and missing marks."""
        cells = block.split("\n")
        if " " in block:
            cells = [cell.strip(" ") for cell in cells]
        if cells[0] in self._code_of:
            return False
        filled: list[bool] = []
        plain = None if self._chosen else plain_cells(block, cells)
        if plain is None:
            filled = [cell not in self._marks for cell in cells]
            others = list(compress(cells, filled))
            plain = plain_cells("\n".join(others), others)
        if plain is None or not self._takes(plain):
            return False
        numbers = plain.numbers
        if filled:
            self._marks_met |= self._marks.intersection(cells)
            numbers = np.full(len(cells), np.nan)
            numbers[filled] = plain.numbers
        self._add(self._unmarked(numbers))
        return True

    def _add_strings(self, cells: Strings, in_bulk: bool) -> None:
        found = plain_strings(cells, self._marks, self._shown) if in_bulk else None
        if found is None or not self._takes(found[1]):
            return self._add(*self._read_strings(cells))
        is_plain, plain = found
        if len(plain.numbers) == len(cells):
            return self._add(self._unmarked(plain.numbers))
        numbers, codes, rest = np.empty(len(cells)), None, ~is_plain
        numbers[is_plain] = self._unmarked(plain.numbers)
        numbers[rest], rest_codes = self._read_strings(cells.filter(rest))
        if rest_codes.max() >= 0:
            codes = np.full(len(cells), -1, np.int32)
            codes[rest] = rest_codes
        self._add(numbers, codes)

    def _read_strings(self, cells: Strings) -> tuple[np.ndarray, np.ndarray]:
        encoded = cells.dictionary_encode()
        return self._read_each(encoded.dictionary.to_pylist(), encoded.indices.to_numpy())

    def _read_each(self, cells: Iterable[str], which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers and codes of rows that have the `cells` at the indices `which`."""
        known, read = self._known, self._read
        if len(known) > _MOST_KNOWN:
            known.clear()
        pairs = (known.get(cell) or known.setdefault(cell, read(cell)) for cell in cells)
        values, codes = zip(*pairs, strict=True)
        return np.array(values, np.float64).take(which), np.array(codes, np.int32).take(which)

    def _read(self, cell: str) -> tuple[float, int]:
        """One cell's number, or NaN, and the code of its text, or -1."""
        text = tidy(cell)
        if not self._is_plain and (edited := self._read_edited(as_written(text))):
            return edited
        if text in self._marks:
            self._marks_met.add(text)
            return _MISSING
        self._has_unlabelled = True
        if self._rules.verbatim:
            text = as_written(text)
            is_mark = self._chosen and without_float_zeros([text])[0] in self._chosen
            return _MISSING if is_mark else (math.nan, self._code(text))
        if text[4:5] == text[7:8] == "-":  # a date, which no number resembles
            return math.nan, self._code(text)
        reading = read_number(text)
        if reading is None:
            if (reading := read_bound(text)) is None or not self._rules.valued_words:
                return math.nan, self._code(text)
            self._bounds.add(self._code(text))
        point, comma, bare = reading
        if self._decimal:
            value, other = (point, comma) if self._decimal == "point" else (comma, point)
            if other is None:
                self._shown.add(self._decimal)
        elif point is None or comma is None:
            self._shown.add("comma" if point is None else "point")
            value = comma if point is None else point
        elif point == comma or (self._trusts_points and "," not in text):
            value = point
        else:
            self._waiting[self._code(text)] = reading
            return point, self._code(text)
        if value is None:
            return math.nan, self._code(text)
        if value in self._numeric_marks and self._code_of.get(text) not in self._bounds:
            return _MISSING
        return value, -1 if bare else self._code(text)

    def _read_edited(self, text: str) -> tuple[float, int] | None:
        """As `_read` for a cell that is recoded or has a value label, and None for any other."""
        label = self._labels.get(text)
        names = [text] if label is None else [text, label]
        if (new := self._recoder(*names)) is not None:
            if is_number(new) and not self._rules.verbatim:
                return float(new), -1
            return (math.nan, self._code(new)) if new else _MISSING
        if label is None:
            return None
        if not self._chosen.isdisjoint(names):
            return _MISSING
        self._has_labelled = True
        is_known_by_code = text in self._rules.known and label not in self._rules.known
        value = float(text) if is_number(text) else math.nan
        return value, self._code(text if is_known_by_code else label)

    def _code(self, text: str) -> int:
        return self._code_of.setdefault(text, len(self._code_of))

    def decimal_marks(self) -> set[str]:
        """The marks that this column's numbers prove. A column mostly of words proves none."""
        if self._shown and len(self._code_of) > len(self._waiting):
            codes, numbers = self._codes, self._numbers
            if ((codes >= 0) & np.isnan(numbers)).sum() > np.isfinite(numbers).sum():
                return set()
        return self._shown

    def asks_for_mark(self) -> bool:
        """Whether its numbers hang on the decimal mark that other columns show."""
        return bool(self._waiting) and not self._shown

    def finish(self, file_marks: set[str], hint: Hint) -> Column:
        """Settle the ambiguous numbers, and return the column.

        `file_marks` are the decimal marks that the file's columns prove.
        """
        numbers, codes, texts = self._numbers, self._codes, list(self._code_of)
        marks = self._shown or file_marks
        may_group = hint.decimal_comma or (self._may_group and not hint.has_model)
        if not marks and not may_group and not any("," in texts[c] for c in self._waiting):
            marks = {"point"}
        unclear_row = None
        if self._waiting:
            rows = np.flatnonzero(np.isin(codes, list(self._waiting)))
            if len(marks) == 1:
                readings = [self._waiting[code] for code in codes[rows].tolist()]
                numbers[rows] = [r.comma if "comma" in marks else r.point for r in readings]
                marked = rows[np.isin(numbers[rows], self._numeric_marks)]
                numbers[marked], codes[marked] = _MISSING
                codes[rows[[reading.bare for reading in readings]]] = -1
            else:
                unclear_row = int(rows[0])
        flags, recoded = self._value_flags(numbers, codes), frozenset(self._recoder.met)
        if self._rules.scale != 1:
            numbers *= self._rules.scale
        return Column(
            numbers,
            codes,
            texts,
            unclear_row,
            "comma" in self._shown or (bool(self._waiting) and marks == {"comma"}),
            # Marks of its own don't turn a column of numbers with a ? into one of words.
            gaps=PLACEHOLDERS if self._rules.missing is None else _USUAL_GAPS,
            bounds=sorted(self._bounds),
            flags=flags,
            labelled=not self._has_unlabelled if self._has_labelled else None,
            order=() if hint.plain_types else self._declared_order(),
            marks=frozenset(self._marks_met - self._chosen),
            recoded=recoded,
            is_too_large=bool(np.count_nonzero(np.abs(numbers) > MAX_MAGNITUDE)),
            zero_padded=self._zero_padded,
        )

    def _declared_order(self) -> tuple[str, ...]:
        """The labels after any recoding. Merged ones take the place of the first of them."""
        names = []
        for code, label in self._labels.items():
            if (new := self._recoder(code, label)) is not None:
                names.append(new if self._rules.verbatim else value_name(new))
            elif self._chosen.isdisjoint((code, label)):
                names.append(label)
        return tuple(dict.fromkeys(filter(None, names)))

    def _value_flags(self, numbers: np.ndarray, codes: np.ndarray) -> list[int]:
        """Make True 1 and False 0, unless the column has other numbers. Returns their codes."""
        if not self._code_of or self._rules.verbatim or not self._rules.valued_words:
            return []
        short = ((text.lower(), code) for text, code in self._code_of.items() if len(text) < 6)
        values = {code: float(FLAGS[text]) for text, code in short if text in FLAGS}
        if not values or not np.isin(numbers[~np.isnan(numbers)], (0, 1)).all():
            return []
        for code, value in values.items():
            numbers[codes == code] = value
        return list(values)
