import gzip

import networkx as nx
import numpy as np
import pytest
from data_helpers import write

from torch_hiso.errors import InputError
from torch_hiso.files.readers.graphs import read_graph


def read(tmp_path, content):
    edges, names = read_graph(write(tmp_path / "graph", content))
    assert edges.dtype == np.int64
    return edges.T.tolist(), names


@pytest.mark.parametrize(
    "content",
    [
        "10 2\n2 1\n",
        "% sym unweighted\n% 2 3 3\n10 2 1\n2 1 1\n1 2 1\n10 10 1",
        "# nodes: 3\r\n10\t2\r\n\r\n2\t1 # the last\r\n",
        "source,target,weight\n10,2,0.5\n2,1,3\n",
        "Id,Target,Source\n0,2,10\n1,1,2\n",
        ",source,target\n0,10,2\n1,2,1\n",
        "Knoten A;Knoten B\n10;2.0\n02;1\n;\n",
        "10 2 {'weight': 1, 'colour': 'red'}\n2 1 {'weight': 2, 'colour': 'tan'}\n",
        "10 2 0,5\n2 1 1,5\n",
        "10 -- 2\n2 -- 1\n",
        "10 -> 2\n10 <- 2\n2 <-> 1\n",
        "% asym unweighted\n10 2\n2 10\n2 1\n1 2\n1 1\n",
        "# Undirected graph\n# not a directed one\n10 2\n2 1\n",
        "Source,Target,Type\n10,2,Undirected\n2,1,Directed\n1,2,Directed\n",
        "%%MatrixMarket matrix coordinate pattern symmetric\n10 10 2\n10 2\n2 1\n",
        "10 2\n2 1\n".encode("utf-16"),
        gzip.compress(b"10 2\n2 1\n", mtime=0),
    ],
)
def test_numbered_nodes_are_in_numeric_order(tmp_path, content):
    assert read(tmp_path, content) == ([[0, 1], [1, 2]], ["1", "2", "10"])


@pytest.mark.parametrize(
    "content",
    ["Zürich,New York\nBern,New York\n", 'From To\nZürich "New York"\nBern "New York"\n'],
)
def test_named_nodes_are_in_order_of_appearance(tmp_path, content):
    assert read(tmp_path, content) == ([[0, 1], [1, 2]], ["Zürich", "New York", "Bern"])


@pytest.mark.parametrize("writer", [nx.write_gml, nx.write_graphml])
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_what_networkx_writes(tmp_path, writer, kind):
    graph = kind()
    graph.add_nodes_from(["z", "é", "alone", "a"])
    graph.add_edges_from([("a", "z"), ("z", "a"), ("z", "a"), ("é", "é"), ("é", "a"), ("a", "é")])
    writer(graph, tmp_path / "graph")
    edges, names = read_graph(tmp_path / "graph")
    assert (edges.T.tolist(), names) == ([[0, 3], [1, 3]], ["z", "é", "alone", "a"])


@pytest.mark.parametrize(
    "content",
    [
        "a -> b\nb -> a\nb -> c\n",
        "a -- b\nc <- b\n",
        "a <--> b\nb --> c\n",
        "a ↔ b\nc ← b\n",
        "a = b\nb > c\n",
        "source,target,directed\na,b,false\nb,c,TRUE\n",
        "% asym unweighted\n% 3 3 3\na b\nb a\nb c\n",
        "%%MatrixMarket matrix coordinate pattern general\n3 3 3\na b\nb a\nb c\n",
        "# From SNAP\n# Directed graph: web.txt\na\tb\nb\ta\nb\tc\n",
        "Source,Target,Type\na,b,Undirected\nb,c,Directed\n",
        "\n".join(nx.generate_gml(nx.DiGraph(["ab", "ba", "bc"]))),
        "\n".join(nx.generate_graphml(nx.DiGraph(["ab", "ba", "bc"]))),
    ],
)
def test_a_file_that_declares_a_one_way_edge_is_refused(tmp_path, content):
    with pytest.raises(InputError, match=r"1 one-way edge, as from 'b' to 'c'.*If yours do"):
        read(tmp_path, content)


def test_an_edge_is_not_reversed_by_one_to_another_node_of_the_same_label(tmp_path):
    content = """graph [ directed 1
        node [ id 0 label "Hub" ] node [ id 1 label "Hub" ] node [ id 2 label "Rome" ]
        edge [ source 0 target 2 ] edge [ source 2 target 1 ] ]"""
    with pytest.raises(InputError, match="2 one-way edges"):
        read(tmp_path, content)


def test_gml_with_repeated_labels_and_edges(tmp_path):
    content = """Creator "graph [ maker"
        graph [ node [ id 7 label "Hub" ] node [ id 3 label "Hub" ] node [ id 5 label "Köln" ]
        edge [ source 7 target 3 key 0 ] edge [ source 3 target 7 key 0 ]
        edge [ source 5 target 3 ] ]"""
    assert read(tmp_path, content) == ([[0, 1], [1, 2]], ["Hub (7)", "Hub (3)", "Köln"])


def test_a_single_node(tmp_path):
    assert read_graph(write(tmp_path / "graph", "1 1\n"))[0].shape == (2, 0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("# nothing\n", "no nodes"),
        ("1 2\n\n3\n", "line 3: '3' is not an edge"),
        ("a,b\nb,\n", "line 2"),
        ("Bern Oslo\nNew York Oslo\n", "line 2: it is unclear"),
        ("0 1 1\n1 0 0\n1 0 0\n", "adjacency matrix"),
        ("graph G {\n a -- b\n}\n", "DOT"),
        ("graph [ node [ id 1 ] edge [ source 1 target 2 ] ]", "not valid GML"),
        ("graph [ node [ id 1 ]", "not valid GML"),
        ("<graphml><graph><node id='a'>", "not valid GraphML"),
        ("<!DOCTYPE g [<!ENTITY a 'b'>]><graphml/>", "entities"),
        (
            "<graphml><graph><node id='a'/><edge source='a' target='b'/></graph></graphml>",
            "undeclared",
        ),
    ],
)
def test_bad_graph_files_are_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
