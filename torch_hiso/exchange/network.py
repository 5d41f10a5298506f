"""A solver's only way to other agents. This form holds them all in one process."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_hiso.base.hardware import CPU
from torch_hiso.base.tensors import Summands
from torch_hiso.exchange.arithmetic import Arithmetic
from torch_hiso.exchange.catalogue import SOLVER_SUMS, Declaration, Message
from torch_hiso.exchange.graph import Graph
from torch_hiso.exchange.group import Group
from torch_hiso.exchange.matrices import Quantiser, from_triangle, triangle
from torch_hiso.exchange.steps import Exchange, Total
from torch_hiso.exchange.traffic import Traffic

if TYPE_CHECKING:
    from torch_hiso.exchange.neighbours import Arcs, Heard


def triangles(matrices: Summands) -> Summands:
    return Summands(lambda: triangle(matrices.each()), lambda: triangle(matrices.total()))


def joined_rows(terms: list[Tensor]) -> Tensor:
    """Tensors [n, ...] as one [n, k], whose rows are messages."""
    return torch.cat([term.reshape(len(term), -1) for term in terms], 1)


def split_like(row: Tensor, terms: list[Tensor]) -> list[Tensor]:
    """One row of `joined_rows(terms)`, as a piece for each term."""
    pieces = row.split([term[0].numel() for term in terms])
    return [piece.view(term.shape[1:]) for piece, term in zip(pieces, terms, strict=True)]


class Network:
    """Exchange with neighbours, and exact averages over a spanning tree, with all traffic counted.

    In shapes, N is the number of agents in the graph, and n the number in this process. An arc is
    one direction of a link, and `arcs` is the number of those that end at this process's agents.

    Args:
        graph: the agents and their links.
        link_loss: the probability that a link is down in a round.
        agent_sleep: the probability that an agent sits out a round.
        seed: decides which links fail and which agents sleep.
        device: where the messages are.
        dtype: the messages' type, which sets the bytes that a number costs.
        group: the job's processes. None is a single one.

    Attributes:
        own: the range of this process's agents among all N.
        has_root: whether the root of the tree is one of them.
        own_arcs: the range of their incoming arcs among `graph.arcs`.
        degrees: [n, 1], each agent's number of neighbours.
        traffic: the rounds and bytes so far, for the whole graph.
    """

    # What a solver must use to work on the results of averages.
    arithmetic = Arithmetic()
    # Makes the observer of a fit, where that can't use the processes' collectives.
    observer: Callable[..., Any] | None = None

    def __init__(
        self,
        graph: Graph,
        *,
        link_loss: float = 0.0,
        agent_sleep: float = 0.0,
        seed: int = 0,
        device: torch.device = CPU,
        dtype: torch.dtype = torch.float64,
        group: Group | None = None,
    ) -> None:
        self.graph = graph
        self.group = group or Group()
        self.own = self.group.own(graph.agents)
        self.own_arcs = range(*graph.adjacency.indptr[[self.own.start, self.own.stop]])
        self.traffic = Traffic(graph, link_loss, seed, agent_sleep)
        self._like = torch.empty(0, device=device, dtype=dtype)
        # [n, 1]
        self.degrees = torch.from_numpy(graph.degrees[self.own, None]).to(self._like)

    @property
    def has_root(self) -> bool:
        return self.graph.tree.root in self.own

    @property
    def pooling(self) -> Exchange:
        """Runs the statistics' steps over these agents. Solvers have no use for it."""
        return _TreeExchange(self)

    def awake(self) -> Tensor | None:
        """Tell which agents take part in the next round. Nothing is sent.

        Returns:
            Booleans [n, 1], or None if no agent ever sleeps.
        """
        awake = self.traffic.awake()
        return None if awake is None else self._on_device(awake[self.own, None])

    def _on_device(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._like.device)

    def exchange(self, *tensors: Tensor, per_link: Tensor | None = None) -> list["Heard"]:
        """Spend one round, in which each agent sends one message to each of its neighbours.

        Args:
            tensors: each is [n, k], with a k of its own. All neighbours get the agent's row.
            per_link: [arcs, k], a part that differs by neighbour. The row of the arc from j into i
                is what i sends back to j.

        Returns:
            A `Heard` for each of `tensors`, and then one for `per_link` if it is given.
        """
        # PyG takes seconds to import, and a solver that only averages has no use for it.
        from torch_hiso.exchange.neighbours import Heard

        parts = tensors if per_link is None else (*tensors, per_link)
        numbers = sum(part.shape[1] for part in parts)
        up = self.traffic.charge_exchange(numbers * self._like.element_size())
        arrived = None if up is None else self._on_device(up[self.own_arcs])
        tables = self._tables(tensors, per_link)
        return [
            Heard(part, arrived, table, self.links if index < len(tensors) else self._replies)
            for index, (part, table) in enumerate(zip(parts, tables, strict=True))
        ]

    def average(self, *parts: Tensor | Summands) -> list[Tensor]:
        """Average over all N agents, in one pass up the tree and one down.

        Lost messages are sent again, so the means are exact, and the same for every agent.

        Args:
            parts: each is [n, ...], or `Summands` that stand for such a tensor.

        Returns:
            The mean of each part, without the first axis.
        """
        return [total / self.graph.agents for total in self.totals(*parts)]

    def totals(
        self, *parts: Tensor | Summands, declared: Declaration = SOLVER_SUMS
    ) -> list[Tensor]:
        """As `average`, but the sums. A study tells its sites what they hold, as `declared`."""
        totals = self._totals([Summands.of(p) if isinstance(p, Tensor) else p for p in parts])
        self.traffic.charge_tree(sum(total.nbytes for total in totals))
        return totals

    def average_with_matrix(
        self, *parts: Tensor | Summands, matrices: Summands, declared: Declaration = SOLVER_SUMS
    ) -> list[Tensor]:
        """As `average`, with symmetric matrices of which only one triangle is sent.

        Args:
            parts: as for `average`.
            matrices: `Summands` that stand for [n, d, d].
            declared: as for `totals`.

        Returns:
            The mean of each part, and then the mean matrix [d, d].
        """
        totals = self.totals(*parts, triangles(matrices), declared=declared)
        *means, entries = (total / self.graph.agents for total in totals)
        return [*means, from_triangle(entries)]

    def collect(
        self, *parts: Summands, matrices: Summands | None = None, quantise: bool = False
    ) -> list[Tensor] | None:
        """Average over all N agents for the root alone, in one pass up the tree.

        Args:
            parts: as for `average`.
            matrices: `Summands` that stand for positive semidefinite [n, ..., w, w].
            quantise: send `matrices` [n, w, w] in 16 bits an entry, so that their mean is rough.

        Returns:
            The mean of each part and then of `matrices`, or None in a process without the root.
        """
        if matrices is not None and quantise:
            terms = [part.each() for part in (*parts, matrices)]
            quantiser = Quantiser(sum(term[0].numel() for term in terms[:-1]), terms[-1].shape[-1])
            totals = split_like(self._up_the_tree(joined_rows(terms), quantiser), terms)
            numbers = quantiser.packed_length(self._like)
        else:
            totals = self._totals_at_root([*parts, triangles(matrices)] if matrices else [*parts])
            numbers = sum(total.numel() for total in totals)
            if matrices is not None:
                totals[-1] = from_triangle(totals[-1])
        self.traffic.charge_tree(numbers * self._like.element_size(), passes=1)
        return [total / self.graph.agents for total in totals] if self.has_root else None

    def announce(self, vector: Tensor, flags: list[bool]) -> tuple[Tensor, list[bool]]:
        """Tell all agents something of the root's, in one pass down the tree.

        Args:
            vector: [k]. In a process without the root, only its length matters.
            flags: at most 24, which travel as one number.

        Returns:
            The root's vector and flags.
        """
        self.traffic.charge_tree(vector.nbytes + vector.element_size(), passes=1)
        return vector, flags

    def maximum(self, values: Tensor) -> Tensor:
        """Take the maximum over all N agents, at the price of one average.

        Args:
            values: [n, ...].

        Returns:
            The largest value at each place, without the first axis.
        """
        largest = self._largest(values)
        self.traffic.charge_tree(largest.nbytes)
        return largest

    @cached_property
    def links(self) -> "Arcs":
        """The arcs into this process's agents, which turn [n, ...] into [arcs, ...] and back."""
        return self._links_to(self.graph.arcs[0], self.own)

    @cached_property
    def _replies(self) -> "Arcs":
        return self._links_to(self.graph.reverse_arcs, self.own_arcs)

    def _links_to(self, sources: np.ndarray, held: range) -> "Arcs":
        from torch_hiso.exchange.neighbours import Arcs

        return Arcs(self.graph, self.own, self._table_rows(sources, held), self._like)

    def _table_rows(self, sources: np.ndarray, held: range) -> np.ndarray:
        """Where each arc's message is in the table. `sources` are its sender's rows, globally."""
        return sources

    def _tables(self, tensors: tuple[Tensor, ...], per_link: Tensor | None) -> list[Tensor]:
        """For each part, the rows that this process can hear: its own, then other processes'."""
        return list(tensors) if per_link is None else [*tensors, per_link]

    def _totals(self, parts: list[Summands]) -> list[Tensor]:
        return [part.total() for part in parts]

    def _totals_at_root(self, parts: list[Summands]) -> list[Tensor]:
        return self._totals(parts)

    def _up_the_tree(self, partial: Tensor, quantiser: Quantiser) -> Tensor:
        """Add up the rows of `partial` [n, k] in place, quantised on each link, at the root."""
        for children, parents in reversed(self._generations):
            partial.index_add_(0, parents, quantiser.unpack(quantiser.pack(partial[children])))
        return partial[self.graph.tree.root]

    @cached_property
    def _generations(self) -> list[tuple[Tensor, Tensor]]:
        """The agents of each level below the root, with their parents."""
        tree = self.graph.tree
        order = np.argsort(tree.level, kind="stable")
        levels = np.split(order, np.flatnonzero(np.diff(tree.level[order])) + 1)[1:]
        return [(self._on_device(level), self._on_device(tree.parent[level])) for level in levels]

    def _largest(self, values: Tensor) -> Tensor:
        return values.amax(0)


