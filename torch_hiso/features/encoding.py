"""Everything that turns a row into features and a label into a class."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse

from torch_hiso.families.family import Family
from torch_hiso.families.logistic import LOGISTIC
from torch_hiso.features.labels import LabelCode
from torch_hiso.formulas.design import Formula
from torch_hiso.settings.data import Edits, Site

_BLOCK_CELLS = 2**16  # they stay in the cache between two passes
Features: TypeAlias = np.ndarray | sparse.csr_array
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
