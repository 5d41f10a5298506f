"""Each site's sums for Table 1, which need the cells as they were before gaps were filled."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from torch_hiso.agreement.outcome.labels import Labelling
from torch_hiso.agreement.roles import SiteTable
from torch_hiso.features.encoding import Encoding, Field, TableLayout
from torch_hiso.features.row_roles import Roles, response_of
from torch_hiso.features.table_features import category_indices

# A numeric variable has a line for the rows that have a value, one for those that lack it, and one
# for each side of its centre. A text variable has a line for each category, and one for its gaps.
NUMERIC_LINES = 4
_MOST_CELLS = 100_000


@dataclass(frozen=True)
class Descriptives:
    """`sums` has [lines, groups, 4] for each site here. The first line is for all rows.

    A cell has its rows, their weight, and the weighted sums of a value and of its square. That is a
    number less its variable's `fill`, over its entry in `units`. For a category it is the events.
    """

    variables: Sequence[Field]
    units: Sequence[float]
    groups: Sequence[str]
    sums: list[np.ndarray]


def describe(
    sites: Sequence[SiteTable],
    labelling: Labelling,
    roles: Sequence[Roles],
    encoding: Encoding,
    scales: np.ndarray,
) -> Descriptives | None:
    """Of the sites' training rows, unless the table would be huge.

    `scales` are those of the fields' own features, before any formula.
    """
    layout, family, classes = encoding.layout, encoding.family, encoding.labels.class_names
    assert isinstance(layout, TableLayout)
    target = layout.outcome
    centre = 0 if family.ratio else labelling.baseline.origin
    groups = [f"{target}={name}" for name in classes] or [g.format(target) for g in family.groups]
    fields = {index: field for index, field in enumerate(layout.fields) if field.width}
    for index in (layout.roles[key] for key in ("time", "exposure") if key in layout.roles):
        fields.setdefault(index, Field(layout.fields[index].name, "number"))
    has_amounts = not classes and family.has_independent_rows
    variables = [*fields.values(), *[Field(target, "number", centre)] * has_amounts]
    starts = np.cumsum([0, *(field.width for field in layout.fields)])
    units = [scales[starts[index]] if layout.fields[index].width else 1 for index in fields]
    units += [labelling.baseline.unit] * has_amounts
    if sum(map(lines_of, variables)) * max(1, len(groups)) > _MOST_CELLS:
        return None

    def tally(site: SiteTable, outcomes: np.ndarray, own: Roles) -> Iterator[np.ndarray]:
        rows = response_of(outcomes, own)[site.rows]
        group, size = family.kinds(rows.values), max(1, len(groups))

        def cells(line: np.ndarray | int, lines: int, *values: np.ndarray) -> np.ndarray:
            places, sums = line * size + group, np.zeros((4, lines * size))
            for total, value in zip(sums, (None, rows.weights, *values), strict=False):
                total[:] = np.bincount(places, value, lines * size)
            return sums.T.reshape(lines, size, 4)

        def numbers(values: np.ndarray) -> np.ndarray:
            gaps = np.isnan(values)
            values[gaps] = 0
            weighted = rows.weights * values
            sides = cells(1 + (values > 0) - gaps, 3, weighted, weighted * values)
            return np.concatenate([sides[None, 1] + sides[2], sides])

        yield cells(0, 1)
        events = [rows.weights * rows.values] * (len(groups) == 2)
        for (index, field), unit in zip(fields.items(), units, strict=False):
            if field.role == "number":
                yield numbers((site.numbers(index) - field.fill) / unit)
            else:
                categories = category_indices(site.column(index), field)[site.rows]
                yield cells(categories % lines_of(field), lines_of(field), *events)
        if has_amounts:
            yield numbers((rows.values - centre) / units[-1])

    sums = [
        np.concatenate([*tally(*site)])
        for site in zip(sites, labelling.classes, roles, strict=True)
    ]
    return Descriptives(variables, units, groups, sums)


def lines_of(variable: Field) -> int:
    return NUMERIC_LINES if variable.role == "number" else len(variable.categories) + 1
