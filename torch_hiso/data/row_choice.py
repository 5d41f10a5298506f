"""`data.where` and `data.site`: which of a file's rows are used, and whose they are.

Both act on unread cells, so all that follows sees a file that never had the other rows.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torch_hiso.features.column_names import Finder
from torch_hiso.features.edits import cell_rules, resolve
from torch_hiso.files.cells.raw_table import RawColumn, RawTable, cells_of
from torch_hiso.files.cells.spelling import in_natural_order
from torch_hiso.files.cells.table import read_cells
from torch_hiso.formulas.expressions import Outline, evaluate, is_condition, parse_expression
from torch_hiso.formulas.parsing import blamed_on
from torch_hiso.formulas.variables import TableVariables, merged_categories, own_cells
from torch_hiso.settings.data import Edits, Options
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import Remarks, counted, listed, quoted

_BLOCK_ROWS = 2**16


def where_columns(where: str | None) -> list[str]:
    """Check `data.where`, and name the columns that it reads."""
    if where is None:
        return []
    with blamed_on("data.where"):
        outline = Outline(node := parse_expression(where))
        if not is_condition(node) or outline.centred:
            raise InputError(f"{quoted(where)} is no condition on one row. Write it as age >= 50.")
    return outline.columns


def rows_where(
    file: RawTable, finder: Finder, positions: Sequence[int], layers: list[Edits], options: Options
) -> tuple[RawTable, np.ndarray]:
    """The rows for which `data.where` holds, and counts for `describe_choice`.

    `positions` say where the file keeps each of the finder's columns.
    """
    place_of, rules = {}, {}
    for name in where_columns(options.where):
        index = finder.find(name, "where")
        if (at := positions[index]) < 0:
            raise InputError(f"{file.source.path} lacks {quoted(name)}, which data.where needs.")
        is_text = index in map(finder.by_name, options.columns.text)
        times = () if is_text else ("date", "time")
        rules[at] = cell_rules(finder.names[index], layers, verbatim=is_text, times=times)
        place_of[name] = at
    table, spellings = read_cells(file, rules), options.classes.spellings
    cells = {name: (at, own_cells(table, at, spellings)) for name, at in place_of.items()}
    with blamed_on("data.where"):
        holds = evaluate(str(options.where), TableVariables(table, cells.__getitem__), {})
    counts = np.array([np.sum(holds == 1), len(holds), np.isnan(holds).sum()])
    return _parts(file, [np.flatnonzero(holds == 1)])[0], counts


def describe_choice(counts: np.ndarray) -> str:
    kept, rows, undecided = counts.tolist()
    lacking = f" (a missing cell leaves it open in {undecided:,})" * bool(undecided)
    return f"data.where keeps {kept:,} of {counted(rows, 'row')}{lacking}"


def rows_by_site(file: RawTable, options: Options) -> dict[str, RawTable]:
    """A table for each value of the column `data.site`, in their order."""
    finder = Finder(file.names, file.named, Remarks())
    assert options.site is not None
    at = finder.find(options.site, "site")
    rules = cell_rules(file.names[at], [resolve(options.edits, finder.name_of)])
    column = read_cells(file, {at: rules}).columns[at]
    names, codes = merged_categories(column, options.classes.spellings)
    ends = np.bincount(codes + 1).cumsum()
    unplaced, *groups = np.split(np.argsort(codes, kind="stable"), ends[:-1])
    if len(unplaced):
        file.source.notice(
            "no site",
            f": left out for having no {quoted(file.names[at])}, which data.site names: "
            f"{counted(len(unplaced), 'row')}, first on line {file.lines[unplaced[0]]}.",
        )
    if options.paths and (emptied := sorted(set(names) - set(options.paths))):
        file.source.notice("emptied", f": data.where leaves out the sites {listed(emptied)}.")
    parts = dict(zip(names, _parts(file, groups), strict=True))
    return {name: parts[name] for name in in_natural_order(names)}


def _parts(file: RawTable, groups: list[np.ndarray]) -> list[RawTable]:
    """A table for each group of rows."""
    import pyarrow as pa

    def split(column: RawColumn) -> list[RawColumn]:
        if column.numbers is not None:
            return [replace(column, numbers=column.numbers[rows]) for rows in groups]
        texts = [cells_of(block) if isinstance(block, str) else block for block in column.blocks]
        cells = pa.chunked_array(texts, pa.string()).combine_chunks()
        cuts = (np.split(rows, range(_BLOCK_ROWS, len(rows), _BLOCK_ROWS)) for rows in groups)
        return [replace(column, blocks=[cells.take(b) for b in cut if len(b)]) for cut in cuts]

    columns = zip(*map(split, file.columns), strict=True)
    return [
        replace(file, columns=list(own), lines=file.lines[rows])
        for own, rows in zip(columns, groups, strict=True)
    ]
