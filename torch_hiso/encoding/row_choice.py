"""Which of a file's rows are used and whose they are, and the settings that follow from that.

Both act on unread cells, so all that follows sees a file that never had the other rows.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torch_hiso.base.remarks import Remarks, counted, listed, quoted
from torch_hiso.base.settings.data import Edits, Options, sites_by_name
from torch_hiso.base.settings.job import JobSettings
from torch_hiso.encoding.features.columns import Finder, cell_rules, resolve
from torch_hiso.encoding.features.review import doubt_codes, sure_codes
from torch_hiso.encoding.formulas.expressions import (
    Outline,
    compared_values,
    evaluate,
    is_condition,
    parse_expression,
    parse_typed,
)
from torch_hiso.encoding.formulas.parsing import blamed_on, parse_formula
from torch_hiso.encoding.formulas.variables import TableVariables, merged_categories, own_cells
from torch_hiso.errors import InputError
from torch_hiso.files.cells.raw_table import RawColumn, RawTable, cells_of
from torch_hiso.files.cells.spelling import column_key, in_natural_order, is_number
from torch_hiso.files.cells.table import read_cells
from torch_hiso.files.formats import read_file
from torch_hiso.files.source import Hint, Source

_BLOCK_ROWS = 2**16


def where_columns(where: str | None) -> list[str]:
    """Check `data.where`, and name the columns that it reads."""
    if where is None:
        return []
    with blamed_on("data.where"):
        outline = Outline(node := parse_typed(where))
        if not is_condition(node) or outline.centred:
            raise InputError(f"{quoted(where)} is no condition on one row. Write it as age >= 50.")
    return outline.columns


def rows_where(
    file: RawTable, finder: Finder, positions: Sequence[int], layers: list[Edits], options: Options
) -> tuple[RawTable, np.ndarray]:
    """The rows for which `data.where` holds, and counts for `describe_choice` and `doubt_unmet`.

    `positions` say where the file keeps each of the finder's columns.
    """
    where, place_of, rules = str(options.where), {}, {}
    compared = list(compared_values(parse_expression(where)))
    codes = {finder.by_name(n) for n, x in compared if isinstance(x, str) and is_number(x)}
    is_exact = not options.plain_rules
    for name in where_columns(options.where):
        index = finder.find(name, "where")
        if (at := positions[index]) < 0:
            raise InputError(f"{file.source.path} lacks {quoted(name)}, which data.where needs.")
        is_text = index in map(finder.by_name, options.columns.text)
        # A code in quotes is compared as it is written, so 250.10 is not "250.1".
        is_text |= is_exact and index in codes and file.columns[at].numbers is None
        times = () if is_text else ("date", "time")
        rules[at] = cell_rules(finder.names[index], layers, verbatim=is_text, times=times)
        place_of[name] = at
    table, spellings = read_cells(file, rules), options.classes.spellings
    cells = {name: (at, own_cells(table, at, spellings)) for name, at in place_of.items()}
    variables = TableVariables(table, cells.__getitem__, is_exact, are_codes_exact=is_exact)
    with blamed_on("data.where"):
        variables.check_comparisons(where)
        holds = evaluate(where, variables, {})
        met = [variables.may_have(name, value) for name, value in compared]
    for name, at in place_of.items():
        column = table.columns[at]
        # A code of 999 passes age >= 65. A filter that names it means it.
        passing = (code for code in sure_codes(column.numbers) if (name, code) not in compared)
        doubt_codes(table, at, [code for code in passing if code in column.numbers[holds == 1]])
        for row in np.flatnonzero(np.isnan(holds) & column.words & np.isnan(column.numbers))[:1]:
            if isinstance(cells[name][1], np.ndarray):
                word = quoted(column.texts[column.codes[row]])
                file.source.remarks.doubt(
                    name,
                    f"{table.cell(row, at)}: data.where takes {word} for missing, and leaves the "
                    "row out. Give it a number in data.recode, or list it in data.missing.",
                )
    counts = np.array([np.sum(holds == 1), len(holds), np.isnan(holds).sum(), *met])
    return take_rows(file, np.flatnonzero(holds == 1)), counts


def describe_choice(counts: np.ndarray) -> str:
    kept, rows, undecided = counts[:3].tolist()
    lacking = f" (a missing cell leaves it open in {undecided:,})" * bool(undecided)
    return f"data.where keeps {kept:,} of {counted(rows, 'row')}{lacking}"


def doubt_unmet(counts: np.ndarray, where: str, remarks: Remarks) -> None:
    """A value that no cell has may be misspelt. `counts` are those of all sites."""
    for (name, value), met in zip(
        compared_values(parse_expression(where)), counts[3:], strict=True
    ):
        if not met:
            text = f"data.where compares the column {quoted(name)} with {quoted(value)}"
            remedy = "Correct it or, for a missing cell, use isna"
            remarks.doubt(name, f"{text}, but no cell has that. {remedy}.")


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


def take_rows(file: RawTable, rows: np.ndarray) -> RawTable:
    return _parts(file, [rows])[0]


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


def with_implied(settings: JobSettings) -> JobSettings:
    """Check the formula and the filter, and fill in what follows. A second call changes nothing."""
    data = settings.data
    where_columns(data.where)
    if settings.model.formula is not None and data.formula is None:
        data = _with_formula(data, settings.model.formula)
    if settings.model.inference and data.columns.complete_rows is None:
        data = replace(data, columns=replace(data.columns, complete_rows=True))
    if data.site is not None and not data.paths:
        data = _with_sites(data)
    return replace(settings, data=data)


def _with_formula(data: Options, text: str) -> Options:
    if data.path is None and not data.paths:
        raise InputError("A formula needs a table. Add data=file data.path=FILE.")
    data.refuse(["use"], "the formula names the columns. Remove it")
    with blamed_on("formula"):
        written = parse_formula(text)
    target = data.columns.target if written.target is None else written.target
    if data.columns.target is not None and column_key(str(target)) != column_key(
        str(data.columns.target)
    ):
        raise InputError(f"The formula's outcome is {quoted(target)}. Remove data.target.")
    columns = replace(
        data.columns,
        target=target,
        use=tuple(written.columns),
        complete_rows=True,
        by_formula=True,
        categorical=tuple(str(f.column) for f in written.factors if f.kind == "category"),
    )
    return replace(data, columns=columns, formula=text)


def hint_of(options: Options) -> Hint:
    roles = options.columns
    keys = (roles.target, options.site, *roles.use, *roles.drop, *roles.text, *roles.numeric)
    keys += tuple(roles.by_role.values())
    # One column is no table to train on, but a site's LIBSVM rows may all lack features.
    among_sites = len(options.paths) > 1 and options.dialect.separator is None
    names = frozenset(column_key(key) for key in keys if isinstance(key, str))
    return Hint(
        names, libsvm=among_sites and options.site is None, roles=None if options.formula else roles
    )


def require_table(file: object, options: Options) -> None:
    keys = {"formula": options.formula, "data.where": options.where, "data.site": options.site}
    for key, value in keys.items():
        if value is not None and not isinstance(file, RawTable):
            raise InputError(
                f"{key} is set, but LIBSVM text and arrays have no columns. Give a table."
            )


def _with_sites(data: Options) -> Options:
    """As `data=sites`, with the values of the column as the sites' names."""
    path, roles = str(data.path), data.columns
    file = read_file(Source(path, data.dialect, hint_of(data), Remarks()))[0]
    require_table(file, data)
    assert isinstance(file, RawTable)
    finder = Finder(file.names, file.named, Remarks())
    if data.where and not data.by_site:  # so a site that it empties is no site
        layers = [resolve(data.edits, finder.name_of)]
        file, counts = rows_where(file, finder, range(len(file.names)), layers, data)
        doubt_unmet(counts, data.where, doubts := Remarks())
        doubts.settle(data.accept, file.names)
    if not (names := tuple(rows_by_site(file, data))):
        raise InputError(f"No row of {path} has a site. Check data.site, and any data.where.")
    assert data.site is not None
    at, target = finder.find(data.site, "site"), -1 if roles.target is None else roles.target
    if at == finder.find(target, "target"):
        raise InputError("data.site names the label's column. Name the label in data.target.")
    listed = map(finder.by_name, (*roles.text, *roles.numeric))
    if not roles.use and at not in listed:
        roles = replace(roles, drop=(*roles.drop, data.site))
    files = dict.fromkeys(names, path)
    data = replace(data, name="sites", path=None, paths=names, files=files, columns=roles)
    return replace(data, by_site=sites_by_name(data))
