"""Table 1: the training rows' variables, overall and by outcome, with no small group in it.

`describe` takes each site's sums while its cells still have their gaps, and `table_one` pools them.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torch_hiso.base.small_counts import is_small
from torch_hiso.encoding.agreement.outcomes import Labelling
from torch_hiso.encoding.agreement.roles import SiteTable
from torch_hiso.encoding.features.layout import Encoding, Field, TableLayout
from torch_hiso.encoding.features.row_roles import Roles, response_of
from torch_hiso.encoding.features.table_features import category_indices
from torch_hiso.exchange.catalogue import SAFE_CELLS, TABLE_ONE
from torch_hiso.exchange.steps import Steps, total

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
    centre = 0 if family.ratio else labelling.null_model.origin
    groups = [f"{target}={name}" for name in classes] or [g.format(target) for g in family.groups]
    fields = {index: field for index, field in enumerate(layout.fields) if field.width}
    for index in (layout.roles[key] for key in ("time", "exposure") if key in layout.roles):
        fields.setdefault(index, Field(layout.fields[index].name, "number"))
    has_amounts = not classes and family.has_independent_rows
    variables = [*fields.values(), *[Field(target, "number", centre)] * has_amounts]
    starts = np.cumsum([0, *(field.width for field in layout.fields)])
    units = [scales[starts[index]] if layout.fields[index].width else 1 for index in fields]
    units += [labelling.null_model.unit] * has_amounts
    if sum(map(lines_of, variables)) * max(1, len(groups)) > _MOST_CELLS:
        return None

    def tally(site: SiteTable, outcomes: np.ndarray, own: Roles) -> Iterator[np.ndarray]:
        rows = response_of(outcomes, own)[site.rows]
        group, size = family.kinds(rows.values), max(1, len(groups))

        def cells(line: np.ndarray | int, lines: int, *values: np.ndarray) -> np.ndarray:
            places, sums = line * size + group, np.zeros((4, lines * size))
            for part, value in zip(sums, (None, rows.weights, *values), strict=False):
                part[:] = np.bincount(places, value, lines * size)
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


class Cell(NamedTuple):
    """A variable or one of its categories, in one group of rows. What is blank is None."""

    variable: str | None
    category: str | None
    outcome: str
    rows: float | None
    missing: float | None = None
    mean: float | None = None
    sd: float | None = None
    share: float | None = None
    events: float | None = None


# Each line has a cell for all rows, and then one for each outcome. The first has no variable.
TableOne = list[list[Cell]]


def table_one(
    own: Descriptives | None, min_count: int, order: Sequence[str], row_weight: float = 1
) -> Steps[TableOne]:
    """Variables come in the given `order`. One observation has the weight `row_weight`.

    The sites first count how many of them have enough rows in each cell, and how many too few. They
    then leave out of the total all cells that would give a small group away.
    """
    if own is None:
        return []
    min_count, columns = max(1, min_count), ["overall", *own.groups]
    sums = [np.hstack([site.sum(1, keepdims=True), site])[:, : len(columns)] for site in own.sums]
    flags = [np.array([s[..., 0] >= min_count, is_small(s[..., 0], min_count)], int) for s in sums]
    enough, few = (yield from total(SAFE_CELLS, flags)).sum
    # So many rows are sure to be left of a cell when any one site takes its own away.
    others = enough * min_count + few
    if enough[0, 0] + few[0, 0] > 1:
        others -= np.where(enough, min_count, few > 0)
    # The last axis has that as a share of `min_count`, the sites with few rows, and those with any.
    cells = np.stack([others / min_count, few, enough + few], 2)
    starts = np.cumsum([1, *map(lines_of, own.variables)])[:-1]
    _, *parts = np.split(cells, starts)
    blank_sizes = _blank_groups(cells[:1])
    blanks = [np.c_[blank_sizes, np.ones((len(columns), 2), bool)][None]]
    blanks += [
        _blank_categories(p, len(own.groups) == 2) if v.role == "text" else _blank_numbers(p)
        for v, p in zip(own.variables, parts, strict=True)
    ]
    blank = np.concatenate(blanks)
    shown = yield from total(TABLE_ONE, (site[..., 1:][~blank] for site in sums))
    pooled = np.full(blank.shape, np.nan)
    pooled[~blank] = shown.sum
    sizes, *totals = np.split(pooled, starts)
    table = [[Cell(None, None, c, n) for c, n in zip(columns, sizes[0, :, 0], strict=True)]]
    place = {name: index for index, name in enumerate(order)}
    described = zip(own.variables, own.units, totals, strict=True)
    for variable, unit, lines in sorted(
        described, key=lambda each: place.get(each[0].name, math.inf)
    ):
        by_column = (
            _cells(variable, unit, head, lines[:, i], row_weight) for i, head in enumerate(table[0])
        )
        table += map(list, zip(*by_column, strict=True))
    return [[Cell(*map(_plain, cell)) for cell in line] for line in table]


def _is_safe(cells: np.ndarray) -> np.ndarray:
    """Whether no site has too few rows in a cell, or else all sites but any one have enough."""
    return (cells[..., 1] == 0) | (cells[..., 0] >= 1 - 1e-9)


def _blank_parts(cells: np.ndarray, known: np.ndarray | bool = False) -> np.ndarray:
    """[parts]: which of `cells` [parts, k, 3] must be blank, with those already `known` to be.

    The total less the others is the blank parts' sum, so the smallest join until that is safe.
    """
    blank = np.array(known | ~_is_safe(cells).all(1))
    while len(unsafe := np.flatnonzero(~_is_safe(cells[blank].sum(0)))):
        gains = cells[:, unsafe[0], 0] * ~blank
        if not gains.any():
            return blank | cells[..., 2].any(1)
        blank[np.where(gains > 0, cells[..., 0].sum(1), np.inf).argmin()] = True
    return blank


def _blank_groups(cells: np.ndarray) -> np.ndarray:
    """[columns]: where the lines `cells` [k, columns, 3] must all be blank."""
    overall = not _is_safe(cells[:, 0]).all()
    return np.r_[overall, _blank_parts(cells[:, 1:].swapaxes(0, 1), overall)].astype(bool)


def _blank_numbers(cells: np.ndarray) -> np.ndarray:
    """A mean is blank if few rows lie on one side of the centre: for 0 and 1, it is their count."""
    blank = np.ones(cells.shape, bool)
    blank[0] = _blank_groups(cells[2:])[:, None]
    blank[1, :, 0] = _blank_groups(cells[:2])
    return blank


def _blank_categories(cells: np.ndarray, has_events: bool) -> np.ndarray:
    """A category is blank for all outcomes or for none, so no path of subtractions leads in."""
    overall = _blank_parts(cells[:, :1])
    blank = np.empty(cells.shape, bool)
    blank[:] = _blank_parts(cells[:, 1:], overall)[:, None, None]
    blank[:, 0, 0] = overall
    blank[..., 1] |= not has_events
    blank[..., 2] = True
    return blank


def _cells(
    variable: Field, unit: float, head: Cell, totals: np.ndarray, row_weight: float
) -> Iterator[Cell]:
    """From a variable's `totals` [lines, 3] in the column of `head`. NaN is blank."""
    is_text = variable.role == "text"
    size, missing = np.float64(head.rows), totals[-1 if is_text else 1, 0]
    whole = head._replace(variable=variable.name, rows=size - missing, missing=missing)
    weight, amount, squares = totals[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = totals[:, 0] / size
        mean = variable.fill + unit * amount / weight
        sd = unit * np.sqrt(np.maximum(squares - amount**2 / weight, 0) / (weight - row_weight))
    if is_text:
        yield whole
        for name, (rows, events, _), share in zip(
            variable.categories, totals, shares, strict=False
        ):
            yield Cell(variable.name, name, head.outcome, rows, share=share, events=events)
        return
    if np.isnan(size - missing) and sd > 0 and head.outcome != "overall":
        # With all their digits, the means would tell the counts behind them.
        mean, sd = np.round([mean, sd], 2 - math.floor(math.log10(sd)))
    yield whole._replace(mean=mean, sd=sd)


def _plain(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    if not math.isfinite(value):
        return None
    return int(value) if value.is_integer() else float(f"{value:.12g}")
