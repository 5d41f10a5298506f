"""The names and units in which a model's weights are reported."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from torch_hiso.features.column_names import Finder
from torch_hiso.features.encoding import Encoding, IndexLayout, Scaling, TableLayout
from torch_hiso.files.cells.spelling import find_value
from torch_hiso.problems.design import Design
from torch_hiso.settings.data_keys import ColumnKey
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import Remarks, listed, quoted


@dataclass(frozen=True)
class TextColumn:
    """The features that stand for its categories, and which of them is the reference."""

    name: str
    features: range
    reference: int


@dataclass(frozen=True)
class Terms:
    """`features` [p] and `sites` are names. `text` is for a model that has reference levels."""

    features: Sequence[str]
    classes: Sequence[str]
    sites: Sequence[str] = ()
    scaling: Scaling | None = None
    text: tuple[TextColumn, ...] = ()
    # The sites that keep their intercepts to themselves.
    withheld: tuple[int, ...] = ()

    def shown(self, design: Design) -> tuple[list[str], np.ndarray]:
        """The terms that have an estimate, and their rows in what `values` returns."""
        intercepts = [f"site={site}" for site in self.sites] if design.sites else ["intercept"]
        names, hidden = [*intercepts, *self.features], set(design.left_out)
        for column in self.text:
            # The reference is not redundant if some rows have no category. They get its place.
            if column.reference not in hidden:
                names[len(intercepts) + column.reference] = f"{column.name}=(missing)"
                hidden -= set(column.features)
        absent = self.withheld if design.family.has_intercept else (0,)
        rows = np.delete(np.arange(len(names)), [*absent, *(len(intercepts) + i for i in hidden)])
        return [names[row] for row in rows], rows

    def values(self, design: Design, grid: np.ndarray, contrasts: bool) -> np.ndarray:
        """A linear map from unknowns [w, K, m] to the intercepts and then the features' weights.

        They are in the file's units and, with `contrasts`, relative to the first class.
        """
        if contrasts and grid.shape[1] > 1:
            grid = grid[:, 1:] - grid[:, :1]
        weights, intercepts = design.split(grid)
        if self.scaling:
            weights /= self.scaling.scale[:, None, None]
            intercepts -= np.tensordot(self.scaling.shift, weights, 1)
        for column in self.text:
            reference = weights[column.reference].copy()
            weights[column.features] -= reference
            weights[column.reference] = -reference
            intercepts += reference
        return np.concatenate([intercepts, weights])


def terms_of(
    encoding: Encoding, sites: Sequence[str], references: Mapping[ColumnKey, object] | None
) -> Terms:
    """With `references`, even none, each text column gets one: as chosen there, or its first."""
    layout, classes = encoding.layout, encoding.labels.class_names
    text = _text_columns(layout, references) if references is not None else ()
    if isinstance(layout, IndexLayout):
        names = [f"x{layout.index_base + index}" for index in range(layout.width)]
    else:
        names = [
            name
            for field in layout.fields
            for name in [f"{field.name}={c}" for c in field.categories]
            or [field.name] * field.width
        ]
    return Terms(names, classes, sites, encoding.scaling, text)


def _text_columns(
    layout: IndexLayout | TableLayout, references: Mapping[ColumnKey, object]
) -> tuple[TextColumn, ...]:
    if isinstance(layout, IndexLayout):
        return ()
    finder = Finder([field.name for field in layout.fields], layout.named, Remarks())
    wanted = {finder.name_of(key, "reference"): value for key, value in references.items()}
    columns, start = [], 0
    for field in layout.fields:
        if field.categories:
            value = wanted.pop(field.name, None)
            place = 0 if value is None else find_value(field.categories, value)
            if place < 0:
                raise InputError(
                    f"data.reference gives {quoted(value)} for {quoted(field.name)}, "
                    f"which has no such category. Use one of {listed(field.categories)}."
                )
            columns.append(TextColumn(field.name, range(start, start + field.width), start + place))
        start += field.width
    if wanted:
        known = listed(column.name for column in columns) or "none"
        raise InputError(
            f"data.reference names {listed(wanted)}, but the text columns are: {known}. "
            "Correct the name, or list a column of codes in data.text."
        )
    return tuple(columns)
