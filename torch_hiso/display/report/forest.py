"""The terms that the page shows, and their places in the forest plot."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_hiso.display.report.charts import Axis
from torch_hiso.problems.design import Design
from torch_hiso.statistics.coefficients import CoefficientTable
from torch_hiso.statistics.terms import Terms

MOST_TERMS = 60
# The ticks are 1, and one of these ratios and its square to either side.
_TICK_RATIOS = (1.01, 1.02, 1.05, 1.1, 1.2, 1.5, 2, 3, 5, 10)
# The outer ticks' distance from the middle, in percent of the plot's width.
_REACH = 42


@dataclass(frozen=True)
class Forest:
    """Rows of the coefficient table. `slopes` also have their places, in percent of the width."""

    slopes: list[dict[str, Any]]
    all_slopes: int
    intercepts: list[dict[str, Any]]
    all_intercepts: int
    ticks: list[tuple[float, str]]


def forest_of(table: CoefficientTable, terms: Terms, design: Design) -> Forest:
    _, rows = terms.shown(design)
    features = np.resize(rows - max(1, design.sites), len(table["term"]))
    slopes, intercepts = np.flatnonzero(features >= 0), np.flatnonzero(features < 0)
    # A weight for each metre and one for each gram can't be ranked as they stand.
    scale = terms.scaling.scale[features[slopes]] if terms.scaling else 1
    sizes = np.abs(table["estimate"][slopes] * scale)
    shown = np.sort(slopes[np.argsort(-sizes, kind="stable")[:MOST_TERMS]])

    ends = {"at": "estimate"} | ({"low": "ci_low", "high": "ci_high"} if "z" in table else {})
    logs = np.abs([table[column][shown] for column in ends.values()])
    if design.family.ratio:
        # A term that is off any scale, as one in tiny units is, should not squeeze the others.
        widest = logs[logs <= 2 * np.log(_TICK_RATIOS[-1])].max(initial=0)
        step = next(np.log(r) for r in _TICK_RATIOS if widest <= 2 * np.log(r))
    else:
        step = Axis.around("", [0, 2 * logs.max(initial=0)]).step
    marks = step * np.arange(-2, 3)

    def place(log: float) -> float:
        return round(50 + float(np.clip(_REACH * log / (2 * step), -48, 48)), 1)

    return Forest(
        [_row(table, i) | {end: place(table[c][i]) for end, c in ends.items()} for i in shown],
        len(slopes),
        [_row(table, i) for i in intercepts[:MOST_TERMS]],
        len(intercepts),
        [(place(mark), f"{np.exp(mark) if design.family.ratio else mark:.3g}") for mark in marks],
    )


def _row(table: CoefficientTable, index: int) -> dict[str, Any]:
    row = {name: column[index] for name, column in table.items()}
    if "z" in row:
        with np.errstate(over="ignore"):
            row["ratio_low"], row["ratio_high"] = np.exp([row["ci_low"], row["ci_high"]])
    return row
