import networkx as nx
import numpy as np
import pytest
import torch
from oracles import blobs, setup
from torch.testing import assert_close
from torch_geometric import EdgeIndex
from torch_geometric.data import Data, HeteroData

from torch_hiso.errors import InputError
from torch_hiso.exchange.arithmetic import PortableArithmetic
from torch_hiso.exchange.network import Network
from torch_hiso.exchange.topologies import TOPOLOGIES, make_graph, seated
from torch_hiso.solvers import make_solver
from torch_hiso.solvers.fit import fit

ANY_SIZE = [name for name in TOPOLOGIES if name != "paper"]
PATH = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])


def as_networkx(graph):
    return nx.Graph(graph.adjacency)


def test_the_laplacian_of_the_papers_figure():
    printed = [
        [4, -1, -1, -1, -1],
        [-1, 2, -1, 0, 0],
        [-1, -1, 3, 0, -1],
        [-1, 0, 0, 2, -1],
        [-1, 0, -1, -1, 3],
    ]
    (heard,) = Network(make_graph("paper")).exchange(torch.eye(5).double())
    assert heard.laplacian().tolist() == printed


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("ring", nx.cycle_graph(9)),
        ("path", nx.path_graph(9)),
        ("star", nx.star_graph(8)),
        ("complete", nx.complete_graph(9)),
        ("grid", nx.grid_2d_graph(3, 3)),
    ],
)
def test_named_graphs_are_networkxs(name, expected):
    assert nx.is_isomorphic(as_networkx(make_graph(name, 9)), expected)


@pytest.mark.parametrize("name", ANY_SIZE)
@pytest.mark.parametrize("agents", [1, 2, 3, 7, 150])
def test_any_size_is_connected_with_a_central_tree_and_the_right_spectrum(name, agents):
    graph = make_graph(name, agents, agents)
    reference, tree = as_networkx(graph), graph.tree
    assert len(reference) == agents
    assert nx.is_connected(reference)
    assert graph.edge_index.shape == (2, 2 * reference.number_of_edges())
    assert tree.depth == nx.radius(reference)
    assert dict(enumerate(tree.level)) == nx.shortest_path_length(reference, tree.root)
    assert all(reference.has_edge(i, tree.parent[i]) for i in range(agents) if i != tree.root)
    if agents > 1:
        assert graph.spectrum == pytest.approx(nx.laplacian_spectrum(reference)[[1, -1]], rel=1e-2)


@pytest.mark.parametrize("options", [{"probability": 0.001}, {"radius": 0.01}])
def test_random_graphs_too_thin_to_connect_are_joined(options):
    name = "geometric" if "radius" in options else "erdos_renyi"
    assert nx.is_connected(as_networkx(make_graph(name, 50, **options)))


def test_one_way_repeated_and_looping_edges_make_one_simple_graph():
    graph = make_graph(torch.tensor([[0, 0, 1, 1, 2], [1, 1, 0, 2, 2]]))
    assert graph.edge_index.tolist() == [[1, 0, 2, 1], [0, 1, 1, 2]]


@pytest.mark.parametrize(
    "graph",
    [
        nx.Graph([(1, 2), (1, 0)]),
        nx.MultiGraph([(20, 30), (20, 30), (20, -5), (30, 30)]),
        nx.DiGraph(["ca", "ac", "ab", "ba"]),
        nx.Graph([((9, 9), "hub"), ("hub", 0)]),
        Data(edge_index=PATH),
        Data(x=torch.ones(3, 2), edge_index=EdgeIndex(PATH)),
    ],
)
@pytest.mark.filterwarnings("error")
def test_numbered_nodes_take_their_numeric_order_and_others_keep_theirs(graph):
    assert make_graph(graph).edge_index.tolist() == PATH.flip(0).tolist()


def test_sites_sit_at_the_nodes_that_have_their_names():
    graph = make_graph(nx.Graph([("hub", "b"), ("hub", "relay"), ("relay", "a")]))
    placed = seated(graph, ["a", "b", "hub"])
    assert placed.names == ["a", "b", "hub", "relay"]
    assert sorted(as_networkx(placed).edges) == [(0, 3), (1, 2), (2, 3)]
    assert seated(make_graph(nx.path_graph(3)), [1, 2, 3]) is None
    with pytest.raises(InputError, match="but not 'Hub'"):
        seated(graph, ["a", "b", "Hub"])


@pytest.mark.parametrize(
    ("graph", "agents", "message"),
    [
        ([[0, 1, 3], [1, 2, 4]], 5, "2 pieces, of sizes 3, 2. Add edges"),
        ([[0], [1]], 3, "sizes 2, 1.*node 2"),
        ([[0], [7]], 3, "from 0 to 2"),
        ([[0, 1], [1, 2], [2, 0]], 3, r"shape \[2, edges\]"),
        ([[0.0], [1.5]], 2, "whole numbers"),
        (nx.path_graph(3), 4, "NetworkX graph has 3 nodes"),
        (nx.Graph({"a": ["b"], "alone": []}), None, "node alone"),
        (nx.Graph(), None, "no nodes"),
        (nx.DiGraph(["ab", "ba", "bc"]), None, "from 'b' to 'c'.*to_undirected"),
        (Data(edge_index=PATH, num_nodes=4), None, "node 3"),
        (Data(edge_index=PATH), 4, "Data has 3 nodes"),
        (Data(edge_index=PATH[:, :3]), None, "from '1' to '2'.*ToUndirected"),
        (Data(x=torch.ones(3, 1)), None, "no edge_index"),
        (HeteroData(), None, "HeteroData has no edge_index"),
        ("paper", 10, "5 nodes"),
        ("torus", 4, "ring, path"),
        ("ring", 0, "1 or more"),
        ("complete", 10**6, "GB"),
        ("ring", 10**12, "GB"),
    ],
)
def test_bad_graphs_are_refused(graph, agents, message):
    with pytest.raises(InputError, match=message):
        make_graph(graph, agents)


