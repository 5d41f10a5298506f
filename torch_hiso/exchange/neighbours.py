"""What an agent can work out from one round of its neighbours' messages, through PyG."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hiso.base.tensors import csr
from torch_hiso.exchange.graph import Graph

with warnings.catch_warnings():
    # PyG's import warns of PyTorch calls that it makes itself.
    warnings.simplefilter("ignore")
    from torch_geometric.nn import MessagePassing
    from torch_geometric.utils import scatter


class _Passing(MessagePassing):
    """Sums over incoming arcs: fused for a sparse matrix, arc by arc for an `edge_index`."""

    def __init__(self) -> None:
        super().__init__(aggr="sum")

    def propagate(self, *args: Any, **kwargs: Any) -> Tensor:
        # Overriding this stops PyG from generating code for it and leaving that in the temp folder.
        return super().propagate(*args, **kwargs)

    def forward(self, arcs: Tensor, x: tuple[Tensor, Tensor], of_arcs: Any = None) -> Tensor:
        """`x` pairs the table of heard values with the agents' own."""
        return self.propagate(arcs, x=x, of_arcs=of_arcs)

    def message(self, x_i: Tensor, x_j: Tensor, of_arcs: Callable) -> Tensor:
        return of_arcs(x_i, x_j)

    def message_and_aggregate(self, edge_index: Tensor, x: tuple[Tensor, Tensor]) -> Tensor:
        return edge_index @ x[0]


