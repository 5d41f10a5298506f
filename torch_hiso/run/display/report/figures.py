"""The page's charts, forest plot and graph, as coordinates for a template to draw."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_hiso.exchange.graph import Graph, layout
from torch_hiso.run.display.estimates import Estimate, estimates_of, features_of
from torch_hiso.statistics.analysis import Findings

# The plotting area, in the units of the picture in templates/figures.html.
LEFT, RIGHT, TOP, BOTTOM = 56, 304, 10, 218
_MOST_TICKS, _MOST_POINTS = 5, 400

Points = list[tuple[float, float]]
Pairs = Sequence[Sequence[float]]


@dataclass(frozen=True)
class Axis:
    """On a logarithmic axis, `low`, `high` and `step` are exponents."""

    title: str
    low: float
    high: float
    step: float
    is_log: bool = False

    @classmethod
    def around(cls, title: str, values: Sequence[float], is_log: bool = False) -> "Axis":
        """The ends and the ticks are round numbers."""
        low, high = (math.log10(v) if is_log else v for v in (min(values), max(values)))
        least = max((high - low) / (_MOST_TICKS - 1), 1 if is_log else 1e-4 * abs(high)) or 1
        unit = 10 ** math.floor(math.log10(least))
        step = next(m * unit for m in (1, 2, 5, 10) if m * unit >= least)
        first, last = math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9)
        return cls(title, first * step, max(last, first + 1) * step, step, is_log)

    def place(self, value: float, start: float, end: float) -> float:
        share = ((math.log10(value) if self.is_log else value) - self.low) / (self.high - self.low)
        return round(start + share * (end - start), 1)

    def ticks(self, start: float, end: float) -> list[tuple[float, str]]:
        count = round((self.high - self.low) / self.step) + 1
        levels = np.linspace(self.low, self.high, count)
        labels = [f"{10**v:g}" if self.is_log else f"{v:,g}" for v in levels.round(12)]
        return list(zip(np.linspace(start, end, count).round(1).tolist(), labels, strict=True))


@dataclass(frozen=True)
class Line:
    """`style` is a class in the style sheet. A line with a `name` is in the legend."""

    style: str
    pairs: Pairs
    name: str = ""
    has_dots: bool = False


@dataclass(frozen=True)
class Chart:
    x: Axis
    y: Axis
    lines: list[Line]

    def points(self, line: Line) -> Points:
        return [(self.x.place(x, LEFT, RIGHT), self.y.place(y, BOTTOM, TOP)) for x, y in line.pairs]


_DIAGONAL = Line("guide", [(0, 0), (1, 1)])
_PARTS = {"train": "training rows", "test": "test rows"}


def _shares(x_title: str, y_title: str, lines: list[Line]) -> Chart | None:
    axes = Axis(x_title, 0, 1, 0.25), Axis(y_title, 0, 1, 0.25)
    return Chart(*axes, [_DIAGONAL, *lines]) if lines else None


def roc_chart(cards: Mapping[str, Any]) -> Chart | None:
    lines = [
        Line(
            part,
            [(0, 0), *zip(np.linspace(0, 1, len(card["roc"])).tolist(), card["roc"], strict=True)],
            f"{_PARTS[part]}, AUC {card['auc']:.3f}",
        )
        for part, card in cards.items()
        if card["roc"]
    ]
    return _shares("1 − specificity", "sensitivity", lines)


def calibration_chart(cards: Mapping[str, Any], of_classes: bool = True) -> Chart | None:
    lines = [
        Line(part, [(b["predicted"], b["observed"]) for b in c["calibration"]], _PARTS[part], True)
        for part, c in cards.items()
    ]
    if of_classes or not (values := [v for line in lines for pair in line.pairs for v in pair]):
        return _shares("predicted probability", "observed share", lines)
    x, y = Axis.around("mean expected", values), Axis.around("mean observed", values)
    return Chart(x, y, [Line("guide", [(x.low, x.low), (x.high, x.high)]), *lines])


def path_chart(path: Sequence[Mapping[str, Any]], chosen: float) -> Chart:
    folds = [
        Line(
            "faint",
            [(entry["l2"], entry["folds"][fold]) for entry in path],
            "one fold" * (not fold),
        )
        for fold in range(len(path[0]["folds"]))
    ]
    mean = Line("train", [(entry["l2"], entry["log_loss"]) for entry in path], "mean", True)
    x = Axis.around("l2", [entry["l2"] for entry in path], True)
    y = Axis.around("held-out loss", [loss for entry in path for loss in entry["folds"]])
    return Chart(x, y, [*folds, mean, Line("test", [(chosen, y.low), (chosen, y.high)], "chosen")])


def convergence_chart(curves: Sequence[Mapping[str, float]]) -> Chart | None:
    kept = [*curves[: -1 : 1 + len(curves) // _MOST_POINTS], *curves[-1:]]
    lines = []
    for style, tag, name in (
        ("train", "convergence/grad_norm", "gradient norm"),
        ("test", "convergence/consensus_error", "disagreement"),
    ):
        # A logarithmic axis has no place for 0, and its round ends must stay finite.
        if pairs := [(r["step"], r[tag]) for r in kept if 1e-200 < r.get(tag, 0) < 1e200]:
            lines.append(Line(style, pairs, name, len(pairs) < 30))
    if not lines:
        return None
    x = Axis.around("step", [0, max(4, kept[-1]["step"])])
    return Chart(x, Axis.around("", [y for line in lines for _, y in line.pairs], True), lines)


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


_SIDE, _MARGIN = 1000, 50
_MOST_LABELS, _MOST_MARKS = 30, 3000


@dataclass(frozen=True)
class GraphView:
    """`tree`, `links` and `dots` are path data. `labelled` are the places of a few agents."""

    tree: str
    links: str
    dots: str
    labelled: list[list[int]]
    box: str
    is_sample: bool


def graph_view(graph: Graph, with_tree: bool) -> GraphView:
    points = layout(graph)
    points = points - points.min(0)
    points = np.rint(points * (_SIDE - 2 * _MARGIN) / (points.max() or 1)).astype(int) + _MARGIN
    width, height = points.max(0) + _MARGIN
    edges = graph.arcs[:, graph.arcs[0] < graph.arcs[1]]
    in_tree = (graph.tree.parent[edges] == edges[::-1]).any(0) & with_tree

    def lines(chosen: np.ndarray) -> str:
        ends = np.hstack(points[_thinned(chosen.T).T])
        return "".join(f"M{a} {b}L{c} {d}" for a, b, c, d in ends.tolist())

    is_labelled = graph.agents <= _MOST_LABELS
    return GraphView(
        lines(edges[:, in_tree]),
        lines(edges[:, ~in_tree]),
        "" if is_labelled else "".join(f"M{x} {y}h0" for x, y in _thinned(points).tolist()),
        points.tolist() if is_labelled else [],
        f"{(width - _SIDE) // 2} 0 {_SIDE} {height}",
        max(graph.agents, in_tree.sum(), (~in_tree).sum()) > _MOST_MARKS,
    )


def _thinned(rows: np.ndarray) -> np.ndarray:
    """At random, since every k-th agent of a grid would make stripes."""
    if len(rows) <= _MOST_MARKS:
        return rows
    return np.random.default_rng(0).choice(rows, _MOST_MARKS, replace=False)
