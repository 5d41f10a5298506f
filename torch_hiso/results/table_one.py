"""Table 1: the training rows' variables, overall and by outcome, with no small group in it."""

import math
from collections.abc import Generator, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_hiso.data.descriptives import Descriptives, lines_of
from torch_hiso.features.encoding import Field
from torch_hiso.messages.catalogue import SAFE_CELLS, TABLE_ONE
from torch_hiso.messages.declaration import Message
from torch_hiso.messages.outbox import Outbox
from torch_hiso.support.small_counts import is_small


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
    own: Descriptives | None, outbox: Outbox, order: Sequence[str]
) -> Generator[None, None, TableOne]:
    """It takes two trips, and yields before each. Variables come in the given `order`.

    The sites first count how many of them have enough rows in each cell, and how many too few. They
    then leave out of the total all cells that would give a small group away.
    """
    if own is None:
        return []
    least, columns = max(1, outbox.least), ["overall", *own.groups]
    sums = [np.hstack([site.sum(1, keepdims=True), site])[:, : len(columns)] for site in own.sums]
    flags = [np.array([s[..., 0] >= least, is_small(s[..., 0], least)], int) for s in sums]
    read_flags = outbox.total(Message(SAFE_CELLS, flags))
    yield
    enough, few = read_flags().sum
    # So many rows are sure to be left of a cell when any one site takes its own away.
    others = enough * least + few
    if enough[0, 0] + few[0, 0] > 1:
        others -= np.where(enough, least, few > 0)
    # The last axis has that as a share of `least`, the sites with few rows, and those with any.
    cells = np.stack([others / least, few, enough + few], 2)
    starts = np.cumsum([1, *map(lines_of, own.variables)])[:-1]
    _, *parts = np.split(cells, starts)
    blank_sizes = _blank_groups(cells[:1])
    blanks = [np.c_[blank_sizes, np.ones((len(columns), 2), bool)][None]]
    blanks += [
        _blank_categories(p, len(own.groups) == 2) if v.role == "text" else _blank_numbers(p)
        for v, p in zip(own.variables, parts, strict=True)
    ]
    blank = np.concatenate(blanks)
    read = outbox.total(Message(TABLE_ONE, [site[..., 1:][~blank] for site in sums]))
    yield
    pooled = np.full(blank.shape, np.nan)
    pooled[~blank] = read().sum
    sizes, *totals = np.split(pooled, starts)
    table = [[Cell(None, None, c, n) for c, n in zip(columns, sizes[0, :, 0], strict=True)]]
    place = {name: index for index, name in enumerate(order)}
    described = zip(own.variables, own.units, totals, strict=True)
    for variable, unit, total in sorted(
        described, key=lambda each: place.get(each[0].name, math.inf)
    ):
        by_column = (_cells(variable, unit, head, total[:, i]) for i, head in enumerate(table[0]))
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


def _cells(variable: Field, unit: float, head: Cell, totals: np.ndarray) -> Iterator[Cell]:
    """From a variable's `totals` [lines, 3] in the column of `head`. NaN is blank."""
    is_text = variable.role == "text"
    size, missing = np.float64(head.rows), totals[-1 if is_text else 1, 0]
    whole = head._replace(variable=variable.name, rows=size - missing, missing=missing)
    weight, total, squares = totals[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = totals[:, 0] / size
        mean = variable.fill + unit * total / weight
        sd = unit * np.sqrt(np.maximum(squares - total**2 / weight, 0) / (weight - 1))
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
