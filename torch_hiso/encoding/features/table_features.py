"""A table's rows as features, under a layout that is already learned."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import sparse

from torch_hiso.base.blocks import Features
from torch_hiso.base.remarks import Remarks
from torch_hiso.encoding.features.columns import Finder
from torch_hiso.encoding.features.layout import Field, TableLayout
from torch_hiso.encoding.formulas.design import Formula
from torch_hiso.encoding.formulas.parsing import blamed_on
from torch_hiso.encoding.formulas.variables import Categories, TableVariables
from torch_hiso.files.cells.column import Column
from torch_hiso.files.cells.spelling import Vocabulary, without_float_zeros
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


# Above this many features for each column, and in all, one-hot zeros are not stored.
_SPARSE_FEATURES_PER_COLUMN = 10
_SPARSE_FEATURES = 256
# Columns are turned into rows a block at a time, which stays in the cache.
_BLOCK_CELLS = 2**17
_LEAST_BLOCK_ROWS = 512


def table_features(
    table: Table, positions: list[int], layout: TableLayout, rows: np.ndarray
) -> Features:
    """Unstandardised features [len(rows), p], for rising `rows`. Field i is at `positions[i]`."""
    if layout.formula:
        with blamed_on("formula"):
            return _by_formula(layout.formula, table_variables(table, positions, layout), rows)
    fields = [field for field in layout.fields if field.width]
    # For each field [R], its numbers or its categories.
    columns = [
        table.numbers(at) if field.role == "number" else category_indices(table.columns[at], field)
        for field, at in zip(layout.fields, positions, strict=True)
        if field.width
    ]
    starts = np.cumsum([0] + [field.width for field in fields[:-1]], dtype=np.int32)
    if layout.width > max(_SPARSE_FEATURES, _SPARSE_FEATURES_PER_COLUMN * len(fields)):
        return _sparse(fields, columns, starts, rows)
    return _dense(fields, columns, starts, rows)


def table_variables(table: Table, positions: list[int], layout: TableLayout) -> TableVariables:
    """The columns as the layout has them read, with training's mean for a missing number."""
    finder = Finder([field.name for field in layout.fields], layout.named, Remarks(), prefix="")

    @cache
    def read(name: str) -> tuple[int, np.ndarray | Categories]:
        index = finder.find(name, "it")
        field, at = layout.fields[index], positions[index]
        if field.role == "text":
            return at, (field.categories, category_indices(table.columns[at], field))
        return at, np.nan_to_num(table.numbers(at), nan=field.fill)

    rounds = not table.source.hint.plain_rules
    return TableVariables(
        table, read, layout.formula.float32_thresholds if layout.formula else rounds
    )


def _by_formula(formula: Formula, variables: TableVariables, rows: np.ndarray) -> np.ndarray:
    matrix = np.empty((len(rows), len(formula.columns)))
    values = [variables.of_factor(factor, formula.centres, rows) for factor in formula.factors]
    size = max(_LEAST_BLOCK_ROWS, _BLOCK_CELLS // matrix.shape[1])
    for first in range(0, len(rows), size):
        matrix[first : first + size] = formula.matrix([x[first : first + size] for x in values])
    return matrix


def _dense(
    fields: list[Field], columns: list[np.ndarray], starts: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    fills = np.repeat([field.fill for field in fields], [field.width for field in fields])
    matrix = np.empty((len(rows), len(fills)))
    size = max(_LEAST_BLOCK_ROWS, _BLOCK_CELLS // len(fills))
    are_all = len(rows) == len(columns[0])
    for first in range(0, len(rows), size):
        part = slice(first, first + size)
        chosen = part if are_all else rows[part]
        block = np.empty(matrix[part].shape[::-1])
        for field, column, start in zip(fields, columns, starts.tolist(), strict=True):
            if field.role == "number":
                block[start] = column[chosen]
            else:
                categories = np.arange(field.width, dtype=np.int32)[:, None]
                block[start : start + field.width] = column[chosen] == categories
        np.copyto(block, fills[:, None], where=np.isnan(block))
        matrix[part] = block.T
    return matrix


def _sparse(
    fields: list[Field], columns: list[np.ndarray], starts: np.ndarray, rows: np.ndarray
) -> sparse.csr_array:
    # Each row has one entry for each column: a number, or a 1 at its category if it has one.
    shape = (len(fields), len(rows))
    values, offsets = np.ones(shape), np.zeros(shape, np.int32)
    for slot, (field, column) in enumerate(zip(fields, columns, strict=True)):
        if field.role == "number":
            values[slot] = np.nan_to_num(column[rows], nan=field.fill)
        else:
            offsets[slot] = column[rows]
    present = offsets.T >= 0
    row_ends = np.append(0, present.sum(axis=1).cumsum())
    if row_ends[-1] < 2**31:
        row_ends = row_ends.astype(np.int32)
    parts = (values.T[present], (offsets.T + starts)[present], row_ends)
    return sparse.csr_array(parts, (len(rows), starts[-1] + fields[-1].width))


def category_indices(column: Column, field: Field) -> np.ndarray:
    """Each row's category, or -1 if it is missing or was not met in training."""
    names, codes = column.as_names()
    return np.array([*find_categories(names, field), -1], np.int32).take(codes)


def find_categories(names: list[str], field: Field) -> list[int]:
    find = Vocabulary(field.categories).find
    forms = zip(map(find, names), without_float_zeros(names), strict=True)
    return [index if index >= 0 else find(short) for index, short in forms]
