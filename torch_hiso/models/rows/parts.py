"""Sums over all of a process's rows, whether they are arranged as `Shards` or lie where they were.

Arranging a large table by agent takes as long as several steps, and doubles its memory.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_hiso.base.tensors import Summands
from torch_hiso.models.families.losses import Loss
from torch_hiso.models.rows.shards import Shards

# On a CPU, the gradient's product finds a block still in the cache. A GPU wants few, large calls.
_CPU_BLOCK_CELLS, _GPU_BLOCK_CELLS = 2**20, 2**26
# MKL may give a product with one vector a single thread, but it shares out a batch of them.
_TILES = 8


class Block:
    """Some consecutive rows [R, p]. It offers the products of `Shards`, as if one agent held them.

    A product has the dtype of its argument, so a float32 table is never held in float64.
    """

    def __init__(self, table: Tensor) -> None:
        self._table, self.slots = table, len(table)

    @cached_property
    def single(self) -> "Block":
        """The same rows in float32."""
        return Block(self._table.float())

    def _tiles(self, other: Tensor) -> Tensor:
        """[tiles, height, p], to multiply by `other` [..., K]."""
        count = math.gcd(_TILES, len(self._table)) if other.shape[1] == 1 else 1
        return self._table.to(other.dtype).unflatten(0, (count, -1))

    def times(self, x: Tensor) -> Tensor:
        tiles = self._tiles(x)
        weights = x[:-1].T.contiguous().expand(len(tiles), -1, -1)
        return torch.baddbmm(x[-1][:, None], weights, tiles.mT).transpose(0, 1).flatten(1).T

    def transposed_times(self, r: Tensor) -> Summands:
        tiles = self._tiles(r)
        by_tile = r.T.contiguous().unflatten(1, tiles.shape[:2]).transpose(0, 1) @ tiles
        return Summands.of(torch.cat([by_tile.sum(0).T, r.sum(0)[None]])[None])

    def sums(self, values: Tensor) -> Summands:
        return Summands.of(values.sum()[None])


def can_share(features: object) -> bool:
    """Whether PyTorch can use this array with no copy."""
    return (
        isinstance(features, np.ndarray)
        and features.dtype in (np.float32, np.float64)
        and features.size > 0
        and features.flags.forc
        and features.flags.writeable
    )


def block_bytes(features: np.ndarray, like: Tensor) -> int:
    """What `blocks_of` takes on the device, with the copy of one block that a product widens."""
    if like.device.type == "cpu":
        return 0
    held, wide = features.itemsize, like.element_size()
    widened = wide * min(features.size, _GPU_BLOCK_CELLS) if held < wide else 0
    return min(held, wide) * features.size + widened


def blocks_of(features: np.ndarray, like: Tensor) -> Iterator[tuple[slice, Block]]:
    """The blocks of `features` [R, p] on the device of `like`, each with its range of rows."""
    cells = _CPU_BLOCK_CELLS if like.device.type == "cpu" else _GPU_BLOCK_CELLS
    height = _TILES * (1 + cells // (_TILES * features.shape[1]))
    table = torch.from_numpy(features)
    dtype = like.dtype if like.element_size() < table.element_size() else table.dtype
    for first in range(0, len(table), height):
        rows = slice(first, first + height)
        yield rows, Block(table[rows].to(like.device, dtype))


Part = tuple[Shards | Block, Loss]
# The agents' losses [n] and gradients [n, w, K].
Terms = tuple[Summands, Summands]


def summed(parts: Iterable[tuple[Summands, ...]]) -> tuple[Summands, ...]:
    """The terms of one part, or those of many blocks, which are added as they come."""
    later = iter(parts)
    terms = next(later)
    for more in later:
        pairs = zip(terms, more, strict=True)
        terms = tuple(Summands.of((a.total() + b.total())[None]) for a, b in pairs)
    return terms


def loss_terms(parts: Sequence[Part], x: Tensor) -> Terms:
    """The terms at x, which is [w, K], or [n, w, K] for `Shards`."""

    def of_part(rows: Shards | Block, loss: Loss) -> Terms:
        losses, slopes = loss.value_and_slope(rows.times(x))
        return rows.sums(losses), rows.transposed_times(slopes)

    values, gradients = summed(of_part(*part) for part in parts)
    return values, gradients
