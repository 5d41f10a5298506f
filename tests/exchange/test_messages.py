"""What a message costs, and that its parts and the agents' draws are the same wherever they run."""

from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import pytest
import torch
from threaded_sites import Wires, at_sites
from torch.testing import assert_close

from torch_hiso.errors import InputError
from torch_hiso.exchange.distributed import DistributedNetwork
from torch_hiso.exchange.group import Group
from torch_hiso.exchange.network import Network
from torch_hiso.exchange.topologies import make_graph
from torch_hiso.study.network import SiteNetwork

FLOATS = [torch.float64, torch.float32, torch.float16, torch.bfloat16]
DTYPES = [torch.int8, *FLOATS, torch.bool, torch.int16, torch.uint8, torch.int64]


def star(**options):
    """A hub and three leaves, so six arcs, and a tree of three links."""
    return Network(make_graph("star", 4), **options)


def cost(*parts, **options):
    network = star()
    network.exchange(*parts, **options)
    return network.traffic.bytes_sent


@pytest.mark.parametrize(
    ("dtype", "size"), list(zip(DTYPES, [20, 160, 80, 40, 40, 3, 40, 20, 160], strict=True))
)
def test_twenty_numbers_cost_what_their_dtype_takes(dtype, size):
    part = torch.ones(4, 20, dtype=dtype)
    assert cost(part) == 6 * size
    assert cost(per_link=torch.ones(6, 20, dtype=dtype)) == 6 * size
    network = star()
    network.maximum(part)
    assert network.traffic.bytes_sent == 2 * 3 * size


def test_declared_bits_replace_the_dtypes_and_a_message_is_whole_bytes():
    signs, scale = torch.ones(4, 20), torch.ones(4, 1)
    assert cost(signs, bits=1) == 6 * 3
    assert cost(signs, signs, bits=1) == 6 * 5
    assert cost(signs, scale, per_link=torch.ones(6, 2), bits=(2, None, 4)) == 6 * (5 + 4 + 1)


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_a_sparse_row_costs_its_values_and_their_indices(layout):
    part = torch.zeros(4, 256)
    part[0, :2], part[2, 5:12] = 1, 2
    sparse = part.to_sparse(layout=layout)
    # The hub sends its two entries three times, and an index into 256 takes a byte.
    assert cost(sparse) == (3 * 2 + 7) * (4 + 1)
    assert cost(sparse, bits=8) == (3 * 2 + 7) * (1 + 1)
    assert_close(star().exchange(sparse)[0].mixed(), star().exchange(part)[0].mixed())


def test_a_sleeper_pays_for_none_of_its_entries():
    network, expected = star(agent_sleep=0.5), 0
    entries = torch.tensor([1, 2, 4, 8])
    part = (torch.arange(256) < entries[:, None]).float().to_sparse()
    for _ in range(8):
        expected += 5 * int((entries * network.degrees[:, 0])[network.awake()[:, 0]].sum())
        network.exchange(part)
    assert network.traffic.bytes_sent == expected


def test_a_sum_of_whole_numbers_gets_room_to_grow():
    network = star()
    votes, full = torch.ones(4, 8, dtype=torch.bool), torch.full((4, 4), 127, dtype=torch.int8)
    means = network.average(votes, full, torch.ones(4, 1))
    assert [mean[0].item() for mean in means] == [1, 127, 1]
    assert network.traffic.bytes_sent == 2 * 3 * (8 * 3 + 4 * 10 + 32) // 8


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("link_loss", [0, 1e-9])
def test_any_dtype_is_mixed(dtype, link_loss):
    network = Network(make_graph("path", 3), link_loss=link_loss)
    (heard,) = network.exchange(torch.eye(3).to(dtype))
    result = dtype if dtype in FLOATS else torch.float64
    mixing = torch.tensor([[2, 1, 0], [1, 1, 1], [0, 1, 2]]).double() / 3
    assert_close(heard.mixed(), mixing.to(result))
    assert_close(heard.laplacian(), torch.tensor([[1, -1, 0], [-1, 2, -1], [0, -1, 1]]).to(result))


