"""The ways that a message takes over the graph's links. Only the exchange uses them."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import msgpack
import numpy as np
from scipy.sparse import csgraph

from torch_hiso.errors import PeerError
from torch_hiso.exchange.catalogue import Declaration
from torch_hiso.exchange.graph import Graph
from torch_hiso.study.transport.fixed_point import Residues

if TYPE_CHECKING:
    from torch_hiso.study.transport.delivery import Transport


class Heading(NamedTuple):
    """`about` are the messages that a body holds, and `own` what this site reveals in them."""

    channel: str
    phase: str
    about: Sequence[Declaration]
    own: Mapping[str, Any] | None = None


class Routes:
    """What was sent counts as the truth, so a replay that rounds differently stays in step."""

    def __init__(self, transport: "Transport", graph: Graph, rank: int) -> None:
        assert graph.names is not None
        self._transport, self._names, self._rank = transport, graph.names, rank
        tree = graph.tree
        self.is_root = rank == tree.root
        self._parents = [] if self.is_root else [int(tree.parent[rank])]
        self._children: list[int] = np.flatnonzero(tree.parent == rank).tolist()
        hops, self._sources = csgraph.dijkstra(graph.adjacency, return_predecessors=True)
        self._hops, self.diameter = hops.astype(int), int(hops.max())
        # This site's own bytes, by phase.
        self.sent: dict[str, int] = {}

    def send(self, bodies: Mapping[int, bytes], heading: Heading) -> dict[int, bytes]:
        """Returns what the neighbours get."""
        if not bodies:
            return {}
        channel, phase, about, own = heading
        named = {self._names[peer]: body for peer, body in bodies.items()}
        note = json.dumps({"messages": [declared.name for declared in about], "content": own})
        sent = self._transport.send(named, channel, phase, note)
        self.sent[phase] = self.sent.get(phase, 0) + sum(map(len, sent.values()))
        return {peer: sent[self._names[peer]] for peer in bodies}

    def receive(self, peer: int, channel: str, size: int | None = None) -> bytes:
        body = self._transport.receive(self._names[peer], channel)
        if size not in (None, len(body)):
            raise self.unfit(peer)
        return body

    def unfit(self, source: int) -> PeerError:
        return PeerError(
            f"A message from {self._names[source]} does not fit this run. Check that all sites "
            "have the same torch-hiso, and start them all again without resume."
        )

    def up(self, residues: Residues, heading: Heading) -> None:
        """Add the masked sums from below and pass them on. The root's `residues` are the total."""
        for child in self._children:
            residues.add(self.receive(child, heading.channel, residues.size))
        if self._parents:
            self.send(dict.fromkeys(self._parents, residues.to_bytes()), heading)

    def down(self, body: bytes, heading: Heading) -> bytes:
        """The root's `body`. At any other site, the one that is given only shows the size."""
        for parent in self._parents:
            body = self.receive(parent, heading.channel, len(body))
        sent = self.send(dict.fromkeys(self._children, body), heading)
        return next(iter(sent.values()), body)

    def everywhere(self, body: bytes, heading: Heading) -> list[bytes]:
        """Every site's body. Each moves along its shortest paths, one link in a round."""
        known = {self._rank: body}
        for hop in range(1, self.diameter + 1):
            due = self._hops == hop
            outward = _by_peer(*np.nonzero(due & (self._sources == self._rank)))
            bodies = {p: msgpack.packb([known[s] for s in sites]) for p, sites in outward.items()}
            sent = self.send(bodies, heading if hop == 1 else heading._replace(own=None))
            if hop == 1:
                (known[self._rank],) = msgpack.unpackb(next(iter(sent.values())))
            origins = np.flatnonzero(due[:, self._rank])
            for peer, sites in _by_peer(origins, self._sources[origins, self._rank]).items():
                packed = self.receive(peer, heading.channel)
                try:
                    for site, passed in zip(sites, msgpack.unpackb(packed), strict=True):
                        known[site] = b"" + passed  # fails for anything but bytes
                except (ValueError, TypeError, msgpack.UnpackException):
                    raise self.unfit(peer) from None
        return [known[site] for site in range(len(self._names))]


def _by_peer(origins: Iterable[int], peers: Iterable[int]) -> dict[int, list[int]]:
    grouped: dict[int, list[int]] = {}
    for origin, peer in zip(origins, peers, strict=True):
        grouped.setdefault(int(peer), []).append(int(origin))
    return grouped
