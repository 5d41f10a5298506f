"""Curvature for when a d × d matrix an agent is too much: the shared and diagonal forms.

They only precondition, so the optimum is the same whichever is used.
"""

from functools import cache, cached_property

import torch
from torch import Tensor

from torch_hiso.problems.curvature.base import (
    Cholesky,
    Curvature,
    Factor,
    conjugate_gradients,
    positive,
    shifted,
)
from torch_hiso.problems.curvature.linear_hessians import LinearHessians
from torch_hiso.support.summands import Summands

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


class _SharedFactor(Factor):
    def __init__(self, matrices: Tensor, hessians: LinearHessians) -> None:
        self._cholesky = Cholesky(matrices)
        self._unflatten = hessians.unflatten
        self._outputs = hessians.outputs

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

    def factor(self, extra: Tensor) -> Factor:
        return _SharedFactor(self._shifted(extra), self._hessians)

    def _filling(self, mean_diagonal: Tensor, fill: float) -> Tensor:
        boost = _RIDGE_BOOST - 1 if self._hessians.outputs > 1 else 0
        return super()._filling(mean_diagonal, fill) + boost * self._hessians.penalty.ridge[:, 0]


class _DiagonalFactor(Factor):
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

    def factor(self, extra: Tensor) -> Factor:
        return _DiagonalFactor(self.diagonal().each() + extra, self._hessians)

    def filled(self, mean_diagonal: Tensor, fill: float, lift: Tensor | None = None) -> Factor:
        # The agents already know the pooled diagonal, which beats any mean of their own inverses.
        return _DiagonalFactor(mean_diagonal, self._hessians)

    def pivots(self, mean_diagonal: Tensor, fill: float, agents: int) -> None:
        return None
