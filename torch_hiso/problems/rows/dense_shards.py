"""Dense rows, cut into tiles of equal height so that batched products serve unequal shards."""

import copy
import math
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torch_hiso.problems.rows.shards import Shards
from torch_hiso.support.summands import Summands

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
