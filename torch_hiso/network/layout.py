"""Where to draw a graph's agents."""

import numpy as np
from scipy.sparse import csgraph

from torch_hiso.network.graph import Graph

_MOST_FOR_SPRINGS = 100
_SPRING_STEPS = 200
_PIVOTS = 12


def layout(graph: Graph) -> np.ndarray:
    """[N, 2] positions whose distances follow the hops."""
    if graph.agents == 1:
        return np.zeros((1, 2))
    # Classical scaling of the hops from a few far-apart agents is linear in the graph's size.
    hops = [csgraph.dijkstra(graph.adjacency, indices=graph.tree.root)]
    for _ in range(_PIVOTS):
        hops.append(csgraph.dijkstra(graph.adjacency, indices=np.min(hops, axis=0).argmax()))
    squares = np.square(hops).T
    centred = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    axes, lengths, _ = np.linalg.svd(centred, full_matrices=False)
    points = axes[:, :2] * np.sqrt(lengths[:2])
    # Agents at equal hops from every pivot would hide each other.
    jitter = 0.1 * np.ptp(points) / graph.tree.depth
    points += np.random.default_rng(0).normal(0, jitter, points.shape)
    return _relaxed(graph, points) if graph.agents <= _MOST_FOR_SPRINGS else points


def _relaxed(graph: Graph, points: np.ndarray) -> np.ndarray:
    """Stress majorisation: a spring joins each pair, as long as their hops and weaker with them."""
    hops = csgraph.dijkstra(graph.adjacency)
    stiffness = np.where(hops > 0, hops.clip(1) ** -2, 0)
    inverse = np.linalg.pinv(np.diag(stiffness.sum(1)) - stiffness, hermitian=True)
    places = points @ [1, 1j]
    for _ in range(_SPRING_STEPS):
        gaps = places[:, None] - places
        places = inverse @ (stiffness * hops * gaps / abs(gaps).clip(1e-12)).sum(1)
    return np.column_stack([places.real, places.imag])
