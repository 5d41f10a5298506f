"""Sites as threads, with real masks and an exchange each, but queues in place of links."""

import os
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from functools import cache
from queue import SimpleQueue

from torch_hiso.errors import PeerError
from torch_hiso.exchange.catalogue import Plan
from torch_hiso.exchange.graph import Graph
from torch_hiso.exchange.topologies import make_graph
from torch_hiso.study.exchange import Guard
from torch_hiso.study.host import site_job
from torch_hiso.study.masks import Masks
from torch_hiso.study.network import SiteGroup, SiteNetwork
from torch_hiso.study.transport.certificates import make_pair


class Wires:
    """`sent` has (sender, receiver, note, body). `alter` takes the same, and returns the body."""

    def __init__(self, alter=lambda sender, receiver, note, body: body):
        self.sent, self.alter, self._queues, self._is_cut = [], alter, {}, False

    def queue(self, *key):
        queue = self._queues.setdefault(key, SimpleQueue())
        if self._is_cut:
            queue.put(None)
        return queue

    def cut(self):
        self._is_cut = True
        for queue in list(self._queues.values()):
            queue.put(None)


class QueuePost:
    def __init__(self, name, wires):
        self._name, self._wires = name, wires

    def send(self, bodies, lane, phase, note):
        for peer, body in bodies.items():
            self._wires.sent.append((self._name, peer, note, body))
            arriving = self._wires.alter(self._name, peer, note, body)
            self._wires.queue(self._name, peer, lane).put(arriving)
        return bodies

    def receive(self, peer, lane):
        if (body := self._wires.queue(peer, self._name, lane).get(timeout=60)) is None:
            raise PeerError("another site has stopped")
        return body


@cache
def pair_of(name):
    return make_pair(name, datetime.now(UTC) + timedelta(days=1))


def at_sites(shape, agents, work, wires=None, min_count=0, errors=False):
    """What `work(group)` returns at each site or, with `errors`, what it raises."""
    names, wires = [f"site{index}" for index in range(agents)], wires or Wires()
    graph = Graph(make_graph(shape, agents).arcs, agents, names)
    certificates, raised = {name: pair_of(name)[1] for name in names}, []

    def run(rank):
        name = names[rank]
        masks = Masks(name, certificates, pair_of(name)[0], os.urandom(32), {"l2": "1"})
        try:
            post = QueuePost(name, wires)
            return work(SiteGroup(post, graph, rank, masks, Guard(min_count)))
        except Exception as error:
            raised.append(error)
            wires.cut()
            return error

    with ThreadPoolExecutor(agents) as pool:
        results = list(pool.map(run, range(agents)))
    if raised and not errors:
        raise raised[0]
    return results


class PlannedGuard(Guard):
    """Keeps home what the study's settings would, and notes the smallest cell of a cross-table."""

    def __init__(self, settings, min_count):
        super().__init__(min_count)
        self._plan = Plan(settings, frozenset(["rows", "scores", "intercept"]), exchanges=True)

    def screen(self, message):
        return message if message.declared.applies(self._plan) else None

    def check_cell(self, rows, columns, remarks):
        self.smallest = rows, columns


def job_at(group, settings):
    """The job of the site whose `group` this is, under masks."""
    group.masked.guard = guard = PlannedGuard(settings, group.masked.guard.min_count)
    return site_job(settings, group, group.graph, SiteNetwork, guard)
