"""Finding a table's columns by name, however that is spelt, or by index."""

from torch_hiso.files.cells.spelling import Vocabulary, column_key
from torch_hiso.settings.data_keys import ColumnKey
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import Remarks, listed, quoted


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
