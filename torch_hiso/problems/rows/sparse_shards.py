"""Sparse rows: all agents' shards as one block-diagonal CSR matrix, with no padding."""

import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import embedding_bag

from torch_hiso.problems.rows.shards import Shards
from torch_hiso.problems.rows.sparse_product import Compressed, dense_product
from torch_hiso.support.sparse import csr
from torch_hiso.support.summands import Summands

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
