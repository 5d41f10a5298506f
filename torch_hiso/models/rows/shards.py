"""The rows of all agents in a process as one batch of design matrices, and its dense form."""

import copy
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_hiso.base.tensors import Summands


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


_MOST_PADDING = 0.25
# Rows are copied this many numbers at a time, so that the temporary stays in the cache.
_COPY_BLOCK = 2**16
_LEAST_COPY_ROWS = 64
# Above so many classes, each keeps its heaviest rows alone: so many times an equal share of them.
_MANY_CLASSES, _HEAVY_SHARES = 16, 4


class DenseShards(Shards):
    """Even shards are one tile each. Skewed ones take as many short tiles as they need.

    The table is stored as [w, R]: MKL's products with a few vectors are three times faster so.
    """

    def __init__(self, features: np.ndarray, owners: np.ndarray, agents: int, like: Tensor) -> None:
        super().__init__(owners, agents, features.shape[1] + 1, like)
        height = max(1, int(self.sizes.max()))
        tiles = np.ones(agents, dtype=np.int64)
        self._tile_owner = None
        if height * agents > (1 + _MOST_PADDING) * len(owners) + agents:
            height = max(1, math.ceil(_MOST_PADDING * len(owners) / agents))
            tiles = -(-self.sizes // height)
            self._tile_owner = self._send(np.repeat(np.arange(agents), tiles))
        self._lay_out(tiles * height)

        table = np.zeros((self.width, self.slots), dtype=f"float{8 * like.element_size()}")
        table[-1] = self._is_row
        sources = np.zeros(self.slots, dtype=np.int64)
        sources[self._is_row] = self._order
        block = max(_LEAST_COPY_ROWS, _COPY_BLOCK // self.width)
        for start in range(0, self.slots if len(owners) else 0, block):
            table[:-1, start : start + block] = features[sources[start : start + block]].T
        table[:, ~self._is_row] = 0
        self._table = self._send(table)
        self._height = height

    def _tiles(self, columns: Tensor) -> Tensor:
        """[k, R] seen as [tiles, k, height]."""
        return columns.unflatten(1, (-1, self._height)).transpose(0, 1)

    def _with(self, table: Tensor) -> Self:
        other = copy.copy(self)
        other._table = table
        for derived in ("squared", "single"):
            other.__dict__.pop(derived, None)
        return other

    def _converted(self, dtype: torch.dtype) -> Self:
        return self._with(self._table.to(dtype))

    def _to_tiles(self, by_agent: Tensor) -> Tensor:
        return by_agent if self._tile_owner is None else by_agent[self._tile_owner]

    def _to_agents(self, by_tile: Tensor) -> Tensor:
        if self._tile_owner is None:
            return by_tile
        sums = by_tile.new_zeros(self.agents, *by_tile.shape[1:])
        return sums.index_add_(0, self._tile_owner, by_tile)

    def _times_transposed(self, left: Tensor) -> Summands:
        """leftᵢAᵢ as [n, w, k], for left [k, R]."""
        return Summands(
            lambda: self._to_agents(self._tiles(left) @ self._tiles(self._table).mT).mT,
            lambda: (left @ self._table.T).T,
        )

    def times(self, x: Tensor) -> Tensor:
        if x.ndim == 2:
            return (x.T.contiguous() @ self._table).T
        return (self._to_tiles(x).mT @ self._tiles(self._table)).mT.flatten(0, 1)

    def transposed_times(self, r: Tensor) -> Summands:
        return self._times_transposed(r.T.contiguous())

    def gram(self, weights: Tensor) -> Summands:
        return self._times_transposed(self._table * weights)

    def class_grams(self, weights: Tensor) -> Summands:
        """Most rows weigh almost nothing in most classes, so there they take their mean weight."""
        classes = weights.shape[1]
        if classes <= _MANY_CLASSES:
            return super().class_grams(weights)
        by_tile = weights.T.unflatten(1, (-1, self._height))
        heavy, places = by_tile.topk(math.ceil(_HEAVY_SHARES * self._height / classes))
        light = self.gram(by_tile.scatter(2, places, 0).mean(0).flatten())
        slots = places + torch.arange(0, self.slots, self._height, device=places.device)[:, None]

        def grams(pooled: bool) -> Tensor:
            shared = light.total()[None] if pooled else light.each()
            whole = shared[:, None].repeat(1, classes, 1, 1)
            for index in range(classes):
                rows = self._table.T[slots[index]] * heavy[index, ..., None].sqrt()
                rows = rows.flatten(0, 1)[None] if pooled else rows
                whole[:, index] += rows.mT @ rows if pooled else self._to_agents(rows.mT @ rows)
            return whole

        return Summands(lambda: grams(False), lambda: grams(True)[0])

    def kernels(self, other: Self) -> list[Tensor]:
        if self._tile_owner is None and len(self.buckets) == 1 and self.sizes.all():
            return [self._tiles(self._table).mT @ self._tiles(other._table)]
        return [self._table.T[b.rows] @ other._table.T[b.rows].mT for b in self.buckets]

    def scaled(self, scales: Tensor) -> Self:
        by_tile = self._table.unflatten(1, (-1, self._height)) * self._to_tiles(scales).T[..., None]
        return self._with(by_tile.flatten(1))

    @cached_property
    def squared(self) -> Self:
        return self._with(self._table.square())
