"""A site as one agent of a network. It has no collectives, so all goes through its exchange."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from torch_hiso.base.tensors import Summands
from torch_hiso.exchange.catalogue import (
    NEWTON_SUMS,
    NEXT_MODEL,
    SOLVER_POINTS,
    SOLVER_SCALE,
    SOLVER_SUMS,
    Declaration,
    Message,
)
from torch_hiso.exchange.distributed import DistributedNetwork, with_heard
from torch_hiso.exchange.graph import Graph
from torch_hiso.exchange.group import Group
from torch_hiso.exchange.network import joined_rows, split_like, summands
from torch_hiso.exchange.steps import reveal
from torch_hiso.exchange.wire import packed, unpacked
from torch_hiso.study.exchange import Guard, SiteExchange, sizes_of
from torch_hiso.study.masks import Masks
from torch_hiso.study.observer import TreeObserver
from torch_hiso.study.transport.routes import Routes

if TYPE_CHECKING:
    from torch_hiso.study.transport.delivery import Transport


class SiteGroup(Group):
    """Site `rank` of `graph`."""

    def __init__(
        self, transport: "Transport", graph: Graph, rank: int, masks: Masks, guard: Guard
    ) -> None:
        self.rank, self.size, self.graph = rank, graph.agents, graph
        self._routes = Routes(transport, graph, rank)
        self.diameter = self._routes.diameter
        self.masked = SiteExchange(self._routes, graph, rank, masks, guard)
        # How many fits the observer has watched.
        self.fits = 0

    @property
    def local(self) -> Group:
        return Group()

    def exchange(self, site_names: Sequence[str], min_count: int) -> SiteExchange:
        return self.masked

    def bytes_sent(self, phase: str) -> int:
        """By this site alone."""
        return self._routes.sent.get(phase, 0)

    def gather(self, payload: Any) -> NoReturn:
        raise TypeError("Between sites, only declared messages can be sent.")

    sum = max = gather  # type: ignore[assignment]


def _typed_like(row: Tensor, terms: list[Tensor]) -> list[Tensor]:
    """The totals in a row of doubles, each of the type that a sum of its terms has."""
    return [
        total.to(term.dtype) if term.is_floating_point() else total.round().long()
        for total, term in zip(split_like(row, terms), terms, strict=True)
    ]


class SiteNetwork(DistributedNetwork):
    """Averages are masked totals. What is exchanged with neighbours is revealed to them."""

    group: SiteGroup  # type: ignore[assignment]
    observer = TreeObserver
    is_study = True

    def __init__(self, graph: Graph, **options: Any) -> None:
        super().__init__(graph, **options)
        self._peers: list[int] = graph.arcs[0, self.own_arcs].tolist()
        self.traffic = self.pooling.traffic

    @property
    def pooling(self) -> SiteExchange:
        return self.group.masked

    def _message_bytes(self, parts: list[Tensor], common: int, bits: list[int]) -> int:
        """Sites count what they really send, which is each part dense and in its dtype."""
        return sum(part.shape[1] * part.itemsize for part in parts)

    def _tables(self, tensors: list[Tensor], per_link: list[Tensor]) -> list[Tensor]:
        pieces = {
            peer: tensors + [part[arc : arc + 1] for part in per_link]
            for arc, peer in enumerate(self._peers)
        }
        outgoing = {peer: packed(own).numpy(force=True) for peer, own in pieces.items()}
        message = Message(SOLVER_POINTS, [outgoing])
        sent, heard = self.pooling.with_neighbours(message, self.traffic.phase)
        for peer, recorded in sent.items():
            # A replay may round differently, and must go on from what the neighbour got.
            if not np.array_equal(recorded, outgoing[peer]):
                shares = unpacked(torch.from_numpy(recorded), pieces[peer])
                for piece, share in zip(pieces[peer], shares, strict=True):
                    piece.copy_(share)
        rows = np.concatenate([heard[peer] for peer in sorted(heard)])
        return with_heard(tensors + per_link, self._on_device(rows))

    def totals(
        self, *parts: Tensor | Summands, declared: Declaration = SOLVER_SUMS
    ) -> list[Tensor]:
        terms = [summands(part).each() for part in parts]
        own = joined_rows([term.double() for term in terms])[0]
        message = Message(declared, [own.numpy(force=True)])
        total = self.pooling.sum_over_tree(message, self.pooling.main, self.traffic.phase)
        self.traffic.charge_tree(own.nbytes)
        # That counts plain numbers, and masked ones are longer.
        longer = sum(sizes_of([message])) - 2 * own.nbytes
        self.traffic.bytes_sent += (self.graph.agents - 1) * longer
        return _typed_like(own.new_tensor(total), terms)

    def _largest(self, values: Tensor) -> Tensor:
        by_site = self.pooling.run(reveal(SOLVER_SCALE, values.tolist()), "setup")
        return values.new_tensor(by_site).amax(0)

    def collect(
        self, *parts: Summands, matrices: Summands | None = None, quantise: bool = False
    ) -> list[Tensor] | None:
        """A masked sum can't be factored on its way, so matrices always go as triangles."""
        return super().collect(*parts, matrices=matrices and self._blurred(matrices))

    def average_with_matrix(
        self, *parts: Tensor | Summands, matrices: Summands, declared: Declaration = SOLVER_SUMS
    ) -> list[Tensor]:
        blurred = self._blurred(matrices)
        return super().average_with_matrix(*parts, matrices=blurred, declared=declared)

    def _blurred(self, matrices: Summands) -> Summands:
        return Summands.of(self.pooling.blurred(matrices.each(), self.pooling.main))

    def _totals_at_root(self, parts: list[Summands]) -> list[Tensor]:
        terms = [part.each() for part in parts]
        own = joined_rows([term.double() for term in terms])[0]
        message = Message(NEWTON_SUMS, [own.numpy(force=True)])
        total = self.pooling.sum_over_tree(message, self.pooling.main, self.traffic.phase)
        longer = sizes_of([message])[0] - sum(term.nbytes for term in terms)
        self.traffic.bytes_sent += (self.graph.agents - 1) * longer
        return _typed_like(own if total is None else own.new_tensor(total), terms)

    def _down_the_tree(self, row: Tensor) -> Tensor:
        message = Message(NEXT_MODEL, [row.numpy(force=True)])
        return row.new_tensor(
            self.pooling.from_root(message, self.pooling.main, self.traffic.phase)
        )
