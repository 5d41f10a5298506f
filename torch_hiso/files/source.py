"""What every reader is handed, and the sizes past which it refuses a file."""

import os
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from torch_hiso.base.remarks import Remarks
from torch_hiso.base.settings.data import ColumnRoles, Dialect

MAX_BYTES = 8 * 2**30
# Real data shrinks 5 to 50 times. Small files are exempt, as they can do no harm.
MAX_EXPANSION = 300
EXPANSION_EXEMPT_BYTES = 64 * 2**20
MAX_FEATURES = 50_000_000
MAX_COLUMNS = 200_000
MAX_CELLS = 2_000_000_000
MAX_CELL_LENGTH = 2**17  # that of Python's `csv`
MAX_CATEGORIES = 100_000
MAX_CLASSES = 10_000
# Sums of squares of larger values overflow float64.
MAX_MAGNITUDE = 1e140


@dataclass(frozen=True)
class Hint:
    """What is known of a file before its cells are read, from the user's keys or from training."""

    names: frozenset[str] = frozenset()  # column keys
    values: frozenset[str] = frozenset()  # loose keys of categories and labels
    decimal_comma: bool = False
    one_column: bool = False  # it may have a single column
    libsvm: bool = False  # lines of a label alone are LIBSVM rows, and no table
    every_row: bool = False  # output is matched to rows by order, so none is skipped on a guess
    quotes_first_cells: bool = False  # as R does with the names of rows
    roles: ColumnRoles | None = None  # what chooses among arrays; None if a table is expected
    has_model: bool = False  # `names` and `values` are a model's
    # These two read a file as the releases did whose checkpoints have no `plain_types`.
    plain_types: bool = False  # no declared order, categories, durations or weights are followed
    plain_rows: bool = False  # numbers of columns, and footers other than totals, are data
    plain_rules: bool = False  # for a checkpoint without that key: no allowance for round-off


@dataclass(frozen=True)
class Source:
    """A file to read: its path, how it is written, what is known of it, and where notices go."""

    path: str
    dialect: Dialect
    hint: Hint
    remarks: Remarks
    labels: str | None = None  # the file of an array's labels

    def notice(self, kind: str, text: str) -> None:
        """Add a notice that starts with the file's path and goes on with `text`."""
        self.remarks.notice(kind, self.path, self.path + text, quotes_cells=True)

    def progress(self, verb: str, total: int) -> tqdm:
        """A bar that the first process shows on a terminal, once half a second has passed."""
        return tqdm(
            desc=f"{verb} {Path(self.path).name}",
            total=total,
            leave=False,
            delay=0.5,
            bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
            disable=None if os.environ.get("LOCAL_RANK", "0") == "0" else True,
        )
