"""The Hessians of a linear model, and their forms for when a d × d matrix an agent is too much.

They only precondition, so the optimum is the same whichever is used.

With Bᵢ = Δᵢ + UᵢᵀUᵢ, Woodbury's identity needs only the factor of Cᵢ = I + UᵢΔᵢ⁻¹Uᵢᵀ, which has a
line for each row: Bᵢ⁻¹ = Δᵢ⁻¹ − Δᵢ⁻¹Uᵢᵀ Cᵢ⁻¹ UᵢΔᵢ⁻¹. Row r of U is aᵣ ⊗ vᵣ. For two classes B is
the Hessian itself; for more, vᵣ is the row's main direction and Δ stands in for the others.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import torch
from torch import Tensor

from torch_hiso.base.tensors import Summands
from torch_hiso.models.curvature.base import (
    Cholesky,
    Curvature,
    Factorisation,
    conjugate_gradients,
    positive,
    shifted,
)
from torch_hiso.models.families.losses import RowCurvature
from torch_hiso.models.rows.shards import Shards


@dataclass(frozen=True)
class Quadratic:
    """One agent's quadratic term, ½ Σⱼ ridgeⱼ ‖xⱼ‖² + ½ Σⱼ gaugeⱼ K mean(xⱼ)², for x [w, K].

    `ridge` and `gauge` are [w, 1]. Softmax ignores a number added to all K entries of xⱼ; the gauge
    term, zero at the optimum, removes that freedom wherever the ridge does not.
    """

    ridge: Tensor
    gauge: Tensor | None

    def like(self, x: Tensor) -> "Quadratic":
        """The same in the dtype of x."""
        return Quadratic(self.ridge.to(x), None if self.gauge is None else self.gauge.to(x))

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
    penalty: Quadratic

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


_CG_STEPS = 20
# A row has curvature in few classes, so in most directions the mean over classes overstates it
# beside the ridge. A factor that only steers therefore takes the ridge so many times.
_RIDGE_BOOST = 10
# With a class for every so many columns, one mean inverse soon costs less than the agents' solves.
_COLUMNS_PER_CLASS = 20


class CompactCurvature(Curvature):
    """A form whose factor is only like Hᵢ, and whose diagonal [n, w] merges the classes."""

    def __init__(self, hessians: LinearHessians) -> None:
        self._hessians = hessians

    @cached_property
    def _row_weights(self) -> Tensor:
        return self._hessians.rows.diagonal.mean(1, keepdim=True)

    def diagonal(self) -> Summands:
        return self._hessians.merged_diagonal(self._row_weights)

    def _shifted(self, extra: Tensor | float) -> Tensor:
        hessians = self._hessians
        matrices = hessians.shards.gram(self._row_weights[:, 0]).each()
        return shifted(matrices, extra + hessians.penalty.diagonal(hessians.outputs)[:, 0])

    def matrices(self) -> Tensor:
        return self._shifted(0)

    def class_sums(self) -> Tensor | None:
        if self._hessians.outputs == 1:
            return None
        return self._hessians.shards.transposed_times(self._hessians.rows.diagonal).each()

    def times(self, v: Tensor) -> Tensor:
        return self._hessians.times(v)

    def times_columns(self, columns: Tensor) -> Tensor:
        shards, penalty = self._hessians.shards, self._hessians.penalty
        pulled = shards.transposed_times(self._row_weights * shards.times(columns)).each()
        return pulled + penalty.diagonal(self._hessians.outputs) * columns

    def solve(self, z: Tensor, shift: Tensor) -> Tensor:
        """Each agent runs conjugate gradients on its true Hessian, with the factor's help.

        The factor alone could overshoot, which a solver with no line search would not survive.
        """
        helper = self.factor(shift)
        return conjugate_gradients(
            lambda p: self.times(p) + shift * p, lambda r: helper.solve(r).each(), z, _CG_STEPS
        )


class SharedFactor(Factorisation):
    """The factors of `matrices` [n, w, w], each of which serves all `outputs` columns."""

    def __init__(self, matrices: Tensor, outputs: int) -> None:
        self._cholesky = Cholesky(matrices)
        self._outputs = outputs

    def _unflatten(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (-1, self._outputs))

    def solve(self, q: Tensor) -> Summands:
        solved, _ = self._cholesky.solve_columns(self._unflatten(q), self._outputs)
        return Summands.of(solved.flatten(1))

    def solve_and_measure(self, q: Tensor, y: Tensor) -> tuple[Summands, Summands]:
        q, y = self._unflatten(q), self._unflatten(y)
        each = cache(lambda: self._cholesky.solve_columns(torch.cat([q, y], 1), self._outputs))
        if self._outputs == 1 or _COLUMNS_PER_CLASS * self._outputs < len(q):
            return Summands.of(each()[0].flatten(1)), Summands.of(each()[1])
        solved = Summands(lambda: each()[0], lambda: self._inverse_total @ q)
        return solved.flat(), Summands(
            lambda: each()[1], lambda: (self._inverse_total @ y * y).sum()
        )

    @cached_property
    def _inverse_total(self) -> Tensor:
        """[w, w]: ΣBᵢ⁻¹, as the sum of the L⁻ᵀL⁻¹."""
        roots = self._cholesky.inverse_roots().flatten(0, 1)
        return roots.T @ roots

    def log_det(self) -> Tensor:
        return self._outputs * self._cholesky.log_det()


class SharedCurvature(CompactCurvature):
    """One w × w matrix an agent, which all K classes share."""

    def factor(self, extra: Tensor) -> Factorisation:
        return SharedFactor(self._shifted(extra), self._hessians.outputs)

    def _filling(self, mean_diagonal: Tensor, fill: float) -> Tensor:
        boost = _RIDGE_BOOST - 1 if self._hessians.outputs > 1 else 0
        return super()._filling(mean_diagonal, fill) + boost * self._hessians.penalty.ridge[:, 0]


class _DiagonalFactor(Factorisation):
    """`diagonal` is [n, w], or [w] when all agents use the same."""

    def __init__(self, diagonal: Tensor, hessians: LinearHessians) -> None:
        self._inverse = positive(diagonal).reciprocal()[..., None]
        self._hessians = hessians

    def _summands(self, terms: Tensor, common: bool) -> Summands:
        if not common:
            return Summands.of(terms)
        agents = self._hessians.shards.agents
        return Summands(lambda: terms.expand(agents, *terms.shape), lambda: agents * terms)

    def _solved(self, q: Tensor) -> Tensor:
        return (self._inverse * self._hessians.unflatten(q)).flatten(-2)

    def solve(self, q: Tensor) -> Summands:
        solved = self._solved(q)
        return self._summands(solved, solved.ndim == 1)

    def solve_and_measure(self, q: Tensor, y: Tensor) -> tuple[Summands, Summands]:
        measured = torch.linalg.vecdot(self._solved(y), y)
        return self.solve(q), self._summands(measured, measured.ndim == 0)

    def log_det(self) -> Tensor:
        each = -self._hessians.outputs * self._inverse.log().sum((-2, -1))
        return each.expand(self._hessians.shards.agents)


class DiagonalCurvature(CompactCurvature):
    """w numbers an agent."""

    def factor(self, extra: Tensor) -> Factorisation:
        return _DiagonalFactor(self.diagonal().each() + extra, self._hessians)

    def filled(
        self, mean_diagonal: Tensor, fill: float, lift: Tensor | None = None
    ) -> Factorisation:
        # The agents already know the pooled diagonal, which beats any mean of their own inverses.
        return _DiagonalFactor(mean_diagonal, self._hessians)

    def pivots(self, mean_diagonal: Tensor, fill: float, agents: int) -> None:
        return None


# What the main directions leave is itself of low rank, so its whole diagonal would overstate it
# in most directions, and in nearly all where an agent has fewer rows than columns.
_SHARE_OF_REST, _SHARE_IF_WIDE = 0.3, 0.01
# Pivots need a w × w matrix for each agent, so they are taken only if all fit in so many numbers.
_ROOM_FOR_PIVOTS = 2**22


class _WoodburyFactor(Factorisation):
    def __init__(self, hessians: LinearHessians, delta: Tensor, directions: Tensor) -> None:
        shards = hessians.shards
        self._hessians = hessians
        self._directions = directions
        self._buckets = shards.buckets
        self._inverse = delta.reciprocal()[..., None]
        self._inverse_total = self._inverse.sum(0)
        self._scaled = shards.scaled(self._inverse[..., 0])
        self._cores = []
        for bucket, kernel in zip(self._buckets, shards.kernels(self._scaled), strict=True):
            own = directions[bucket.rows] * bucket.real[..., None]
            kernel *= own @ own.mT
            kernel.diagonal(dim1=1, dim2=2).add_(1)
            self._cores.append(Cholesky(kernel))

    def _through_cores(self, vectors: Tensor) -> tuple[Summands, Tensor]:
        """With T = Δ⁻¹Uᵀ C⁻¹ UΔ⁻¹: −Tq [n, w, K], and yᵀTy [n].

        `vectors` is q [..., w, K], or q and y side by side.
        """
        directions = self._directions.T
        logits = self._scaled.times(vectors).T.unflatten(0, (-1, len(directions)))
        projected = (logits * directions).sum(1).T
        by_row = projected.new_zeros(len(projected))
        measured = projected.new_zeros(len(self._inverse))
        for bucket, core in zip(self._buckets, self._cores, strict=True):
            solved, part = core.solve_columns(projected[bucket.rows] * bucket.real[..., None], 1)
            by_row.index_add_(0, bucket.rows.flatten(), solved.flatten(), alpha=-1)
            measured[bucket.agents] = part
        return self._scaled.transposed_times((by_row * directions).T), measured

    def _corrected(self, q: Tensor, correction: Summands) -> Summands:
        def each() -> Tensor:
            return correction.each().addcmul_(self._inverse, q)

        def total() -> Tensor:
            return correction.total().addcmul_(self._inverse_total, q)

        return Summands(each, total if q.ndim == 2 else lambda: each().sum(0)).flat()

    def solve(self, q: Tensor) -> Summands:
        q = self._hessians.unflatten(q)
        return self._corrected(q, self._through_cores(q)[0])

    def solve_and_measure(self, q: Tensor, y: Tensor) -> tuple[Summands, Summands]:
        q, y = self._hessians.unflatten(q), self._hessians.unflatten(y)
        correction, excess = self._through_cores(torch.cat([q, y], 1))
        measured = self._inverse[..., 0] @ torch.linalg.vecdot(y, y) - excess
        return self._corrected(q, correction), Summands.of(measured)

    def log_det(self) -> Tensor:
        result = -self._hessians.outputs * self._inverse.log().sum((1, 2))
        for bucket, core in zip(self._buckets, self._cores, strict=True):
            result.index_add_(0, bucket.agents, core.log_det())
        return result


class LowRankCurvature(CompactCurvature):
    def factor(self, extra: Tensor) -> Factorisation:
        directions, rest = self._hessians.rows.main_direction()
        # The identity subtracts two terms of size 1/Δ. This floor keeps half the digits of the
        # difference, and gives the unpenalised intercept a Δ at all.
        floor = torch.finfo(rest.dtype).eps ** 0.5 * self._row_weights
        rest = (_SHARE_IF_WIDE * rest).where(self._hessians.shards.is_wide, _SHARE_OF_REST * rest)
        delta = self._hessians.merged_diagonal(rest + floor).each() + extra
        return _WoodburyFactor(self._hessians, positive(delta), directions)

    def pivots(self, mean_diagonal: Tensor, fill: float, agents: int) -> Tensor | None:
        has_room = agents * len(mean_diagonal) ** 2 <= _ROOM_FOR_PIVOTS
        return super().pivots(mean_diagonal, fill, agents) if has_room else None

    def solve(self, z: Tensor, shift: Tensor) -> Tensor:
        if self._hessians.outputs == 1 and not self._hessians.rows.coupled:
            return self.factor(shift).solve(z).each()
        return super().solve(z, shift)
