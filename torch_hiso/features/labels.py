"""The classes that a file's labels stand for."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torch_hiso.files.cells.missing_marks import LETTER_MARKS, MISSING_MARKS, PLACEHOLDERS
from torch_hiso.files.cells.numbers import is_number
from torch_hiso.files.cells.raw_labels import NO_LABEL, RawLabels
from torch_hiso.files.cells.spelling import FLAGS, Vocabulary, find_value, value_name
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import Remarks, listed, quoted

UNSEEN = -2
GAP_MARKS = PLACEHOLDERS.union(MISSING_MARKS)


def is_gap(name: str, classes: Collection[str]) -> bool:
    """Whether a label such as - or .a only says that there is none, given the other labels."""
    if name in LETTER_MARKS:
        return not any(other.startswith(".") for other in classes)
    return name in GAP_MARKS and all(
        is_number(other) or other.lower() in FLAGS for other in classes
    )


@dataclass(frozen=True)
class LabelCode:
    """Training's labels, in declared or sorted order, and those that `data.negative` named."""

    seen: tuple[str, ...]
    negative: tuple[str, ...] = ()

    @cached_property
    def classes(self) -> np.ndarray:
        if self.negative and self.seen:
            return np.arange(2, dtype=np.int64)
        if not all(is_number(name) and name == value_name(name) for name in self.seen):
            return np.array(self.seen, dtype=str)
        numbers = np.array([float(name) for name in self.seen])
        return numbers.astype(np.int64) if (numbers % 1 == 0).all() else numbers

    @cached_property
    def class_names(self) -> tuple[str, ...]:
        return ("0", "1") if self.negative and self.seen else self.seen

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self.seen)

    def class_of(self, name: str) -> int:
        """The class of a raw label, NO_LABEL or UNSEEN."""
        index = self.vocabulary.find(name)
        if index < 0 and is_gap(name, self.seen):
            return NO_LABEL
        if self.negative:
            return int(index < 0 or self.seen[index] not in self.negative)
        return index if index >= 0 else UNSEEN

    def class_index(self, label: object) -> int:
        """The index of a class that a user names, as in `class_weight`."""
        names = self.class_names
        index = find_value(names, label)
        if index < 0:
            raise InputError(f"{quoted(label)} is not a class. Use one of {listed(names, 30)}.")
        return index

    def match(self, raw: RawLabels, source: str, remarks: Remarks) -> np.ndarray:
        """Classes [R] for a file that was not trained on, with notices of inexact matches."""
        found = {name: self.vocabulary.find(name) for name in raw.names}
        loose = [name for name, at in found.items() if at >= 0 and self.seen[at] != name]
        if loose:
            matches = listed(self.seen[found[name]] for name in loose)
            remarks.notices.append(f"{source}: the labels {listed(loose)} were read as {matches}.")
        unseen = [name for name, at in found.items() if at < 0 and not is_gap(name, self.seen)]
        # Sites that merge their labels keep those of class 1 to themselves.
        if unseen and self.negative and self.negative != self.seen:
            remarks.notices.append(
                f"{source}: the labels {listed(unseen)} were not met in training. "
                "They count as class 1, as data.negative does not list them."
            )
        return raw.recode([self.class_of(name) for name in raw.names])

    def describe_unseen(self, raw: RawLabels, classes: np.ndarray, lines: np.ndarray) -> str | None:
        rows = np.flatnonzero(classes == UNSEEN)
        if not len(rows):
            return None
        names = [raw.names[code] for code in dict.fromkeys(raw.codes[rows].tolist())]
        return (
            f"labels that were not met in training: {listed(names)} (first on line "
            f"{lines[rows[0]]}). The classes are {listed(self.seen)}"
        )