def test_mixing_uses_metropolis_weights():
    (heard,) = Network(make_graph("path", 3)).exchange(torch.eye(3).double())
    assert_close(heard.mixed(), torch.tensor([[2, 1, 0], [1, 1, 1], [0, 1, 2]]).double() / 3)


def test_the_average_equals_real_messages_up_and_down_the_tree():
    graph = make_graph("erdos_renyi", 30, 1)
    values = torch.randn(30, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    held, rounds, messages = values.clone(), 0, 0
    levels = [np.flatnonzero(graph.tree.level == k) for k in range(1, graph.tree.depth + 1)]
    for level in reversed(levels):
        rounds += 1
        for agent in level:
            held[graph.tree.parent[agent]] += held[agent]
            messages += 1
    for level in levels:
        rounds += 1
        for agent in level:
            held[agent] = held[graph.tree.parent[agent]]
            messages += 1

    network = Network(graph)
    assert_close(network.average(values)[0].expand(30, -1), held / 30, rtol=0, atol=1e-15)
    sent = messages * 4 * 8
    assert (network.traffic.rounds, network.traffic.bytes_sent) == (rounds, sent)
    assert torch.equal(network.maximum(values), values.max(0).values)
    assert (network.traffic.rounds, network.traffic.bytes_sent) == (2 * rounds, 2 * sent)


def test_what_differs_by_link_is_counted_with_the_rest():
    network = Network(make_graph("path", 3))
    network.exchange(torch.zeros(3, 2).double(), per_link=torch.zeros(4, 5).double())
    assert (network.traffic.rounds, network.traffic.bytes_sent) == (1, 4 * (2 + 5) * 8)


@pytest.mark.parametrize(
    ("solver", "rounds", "numbers"),
    [
        # A path of 3 has 4 arcs and a tree of depth 1 with 2 links; d = 5.
        # Start: (f, g, D), then 2d for the floor. A step: (u, yMy), then (f, g), and D to refresh.
        (make_solver("dhiso_qn", line_search=False), 2 * 8, 4 * (21 + 3 * (6 + 6))),
        (make_solver("dhiso_qn", line_search=False, refresh="always"), 2 * 8, 4 * (21 + 3 * 17)),
        # One average of a log-determinant, then z and x in a round each.
        (make_solver("dhiso", metric="scalar"), 2 + 3 * 2, 4 * 1 + 3 * 2 * 4 * 5),
        # Before that, one average of the metric's triangle.
        (make_solver("dhiso"), 4 + 3 * 2, 4 * (15 + 1) + 3 * 2 * 4 * 5),
        # z and x in one round.
        (make_solver("dhiso", form="euler"), 3, 3 * 4 * 10),
    ],
)
@pytest.mark.parametrize(("dtype", "size"), [(torch.float64, 8), (torch.float32, 4)])
def test_traffic_of_three_steps_worked_out_by_hand(solver, rounds, numbers, dtype, size):
    solution = fit(*setup(*blobs(), 3, "path", dtype=dtype), solver, tol=0, max_steps=3)
    assert (solution.rounds, solution.bytes_sent) == (rounds, numbers * size)


@pytest.mark.parametrize("size", [1, 2, 7, 100])
def test_portable_arithmetic_is_the_usual_one(size):
    rows = torch.randn(5, size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    v, scales, portable = rows[0].clone(), rows[:, 0].clone(), PortableArithmetic()
    assert_close(portable.dot(rows, v), rows @ v)
    assert_close(portable.dot(v, v), v @ v)
    assert_close(portable.add(v, 0.3, rows[1]), v + 0.3 * rows[1])
    assert_close(portable.add_rows(v, scales, rows), v + scales @ rows)


def test_links_fail_both_ways_at_the_stated_rate():
    network = Network(make_graph("complete", 12), link_loss=0.3)
    up = []
    for _ in range(60):
        (heard,) = network.exchange(torch.eye(12).double())
        laplacian = heard.laplacian()
        assert torch.equal(laplacian, laplacian.T)
        assert torch.equal(laplacian, heard.sum(torch.sub))
        assert_close(heard.mixed().sum(0), torch.ones(12).double())
        up.append(laplacian.trace().item() / (12 * 11))
    assert np.mean(up) == pytest.approx(0.7, abs=0.03)


def test_the_tree_sends_again_and_counts_it():
    network = Network(make_graph("path", 2), link_loss=0.3)
    for _ in range(1000):
        assert network.average(torch.tensor([1.0, 2.0]).double())[0] == 1.5
    # Each of the two messages takes 1 / 0.7 attempts on average.
    assert network.traffic.rounds == pytest.approx(2000 / 0.7, rel=0.04)
    assert network.traffic.bytes_sent == 8 * network.traffic.rounds
