"""Which site of `data=sites` sits at which node of a graph file."""

from pathlib import Path

import numpy as np

from torch_hiso.files.cells.spelling import Vocabulary, column_key
from torch_hiso.network.graph import Graph
from torch_hiso.settings.data import Options, stem_of
from torch_hiso.support.remarks import Remark, Remarks, listed, quoted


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
        graph = Graph(np.argsort(found)[graph.arcs], graph.agents, nodes)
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
