"""The names and units in which a model's weights are reported."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torch_hiso.base.remarks import Remarks, listed, quoted
from torch_hiso.base.settings.data import ColumnKey
from torch_hiso.encoding.features.columns import Finder
from torch_hiso.encoding.features.layout import Encoding, IndexLayout, Scaling, TableLayout
from torch_hiso.encoding.formulas.design import Formula
from torch_hiso.errors import InputError
from torch_hiso.files.cells.spelling import find_value
from torch_hiso.models.design import Design


@dataclass(frozen=True)
class TextColumn:
    """The features that stand for its categories, and which of them is the reference."""

    name: str
    features: range
    reference: int
    has_gaps: bool = False


@dataclass(frozen=True)
class TermColumns:
    """The features that make up one term: a number, a text column, a spline or an interaction.

    A categorical term by itself has `categories`, and among them any `reference`. Each is named
    `name=category` in `Terms.features`, but a formula has no feature for the reference.
    """

    name: str
    features: range
    categories: tuple[str, ...] = ()
    reference: str | None = None


@dataclass(frozen=True)
class Terms:
    """`features` [p] and `sites` are names. Each of `text` has a reference level."""

    features: Sequence[str]
    classes: Sequence[str]
    sites: Sequence[str] = ()
    scaling: Scaling | None = None
    text: tuple[TextColumn, ...] = ()
    # The sites that keep their intercepts to themselves, or have none.
    withheld: tuple[int, ...] = ()
    # For a table: its terms, and the names of the columns that they read, in the user's order.
    groups: tuple[TermColumns, ...] = ()
    variables: tuple[str, ...] = ()

    def shown(self, design: Design) -> tuple[list[str], np.ndarray]:
        """The terms that have an estimate, and their rows in what `values` returns."""
        intercepts = [f"site={site}" for site in self.sites] if design.sites else ["intercept"]
        names, hidden = [*intercepts, *self.features], set(design.left_out)
        for column in self.text:
            # The reference is not redundant if some rows have no category. They get its place.
            own = set(column.features)
            if column.reference not in hidden and (column.has_gaps or hidden & own):
                names[len(intercepts) + column.reference] = f"{column.name}=(missing)"
                hidden -= own
            else:
                hidden.add(column.reference)
        absent = self.withheld if design.family.has_intercept else (0,)
        rows = np.delete(np.arange(len(names)), [*absent, *(len(intercepts) + i for i in hidden)])
        if self.groups:
            order = [len(intercepts) + index for group in self.groups for index in group.features]
            ordered = np.array([*range(len(intercepts)), *order])
            rows = ordered[np.isin(ordered, rows)]
        return [names[row] for row in rows], rows

    def values(self, design: Design, coefficients: np.ndarray) -> np.ndarray:
        """A linear map from unknowns [w, K, m] to the intercepts and then the features' weights.

        They are in the file's units and relative to the reference levels and the first class.
        """
        if coefficients.shape[1] > 1:
            coefficients = coefficients[:, 1:] - coefficients[:, :1]
        weights, intercepts = design.split(coefficients)
        if self.scaling:
            weights /= self.scaling.scale[:, None, None]
            intercepts -= np.tensordot(self.scaling.shift, weights, 1)
        for column in self.text:
            reference = weights[column.reference].copy()
            weights[column.features] -= reference
            weights[column.reference] = -reference
            intercepts += reference
        return np.concatenate([intercepts, weights])

    @property
    def references(self) -> dict[str, str]:
        """The category against which the others of each term are measured."""
        return {group.name: group.reference for group in self.groups if group.reference is not None}


def terms_of(
    encoding: Encoding,
    sites: Sequence[str],
    references: Mapping[ColumnKey, object],
    use: Sequence[ColumnKey] = (),
    gapped: Collection[str] = (),
) -> Terms:
    """Each text column gets a reference: as chosen in `references`, or its first category.

    `use` has the table's columns in the user's order, and `gapped` the text columns with gaps.
    """
    layout = encoding.layout
    terms = Terms([], encoding.labels.class_names, sites, encoding.scaling)
    if isinstance(layout, IndexLayout):
        return replace(terms, features=[f"x{layout.index_base + i}" for i in range(layout.width)])
    finder = Finder([column.name for column in layout.fields], layout.named, Remarks())
    order = dict.fromkeys([*(finder.find(key, "use") for key in use), *range(len(layout.fields))])
    used = [layout.fields[index].name for index in order if layout.fields[index].width]
    if layout.formula:
        groups = tuple(_formula_groups(layout.formula))
        return replace(terms, features=layout.formula.names, groups=groups, variables=tuple(used))
    text = _text_columns(layout, references, gapped)
    reference_of = {column.name: column.reference - column.features.start for column in text}
    names: list[str] = []
    group_of = {}
    for column in layout.fields:
        name, categories, place = column.name, column.categories, reference_of.get(column.name)
        features = range(len(names), len(names) + column.width)
        group_of[name] = TermColumns(
            name, features, categories, None if place is None else categories[place]
        )
        names += [f"{name}={category}" for category in categories] or [name] * column.width
    groups = tuple(group_of[name] for name in used)
    return replace(terms, features=names, text=text, groups=groups, variables=tuple(used))


def _formula_groups(formula: Formula) -> Iterator[TermColumns]:
    start = 0
    for term in formula.terms:
        group = TermColumns(formula.name_of(term), range(start, start := start + len(term.columns)))
        if len(term.factors) == 1:
            factor = formula.factors[term.factors[0]]
            group = replace(group, categories=factor.categories, reference=factor.reference)
        if term.columns:
            yield group


def _text_columns(
    layout: TableLayout, references: Mapping[ColumnKey, object], gapped: Collection[str]
) -> tuple[TextColumn, ...]:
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
            features = range(start, start + field.width)
            columns.append(TextColumn(field.name, features, start + place, field.name in gapped))
        start += field.width
    if wanted:
        known = listed(column.name for column in columns) or "none"
        raise InputError(
            f"data.reference names {listed(wanted)}, but the text columns are: {known}. "
            "Correct the name, or list a column of codes in data.text."
        )
    return tuple(columns)
