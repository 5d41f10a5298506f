"""Curvature for agents with fewer rows than unknowns: a diagonal plus one vector a row.

With Bᵢ = Δᵢ + UᵢᵀUᵢ, Woodbury's identity needs only the factor of Cᵢ = I + UᵢΔᵢ⁻¹Uᵢᵀ, which has a
line for each row: Bᵢ⁻¹ = Δᵢ⁻¹ − Δᵢ⁻¹Uᵢᵀ Cᵢ⁻¹ UᵢΔᵢ⁻¹. Row r of U is aᵣ ⊗ vᵣ. For two classes B is
the Hessian itself; for more, vᵣ is the row's main direction and Δ stands in for the others.
"""

import torch
from torch import Tensor

from torch_hiso.problems.curvature.base import Cholesky, Factor, positive
from torch_hiso.problems.curvature.compact import CompactCurvature
from torch_hiso.problems.curvature.linear_hessians import LinearHessians
from torch_hiso.support.summands import Summands

# What the main directions leave is itself of low rank, so its whole diagonal would overstate it
# in most directions, and in nearly all where an agent has fewer rows than columns.
_SHARE_OF_REST, _SHARE_IF_WIDE = 0.3, 0.01
# Pivots need a w × w matrix for each agent, so they are taken only if all fit in so many numbers.
_ROOM_FOR_PIVOTS = 2**22


class _WoodburyFactor(Factor):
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
    def factor(self, extra: Tensor) -> Factor:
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
