"""Class centres: what a matrix that all of a softmax's classes share leaves out.

Class k's Hessian is large along the centre of the rows that it is unsure about. With the weights
ωᵣₖ = pᵣₖ(1 − pᵣₖ), its mass is nₖ = Σωᵣₖ and its centre is μₖ = Σωᵣₖaᵣ / nₖ. Then

    Hₖ ≈ S + nₖ(μₖ, 1)(μₖ, 1)ᵀ

where S is the scatter of the rows about the centres, which does not touch the intercept. To solve
for (u, c), the weights are S⁻¹(u − μₖc), and the intercept is c / nₖ less μₖ times those.

Unknowns are [..., w, K], centres [..., w − 1, K], and masses [..., 1, K].
"""

import copy
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torch_hiso.base.tensors import Summands
from torch_hiso.models.curvature.base import Factorisation, positive, shifted
from torch_hiso.models.curvature.linear import SharedCurvature, SharedFactor

# As for the shared matrix, but less, since the centres explain some of the classes' differences.
_RIDGE_BOOST = 5


def _scatter(matrices: Tensor, sums: Tensor, centres: Tensor) -> Tensor:
    """S [n, w − 1, w − 1], from the shared `matrices` [n, w, w] and the class `sums` [n, w, K]."""
    cross = (sums[:, :-1] - centres * sums[:, -1:] / 2) @ centres.mT / sums.shape[2]
    return matrices[:, :-1, :-1] - cross - cross.mT


class _CentredFactor(Factorisation):
    """Solves with each agent's `scatters`, about `centres` and `masses` that all agents share.

    A softmax does not feel the classes' mean, and unlike centres would mix it with the rest. So it
    is solved apart, as one more class that has the mean centre.
    """

    def __init__(self, scatters: Tensor, centres: Tensor, masses: Tensor) -> None:
        self._agents, self._classes = len(scatters), centres.shape[1]
        self._factor = SharedFactor(scatters, self._classes + 1)
        self._centres, self._masses = (
            torch.cat([part, part.mean(1, keepdim=True)], 1) for part in (centres, masses)
        )

    def _split(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Of v [..., d]: what the scatter must solve, and the intercepts' [..., 1, K + 1]."""
        v = v.unflatten(-1, (-1, self._classes))
        mean = v.mean(-1, keepdim=True)
        weights, level = torch.cat([v - mean, mean * self._classes**0.5], -1).tensor_split([-1], -2)
        return weights.addcmul(self._centres, level, value=-1).flatten(-2), level

    def _joined(self, solved: Summands, level: Tensor) -> Summands:
        def joined(weights: Tensor, level: Tensor) -> Tensor:
            weights = weights.unflatten(-1, self._centres.shape)
            intercepts = level / self._masses - (self._centres * weights).sum(-2, keepdim=True)
            rest, mean = torch.cat([weights, intercepts], -2).tensor_split([-1], -1)
            return (rest + (mean * self._classes**-0.5 - rest.mean(-1, keepdim=True))).flatten(-2)

        total_level = level.expand(self._agents, 1, -1).sum(0)
        return Summands(
            lambda: joined(solved.each(), level), lambda: joined(solved.total(), total_level)
        )

    def solve(self, q: Tensor) -> Summands:
        weights, level = self._split(q)
        return self._joined(self._factor.solve(weights), level)

    def solve_and_measure(self, q: Tensor, y: Tensor) -> tuple[Summands, Summands]:
        (weights, level), (y_weights, y_level) = self._split(q), self._split(y)
        solved, measured = self._factor.solve_and_measure(weights, y_weights)
        of_intercepts = (y_level.square() / self._masses).sum()
        return self._joined(solved, level), measured.plus(of_intercepts, self._agents)


class CentredCurvature(SharedCurvature):
    """The shared form, which a solver that can average may take `about` the pooled centres.

    An agent's own would not do: it may have no rows near some classes.
    """

    _mean_sums: Tensor | None = None

    @cached_property
    def _sums(self) -> Tensor | None:
        if (sums := self.class_sums()) is not None:
            # Where sites have intercepts of their own, a stiff penalty holds the common one.
            sums[:, -1] += self._hessians.penalty.diagonal(sums.shape[2])[-1]
        return sums

    def sums_to_pool(self) -> Tensor | None:
        return self._sums

    def about(self, mean_sums: Tensor) -> Self:
        other = copy.copy(self)
        other._mean_sums = mean_sums
        return other

    def filled(
        self, mean_diagonal: Tensor, fill: float, lift: Tensor | None = None
    ) -> Factorisation:
        if self._mean_sums is None or self._sums is None:
            return super().filled(mean_diagonal, fill, lift)
        masses = positive(self._mean_sums[-1:])
        centres = self._mean_sums[:-1] / masses
        scatters = _scatter(self.matrices(), self._sums, centres)
        pooled = mean_diagonal[:-1] - (centres * self._mean_sums[:-1]).mean(1)
        extra = (fill * pooled - scatters.diagonal(dim1=1, dim2=2)).clamp(min=0)
        extra += (_RIDGE_BOOST - 1) * self._hessians.penalty.ridge[:-1, 0]
        if lift is not None:
            extra += (lift * mean_diagonal)[:, :-1]
        return _CentredFactor(shifted(scatters, extra), centres, masses)
