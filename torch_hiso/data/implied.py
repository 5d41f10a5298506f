"""The `data` settings that `formula` and `data.site` stand for."""

from dataclasses import replace

from torch_hiso.data.row_choice import rows_by_site, rows_where, where_columns
from torch_hiso.features.column_names import Finder
from torch_hiso.features.edits import resolve
from torch_hiso.files.cells.raw_table import RawTable
from torch_hiso.files.cells.spelling import column_key
from torch_hiso.files.formats import read_file
from torch_hiso.files.source import Hint, Source
from torch_hiso.formulas.parsing import blamed_on, parse_formula
from torch_hiso.settings.data import Options, sites_by_name
from torch_hiso.settings.job import JobSettings
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import Remarks, quoted


def with_implied(settings: JobSettings) -> JobSettings:
    """Check the formula and the filter, and fill in what follows. A second call changes nothing."""
    data = settings.data
    where_columns(data.where)
    if settings.model.formula is not None and data.formula is None:
        data = _with_formula(data, settings.model.formula)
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
        file = rows_where(file, finder, range(len(file.names)), layers, data)[0]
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
