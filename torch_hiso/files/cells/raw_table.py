"""A table's cells and labels as its file has them. What they mean is settled later."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice, pairwise, takewhile
from typing import Any, Protocol

import numpy as np

from torch_hiso.base.remarks import Remarks, listed, quoted
from torch_hiso.errors import InputError
from torch_hiso.files.cells.numbers import as_written, is_number, typed_cell
from torch_hiso.files.cells.spelling import missing_marks, tidy
from torch_hiso.files.source import MAX_CELLS, MAX_COLUMNS, Source


class Strings(Protocol):
    """Arrow's array of strings."""

    def __len__(self) -> int: ...
    def to_pylist(self) -> list[str]: ...
    def filter(self, mask: Any) -> "Strings": ...
    def dictionary_encode(self) -> Any: ...


# Cells joined by line ends, which takes far less memory; a tuple if a cell has a line end.
Block = str | tuple[str, ...] | Strings
# What pandas and R call a row index when they read it back as a column.
_READ_BACK = re.compile(r"Unnamed[:. ]+0(?:\.\d+)*(?:_[xy])?|\.\.\.1|__index_level_\d__")
# What other programs call it. These could also be names of measurements.
_STAND_IN = re.compile(r"X(?:\.\d+)?|X1|V1|v1|VAR1|var1|Column ?1|_c0|C1|F1|[Ff]ield_?1")
_INDEX_NAMES = ("index", "level_0", "rownames", "row.names", "row_names", "rowname")
_LABEL_NAMES = ("label", "labels", "target", "outcome")
_NO_LABEL_NAMES = ("fold", "split", "subset", "partition", "idx", "index", "id")


def cells_of(block: Block) -> Sequence[str]:
    if isinstance(block, str):
        return block.split("\n")
    return block if isinstance(block, tuple) else block.to_pylist()


@dataclass
class RawColumn:
    """Blocks of text, or `numbers` [R] with NaN in the gaps if the file gives that type."""

    blocks: list[Block] = field(default_factory=list)
    numbers: np.ndarray | None = None
    labels: Mapping[str, str] = field(default_factory=dict)  # for its codes, in declared order
    time: str | None = None  # "date", or "duration" for hours, if the file declares that
    fault: str | None = None  # why the column can't be used

    def add(self, cells: Sequence[str]) -> None:
        if cells:
            joined = "\n".join(cells)
            self.blocks.append(joined if joined.count("\n") < len(cells) else tuple(cells))

    def text_blocks(self) -> Iterator[Block]:
        yield from self.blocks
        if self.numbers is None:
            return
        for start in range(0, len(self.numbers), 10_000):
            # Through text, so that a float32 keeps its short form.
            digits = self.numbers[start : start + 10_000].astype(str).tolist()
            yield tuple("" if number == "nan" else typed_cell(float(number)) for number in digits)

    def cells(self) -> Iterator[str]:
        """Each cell as written, less its padding."""
        return (as_written(tidy(cell)) for b in self.text_blocks() for cell in cells_of(b))


@dataclass(frozen=True)
class RawTable:
    """A file's columns of unread cells, with their names."""

    source: Source
    names: list[str]  # "column 3" where the file gives none
    named: bool  # it has a header
    columns: list[RawColumn]
    lines: np.ndarray  # [R] each row's line number
    form: str  # how it was written, for the remarks
    may_use_commas: bool = True  # as decimal marks
    has_row_names: bool = False  # its header leaves out the first column, as R's does
    weight: int | None = None  # the column that says how many people each row stands for
    blank_rows: Sequence[int] = ()  # the lines under the header that are rows with no cell filled

    @cached_property
    def used_width(self) -> int:
        """The number of columns, less the nameless and empty ones from trailing separators."""
        marks = missing_marks(self.source.dialect.missing)
        width = len(self.names)
        while (
            width
            and self.names[width - 1] == unnamed(width - 1)
            and all(cell in marks for cell in self.columns[width - 1].cells())
        ):
            width -= 1
        return width

    @cached_property
    def row_indices(self) -> list[int]:
        """The columns that only number or name the rows, as pandas and R write them."""
        found: list[int] = []
        is_leading = True
        for at, name in enumerate(self.names[: self.used_width] if self.named else []):
            is_leading = is_leading and (name == unnamed(at) or name in _INDEX_NAMES)
            if is_leading or _READ_BACK.fullmatch(name):
                cells = list(islice(self.columns[at].cells(), 1000))
                if (self.has_row_names and not at) or _tells_rows_apart(cells, name):
                    found.append(at)
        return found or list(takewhile(self._counts_rows, range(self.used_width - 2)))

    def _counts_rows(self, at: int) -> bool:
        """Whether a column with a name such as X or V1 holds rising row numbers, and no data."""
        name = self.names[at]
        sequel = "Y" if name == "X" else name[:-1] + {"0": "1", "1": "2"}.get(name[-1], "")
        if not _STAND_IN.fullmatch(name) or sequel in self.names:
            return False
        cells = list(islice(self.columns[at].cells(), 1000))
        are_whole = all(is_number(cell) and cell.isdigit() for cell in cells)
        return len(cells) > 10 and are_whole and all(a < b for a, b in pairwise(map(int, cells)))


