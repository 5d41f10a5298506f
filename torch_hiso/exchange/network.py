"""A solver's only way to other agents. This form holds them all in one process."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_hiso.base.hardware import CPU
from torch_hiso.base.tensors import Summands
from torch_hiso.errors import InputError
from torch_hiso.exchange import wire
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


def summands(part: Tensor | Summands) -> Summands:
    return Summands.of(part.to_dense()) if isinstance(part, Tensor) else part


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
        seed: decides which links fail, which agents sleep, and what `random` draws.
        device: where the messages are.
        dtype: the type of `degrees` and of `random`. Each part of a message has its own.
        group: the job's processes. None is a single one.

    Attributes:
        own: the range of this process's agents among all N.
        agent_ids: [n], the same range as a tensor.
        has_root: whether the root of the tree is one of them.
        own_arcs: the range of their incoming arcs among `graph.arcs`.
        degrees: [n, 1], each agent's number of neighbours.
        traffic: the rounds and bytes so far, for the whole graph.
    """

    # What a solver must use to work on the results of averages.
    arithmetic = Arithmetic()
    # Makes the observer of a fit, where that can't use the processes' collectives.
    observer: Callable[..., Any] | None = None
    # Whether the agents are a study's sites, which send no sum that the catalogue does not declare.
    is_study = False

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
        self.agent_ids = torch.arange(self.own.start, self.own.stop, device=device)
        self.seed = seed
        self.begin_step(0)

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

    def begin_step(self, step: int) -> None:
        """Start the draws of a step. `fit` calls this, with 0 for `init`."""
        self._step, self._calls = step, 0

    def random(self, shape: int | Sequence[int] = ()) -> Tensor:
        """Draw numbers that are uniform in [0, 1). Nothing is sent.

        An agent's draws depend only on the seed, its id, the step and the calls made so far in the
        step. So they are the same in any number of processes, on any device and after a resume.

        Args:
            shape: of what one agent draws.

        Returns:
            [n, *shape].
        """
        shape = tuple(shape) if isinstance(shape, Sequence) else (shape,)
        self._calls += 1
        # The 2 keeps these streams apart from those of `Traffic`.
        stream = np.random.PCG64([self.seed, self._step, 2, self._calls])
        stream.advance(int(self.own.start * math.prod(shape)))
        draws = torch.from_numpy(np.random.Generator(stream).random((len(self.own), *shape)))
        # Rounding to fewer bits must not reach 1.
        return draws.to(self._like).clamp_(max=1 - torch.finfo(self._like.dtype).eps / 2)

    def _on_device(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._like.device)

    def exchange(
        self,
        *tensors: Tensor,
        per_link: Tensor | Sequence[Tensor] | None = None,
        bits: wire.Bits = None,
    ) -> list["Heard"]:
        """Spend one round, in which each agent sends one message to each of its neighbours.

        A number costs the bits of its dtype, and a boolean one. A sparse part costs its stored
        values, and ⌈log₂ k⌉ bits for the index of each. A message is rounded up to whole bytes.

        Args:
            tensors: each is [n, k], with a k and a dtype of its own, dense or sparse. All
                neighbours get the agent's row.
            per_link: one part or several, each [arcs, k], that differ by neighbour. The row of the
                arc from j into i is what i sends back to j.
            bits: what a number costs, if it needs fewer bits than its dtype has: one figure for all
                parts, or an entry for each, with None where the dtype decides. Nothing is rounded.

        Returns:
            A `Heard` for each of `tensors`, and then for each part of `per_link`. All are dense.
        """
        # PyG takes seconds to import, and a solver that only averages has no use for it.
        from torch_hiso.exchange.neighbours import Heard

        replies = [per_link] if isinstance(per_link, Tensor) else list(per_link or ())
        parts, common = [*tensors, *replies], len(tensors)
        for index, part in enumerate(parts):
            rows, holder = (self.own, "agent") if index < common else (self.own_arcs, "arc")
            if part.ndim != 2 or len(part) != len(rows):
                raise InputError(
                    f"Can't exchange a tensor of shape {list(part.shape)}. Give it one row for "
                    f"each {holder}, as reshape({len(rows)}, -1) does."
                )
        sizes = self._message_bytes(parts, common, wire.number_bits(parts, bits))
        up = self.traffic.charge_exchange(sizes)
        arrived = None if up is None else self._on_device(up[self.own_arcs])
        parts = [part.to_dense() for part in parts]
        tables = self._tables(parts[:common], parts[common:])
        return [
            Heard(part, arrived, table, self.links if index < common else self._replies)
            for index, (part, table) in enumerate(zip(parts, tables, strict=True))
        ]

    def _message_bytes(self, parts: list[Tensor], common: int, bits: list[int]) -> int | np.ndarray:
        """The size of every message, or of that on each arc of the graph if they may differ."""
        dense, sparse = 0, []
        for index, (part, each) in enumerate(zip(parts, bits, strict=True)):
            if part.layout == torch.strided:
                dense += part.shape[1] * each
            else:
                by_row = wire.sparse_row_bits(part, each)
                sparse.append(self.links.spread(by_row) if index < common else by_row)
        if not sparse:
            return wire.whole_bytes(dense)
        sizes = torch.zeros(self.graph.adjacency.nnz, dtype=torch.int64, device=CPU)
        sizes[self.own_arcs.start : self.own_arcs.stop] = torch.stack(sparse).sum(0).cpu() + dense
        # Only the count learns other processes' sizes. So far each is on the arc that it answers.
        return (self.group.sum(sizes).numpy()[self.graph.reverse_arcs] + 7) // 8

    def average(self, *parts: Tensor | Summands) -> list[Tensor]:
        """Average over all N agents, in one pass up the tree and one down.

        Lost messages are sent again, so the means are exact, and the same for every agent. Sums
        fill a sparse part in, so it costs as a dense one, and whole numbers get ⌈log₂ N⌉ more bits.

        Args:
            parts: each is [n, ...], or `Summands` that stand for such a tensor.

        Returns:
            The mean of each part, without the first axis.
        """
        return [self._mean(total) for total in self.totals(*parts)]

    def _mean(self, total: Tensor) -> Tensor:
        total = total if total.is_floating_point() else total.to(self._like)
        return self.arithmetic.divide(total, self.graph.agents)

    def totals(
        self, *parts: Tensor | Summands, declared: Declaration = SOLVER_SUMS
    ) -> list[Tensor]:
        """As `average`, but the sums. A study tells its sites what they hold, as `declared`."""
        totals = self._totals([summands(part) for part in parts])
        bits = (
            total.numel()
            * wire.sum_bits((part if isinstance(part, Tensor) else total).dtype, self.graph.agents)
            for part, total in zip(parts, totals, strict=True)
        )
        self.traffic.charge_tree(wire.whole_bytes(sum(bits)))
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
        *means, entries = (self._mean(total) for total in totals)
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
            row = self._up_the_tree(joined_rows(terms), quantiser)
            totals, size = split_like(row, terms), quantiser.packed_length(row) * row.itemsize
        else:
            totals = self._totals_at_root([*parts, triangles(matrices)] if matrices else [*parts])
            size = sum(total.nbytes for total in totals)
            if matrices is not None:
                totals[-1] = from_triangle(totals[-1])
        self.traffic.charge_tree(size, passes=1)
        return [self._mean(total) for total in totals] if self.has_root else None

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
        largest = self._largest(values.to_dense())
        self.traffic.charge_tree(wire.whole_bytes(largest.numel() * wire.bits_of(values.dtype)))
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

    def _tables(self, tensors: list[Tensor], per_link: list[Tensor]) -> list[Tensor]:
        """For each part, the rows that this process can hear: its own, then other processes'."""
        return tensors + per_link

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
