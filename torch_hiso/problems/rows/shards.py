"""The rows of all agents in a process, as one batch of design matrices Aᵢ."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_hiso.support.summands import Summands


class Bucket(NamedTuple):
    """b agents of at most m rows: `agents` [b], their `rows` [b, m], and which are `real`."""

    agents: Tensor
    rows: Tensor
    real: Tensor


def _by_agent(owners: np.ndarray, agents: int) -> np.ndarray:
    # NumPy sorts 16-bit keys by radix, in linear time.
    return np.argsort(owners.astype(np.uint16 if agents < 2**16 else int), kind="stable")


def every(owners: np.ndarray, sizes: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """The rows that are every `strides[i]`-th of agent i's `sizes[i]`."""
    position = np.arange(len(owners)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return _by_agent(owners, len(sizes))[position % np.repeat(strides, sizes) == 0]


class Shards(ABC):
    """n matrices Aᵢ of w columns, the last all ones, stacked agent by agent into R slots.

    A slot holds a row, or padding that is all zeros.
    """

    def __init__(self, owners: np.ndarray, agents: int, width: int, like: Tensor) -> None:
        self.agents = agents
        self.width = width
        self.sizes = np.bincount(owners, minlength=agents)
        self._like = like
        self._order = _by_agent(owners, agents)

    def _lay_out(self, slots: np.ndarray) -> None:
        """Give agent i `slots[i]` slots, and put its rows in the first of them."""
        self.slots = int(slots.sum())
        self._first_slot = np.cumsum(slots) - slots
        self._slot_owner = np.repeat(np.arange(self.agents), slots)
        self._position = np.arange(self.slots) - self._first_slot[self._slot_owner]
        self._is_row = self._position < self.sizes[self._slot_owner]

    def _send(self, array: np.ndarray) -> Tensor:
        tensor = torch.from_numpy(array)
        return tensor.to(self._like if tensor.is_floating_point() else self._like.device)

    def in_slots(self, values: np.ndarray) -> np.ndarray:
        """[R]: one value for each input row, moved to that row's slot; 0 for padding."""
        arranged = np.zeros(self.slots, dtype=values.dtype)
        arranged[self._is_row] = values[self._order]
        return arranged

    def arrange(self, values: np.ndarray) -> Tensor:
        """The same as `in_slots`, on the device."""
        return self._send(self.in_slots(values))

    @cached_property
    def _owners(self) -> Tensor:
        return self._send(self._slot_owner)

    @cached_property
    def is_wide(self) -> Tensor:
        """[R, 1]: whether the slot's agent has fewer rows than columns."""
        return self._send((self.sizes < self.width)[self._slot_owner, None])

    def sums(self, values: Tensor) -> Summands:
        """[n]: each agent's sum of `values` [R]."""
        return Summands(
            lambda: values.new_zeros(self.agents).index_add_(0, self._owners, values), values.sum
        )

    @cached_property
    def buckets(self) -> list[Bucket]:
        """Agents with rows, grouped so that none is padded to more than twice its size."""
        holders = np.flatnonzero(self.sizes)
        halvings = np.log2(self.sizes.max() / self.sizes[holders]).astype(int)
        buckets = []
        for level in np.unique(halvings):
            members = holders[halvings == level]
            positions = np.arange(self.sizes[members].max())
            real = positions < self.sizes[members, None]
            rows = self._first_slot[members, None] + positions * real
            buckets.append(Bucket(self._send(members), self._send(rows), self._send(real)))
        return buckets

    @cached_property
    def single(self) -> Self:
        """The same shards in float32."""
        other = self._converted(torch.float32)
        other._like = self._like.float()
        return other

    @abstractmethod
    def _converted(self, dtype: torch.dtype) -> Self: ...

    @abstractmethod
    def times(self, x: Tensor) -> Tensor:
        """Aᵢxᵢ as [R, K], for x [n, w, K] or a common [w, K]."""

    @abstractmethod
    def transposed_times(self, r: Tensor) -> Summands:
        """Aᵢᵀrᵢ as [n, w, K], for r [R, K]."""

    @abstractmethod
    def gram(self, weights: Tensor) -> Summands:
        """Aᵢᵀ diag(weights) Aᵢ as [n, w, w], for weights [R]."""

    def class_grams(self, weights: Tensor) -> Summands:
        """[n, K, w, w]: about the `gram` of each column of `weights` [R, K]."""
        return Summands(
            lambda: torch.stack([self.gram(column).each() for column in weights.T], 1),
            lambda: torch.stack([self.gram(column).total() for column in weights.T]),
        )

    @abstractmethod
    def kernels(self, other: Self) -> list[Tensor]:
        """AᵢBᵢᵀ as [b, m, m] for each bucket, where B is `other`. Padding holds anything."""

    @abstractmethod
    def scaled(self, scales: Tensor) -> Self:
        """Aᵢ diag(scalesᵢ), for scales [n, w]."""

    @property
    @abstractmethod
    def squared(self) -> Self:
        """The same shards with every entry squared."""
