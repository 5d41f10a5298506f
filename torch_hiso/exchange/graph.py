"""A connected, undirected graph of agents: what solvers need to know of it, and how to draw it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import eigsh

from torch_hiso.errors import InputError

_SMALL = 64
_CENTRE_SEARCHES = 16


@dataclass(frozen=True)
class Tree:
    """A breadth-first spanning tree: `parent` and `level` are [N], and the root's parent is < 0."""

    root: int
    parent: np.ndarray
    level: np.ndarray
    depth: int


def adjacency_of(edges: np.ndarray, agents: int) -> sparse.csr_array:
    """The symmetric 0/1 matrix of `edges` [2, E], without self-loops or repeats."""
    edges = edges[:, edges[0] != edges[1]].astype(np.int32)
    ends = np.concatenate([edges, edges[::-1]], axis=1)
    matrix = sparse.csr_array((np.ones(ends.shape[1]), (ends[0], ends[1])), (agents, agents))
    matrix.data[:] = 1
    return matrix


class Graph:
    """Agents 0 to N − 1 and their links. An edge given one way holds both ways."""

    def __init__(self, edges: np.ndarray, agents: int, names: list[str] | None = None) -> None:
        if edges.ndim != 2 or len(edges) != 2 or (edges.size and edges.dtype.kind not in "iu"):
            raise InputError(
                f"edge_index is {edges.dtype} of shape {list(edges.shape)}. Give whole numbers "
                "of shape [2, edges], one column an edge."
            )
        if edges.size and not 0 <= edges.min() <= edges.max() < agents:
            raise InputError(
                f"edge_index names nodes {edges.min()} to {edges.max()}, but there are {agents} "
                f"agents. Number them from 0 to {agents - 1}."
            )
        self.agents = agents
        self.names = names
        self.adjacency = adjacency_of(edges, agents)
        self.degrees = np.diff(self.adjacency.indptr)
        self._require_connected()

    def _require_connected(self) -> None:
        count, piece = csgraph.connected_components(self.adjacency)
        if count > 1:
            sizes = np.bincount(piece)
            shown = ", ".join(map(str, np.sort(sizes)[::-1][:10])) + (", …" if count > 10 else "")
            stray = int(np.argmax(piece == sizes.argmin()))
            raise InputError(
                f"The graph is disconnected: it has {count} pieces, of sizes {shown}. Add edges "
                f"that join them; node {self.names[stray] if self.names else stray} is in the "
                "smallest."
            )

    @cached_property
    def arcs(self) -> np.ndarray:
        """[2, 2E]: (sender, receiver) for both directions of each edge, sorted by receiver."""
        receivers = np.repeat(np.arange(self.agents), self.degrees)
        return np.stack([self.adjacency.indices.astype(np.int64), receivers])

    @cached_property
    def reverse_arcs(self) -> np.ndarray:
        """[2E]: for each arc, the index of the one that runs the other way."""
        reverse = np.empty(self.adjacency.nnz, dtype=np.int64)
        reverse[np.lexsort(self.arcs[::-1])] = np.lexsort(self.arcs)
        return reverse

    @property
    def edge_index(self) -> torch.Tensor:
        """The arcs as PyG takes them."""
        return torch.from_numpy(self.arcs)

    def metropolis_weights(self, arcs: range | slice = slice(None)) -> np.ndarray:
        """wᵢⱼ = 1 / (1 + max(degᵢ, degⱼ)) for the chosen columns of `self.arcs`."""
        return 1 / (1 + np.maximum(*self.degrees[self.arcs[:, arcs]]))

    @cached_property
    def max_degree(self) -> int:
        return int(self.degrees.max())

    @cached_property
    def tree(self) -> Tree:
        root = self._centre()
        hops, parent = csgraph.dijkstra(self.adjacency, indices=root, return_predecessors=True)
        return Tree(root, parent.astype(np.int64), hops.astype(np.int64), int(hops.max()))

    def _centre(self) -> int:
        """An agent whose farthest agent is nearest, or the best that a few searches find."""
        if self.agents <= _SMALL:
            return int(csgraph.dijkstra(self.adjacency).max(1).argmin())
        at_least = np.zeros(self.agents)
        best, radius = 0, np.inf
        for _ in range(_CENTRE_SEARCHES):
            candidate = int(at_least.argmin())
            if at_least[candidate] >= radius:
                break
            hops = csgraph.dijkstra(self.adjacency, indices=candidate)
            if hops.max() < radius:
                best, radius = candidate, hops.max()
            from_far = csgraph.dijkstra(self.adjacency, indices=int(hops.argmax()))
            at_least = np.maximum.reduce([at_least, hops, hops.max() - hops, from_far])
        return best

    @cached_property
    def spectrum(self) -> tuple[float, float]:
        """λ₂ and λ_N of the Laplacian. A lone agent has neither, and gets 1 for both."""
        if self.agents == 1:
            return 1.0, 1.0
        laplacian = (sparse.diags_array(self.degrees.astype(float)) - self.adjacency).tocsc()
        if self.agents <= _SMALL:
            values = np.linalg.eigvalsh(laplacian.toarray())
            return float(values[1]), float(values[-1])
        start = np.random.default_rng(0).standard_normal(self.agents)
        options = {"v0": start, "tol": 1e-4, "return_eigenvectors": False}
        largest = eigsh(laplacian, k=1, which="LA", **options)[0]
        # Long, thin graphs factor cheaply but stall Lanczos; shallow ones are the other way round.
        if self.tree.depth > 12:
            lowest = eigsh(laplacian, k=2, sigma=-1 / self.agents**2, **options)
        else:
            lowest = eigsh(laplacian + sparse.eye_array(self.agents), k=2, which="SA", **options)
            lowest -= 1
        return float(lowest.max()), float(largest)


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
