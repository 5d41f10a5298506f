"""Everything that turns a row into features and a label into a class."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from torch_hiso.base.blocks import Features
from torch_hiso.base.remarks import Remarks, listed, quoted
from torch_hiso.base.settings.data import Edits, Site
from torch_hiso.encoding.formulas.design import Formula
from torch_hiso.errors import InputError
from torch_hiso.files.cells.numbers import is_number
from torch_hiso.files.cells.raw_table import NO_LABEL, RawLabels
from torch_hiso.files.cells.spelling import (
    FLAGS,
    LETTER_MARKS,
    MISSING_MARKS,
    PLACEHOLDERS,
    Vocabulary,
    find_value,
    value_name,
)
from torch_hiso.models.families.family import Family
from torch_hiso.models.families.logistic import LOGISTIC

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


_BLOCK_CELLS = 2**16  # they stay in the cache between two passes
Role = Literal["number", "text", "label", "ignored"]


@dataclass(frozen=True)
class IndexLayout:
    """The features of LIBSVM text or of an array: index i is feature i − index_base."""

    width: int
    index_base: int
    # The names of the features' and the labels' arrays in training, unless they were X and y. They
    # may differ between sites, so they stay out of the text by which sites compare their layouts.
    arrays: tuple[str, ...] = field(default=(), repr=False)
    target: str | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Field:
    """One column of a table. A number gives one feature, and text gives one for each category."""

    name: str
    role: Role
    fill: float = 0.0
    categories: tuple[str, ...] = ()
    verbatim: bool = False  # its cells are never read as numbers, so 042 is not 42
    time: str | None = None  # "date" or "time", if its numbers are those
    date_order: str | None = None  # that of the training files, if they had one and the same

    @property
    def width(self) -> int:
        return 1 if self.role == "number" else len(self.categories)


@dataclass(frozen=True)
class TableLayout:
    """A table's columns in order, and how its cells were written."""

    fields: tuple[Field, ...]
    named: bool  # the names come from a header
    missing: tuple[str, ...] | None = None  # data.missing
    decimal_comma: bool = False
    formula: Formula | None = None  # if there is one, the features are its columns
    roles: Mapping[str, int] = field(default_factory=dict)  # the field of data.weights and its kin
    # By column, training's share of empty cells.
    gaps: Mapping[str, float] = field(default_factory=dict)

    @property
    def outcome(self) -> str:
        """The label's column, or the formula's expression of it."""
        column = next(field.name for field in self.fields if field.role == "label")
        return (self.formula and self.formula.outcome) or column

    @property
    def width(self) -> int:
        return len(self.formula.columns) if self.formula else sum(f.width for f in self.fields)


@dataclass(frozen=True)
class Scaling:
    """Standardised features are (x − shift) / scale; both are [p]."""

    shift: np.ndarray
    scale: np.ndarray

    def apply(self, features: Features) -> None:
        """Standardise [R, p] in place. Sparse features must store every shifted entry."""
        if isinstance(features, np.ndarray):
            size = max(1, _BLOCK_CELLS // features.shape[1])
            for first in range(0, len(features), size):
                block = features[first : first + size]
                block -= self.shift
                block /= self.scale
        else:
            features.data -= self.shift[features.indices]
            features.data /= self.scale[features.indices]

    def fold(self, coef: np.ndarray, intercept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weights [K, p] and [K] that give the same logits on unstandardised features."""
        raw_coef = coef / self.scale
        return raw_coef, intercept - raw_coef @ self.shift


@dataclass(frozen=True)
class Encoding:
    labels: LabelCode
    layout: IndexLayout | TableLayout
    scaling: Scaling | None = None
    # data.recode, data.missing by column and data.by_site, under the layout's names for columns.
    edits: Edits = field(default_factory=Edits)
    by_site: Mapping[str, Site] = field(default_factory=dict)
    family: Family = LOGISTIC  # one without classes has no `labels.seen`

    @property
    def classes(self) -> np.ndarray:
        """[K] in order: numbers if every label is one, else strings."""
        return self.labels.classes
