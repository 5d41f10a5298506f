"""Finding a table's columns by name or index, and applying the user's edits to them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

from torch_hiso.base.remarks import Remarks, listed, quoted
from torch_hiso.base.settings.data import ColumnKey, Edits
from torch_hiso.errors import InputError
from torch_hiso.files.cells.column import CellRules
from torch_hiso.files.cells.raw_table import RawTable
from torch_hiso.files.cells.spelling import Recoder, Vocabulary, column_key, value_name
from torch_hiso.files.readers.libsvm import IndexedFile


def match_names(wanted: list[str], present: list[str]) -> list[int]:
    """Where each wanted column is, or -1. No column serves twice."""
    vocabulary = Vocabulary(present, [column_key])
    found = [vocabulary.find(name) for name in wanted]
    taken = {at for name, at in zip(wanted, found, strict=True) if at >= 0 and present[at] == name}
    for index, (name, at) in enumerate(zip(wanted, found, strict=True)):
        if at >= 0 and present[at] != name:
            found[index] = -1 if at in taken else at
            taken.add(at)
    return found


def positions_of(present: list[int], width: int) -> list[int]:
    """Where each of `width` columns is, or -1, in a file that has those `present`."""
    position_of = {index: position for position, index in enumerate(present)}
    return [position_of.get(index, -1) for index in range(width)]


class Finder:
    """Finds the column that a user means by a name or an index."""

    def __init__(
        self, names: list[str], named: bool, remarks: Remarks, prefix: str = "data."
    ) -> None:
        self.names, self._named, self._remarks, self._prefix = names, named, remarks, prefix
        self._vocabulary = Vocabulary(names, [column_key])

    def by_name(self, column: ColumnKey) -> int:
        return self._vocabulary.find(str(column))

    def name_of(self, column: ColumnKey, key: str) -> str:
        return self.names[self.find(column, key)]

    def find(self, column: ColumnKey, key: str) -> int:
        width = len(self.names)
        if isinstance(column, int) and -width <= column < width:
            if self.by_name(column) not in (-1, column % width):
                self._remarks.notices.append(
                    f"{self._prefix}{key} takes {column} as an index, and so means the column "
                    f"{quoted(self.names[column])}. For the column called {column}, put the "
                    "name in quotes."
                )
            return column % width
        if (index := self.by_name(column)) >= 0:
            return index
        choices = f"an index from 0 to {width - 1}"
        remedy = (
            f"Use {choices}, or one of {listed(self.names, 30)}"
            if self._named
            else f"No header was found, so use {choices}, or set data.header=true"
        )
        raise InputError(
            f"{self._prefix}{key} names the column {column!r}, but there is none. {remedy}."
        )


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


def libsvm_column(column: ColumnKey, key: str, target: str | None = None) -> str:
    """`target` is the name that an array of labels has in its file."""
    if column_key(str(column)) != LIBSVM_LABEL and column not in ("y", target):
        raise InputError(
            f"data.{key} names the column {column!r}, but the only one in LIBSVM text or an array "
            f"is {LIBSVM_LABEL}, as in {{label:{{-1:0}}}}."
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
    rules = cell_rules(LIBSVM_LABEL, layers)
    recoder, marks = Recoder(rules.recodes), set(map(value_name, rules.missing or ()))
    names = []
    for name in file.labels.names:
        new = recoder(name)
        names.append(new if new is not None else "" if name in marks else name)
    return replace(file, labels=file.labels.renamed(list(map(value_name, names))))
