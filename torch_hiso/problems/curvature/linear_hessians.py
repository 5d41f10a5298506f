"""The Hessians of a linear model, held as their ingredients."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hiso.families.losses import RowCurvature
from torch_hiso.problems.rows.shards import Shards
from torch_hiso.support.summands import Summands


@dataclass(frozen=True)
class Penalty:
    """One agent's quadratic term, ½ Σⱼ ridgeⱼ ‖xⱼ‖² + ½ Σⱼ gaugeⱼ K mean(xⱼ)², for x [w, K].

    `ridge` and `gauge` are [w, 1]. Softmax ignores a number added to all K entries of xⱼ; the gauge
    term, zero at the optimum, removes that freedom wherever the ridge does not.
    """

    ridge: Tensor
    gauge: Tensor | None

    def like(self, x: Tensor) -> "Penalty":
        """The same in the dtype of x."""
        return Penalty(self.ridge.to(x), None if self.gauge is None else self.gauge.to(x))

    def times(self, x: Tensor) -> Tensor:
        """The gradient at x [..., w, K]."""
        if self.gauge is None:
            return self.ridge * x
        return torch.addcmul(self.gauge * x.mean(-1, keepdim=True), self.ridge, x)

    def diagonal(self, outputs: int) -> Tensor:
        """[w, 1]: the diagonal of its Hessian, which is the same for each class."""
        return self.ridge if self.gauge is None else self.ridge + self.gauge / outputs


@dataclass(frozen=True)
class LinearHessians:
    """Hᵢ = Σᵣ aᵣaᵣᵀ ⊗ Wᵣ + the penalty's, over unknowns laid out as [w, K]."""

    shards: Shards
    rows: RowCurvature
    penalty: Penalty

    @property
    def outputs(self) -> int:
        return self.rows.diagonal.shape[1]

    def unflatten(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (self.shards.width, self.outputs))

    def times(self, v: Tensor) -> Tensor:
        """Hᵢvᵢ, [n, d], with no matrix."""
        v = self.unflatten(v)
        pulled = self.shards.transposed_times(self.rows.times(self.shards.times(v))).each()
        return (pulled + self.penalty.times(v)).flatten(1)

    def diagonal(self) -> Summands:
        """[n, d], without the gauge: it has rank one, and would hide an intercept with no rows."""
        sums = self.shards.squared.transposed_times(self.rows.diagonal)
        return sums.plus(self.penalty.ridge, self.shards.agents).flat()

    def merged_diagonal(self, row_weights: Tensor) -> Summands:
        """[n, w]: one class's diagonal, with `row_weights` [R, 1] in place of the rows' own."""
        sums = self.shards.squared.transposed_times(row_weights)
        return sums.plus(self.penalty.diagonal(self.outputs), self.shards.agents).flat()

    def dense(self) -> Summands:
        """The Hessians as whole matrices, [n, d, d]."""
        return Summands(lambda: self._dense(False), lambda: self._dense(True)[0])

    def blocks(self) -> Summands:
        """[n, K, w, w]: about the Hessians, without what joins one class to another."""

        def stacked(pooled: bool) -> Tensor:
            grams = self.shards.class_grams(self.rows.diagonal)
            blocks = grams.total() if pooled else grams.each()
            ridge = self.penalty.diagonal(self.outputs)[:, 0]
            blocks.diagonal(dim1=-2, dim2=-1).add_(ridge, alpha=self.shards.agents if pooled else 1)
            return blocks

        return Summands(lambda: stacked(False), lambda: stacked(True))

    def _gram(self, row: int, column: int) -> Summands:
        """[n, w, w]: the rows' share of the block of one pair of classes."""
        shards = self.shards
        if not self.rows.coupled:
            return shards.gram(self.rows.entry(row, column))
        table = shards.times(self.rows.diagonal.new_ones(shards.width).diag())
        return shards.transposed_times(self.rows.coupled(table))

    def _dense(self, pooled: bool) -> Tensor:
        width, outputs = self.shards.width, self.outputs
        copies = self.shards.agents if pooled else 1

        def block(row: int, column: int) -> Tensor:
            gram = self._gram(row, column)
            matrices = gram.total()[None] if pooled else gram.each()
            diagonals = matrices.diagonal(dim1=1, dim2=2)
            if row == column:
                diagonals.add_(self.penalty.ridge[:, 0], alpha=copies)
            if self.penalty.gauge is not None:
                diagonals.add_(self.penalty.gauge[:, 0], alpha=copies / outputs)
            return matrices

        if outputs == 1:
            return block(0, 0)
        count = 1 if pooled else self.shards.agents
        whole = self.rows.diagonal.new_empty(count, width, outputs, width, outputs)
        for row in range(outputs):
            for column in range(row + 1):
                whole[:, :, row, :, column] = whole[:, :, column, :, row] = block(row, column)
        return whole.view(count, width * outputs, width * outputs)
