"""The nodes of a graph file are paired with the sites' files."""

import networkx as nx
import numpy as np
import pytest
from commands import train_here
from data_helpers import case, write

from torch_hiso.base.settings.data import parse_options
from torch_hiso.exchange.topologies import make_graph, pair_nodes


def paired(path, files):
    graph, lines = pair_nodes(
        make_graph("file", path=path), parse_options({"name": "sites", "paths": files})
    )
    return {(a, b) for a, b in graph.arcs.T.tolist() if a < b}, "\n".join(map(str, lines))


@pytest.mark.parametrize("save", [nx.write_edgelist, nx.write_gml, nx.write_graphml])
@pytest.mark.parametrize("names", [["north", "South", "east", "west", "hub"], [10, 9, 3, 7, 1]])
def test_nodes_named_after_the_files_give_the_graph_that_was_drawn(tmp_path, save, names):
    for seed in range(5):
        drawn = nx.relabel_nodes(nx.random_labeled_tree(5, seed=seed), dict(enumerate(names)))
        save(drawn, tmp_path / "graph")
        order = [names[i] for i in np.random.default_rng(seed).permutation(5)]
        edges, printed = paired(tmp_path / "graph", [f"in/{n}.csv.gz".lower() for n in order])
        assert edges == {tuple(sorted(map(order.index, edge))) for edge in drawn.edges}
        assert "paired by name" in printed


def test_other_names_keep_their_order_with_a_warning_if_some_match(tmp_path):
    path = write(tmp_path / "graph", "south north\nsouth eest\n")
    edges, printed = paired(path, ["north.csv", "south.csv", "east.csv"])
    assert edges == {(0, 1), (0, 2)}
    assert "paired in order: 'south' is north, 'north' is south, 'eest' is east" in printed
    assert "warning: " in printed
    assert "'eest' match no file, and the files 'east' no node" in printed
    assert "warning" not in paired(path, ["a.csv", "b.csv", "c.csv"])[1]


def test_train_prints_the_pairing(tmp_path, capsys):
    graph = write(tmp_path / "graph", "flags_words flags_digits\n")
    paths = f"data.paths=['{case('flags_digits.csv')}','{case('flags_words.csv')}']"
    train_here(tmp_path / "run", "data=sites", paths, "graph=file", f"graph.path='{graph}'")
    assert "by name: 'flags_digits' is flags_digits, 'flags_words' is" in capsys.readouterr().out
