"""What the readers of files with typed columns share."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from torch_hiso.files.cells.numbers import EXACT_BELOW, as_written, typed_cell
from torch_hiso.files.cells.raw_table import RawColumn, check_cells, check_width
from torch_hiso.files.cells.spelling import tidy
from torch_hiso.files.source import Source
from torch_hiso.files.unpack import check_size
from torch_hiso.support.errors import InputError

LEAST_CELL_BYTES = 2  # a digit and a separator, as CSV would have it


@contextmanager
def through_library(source: str, kind: str) -> Iterator[None]:
    """Turn a missing library, or its failure on the file `source`, into one clear message."""
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles that it skips
            yield
    except ImportError:
        raise InputError(
            f"{source} is {kind}, which needs an extra: pip install '.[tables]' in the clone. "
            "Or save it as CSV."
        ) from None
    except InputError:
        raise
    except MemoryError:
        raise InputError(
            f"{source} needs more memory than is free. Save it with fewer rows or columns."
        ) from None
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(
            f"{source} looks like {kind}, but can't be read ({error}). Save it again, with no "
            "password, or as CSV."
        ) from None


def check_shape(rows: int, width: int, content: bytes, source: Source, text: int = 0) -> None:
    """Refuse a table that is too large for its file. `text` counts the bytes of its strings."""
    check_width(width, source.path)
    check_cells(rows * width, source.path)
    check_size(source.path, LEAST_CELL_BYTES * rows * width + text, len(content))


def typed_column(series: Any, labels: Mapping[Any, str] | None = None) -> RawColumn:
    """The cells of a pandas series. `labels` name its codes, in their declared order."""
    names = (labels or {}).items()
    column = RawColumn(labels={as_written(typed_cell(c)): tidy(n) for c, n in names if tidy(n)})
    kind = series.dtype.kind
    # Longer integers go through text, so that as labels or categories they stay apart.
    if kind == "f" or (kind in "iu" and not (series.abs() >= EXACT_BELOW).any()):
        dtype = np.float32 if series.dtype == np.float32 else np.float64
        column.numbers = series.to_numpy(dtype=dtype, na_value=np.nan)
    else:
        cells = zip(series, series.isna(), strict=True)
        column.add(["" if gap else str(value) for value, gap in cells])
    return column
