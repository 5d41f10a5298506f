"""Applying `data.recode`, `data.missing` by column, and a site's `rename` and `scale`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

from torch_hiso.files.cells.column_builder import CellRules
from torch_hiso.files.cells.raw_table import RawTable
from torch_hiso.files.cells.recoding import Recoder
from torch_hiso.files.cells.spelling import Vocabulary, column_key, value_name
from torch_hiso.files.readers.libsvm import IndexedFile
from torch_hiso.settings.data import Edits
from torch_hiso.settings.data_keys import ColumnKey
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import listed, quoted

# Takes a user's name or index for a column, and the key that holds it; returns the column's name.
NameOf = Callable[[ColumnKey, str], str]
LIBSVM_LABEL = "label"


def resolve(edits: Edits, name_of: NameOf, prefix: str = "") -> Edits:
    """The same edits, with each column under the one name that the job has for it."""
    old_names = Vocabulary(list(edits.rename), [column_key])
    new_names = list(edits.rename.values())

    def by_name(key: str) -> dict[ColumnKey, Any]:
        named: dict[ColumnKey, Any] = {}
        for column, value in getattr(edits, key).items():
            if column not in new_names and isinstance(column, str):
                column = new_names[at] if (at := old_names.find(column)) >= 0 else column
            named[name_of(column, prefix + key)] = value
        return named

    return Edits(by_name("missing"), by_name("recode"), by_name("scale"), edits.rename)


def libsvm_column(column: ColumnKey, key: str) -> str:
    if column_key(str(column)) != LIBSVM_LABEL:
        raise InputError(
            f"data.{key} names the column {column!r}, but the only one in LIBSVM text is "
            f"{LIBSVM_LABEL}, as in {{label:{{-1:0}}}}."
        )
    return LIBSVM_LABEL


_unedited = lru_cache(maxsize=16)(CellRules)  # a wide table has many columns alike


def cell_rules(name: str, layers: Sequence[Edits], **others: Any) -> CellRules:
    """`layers` are a site's own edits, and then those of all sites."""
    if not any(edits.missing or edits.recode or edits.scale for edits in layers):
        return _unedited(**others)
    return CellRules(
        missing=next((edits.missing[name] for edits in layers if name in edits.missing), None),
        recodes=tuple(edits.recode[name] for edits in layers if name in edits.recode),
        scale=math.prod(edits.scale.get(name, 1.0) for edits in layers),
        **others,
    )


def renamed(table: RawTable, rename: Mapping[str, str], needs_all: bool = True) -> RawTable:
    if not rename:
        return table
    names, vocabulary = list(table.names), Vocabulary(table.names, [column_key])
    for old, new in rename.items():
        if table.named and (at := vocabulary.find(old)) >= 0:
            names[at] = new
        elif needs_all:
            has = f"has {listed(table.names, 30)}" if table.named else "has no header"
            raise InputError(
                f"data.by_site renames the column {quoted(old)}, but {table.source.path} {has}. "
                "Write each as OLD:NEW."
            )
    if twice := [name for name in rename.values() if names.count(name) > 1]:
        raise InputError(
            f"data.by_site gives {table.source.path} two columns called {quoted(twice[0])}. Rename "
            "the other too."
        )
    return replace(table, names=names)


def recode_labels(file: IndexedFile, layers: Sequence[Edits]) -> IndexedFile:
    recoder = Recoder(cell_rules(LIBSVM_LABEL, layers).recodes)
    names = [name if (new := recoder(name)) is None else new for name in file.labels.names]
    return replace(file, labels=file.labels.renamed(list(map(value_name, names))))
