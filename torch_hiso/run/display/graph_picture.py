"""A picture of the agents' graph and, for a solver that works over it, its spanning tree.

It is drawn with Pillow, which loads in a small part of the time that matplotlib takes.
"""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from torch_hiso.exchange.graph import Graph, layout

_MOST_LABELS = 40
_MOST_MARKS = 20_000
# The picture is drawn at this size, and then reduced to smooth it. TensorBoard's thumbnail drops
# pixels and does not blend them, so marks are bold and the result is small.
_SIDE, _MARGIN = 1200, 170
_LINK, _OTHER_LINK, _AGENT, _DOT, _ROOT = "#1f4e79", "#9db4cc", "#cfe2f3", "#4a86c5", "#f4a259"


def _thinned(items: np.ndarray) -> np.ndarray:
    return items[:: 1 + len(items) // _MOST_MARKS]


def draw_graph(graph: Graph, with_tree: bool) -> np.ndarray:
    """[height, width, 3] bytes."""
    points, tree = layout(graph), graph.tree
    points -= (points.max(0) + points.min(0)) / 2
    points = _SIDE / 2 + points * (_SIDE / 2 - _MARGIN) / (abs(points).max() or 1)
    edges = graph.arcs[:, graph.arcs[0] < graph.arcs[1]].T
    labelled = graph.agents <= _MOST_LABELS
    dot = max(2, 120 / graph.agents**0.5)
    radius, width = (min(56, 1000 / graph.agents), 9) if labelled else (dot, 2)

    image = Image.new("RGB", (_SIDE, _SIDE), "white")
    pen, font = ImageDraw.Draw(image), ImageFont.load_default(56)
    for line in points[_thinned(edges)].reshape(-1, 4).tolist():
        pen.line(line, _OTHER_LINK if with_tree else _LINK, width)
    children = _thinned(np.flatnonzero(tree.level)) if with_tree else np.arange(0)
    for line in np.hstack([points[children], points[tree.parent[children]]]).tolist():
        pen.line(line, _LINK, 2 * width)
    for point in _thinned(points).tolist():
        pen.circle(point, radius, *((_AGENT, _LINK, 6) if labelled else (_DOT,)))
    if with_tree:
        centre, reach = points[tree.root], max(radius, 10)
        pen.rectangle([*centre - reach, *centre + reach], _ROOT, "black", 6)
        legend = f"Dark: the tree, of depth {tree.depth}. Square: its root."
        pen.text((_SIDE / 2, _SIDE - 50), legend, "black", font, "mm")
    numerals = ImageFont.load_default(1.2 * radius)
    for agent, point in enumerate(points.tolist() if labelled else []):
        pen.text(point, str(agent), "black", numerals, "mm")
    title = f"Agents: {graph.agents:,}. Links: {len(edges):,}."
    pen.text((_SIDE / 2, 50), title, "black", font, "mm")
    return np.asarray(image.reduce(3 if labelled else 2))
