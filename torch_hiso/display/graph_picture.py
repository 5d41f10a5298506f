"""A picture of the agents' graph and, for a solver that works over it, its spanning tree.

It is drawn with Pillow, which loads in a small part of the time that matplotlib takes.
"""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from torch_hiso.network.graph import Graph
from torch_hiso.network.layout import layout

_MOST_LABELS = 40
_MOST_MARKS = 20_000
# The picture is drawn at this size, and then halved to smooth it.
_SIDE, _MARGIN = 1200, 110
_LINK, _OTHER_LINK, _AGENT, _DOT, _ROOT = "#1f4e79", "#b8b8b8", "#cfe2f3", "#4a86c5", "#f4a259"


def _thinned(items: np.ndarray) -> np.ndarray:
    return items[:: 1 + len(items) // _MOST_MARKS]


def draw_graph(graph: Graph, with_tree: bool) -> np.ndarray:
    """[height, width, 3] bytes."""
    points, tree = layout(graph), graph.tree
    points -= (points.max(0) + points.min(0)) / 2
    points = _SIDE / 2 + points * (_SIDE / 2 - _MARGIN) / (abs(points).max() or 1)
    edges = graph.arcs[:, graph.arcs[0] < graph.arcs[1]].T
    labelled = graph.agents <= _MOST_LABELS
    radius, width = (24, 3) if labelled else (max(1, 90 / graph.agents**0.5), 1)

    image = Image.new("RGB", (_SIDE, _SIDE), "white")
    pen, font = ImageDraw.Draw(image), ImageFont.load_default(28)
    for line in points[_thinned(edges)].reshape(-1, 4).tolist():
        pen.line(line, _OTHER_LINK if with_tree else _LINK, width)
    children = _thinned(np.flatnonzero(tree.level)) if with_tree else np.arange(0)
    for line in np.hstack([points[children], points[tree.parent[children]]]).tolist():
        pen.line(line, _LINK, 2 * width)
    for point in _thinned(points).tolist():
        pen.circle(point, radius, *((_AGENT, _LINK, 2) if labelled else (_DOT,)))
    if with_tree:
        centre, reach = points[tree.root], max(radius, 10)
        pen.rectangle([*centre - reach, *centre + reach], _ROOT, "black", 2)
        legend = f"Dark links: the tree, of depth {tree.depth}. Square: its root."
        pen.text((_SIDE / 2, _SIDE - 40), legend, "black", font, "mm")
    for agent, point in enumerate(points.tolist() if labelled else []):
        pen.text(point, str(agent), "black", font, "mm")
    title = f"Agents: {graph.agents:,}. Links: {len(edges):,}."
    pen.text((_SIDE / 2, 40), title, "black", font, "mm")
    return np.asarray(image.reduce(2))
