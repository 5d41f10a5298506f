"""The missing cells of a table's features, and the rows that have none."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torch_hiso.features.encoding import Field
from torch_hiso.files.cells.table import Table


def complete_rows(table: Table, positions: list[int], fields: Sequence[Field]) -> Table:
    return without_rows(table, np.flatnonzero(missing_cells(table, positions, fields).any(0)))


def missing_cells(table: Table, positions: list[int], fields: Sequence[Field]) -> np.ndarray:
    """[fields, R]: True where a feature's cell is missing."""
    gaps = np.zeros((len(fields), len(table.lines)), dtype=bool)
    for row, field, position in zip(gaps, fields, positions, strict=True):
        if field.role == "number":
            row[:] = np.isnan(table.numbers(position))
        elif field.role == "text":
            row[:] = table.columns[position].as_names()[1] < 0
        elif field.role == "label" and position >= 0:
            table.labels(position)  # refuses an unclear number while its row can still be named
    return gaps


def without_rows(table: Table, rows: np.ndarray) -> Table:
    kept = np.delete(np.arange(len(table.lines)), rows)
    columns = [
        replace(column, numbers=column.numbers[kept], codes=column.codes[kept], unclear_row=None)
        for column in table.columns
    ]
    return replace(table, columns=columns, lines=table.lines[kept])