def _tells_rows_apart(cells: list[str], name: str) -> bool:
    """Whether `cells` are distinct enough to be an index of the rows."""
    numbers = [float(cell) for cell in cells if is_number(cell)]
    distinct = len(set(cells))
    if not all(number.is_integer() for number in numbers) or not all(cells):
        return False
    # Joined or resampled tables repeat their index, but a column called index may be a score.
    may_repeat = len(numbers) == len(cells) and name != "index"
    return distinct == len(cells) or (may_repeat and distinct > max(2, min(10, len(cells) / 3)))


def unnamed(position: int) -> str:
    return f"column {position}"


def review_last_as_label(names: Sequence[str], remarks: Remarks) -> None:
    """For where the last of `names` is taken as the label, because the user named none."""
    text = f"The label is the last column, {quoted(names[-1])}, because none was named."
    called = [name for name in names if name.lower() in _LABEL_NAMES]
    if called and names[-1].lower() not in (*_LABEL_NAMES, "y", "class"):
        remarks.doubt(names[-1], f"{text} If it is {quoted(called[0])}, name that in data.target.")
    elif names[-1].lower() in _NO_LABEL_NAMES:
        remarks.doubt(names[-1], f"{text} Name the label in data.target.")
    else:
        remarks.notices.append(f"{text} data.target names it.")


def check_width(width: int, source: str) -> None:
    if width > MAX_COLUMNS:
        raise InputError(
            f"{source} has {width:,} columns, and the limit is {MAX_COLUMNS:,}. Save wider data "
            "in LIBSVM format."
        )


def column_names(header: list[str], width: int, source: Source) -> list[str]:
    """A distinct name for each of `width` columns."""
    cells = [" ".join(tidy(cell).split()) for cell in header[:width]]
    if cells:
        cells[0] = cells[0].removeprefix("# ")  # as numpy.savetxt writes a header
    names: dict[str, None] = {}
    repeated = []
    for position, cell in enumerate(cells + [""] * (width - len(cells))):
        name = cell or unnamed(position)
        while name in names:
            name = f"{name} ({unnamed(position)})"
            repeated.append(name)
        names[name] = None
    if repeated:
        source.notice("repeats", f" repeats column names. The repeats are {listed(repeated)}.")
    return list(names)


def check_cells(cells: int, source: str) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"{source} has more than the limit of {MAX_CELLS:,} cells. Split its rows into "
            "several files, and use data=sites."
        )


def declared_table(
    source: Source, header: list[str], columns: list[RawColumn], lines: np.ndarray, form: str
) -> RawTable:
    """The table of a file that says what its columns are called."""
    return RawTable(source, column_names(header, len(columns), source), True, columns, lines, form)


NO_LABEL = -1


@dataclass(frozen=True)
class RawLabels:
    """A file's labels: codes [R] into the distinct names, with NO_LABEL where a row has none."""

    names: list[str]
    codes: np.ndarray
    order: tuple[str, ...] = ()  # the labels that the file declares, whether used or not

    def counts(self) -> dict[str, int]:
        counts = np.bincount(self.codes[self.codes >= 0], minlength=len(self.names))
        return dict(sorted(zip(self.names, counts.tolist(), strict=True)))

    def renamed(self, names: list[str]) -> "RawLabels":
        """With `names` in place of its own. They may repeat, and an empty one is no label."""
        code_of = {name: code for code, name in enumerate(dict.fromkeys(filter(None, names)))}
        return RawLabels(list(code_of), self.recode([code_of.get(n, NO_LABEL) for n in names]))

    def recode(self, new_codes: list[int]) -> np.ndarray:
        """Each row's entry in `new_codes`, which has one for each name."""
        return np.array([*new_codes, NO_LABEL], dtype=np.int64)[self.codes]