class _TreeExchange(Exchange):
    """Takes its totals over a network's tree, where they are counted."""

    def __init__(self, network: Network) -> None:
        super().__init__(gather=network.group.gather)
        self._network = network

    def _trip(self, messages: list[Message], phase: str | None) -> list[Any]:
        traffic, summed = self._network.traffic, [m for m in messages if m.declared.width]
        revealed = [message for message in messages if not message.declared.width]
        values = iter(super()._trip(revealed, phase) if revealed else ())
        with traffic.apart(phase or traffic.phase):
            totals = iter(self._add(summed))
        return [next(totals if message.declared.width else values) for message in messages]

    def _add(self, messages: list[Message]) -> list[Total]:
        own = {
            index: np.sum(message.terms, 0)
            for index, message in enumerate(messages)
            if not isinstance(message.terms, Summands)
        }
        parts = {
            index: self._of_first_agent(own[index]) if index in own else message.terms
            for index, message in enumerate(messages)
            if index not in own or own[index].size
        }
        sums = dict(own)
        totals = self._network.totals(*parts.values()) if parts else []
        for index, total in zip(parts, totals, strict=True):
            array = total.numpy(force=True)
            sums[index] = array.astype(own[index].dtype) if index in own else array
        return [Total(sums[index], {}) for index in range(len(messages))]

    def _of_first_agent(self, term: np.ndarray) -> Summands:
        """A term that this process has added up already is sent by one of its agents."""
        own = torch.from_numpy(np.asarray(term, float)).to(self._network.degrees.device)

        def each() -> Tensor:
            terms = own.new_zeros(len(self._network.own), *own.shape)
            terms[0] = own
            return terms

        return Summands(each, lambda: own)
