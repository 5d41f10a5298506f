"""The terms that the page shows, and their places in the forest plot."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_hiso.display.estimates import Estimate, estimates_of, features_of
from torch_hiso.display.report.charts import Axis
from torch_hiso.statistics.analysis import Findings

# With many classes nearly every row has a heading of its own, so fewer are shown.
_MOST_TERMS, _MANY_CLASSES = 60, 20
# The ticks are 1, and one of these ratios and its square to either side.
_TICK_RATIOS = (1.01, 1.02, 1.05, 1.1, 1.2, 1.5, 2, 3, 5, 10)
# The outer ticks' distance from the middle, in percent of the plot's width.
_REACH = 42


@dataclass(frozen=True)
class Forest:
    """`slopes` have their places, in percent of the width, and among them are reference rows."""

    slopes: list[dict[str, Any]]
    terms: int
    shown_slopes: int
    all_slopes: int
    intercepts: list[Estimate]
    all_intercepts: int
    ticks: list[tuple[float, str]]


def forest_of(findings: Findings) -> Forest:
    terms, has_ratio, features = (
        findings.terms,
        bool(findings.design.family.ratio),
        features_of(findings),
    )
    slopes, intercepts = np.flatnonzero(features >= 0), np.flatnonzero(features < 0)
    most = _MANY_CLASSES if len(terms.classes) > _MANY_CLASSES else _MOST_TERMS
    # A weight for each metre and one for each gram can't be ranked as they stand.
    scale = terms.scaling.scale[features[slopes]] if terms.scaling else 1
    sizes = np.abs(findings.table["estimate"][slopes] * scale)
    shown = np.sort(slopes[np.argsort(-sizes, kind="stable")[:most]])
    estimates = estimates_of(findings, shown)

    logs = np.abs([estimate.ends for estimate in estimates])
    if has_ratio:
        # A term that is off any scale should not squeeze the others.
        widest = logs[logs <= 2 * np.log(_TICK_RATIOS[-1])].max(initial=0)
        step = next(np.log(r) for r in _TICK_RATIOS if widest <= 2 * np.log(r))
    else:
        step = Axis.around("", [0, 2 * logs.max(initial=0)]).step

    def place(log: float) -> float:
        return round(50 + float(np.clip(_REACH * log / (2 * step), -48, 48)), 1)

    def rows() -> Iterator[dict[str, Any]]:
        referred = [group for group in terms.groups if group.reference is not None]
        last = None
        for estimate, feature in zip(estimates, features[shown].tolist(), strict=True):
            group = next((group for group in referred if feature in group.features), None)
            if group and last != (last := (group, estimate.label)):
                name = f"{group.name}={group.reference}"
                yield {"term": name, "name": name, "label": estimate.label, "at": 50}
            ends = zip(("at", "low", "high"), map(place, estimate.ends), strict=False)
            yield vars(estimate) | dict(ends)

    return Forest(
        list(rows()),
        len(np.unique(features[slopes])),
        len(shown),
        len(slopes),
        estimates_of(findings, intercepts[:most]),
        len(intercepts),
        [(place(at), f"{np.exp(at) if has_ratio else at:.3g}") for at in step * np.arange(-2, 3)],
    )