class Arcs:
    """The arcs into the agents of one process.

    `rows` [arcs] says where each sender is in the table of heard values: the process's own agents
    first, then one row for each arc that comes from another process.
    """

    def __init__(self, graph: Graph, own: range, rows: np.ndarray, like: Tensor) -> None:
        starts = graph.adjacency.indptr[own.start : own.stop + 1].astype(np.int64)
        senders, receivers = graph.arcs[:, starts[0] : starts[-1]]
        self.shape = (len(own), max(len(own), int(rows.max(initial=0)) + 1))
        self.passing = _Passing()
        self.edge_index = torch.from_numpy(np.stack([rows, receivers - own.start])).to(like.device)
        # [arcs, 1]: whether the agent's number is above its neighbour's.
        self.is_upper = torch.from_numpy((receivers > senders)[:, None]).to(like.device)
        # CSR wants each row's columns in order, which rows from other processes upset.
        self._order = torch.from_numpy(np.lexsort((rows, receivers))).to(like.device)
        self._starts = torch.from_numpy(starts - starts[0]).to(like.device)
        metropolis = graph.metropolis_weights(slice(starts[0], starts[-1]))
        self._weights = {"unit": np.ones(len(rows)), "metropolis": metropolis}
        self._like = like
        self._all_up: dict[tuple[str, torch.dtype], tuple[Tensor, tuple[Tensor, Tensor]]] = {}

    def _build(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        columns = self.edge_index[0, self._order]
        matrix = csr(self._starts, columns, weights[self._order], self.shape)
        return matrix, matrix @ weights.new_ones(self.shape[1], 1)

    @cached_property
    def twins(self) -> tuple[Tensor, Tensor]:
        """If no arc comes from another process: each link's lower end, and each arc's link."""
        low, high = self.edge_index.sort(0).values
        link_of_arc = (low * self.shape[0] + high).unique(return_inverse=True)[1]
        return (2 * link_of_arc + self.is_upper[:, 0]).argsort()[::2], link_of_arc

    def spread(self, by_agent: Tensor) -> Tensor:
        """[arcs, ...]: each agent's row of `by_agent`, on every arc into it. Nothing is sent."""
        return by_agent.index_select(0, self.edge_index[1])

    def gather(self, by_arc: Tensor, reduce: str = "sum") -> Tensor:
        """[n, ...]: the "sum", "min" or "max" over each agent's own arcs. Nothing is sent."""
        return scatter(by_arc, self.edge_index[1], 0, self.shape[0], reduce)

    def weighted_gather(self, weights: Tensor, by_arc: Tensor) -> Tensor:
        """[n, k]: the sum of `weights` [arcs] times `by_arc` [arcs, k], with no copy of that."""
        arcs = torch.arange(len(weights), device=weights.device)
        return csr(self._starts, arcs, weights, (self.shape[0], len(arcs))) @ by_arc

    def summable(self, dtype: torch.dtype) -> torch.dtype:
        """The type in which rows of `dtype` are mixed, since sparse products take only two."""
        return dtype if dtype in (torch.float32, torch.float64) else self._like.dtype

    def weighted(
        self, kind: str, arrived: Tensor | None, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor]:
        """The adjacency matrix of the links that are up, and its row sums [n, 1]."""
        if (kind, dtype) not in self._all_up:
            weights = torch.from_numpy(self._weights[kind]).to(self._like.device, dtype)
            self._all_up[kind, dtype] = weights, self._build(weights)
        weights, all_up = self._all_up[kind, dtype]
        return all_up if arrived is None else self._build(weights * arrived)


@dataclass(frozen=True)
class Heard:
    """What the agents received of one tensor in one round of `Network.exchange`.

    Below, xᵢ is agent i's row, and j runs over the neighbours whose message arrived. No method
    sends anything. For a `per_link` part, only `delivered` and `latest` have a meaning.
    `laplacian` and `mixed` keep a float dtype, and give whole numbers that of the network.

    Attributes:
        own: what was sent: [n, k], or [arcs, k] for a `per_link` part.
        arrived: booleans [arcs], or None if no message can be lost.
    """

    own: Tensor
    arrived: Tensor | None
    _table: Tensor
    _links: Arcs

    @property
    def delivered(self) -> Tensor:
        """Booleans [arcs, 1]: whether the message on each incoming arc arrived."""
        if self.arrived is None:
            return torch.ones_like(self._links.is_upper)
        return self.arrived[:, None]

    def _differences(self, kind: str) -> Tensor:
        dtype = self._links.summable(self.own.dtype)
        own = self.own.to(dtype)
        matrix, row_sums = self._links.weighted(kind, self.arrived, dtype)
        return row_sums * own - self._links.passing(matrix, (self._table.to(dtype), own))

    def _as_sent(self, result: Tensor) -> Tensor:
        return result.to(self.own.dtype) if self.own.is_floating_point() else result

    def laplacian(self) -> Tensor:
        """Return (Lx)ᵢ = Σⱼ (xᵢ − xⱼ) as [n, k], where L is the graph's Laplacian."""
        return self._as_sent(self._differences("unit"))

    def mixed(self) -> Tensor:
        """Return each agent's weighted mean of its own row and its neighbours', as [n, k].

        This is (Wx)ᵢ = xᵢ + Σⱼ wᵢⱼ(xⱼ − xᵢ), with Metropolis weights 1 / (1 + max(degᵢ, degⱼ)).
        """
        pull = self._differences("metropolis")
        return self._as_sent(self.own.to(pull.dtype) - pull)

    def sum(self, of_arcs: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Sum a function of both ends' rows over each agent's neighbours.

        Args:
            of_arcs: takes the receivers' rows and the senders', both [arcs, k], to [arcs, k].

        Returns:
            Σⱼ of_arcs(xᵢ, xⱼ) as [n, k].
        """

        def delivered(mine: Tensor, theirs: Tensor) -> Tensor:
            terms = of_arcs(mine, theirs)
            return terms if self.arrived is None else terms.where(self.arrived[:, None], 0)

        return self._links.passing(self._links.edge_index, (self._table, self.own), delivered)

    def latest(self, earlier: Tensor) -> Tensor:
        """Give each neighbour's row separately.

        Args:
            earlier: [arcs, k], the rows that stand in for messages that did not arrive.

        Returns:
            [arcs, k], a row for each incoming arc.
        """
        values = self._table[self._links.edge_index[0]]
        return values if self.arrived is None else values.where(self.arrived[:, None], earlier)
