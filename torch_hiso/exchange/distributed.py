"""The network of a process that holds a block of the agents, and trades with its neighbours'."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hiso.base.tensors import Summands
from torch_hiso.exchange.arithmetic import PortableArithmetic
from torch_hiso.exchange.graph import Graph
from torch_hiso.exchange.group import block_starts
from torch_hiso.exchange.matrices import Quantiser
from torch_hiso.exchange.network import Network, joined_rows, split_like
from torch_hiso.exchange.processes import ProcessGroup
from torch_hiso.exchange.wire import packed, unpacked


class _Level(NamedTuple):
    """The tree's links from one level to the one above, as indices of this process's agents.

    `children` and `parents` pair up inside the process. `lower` and `upper` give, for each other
    process, our end of the links whose child, or whose parent, is ours.
    """

    children: Tensor
    parents: Tensor
    lower: dict[int, Tensor]
    upper: dict[int, Tensor]


def with_heard(parts: list[Tensor], rows: Tensor) -> list[Tensor]:
    """Each part, and below it its piece of the `packed` rows that came from other processes."""
    return [torch.cat(pair) for pair in zip(parts, unpacked(rows, parts), strict=True)]


def _by_dtype(parts: list[Summands], add: Callable[[Tensor], Tensor]) -> list[Tensor]:
    """The totals that `add` makes of rows [n, k]. Parts of one dtype share a row."""
    terms = [_widened(part.each()) for part in parts]
    totals = {}
    for dtype in dict.fromkeys(term.dtype for term in terms):
        alike = [term for term in terms if term.dtype == dtype]
        totals[dtype] = split_like(add(joined_rows(alike)), alike)
    return [totals[term.dtype].pop(0) for term in terms]


def _widened(terms: Tensor) -> Tensor:
    return terms if terms.is_floating_point() else terms.long()


class DistributedNetwork(Network):
    """Each counted message whose ends are in two processes is really sent, once, and no other.

    Each part travels dense and in its dtype, though the count may know a shorter code for it.
    """

    group: ProcessGroup
    arithmetic = PortableArithmetic()

    def __init__(self, graph: Graph, **options: Any) -> None:
        super().__init__(graph, **options)
        self.group.use_device(self._like.device)
        blocks = np.diff(block_starts(graph.agents, self.group.size))
        self._process_of = np.repeat(np.arange(self.group.size), blocks)
        self._is_own = self._process_of == self.group.rank

    def _local(self, agents: np.ndarray) -> Tensor:
        return torch.from_numpy(agents - self.own.start).to(self._like.device)

    def _crossing(self, near: np.ndarray, far: np.ndarray) -> dict[int, Tensor]:
        """Our ends of the links from `near` to `far` that leave this process, by far process."""
        leaves = self._is_own[near] & ~self._is_own[far]
        near, peers = near[leaves], self._process_of[far[leaves]]
        return {int(peer): self._local(near[peers == peer]) for peer in np.unique(peers)}

    def _receive(
        self, outgoing: dict[int, Tensor], ends: dict[int, Tensor], like: Tensor
    ) -> dict[int, Tensor]:
        """Send `outgoing`, and take a row as wide as `like`'s for each of `ends`."""
        incoming = {peer: like.new_empty(len(rows), like.shape[-1]) for peer, rows in ends.items()}
        self.group.trade(outgoing, incoming)
        return incoming

    @cached_property
    def _boundary(self) -> tuple[dict[int, Tensor], dict[int, Tensor]]:
        senders, receivers = self.graph.arcs
        return self._crossing(senders, receivers), self._crossing(receivers, senders)

    @cached_property
    def _reply_rows(self) -> dict[int, Tensor]:
        """Our rows of a per-link part, in the order of `_boundary`'s messages to each process."""
        senders, receivers = self.graph.arcs
        leaves = self._is_own[senders] & ~self._is_own[receivers]
        rows = torch.from_numpy(self.graph.reverse_arcs[leaves] - self.own_arcs.start)
        peers = self._process_of[receivers[leaves]]
        return {peer: rows[peers == peer].to(self._like.device) for peer in self._boundary[0]}

    def _table_rows(self, sources: np.ndarray, held: range) -> np.ndarray:
        ours = slice(self.own_arcs.start, self.own_arcs.stop)
        senders, rows = self.graph.arcs[0, ours], sources[ours] - held.start
        foreign = np.flatnonzero(~self._is_own[senders])
        by_process = foreign[np.argsort(self._process_of[senders[foreign]], kind="stable")]
        rows[by_process] = len(held) + np.arange(len(foreign))
        return rows

    def _tables(self, tensors: list[Tensor], per_link: list[Tensor]) -> list[Tensor]:
        senders, receivers = self._boundary
        outgoing = {
            peer: packed([t[rows] for t in tensors] + [t[self._reply_rows[peer]] for t in per_link])
            for peer, rows in senders.items()
        }
        heard = self._receive(outgoing, receivers, next(iter(outgoing.values())))
        return with_heard(tensors + per_link, torch.cat(list(heard.values())))

    @cached_property
    def _levels(self) -> list[_Level]:
        """The tree's levels from the root down, less those with no agent of this process."""
        tree = self.graph.tree
        ours = np.flatnonzero((tree.level > 0) & (self._is_own | self._is_own[tree.parent.clip(0)]))
        ours = ours[np.argsort(tree.level[ours], kind="stable")]
        levels = []
        for children in np.split(ours, np.flatnonzero(np.diff(tree.level[ours])) + 1):
            parents = tree.parent[children]
            inside = self._is_own[children] & self._is_own[parents]
            pairs = self._local(children[inside]), self._local(parents[inside])
            levels.append(
                _Level(*pairs, self._crossing(children, parents), self._crossing(parents, children))
            )
        return levels

    def _up_the_tree(
        self, partial: Tensor, quantiser: Quantiser | None = None, largest: bool = False
    ) -> Tensor:
        """Combine the rows of `partial` [n, k] in place. Only the root's result means anything."""

        def sent(rows: Tensor) -> Tensor:
            return quantiser.pack(partial[rows]) if quantiser else partial[rows]

        def combine(parents: Tensor, rows: Tensor) -> None:
            if largest:
                partial.scatter_reduce_(0, parents[:, None].expand_as(rows), rows, "amax")
            else:
                partial.index_add_(0, parents, quantiser.unpack(rows) if quantiser else rows)

        like = partial.new_empty(0, quantiser.packed_length(partial)) if quantiser else partial
        for level in reversed(self._levels):
            outgoing = {peer: sent(rows) for peer, rows in level.lower.items()}
            if len(level.children):
                combine(level.parents, sent(level.children))
            for peer, rows in self._receive(outgoing, level.upper, like).items():
                combine(level.upper[peer], rows)
        return partial[self.graph.tree.root - self.own.start if self.has_root else 0].clone()

    def _down_the_tree(self, row: Tensor) -> Tensor:
        """The root's `row`. Elsewhere the first message replaces it, before any is passed on."""
        for level in self._levels:
            outgoing = {peer: row.repeat(len(rows), 1) for peer, rows in level.upper.items()}
            for rows in self._receive(outgoing, level.lower, row).values():
                row = rows[0]
        return row

    def _through_tree(self, partial: Tensor, largest: bool = False) -> Tensor:
        return self._down_the_tree(self._up_the_tree(partial, largest=largest))

    def _totals(self, parts: list[Summands]) -> list[Tensor]:
        return _by_dtype(parts, self._through_tree)

    def _totals_at_root(self, parts: list[Summands]) -> list[Tensor]:
        return _by_dtype(parts, self._up_the_tree)

    def announce(self, vector: Tensor, flags: list[bool]) -> tuple[Tensor, list[bool]]:
        super().announce(vector, flags)
        bits = sum(flag << place for place, flag in enumerate(flags))
        row = self._down_the_tree(torch.cat([vector, vector.new_full((1,), bits)]))
        bits = int(row[-1].item())
        return row[:-1], [bool(bits >> place & 1) for place in range(len(flags))]

    def _largest(self, values: Tensor) -> Tensor:
        rows = _widened(values).reshape(len(values), -1).clone()
        return self._through_tree(rows, largest=True).view(values.shape[1:]).to(values.dtype)
