"""Sparse rows: all agents' shards as one block-diagonal CSR matrix, with no padding.

PyTorch's own needs MKL on a CPU, which ARM machines lack, and asks for huge buffers on CUDA.
"""

import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import embedding_bag

from torch_hiso.base.tensors import Summands, csr
from torch_hiso.models.rows.shards import Shards

# Off the CPU, about this many numbers of the right matrix are made dense at a time.
BLOCK = 2**25


class Compressed(NamedTuple):
    """The parts of a CSR matrix."""

    row_starts: Tensor
    columns: Tensor
    values: Tensor
    shape: tuple[int, int]

    def on_host(self) -> sparse.csr_array:
        parts = self.values.numpy(), self.columns.numpy(), self.row_starts.numpy()
        return sparse.csr_array(parts, self.shape)


def dense_product(left: Compressed, right: Compressed) -> Tensor:
    if left.values.device.type != "cpu":
        return by_blocks(left, right)
    # scikit-learn takes as long to load as PyTorch, and a job with dense rows does without it.
    from sklearn.utils.extmath import safe_sparse_dot

    return torch.from_numpy(safe_sparse_dot(left.on_host(), right.on_host(), dense_output=True))


def by_blocks(left: Compressed, right: Compressed) -> Tensor:
    """Sparse times dense, which works on every device, for a few columns at a time."""
    height, width = right.shape
    matrix, step = csr(*left), max(1, min(width, BLOCK // max(1, height)))
    rows = torch.repeat_interleave(right.row_starts.diff().long(), output_size=len(right.values))
    product = left.values.new_empty(left.shape[0], width)
    for start in range(0, width, step):
        size = min(step, width - start)
        places = right.columns.long() - start
        # Entries of other blocks go to a spare column, since picking them out would need a sync.
        block = right.values.new_zeros(height, size + 1)
        block[rows, places.where((places >= 0) & (places < size), size)] = right.values
        product[:, start : start + size] = (matrix @ block)[:, :size]
    return product


_FEW = 20
_MOST_DENSE_CELLS, _LEAST_DENSITY = 2**25, 0.08


class _Pattern(NamedTuple):
    """Where one arrangement puts the stored values. `order` is None if they stay in row order."""

    row_starts: Tensor
    columns: Tensor
    order: Tensor | None
    shape: tuple[int, int]

    def matrix(self, values: Tensor) -> Tensor:
        ordered = values if self.order is None else values.index_select(0, self.order)
        return csr(self.row_starts, self.columns, ordered, self.shape)


def _product(matrix: Tensor, dense: Tensor) -> Tensor:
    return matrix.mv(dense[:, 0])[:, None] if dense.shape[1] == 1 else matrix @ dense.contiguous()


def _with_ones(rows: sparse.csr_array) -> sparse.csr_array:
    """`rows`, which may be changed, and a last column of ones. A sum is quicker than `hstack`."""
    count, width = rows.shape
    starts = np.arange(count + 1, dtype=rows.indptr.dtype)
    rows.sum_duplicates()
    rows.resize(count, width + 1)
    return rows + sparse.csr_array(
        (np.ones(count), np.full_like(starts[1:], width), starts), rows.shape
    )


class SparseShards(Shards):
    """The values are arranged in up to four ways, each built when first needed.

    `stacked` is [R, w], for a common x; `blocks` is [R, n·w], for an x each; either may be
    transposed, since only a product with the rows of a CSR matrix is fast.
    """

    def __init__(
        self, features: sparse.csr_array, owners: np.ndarray, agents: int, like: Tensor
    ) -> None:
        super().__init__(owners, agents, features.shape[1] + 1, like)
        self._lay_out(self.sizes)
        self._host = _with_ones(features[self._order])
        self._index = np.int32 if max(self._host.nnz, agents * self.width) < 2**31 else np.int64
        self._values = self._send(self._host.data)
        self._is_binary = bool((self._host.data == 1).all())
        self._patterns: dict[tuple[bool, bool], _Pattern] = {}
        self._matrices: dict[tuple[bool, bool], Tensor] = {}

    def _pattern(self, blocks: bool, transposed: bool) -> _Pattern:
        if (blocks, transposed) not in self._patterns:
            starts, columns = self._host.indptr, self._host.indices.astype(self._index, copy=False)
            order, shape = None, (self.slots, self.width * (self.agents if blocks else 1))
            if blocks:
                offsets = (self._slot_owner * self.width).astype(self._index)
                columns = columns + np.repeat(offsets, np.diff(starts))
            if transposed:
                places = np.arange(len(columns), dtype=self._index)
                turned = sparse.csr_array((places, columns, starts), shape).tocsc()
                starts, columns, shape = turned.indptr, turned.indices, (shape[1], shape[0])
                order = self._send(turned.data)
            starts, columns = (self._send(np.asarray(a, self._index)) for a in (starts, columns))
            self._patterns[blocks, transposed] = _Pattern(starts, columns, order, shape)
        return self._patterns[blocks, transposed]

    def _matrix(self, blocks: bool, transposed: bool = False) -> Tensor:
        key = blocks, transposed
        if key not in self._matrices:
            pattern = self._pattern(*key)
            pattern = pattern._replace(order=None) if self._is_binary else pattern
            self._matrices[key] = pattern.matrix(self._values)
        return self._matrices[key]

    def _parts(self, blocks: bool) -> Compressed:
        starts, columns, _, shape = self._pattern(blocks, False)
        return Compressed(starts, columns, self._values, shape)

    def _with(self, values: Tensor) -> Self:
        other = copy.copy(self)
        other._values, other._matrices, other._is_binary = values, {}, False
        for derived in ("squared", "single", "_dense"):
            other.__dict__.pop(derived, None)
        return other

    def _converted(self, dtype: torch.dtype) -> Self:
        other = self._with(self._values.to(dtype))
        other._is_binary = self._is_binary
        return other

    def times(self, x: Tensor) -> Tensor:
        return _product(self._matrix(blocks=x.ndim == 3), x.reshape(-1, x.shape[-1]))

    def transposed_times(self, r: Tensor) -> Summands:
        def each() -> Tensor:
            return _product(self._matrix(True, True), r).view(self.agents, self.width, -1)

        # While the terms are few beside the entries, adding them beats one more arrangement.
        if _FEW * self.agents * self.width < len(self._values):
            return Summands(each, lambda: each().sum(0))
        return Summands(each, lambda: _product(self._matrix(False, True), r))

    @cached_property
    def _dense(self) -> Tensor | None:
        """The rows [R, w], where weighted sums of them are the quicker way to a Gram matrix.

        They use every thread and the vector units, but only in float32.
        """
        cells = self.slots * self.width
        is_small = cells <= min(_MOST_DENSE_CELLS, len(self._values) / _LEAST_DENSITY)
        if self._values.dtype != torch.float32 or not is_small:
            return None
        if self._values.device.type == "cpu":
            return torch.from_numpy(self._parts(False).on_host().toarray())
        return self._matrix(False).to_dense()

    def gram(self, weights: Tensor) -> Summands:
        def product(blocks: bool) -> Tensor:
            starts, rows, _, shape = self._pattern(blocks, True)
            values = weights.index_select(0, rows)
            if not self._is_binary:
                values *= self._matrix(blocks, True).values()
            if self._dense is not None:
                return embedding_bag(
                    rows, self._dense, starts[:-1], mode="sum", per_sample_weights=values
                )
            return dense_product(Compressed(starts, rows, values, shape), self._parts(False))

        return Summands(
            lambda: product(True).view(self.agents, -1, self.width), lambda: product(False)
        )

    @cached_property
    def _positions(self) -> Tensor:
        return self._send(self._position.astype(self._index))

    def kernels(self, other: Self) -> list[Tensor]:
        # With each row renamed to its place within its shard, the product is [R, m], not [R, R].
        starts, rows, _, shape = self._pattern(True, True)
        places = self._positions.index_select(0, rows)
        longest = max(1, int(self.sizes.max()))
        right = Compressed(starts, places, other._matrix(True, True).values(), (shape[0], longest))
        products = dense_product(self._parts(True), right)
        return [products[:, : b.rows.shape[1]][b.rows] for b in self.buckets]

    def scaled(self, scales: Tensor) -> Self:
        columns = self._pattern(True, False).columns
        return self._with(scales.flatten().index_select(0, columns).mul_(self._values))

    @cached_property
    def squared(self) -> Self:
        return self if self._is_binary else self._with(self._values.square())
