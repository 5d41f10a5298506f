"""The agents' graph as SVG paths, whose size is bounded however large the graph is."""

from dataclasses import dataclass

import numpy as np

from torch_hiso.network.graph import Graph
from torch_hiso.network.layout import layout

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
