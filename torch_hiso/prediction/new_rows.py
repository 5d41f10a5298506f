"""The rows that predict reads."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torch_hiso.features.column_names import Finder
from torch_hiso.features.edits import NameOf, libsvm_column, renamed, resolve
from torch_hiso.features.encoding import Encoding, TableLayout
from torch_hiso.features.new_files import (
    EncodedFile,
    encode_indexed,
    encode_table,
    hint_from,
    locate_fields,
)
from torch_hiso.files.cells.raw_table import RawTable
from torch_hiso.files.formats import read_file, refuse_unused_keys, refuse_unused_site_keys
from torch_hiso.files.readers.arrays import ArrayFile
from torch_hiso.files.readers.libsvm import IndexedFile
from torch_hiso.files.source import Source
from torch_hiso.prediction.earlier_types import as_in_training
from torch_hiso.settings.data import Edits, Options, Site
from torch_hiso.settings.data_keys import ColumnKey
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import Remarks, listed


class NewRows(NamedTuple):
    encoded: EncodedFile
    kept: dict[str, list[str]]  # the cells of each column in `keep`


def read_rows(
    encoding: Encoding,
    options: Options,
    remarks: Remarks,
    keep: Sequence[ColumnKey] = (),
    site: str | None = None,
) -> NewRows:
    """Every row of `options.path`, with or without a label.

    The file is read as training read that of `site`, which by default is the file's own stem.
    """
    options.refuse(["where", "site"], "predict takes every row, and site= names their site")
    layout, path, (stem,) = encoding.layout, str(options.path), options.site_names
    name_of: NameOf = libsvm_column
    dialect = options.dialect
    own = _own_rules(encoding, options, site if site and site != "average" else stem, remarks)
    if isinstance(layout, TableLayout):
        name_of = Finder([field.name for field in layout.fields], layout.named, remarks).name_of
        dialect = replace(
            dialect, missing=layout.missing if dialect.missing is None else dialect.missing
        )
    dialect = own.over(dialect)
    layers = [
        resolve(own.edits, name_of, f"by_site.{stem}."),
        _updated(encoding.edits, resolve(options.edits, name_of)),
    ]
    hint = replace(hint_from(encoding), every_row=True)
    file, format_name = read_file(
        Source(path, dialect, hint, remarks, options.label_files.get(path))
    )
    refuse_unused_keys({format_name}, options)
    refuse_unused_site_keys(format_name, stem, options.by_site.get(stem, Site()))
    if isinstance(file, IndexedFile):
        if keep and not isinstance(file, ArrayFile):
            raise InputError(f"keep is set, but {path} is LIBSVM text, with no columns. Remove it.")
        kept = dict(map(file.cells, keep)) if isinstance(file, ArrayFile) else {}
        rows = NewRows(encode_indexed(file, encoding, layers, dialect.index_base, remarks), kept)
    else:
        rows = _read_table(file, encoding, layers, keep)
    remarks.facts.append(f"data: {rows.encoded.description}")
    if unseen := rows.encoded.unseen:
        remarks.notices.append(f"{path} has {unseen}. Those rows count as wrongly predicted.")
    return rows


def _own_rules(encoding: Encoding, options: Options, site: str, remarks: Remarks) -> Site:
    if options.by_site:
        return next(iter(options.by_site.values()))
    if site in encoding.by_site:
        remarks.notices.append(
            f"The file is read with what data.by_site said of {site} in training. If it is coded "
            f"as the other sites were, add 'data.by_site={{{options.site_names[0]}:{{}}}}'."
        )
    elif encoding.by_site:
        remarks.notices.append(
            f"Training had data.by_site for {listed(encoding.by_site)}. This file is taken to "
            "be coded as the other sites were; site or data.by_site can say otherwise."
        )
    return encoding.by_site.get(site, Site())


def _updated(old: Edits, new: Edits) -> Edits:
    """Training's edits, with predict's own in their place, so that repeating them does no harm."""
    recode = {name: {**old.recode.get(name, {}), **pairs} for name, pairs in new.recode.items()}
    return Edits({**old.missing, **new.missing}, {**old.recode, **recode})


def _read_table(
    file: RawTable, encoding: Encoding, layers: list[Edits], keep: Sequence[ColumnKey]
) -> NewRows:
    table, names = renamed(file, layers[0].rename, needs_all=False), list(file.names)
    layout = encoding.layout
    if not file.named and isinstance(layout, TableLayout) and layout.named:
        for field, position in zip(layout.fields, locate_fields(table, encoding), strict=True):
            if position >= 0:
                names[position] = field.name
    finder = Finder(names, names != file.names or file.named, file.source.remarks, prefix="")
    kept = [finder.find(column, "keep") for column in keep]
    positions = locate_fields(table, encoding, [table.names[at] for at in kept])
    cells = {names[at]: list(file.columns[at].cells()) for at in kept}
    table = as_in_training(table, encoding, positions)
    return NewRows(encode_table(table, encoding, layers, positions), cells)
