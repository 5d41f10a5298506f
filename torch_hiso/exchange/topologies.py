"""Graphs by name or from the user's own edges, and which site sits at which node."""

import math
import sys
import warnings
from collections.abc import Callable, Iterable
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.sparse import csgraph

from torch_hiso.base.checks import number, one_of, whole_number
from torch_hiso.base.hardware import CPU, require_memory
from torch_hiso.base.remarks import Remark, Remarks, listed, quoted
from torch_hiso.base.settings.data import Options, stem_of
from torch_hiso.errors import InputError
from torch_hiso.exchange.graph import Graph, adjacency_of
from torch_hiso.files.cells.spelling import Vocabulary, column_key
from torch_hiso.files.readers.graphs import read_graph, require_both_ways

DEFAULT_AGENTS = 10
_PAPER_EDGES = [(0, 1), (0, 2), (0, 3), (0, 4), (1, 2), (2, 4), (3, 4)]
_BYTES_PER_EDGE = 200


def _require_room(edges: float) -> None:
    what = f"A graph of {edges:,.0f} edges"
    require_memory(edges * _BYTES_PER_EDGE, CPU, what, "Use fewer agents or a sparser graph.")


def _path(agents: int) -> np.ndarray:
    return np.stack([np.arange(agents - 1), np.arange(1, agents)])


def _ring(agents: int) -> np.ndarray:
    return np.stack([np.arange(agents), np.arange(1, agents + 1) % agents])


def _star(agents: int) -> np.ndarray:
    return np.stack([np.zeros(agents - 1, dtype=np.int64), np.arange(1, agents)])


def _complete(agents: int) -> np.ndarray:
    _require_room(agents**2 / 2)
    return np.stack(np.triu_indices(agents, 1))


def _grid(agents: int) -> np.ndarray:
    """Rows of ⌈√N⌉ agents; the last may be short."""
    width = math.ceil(math.sqrt(agents))
    across = _path(agents)
    down = np.stack([np.arange(agents - width), np.arange(width, agents)])
    return np.concatenate([across[:, across[1] % width != 0], down], axis=1)


def _erdos_renyi(agents: int, seed: int, probability: float | None = None) -> np.ndarray:
    import networkx as nx

    if probability is None:
        probability = 2 * math.log(agents) / agents
    elif number("graph.probability", probability) > 1:
        raise InputError(f"graph.probability is {probability}. Set it to 1 or less.")
    _require_room(probability * agents**2)
    drawn = nx.fast_gnp_random_graph(agents, probability, seed=seed)
    edges = np.array(drawn.edges, dtype=np.int64).reshape(-1, 2).T
    random = np.random.default_rng(seed)
    return _joined(edges, agents, lambda strays, main: random.choice(main, len(strays)))


def _geometric(agents: int, seed: int, radius: float | None = None) -> np.ndarray:
    from scipy.spatial import KDTree

    if radius is None:
        radius = math.sqrt(2 * math.log(agents + 1) / (math.pi * agents))
    _require_room(min(1, math.pi * number("graph.radius", radius) ** 2) * agents**2 / 2)
    points = np.random.default_rng(seed).random((agents, 2))
    edges = KDTree(points).query_pairs(radius, output_type="ndarray").T
    return _joined(
        edges, agents, lambda strays, main: main[KDTree(points[main]).query(points[strays])[1]]
    )


