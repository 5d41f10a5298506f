"""Dense rows where they lie, for sums over all the agents of a process at one common point.

Arranging a large table by agent takes as long as several steps, and doubles its memory.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_hiso.families.losses import Loss
from torch_hiso.families.response import Response

# The table is read a block at a time, so that the gradient's product finds it still in the cache.
_BLOCK_BYTES = 2**23
# MKL may give a product with one vector a single thread, but it shares out a batch of them.
_TILES = 8


def _tiled(rows: Tensor) -> Tensor:
    """[tiles, height, p]"""
    return rows.unflatten(0, (math.gcd(_TILES, len(rows)), -1))


def _transposed_times(tiles: Tensor, r: Tensor) -> Tensor:
    """[K, w], with the intercepts last."""
    by_tile = r.T.contiguous().unflatten(1, tiles.shape[:2]).transpose(0, 1) @ tiles
    return torch.cat([by_tile.sum(0), r.sum(0)[:, None]], 1)


class Unarranged:
    def __init__(
        self, features: np.ndarray, response: Response, loss_of: Callable[[Response], Loss]
    ) -> None:
        table = torch.from_numpy(features)
        self._height = height = _TILES * (1 + _BLOCK_BYTES // (_TILES * features[0].nbytes))
        blocks = (slice(first, first + height) for first in range(0, len(table), height))
        self._blocks = [(_tiled(table[rows]), loss_of(response[rows])) for rows in blocks]

    @staticmethod
    def can_hold(features: object, like: Tensor) -> bool:
        """Whether PyTorch can use this array with no copy."""
        return (
            isinstance(features, np.ndarray)
            and like.device.type == "cpu"
            and features.dtype == f"float{8 * like.element_size()}"
            and features.size > 0
            and features.flags.forc
            and features.flags.writeable
        )

    def loss_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Their sums over all rows, at x [w, K]."""
        weights, intercepts = x[:-1].T.contiguous(), x[-1][:, None]
        values, gradients = [], []
        for tiles, loss in self._blocks:
            logits = torch.baddbmm(intercepts, weights.expand(len(tiles), -1, -1), tiles.mT)
            losses, slopes = loss.value_and_slope(logits.transpose(0, 1).flatten(1).T)
            values.append(losses.sum())
            gradients.append(_transposed_times(tiles, slopes))
        return torch.stack(values).sum(), torch.stack(gradients).sum(0).T

    def weighted_sum(self, weights: Tensor) -> Tensor:
        """[w, 1]: the sum of the rows with `weights` [R], each with its 1 for the intercept."""
        parts = zip(self._blocks, weights[:, None].split(self._height), strict=True)
        return torch.stack([_transposed_times(tiles, part) for (tiles, _), part in parts]).sum(0).T
