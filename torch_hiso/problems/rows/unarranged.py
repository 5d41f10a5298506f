"""Dense rows where they lie, for sums over all the agents of a process at one common point.

Arranging a large table by agent takes as long as several steps, and doubles its memory.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_hiso.problems.losses import Logistic, Softmax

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
        self, features: np.ndarray, labels: np.ndarray, weights: np.ndarray, outputs: int
    ) -> None:
        table, loss = torch.from_numpy(features), Logistic if outputs == 1 else Softmax
        height = _TILES * (1 + _BLOCK_BYTES // (_TILES * features[0].nbytes))
        wholes = table, table.new_tensor(labels, dtype=torch.int64), table.new_tensor(weights)
        parts = zip(*(whole.split(height) for whole in wholes), strict=True)
        self._blocks = [(_tiled(rows), loss(y, weight), weight) for rows, y, weight in parts]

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
        for tiles, loss, _ in self._blocks:
            logits = torch.baddbmm(intercepts, weights.expand(len(tiles), -1, -1), tiles.mT)
            losses, slopes = loss.value_and_slope(logits.transpose(0, 1).flatten(1).T)
            values.append(losses.sum())
            gradients.append(_transposed_times(tiles, slopes))
        return torch.stack(values).sum(), torch.stack(gradients).sum(0).T

    def weighted_sum(self) -> Tensor:
        """[w, 1]: the sum of the rows, each with its 1 for the intercept."""
        sums = [_transposed_times(tiles, weights[:, None]) for tiles, _, weights in self._blocks]
        return torch.stack(sums).sum(0).T