def _joined(
    edges: np.ndarray, agents: int, partners: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    """Link one agent of every other piece to its partner in the largest piece."""
    _, piece = csgraph.connected_components(adjacency_of(edges, agents))
    largest = np.bincount(piece).argmax()
    strays = np.delete(np.unique(piece, return_index=True)[1], largest)
    links = np.stack([strays, partners(strays, np.flatnonzero(piece == largest))])
    return np.concatenate([edges, links], axis=1)


_REGULAR = {"ring": _ring, "path": _path, "star": _star, "complete": _complete, "grid": _grid}
_RANDOM: dict[str, Callable[..., np.ndarray]] = {
    "erdos_renyi": _erdos_renyi,
    "geometric": _geometric,
}
_OPTIONS = {"erdos_renyi": "probability", "geometric": "radius", "file": "path"}
TOPOLOGIES = (*_REGULAR, *_RANDOM, "paper")


def make_graph(graph: Any, agents: int | None = None, seed: int = 0, /, **options: Any) -> Graph:
    """Build a graph from its name, an `edge_index` [2, E], a PyG `Data` or a NetworkX graph.

    With `agents=None` there are as many as the graph has, or ten where it can have any number.
    """
    if agents is not None:
        _require_room(2 * whole_number("agents", agents, 1))
    if _is_a(graph, "networkx", "Graph"):
        return _of_size(_from_networkx(graph), agents, "The NetworkX graph")
    if _is_a(graph, "torch_geometric.data.data", "BaseData"):
        return _of_size(_from_data(graph), agents, "The Data")
    if not isinstance(graph, str):
        edges = graph.cpu().numpy() if isinstance(graph, torch.Tensor) else np.asarray(graph)
        highest = int(edges.max()) if edges.size and edges.dtype.kind in "iu" else 0
        # PyG's EdgeIndex may declare nodes that no edge names.
        declared = max(size or 0 for size in getattr(graph, "sparse_size", lambda: (0,))())
        _require_room(max(highest, declared))
        if declared:
            return _of_size(Graph(edges, declared), agents, "The EdgeIndex")
        return Graph(edges, agents or highest + 1)
    if unknown := sorted(set(options) - {_OPTIONS.get(graph)}):
        raise InputError(f"graph={graph} has no key graph.{unknown[0]}. Leave it out.")
    if graph == "file" and options:
        return _of_size(_from_file(**options), agents, "The graph file")
    if one_of("graph", graph, TOPOLOGIES) == "paper":
        return _of_size(Graph(np.array(_PAPER_EDGES).T, 5), agents, "The paper's graph")
    agents = agents or DEFAULT_AGENTS
    if graph in _RANDOM:
        return Graph(_RANDOM[graph](agents, seed, **options), agents)
    return Graph(_REGULAR[graph](agents), agents)


def _is_a(graph: Any, module: str, kind: str) -> bool:
    """Nothing is imported to tell, since whoever has such a graph has imported its library."""
    return isinstance(graph, getattr(sys.modules.get(module), kind, ()))


def _from_networkx(graph: Any) -> Graph:
    """As in a file, whole numbers take their numeric order, and other nodes keep theirs."""
    nodes = list(graph)
    if not nodes:
        raise InputError("The NetworkX graph has no nodes. Give it one for each agent.")
    if all(isinstance(node, Integral) for node in nodes):
        nodes.sort()
    if graph.is_directed():
        require_both_ways(graph.edges(), "The NetworkX graph", "pass graph.to_undirected()")
    agent_of = {node: agent for agent, node in enumerate(nodes)}
    ends = np.array([(agent_of[a], agent_of[b]) for a, b in graph.edges()], dtype=np.int64)
    return Graph(ends.reshape(-1, 2).T, len(nodes), list(map(str, nodes)))


def _from_data(data: Any) -> Graph:
    if getattr(data, "edge_index", None) is None:
        raise InputError(
            f"The {type(data).__name__} has no edge_index. Pass Data(edge_index=..., num_nodes=N)."
        )
    # PyG warns where it counts the nodes from the edges, which is right for a connected graph.
    with warnings.catch_warnings(action="ignore"):
        nodes = data.num_nodes
    graph = make_graph(data.edge_index, max(1, nodes))
    remedy = "pass torch_geometric.transforms.ToUndirected()(data)"
    require_both_ways(zip(*data.edge_index.tolist(), strict=True), "The Data", remedy)
    return graph


def _from_file(path: str | None) -> Graph:
    if path is None:
        raise InputError("graph=file needs a file. Set graph.path to an edge list, GML or GraphML.")
    edges, names = read_graph(str(path))
    return Graph(edges, len(names), names)


def _of_size(graph: Graph, agents: int | None, what: str) -> Graph:
    if agents not in (None, graph.agents):
        raise InputError(
            f"{what} has {graph.agents} nodes, but the job has {agents} agents. Leave `agents` "
            "unset, or choose a graph with one node for each agent."
        )
    return graph


def seated(graph: Graph, sites: Iterable[Any]) -> Graph | None:
    """The graph with node i named as site i and any others last, or None if no names match."""
    node_of = {name: node for node, name in enumerate(graph.names or ())}
    names = list(map(str, sites))
    strangers = [name for name in names if name not in node_of]
    if not strangers:
        order = dict.fromkeys([*(node_of[name] for name in names), *range(graph.agents)])
        return _reordered(graph, list(order))
    # Numbers overlap by chance, as when nodes count from 0 and sites from 1.
    if any(name in node_of and not name.isdigit() for name in names):
        raise InputError(
            f"Some sites are named as nodes of the graph, but not {listed(strangers, 5)}. Name "
            f"each as one of {listed(node_of)}."
        )
    return None


def _reordered(graph: Graph, order: list[int]) -> Graph:
    names = graph.names and [graph.names[node] for node in order]
    return Graph(np.argsort(order)[graph.arcs], graph.agents, names)


def pair_nodes(graph: Graph, data: Options) -> tuple[Graph, list[Remark]]:
    """The graph with site i at node i, and the lines that say how they were paired."""
    nodes, remarks = graph.names, Remarks()
    if nodes is None:
        return graph, []
    sites = data.site_names if data.paths else [f"agent {i}" for i in range(min(13, len(nodes)))]
    found = _find_nodes(nodes, data)
    how = "in order"
    if data.paths and sorted(found) == list(range(len(nodes))):
        how, nodes = "by name", [nodes[node] for node in found]
        graph = _reordered(graph, found)
    elif any(node >= 0 for node in found):
        lone_sites = [site for site, node in zip(sites, found, strict=True) if node < 0]
        lone_nodes = [nodes[node] for node in sorted(set(range(len(nodes))) - set(found))]
        remarks.warning(
            "nodes",
            "",
            "Only some of the graph's nodes are named after a site's file, so all are paired in "
            f"order, and not by name. The nodes {listed(lone_nodes, 5)} match no file"
            + (f", and the files {listed(lone_sites, 5)} no node" if lone_sites else "")
            + ". Give each node its file's stem as its name.",
        )
    pairs = ", ".join(f"{quoted(n)} is {site}" for n, site in zip(nodes[:12], sites, strict=False))
    rest = f", and {len(nodes) - 12:,} more" if len(nodes) > 12 else ""
    remarks.facts.append(f"graph nodes, paired {how}: {pairs}{rest}")
    return graph, remarks.all()


def _find_nodes(nodes: list[str], data: Options) -> list[int]:
    """For each site, the node that has its stem, its file's name or its path; or -1."""
    find = Vocabulary(nodes, [column_key]).find
    names = ((path, Path(path).name, stem_of(path), Path(path).stem) for path in data.paths)
    return [next((node for node in map(find, each) if node >= 0), -1) for each in names]
