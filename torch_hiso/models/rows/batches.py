"""Mini-batches of a linear model's rows, at a cost that does not grow with an agent's rows."""

import numpy as np
import torch
from torch import Tensor

from torch_hiso.base.blocks import Features
from torch_hiso.models.families.losses import Loss, tensor_like
from torch_hiso.models.rows.parts import can_share
from torch_hiso.models.rows.shards import Shards


class _DenseBatch:
    """The `rows` [n, b] of a `table` [R, p]."""

    def __init__(self, rows: Tensor, table: Tensor) -> None:
        self._cells = table[rows]

    def times(self, weights: Tensor) -> Tensor:
        """[n, b, K], for weights [n, p, K]."""
        return self._cells.to(weights.dtype) @ weights

    def transposed_times(self, slopes: Tensor) -> Tensor:
        """[n, p, K], for slopes [n, b, K]."""
        return self._cells.to(slopes.dtype).mT @ slopes


class _SparseBatch:
    """The same from the parts of a CSR matrix, as a list of the rows' entries."""

    def __init__(
        self, rows: Tensor, starts: Tensor, columns: Tensor, values: Tensor, width: int
    ) -> None:
        self._shape, self._width = rows.shape, width
        firsts = starts[rows.flatten()].long()
        counts = starts[rows.flatten() + 1] - firsts
        # Padding each row to the longest would spare this wait, but one long row would slow all.
        total = int(counts.sum().item())
        self._rows = torch.repeat_interleave(counts, output_size=total)
        shifts = firsts + counts - counts.cumsum(0)
        entries = shifts[self._rows] + torch.arange(total, device=rows.device)
        self._places = self._rows // max(1, rows.shape[1]) * width + columns[entries]
        self._values = values[entries][:, None]

    def _product(self, right: Tensor, sources: Tensor, targets: Tensor, height: int) -> Tensor:
        terms = self._values * right.flatten(0, 1)[sources]
        product = right.new_zeros(len(right), height, right.shape[2])
        product.flatten(0, 1).index_add_(0, targets, terms)
        return product

    def times(self, weights: Tensor) -> Tensor:
        return self._product(weights, self._places, self._rows, self._shape[1])

    def transposed_times(self, slopes: Tensor) -> Tensor:
        return self._product(slopes, self._rows, self._places, self._width)


class Batches:
    """Picks rows of `features` [R, p], which `shards` has arranged by agent."""

    def __init__(self, features: Features, shards: Shards, like: Tensor) -> None:
        numbers = shards.in_slots(np.arange(1, features.shape[0] + 1))
        slots, sizes = np.flatnonzero(numbers), shards.sizes[:, None]
        # Agent by agent, where each row is among the shards' slots and among the features.
        self._slots, self._rows = (tensor_like(a, like) for a in (slots, numbers[slots] - 1))
        self._sizes, self._ends = (tensor_like(a, like) for a in (sizes, sizes.cumsum(0)))
        self._longest, self._width = int(sizes.max()), features.shape[1]
        if not isinstance(features, np.ndarray):
            parts = features.indptr, features.indices, features.data.astype(float, copy=False)
            self._parts = [tensor_like(part, like) for part in parts]
        elif can_share(features):
            self._parts = [torch.from_numpy(features).to(like.device)]
        else:
            self._parts = [tensor_like(features, like)]

    def _batch(self, rows: Tensor) -> _DenseBatch | _SparseBatch:
        if len(self._parts) == 1:
            return _DenseBatch(rows, *self._parts)
        starts, columns, values = self._parts
        return _SparseBatch(rows, starts, columns, values, self._width)

    def gradients(self, loss: Loss, x: Tensor, draws: Tensor) -> Tensor:
        """Estimate the gradients [n, p + 1, K] of the shards' `loss` at x, which has that shape.

        Each of `draws` [n, b] picks a row, which stands for 1/b of its agent's rows. An agent with
        b rows or fewer takes each once.
        """
        sizes, draws = self._sizes, draws[:, : self._longest]
        count = draws.shape[1]
        in_turn = torch.arange(count, device=sizes.device)
        positions = (draws * sizes).long().where(sizes > count, in_turn)
        picks = (self._ends - sizes + positions).clamp(max=self._ends - 1).clamp(min=0)

        batch = self._batch(self._rows[picks])
        logits = batch.times(x[:, :-1]) + x[:, -1:]
        slopes = loss.of_rows(self._slots[picks].flatten()).value_and_slope(logits.flatten(0, 1))[1]
        stands_for = (sizes.to(x.dtype) / max(1, count)).clamp(min=1)[..., None]
        slopes = (stands_for * slopes.view_as(logits)).where((in_turn < sizes)[..., None], 0)
        return torch.cat([batch.transposed_times(slopes), slopes.sum(1, keepdim=True)], 1)