@pytest.mark.parametrize(
    ("part", "options", "message"),
    [
        (torch.ones(4), {}, r"shape \[4\].*reshape\(4, -1\)"),
        (torch.ones(4, 2, 2), {}, "one row for each agent"),
        (torch.ones(4, 2), {"per_link": torch.ones(4, 2)}, "one row for each arc"),
        (torch.ones(4, 2), {"bits": 0}, "bits"),
        (torch.ones(4, 2), {"bits": (1, 2)}, "2 entries for 1 parts"),
    ],
)
def test_a_message_that_cannot_be_counted_is_refused(part, options, message):
    with pytest.raises(InputError, match=message):
        cost(part, **options)


class ThreadGroup(Group):
    """A process of torchrun, played by a thread."""

    def __init__(self, rank, size, queues):
        self.rank, self.size, self._queues = rank, size, queues

    def trade(self, outgoing, incoming):
        for peer, tensor in outgoing.items():
            self._queues[self.rank][peer].put(tensor.clone())
        for peer, tensor in incoming.items():
            arrived = self._queues[peer][self.rank].get(timeout=20)
            assert (arrived.dtype, arrived.shape) == (tensor.dtype, tensor.shape)
            tensor.copy_(arrived)

    def sum(self, tensor):
        parts = {peer: torch.empty_like(tensor) for peer in range(self.size)}
        self.trade(dict.fromkeys(parts, tensor), parts)
        return sum(parts.values())


def in_processes(size, graph, work, **options):
    queues = [[SimpleQueue() for _ in range(size)] for _ in range(size)]
    groups = [ThreadGroup(rank, size, queues) for rank in range(size)]
    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(lambda g: work(DistributedNetwork(graph, group=g, **options)), groups))


def talk(network):
    """What each agent or arc heard, and what all have in common, of parts of every dtype."""
    network.begin_step(3)
    parts = [(200 * network.random(3) - 100).round().to(dtype) for dtype in DTYPES]
    parts += [network.random(0), network.random(9).round().to_sparse()]
    arcs = torch.tensor(network.own_arcs)[:, None]
    heard = network.exchange(*parts, per_link=[arcs.to(torch.int8), arcs + 2**60, arcs / 3])
    rows = [each.latest(each.own[:1]) for each in heard] + [network.agent_ids]
    common = [*network.totals(*parts[:3], parts[5], parts[-1]), network.maximum(parts[5])]
    return rows, common, network.traffic.bytes_sent


def assert_as_in_one(results, graph):
    rows, common, size = talk(Network(graph))
    joined = [torch.cat(pieces) for pieces in zip(*(result[0] for result in results), strict=True)]
    assert_close(joined, rows, rtol=0, atol=0)
    for result in results:
        assert_close(result[1], common, rtol=0, atol=0)
    return size


@pytest.mark.parametrize("size", [2, 5])
def test_mixed_parts_and_draws_are_the_same_in_any_number_of_processes(size):
    graph = make_graph("paper")
    results = in_processes(size, graph, talk)
    assert {result[2] for result in results} == {assert_as_in_one(results, graph)}


def test_mixed_parts_arrive_intact_between_sites():
    results = at_sites("ring", 4, lambda group: talk(SiteNetwork(group.graph, group=group)))
    assert_as_in_one(results, make_graph("ring", 4))


def test_sites_count_what_they_send():
    def work(group):
        network = SiteNetwork(group.graph, group=group)
        network.exchange(*(torch.ones(1, 5, dtype=dtype) for dtype in DTYPES))
        return network.traffic.bytes_sent

    counted = at_sites("ring", 3, work, wires := Wires())
    assert set(counted) == {sum(len(body) for *_, note, body in wires.sent if "points" in note)}


def test_draws_depend_on_the_seed_the_agent_the_step_and_the_call_alone():
    def draws(agents, seed, *steps):
        network = Network(make_graph("ring", agents), seed=seed)
        for step in steps:
            network.begin_step(step)
            calls = torch.stack([network.random((2, 500)), network.random((2, 500))], 1)
            network.exchange(network.degrees)
        return calls

    base = draws(3, 0, 7)
    assert base.shape == (3, 2, 2, 500)
    assert torch.equal(base, draws(5, 0, 5, 6, 7)[:3])
    every = torch.cat([base, draws(3, 1, 7), draws(3, 0, 8)]).flatten()
    assert len(every.unique()) == len(every)
    assert_close(every.sort().values, torch.linspace(0, 1, len(every)).double(), atol=0.02, rtol=0)


def test_a_draw_is_never_rounded_up_to_one():
    assert star(dtype=torch.bfloat16).random(2000).max() < 1
