"""One site's cost as a function of the shared weights alone, at its own best intercept.

A site's row of the pooled Hessian would be its own column sums, which no mask can hide. The profile
cost has the gradient at that intercept and the Schur complement, and gives the same model.
"""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hiso.base.tensors import Summands
from torch_hiso.models.curvature.base import (
    Curvature,
    DenseCurvature,
    Factorisation,
    positive,
    shifted,
)
from torch_hiso.models.families.losses import Loss
from torch_hiso.models.linear_model import LinearModel
from torch_hiso.models.penalties.l1_term import L1Term
from torch_hiso.models.penalties.penalty import Penalty
from torch_hiso.models.problem import Advice, Problem

_MOST_STEPS, _FIRST_REACH = 200, 4.0
_LARGEST_DENSE = 2048


class Profiled(Problem):
    """`whole` has one agent, whose last `outputs` unknowns are its intercepts."""

    agents = 1

    def __init__(self, whole: LinearModel) -> None:
        self.whole, self._outputs, self.x0 = whole, whole.outputs, whole.x0[: -whole.outputs]
        self.is_smooth, self.may_be_singular = whole.is_smooth, whole.may_be_singular
        self.penalty = whole.penalty
        self.l1_term = whole.l1_term and L1Term(whole.l1_term.thresholds[: self.dim])
        self._last: Tensor | None = None
        if whole.form != "dense" and self.dim > _LARGEST_DENSE:
            whole.keep_form("diagonal")
            self.form = "diagonal"

    @property
    def curvature_width(self) -> int:
        return self.dim if self.form == "dense" else self.whole.curvature_width - 1

    @property
    def untrained(self) -> Tensor:
        return torch.zeros_like(self.x0)

    def reweighted(self, weights: np.ndarray) -> Self:
        return type(self)(self.whole.reweighted(weights))

    def penalised(self, penalty: Penalty, x0: Tensor) -> Self:
        return type(self)(self.whole.penalised(penalty, self._padded(x0)))

    def identity(self) -> dict[str, Any]:
        return self.whole.identity() | super().identity()

    def advice(self) -> Advice:
        return self.whole.advice()

    def _padded(self, x: Tensor) -> Tensor:
        return torch.cat([x.flatten(), x.new_zeros(self._outputs)])

    def completed(self, x: Tensor) -> Tensor:
        """The weights x, and then the intercepts that are best for them."""
        if self._last is None or not torch.equal(self._last[: self.dim], x.flatten()):
            self._last = self._padded(x)
            self._last[self.dim :] = _best_intercepts(*self.whole.logits_and_loss(self._last))
        return self._last

    def loss_and_weight(self, completed: Tensor) -> tuple[Summands, Summands]:
        return self.whole.loss_and_weight(completed)

    def evaluate(self, x: Tensor) -> tuple[Summands, Summands]:
        values, gradients = self.whole.evaluate(self.completed(x))
        return values, Summands.of(gradients.each()[:, : self.dim])

    def _blocks(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """With the intercepts' block of the Hessian as LLᵀ: the weights' block, L⁻¹, and L⁻¹ times
        the block between them.
        """
        hessian, d = self.whole.hessians(self.completed(x)).total(), self.dim
        lower = torch.linalg.cholesky_ex(shifted(hessian[None, d:, d:], x.new_zeros(())))[0][0]
        inverse = torch.linalg.inv_ex(lower)[0]
        return hessian[:d, :d], inverse, inverse @ hessian[d:, :d]

    def hessians(self, x: Tensor) -> Summands:
        weights, _, between = self._blocks(x)
        # Rounding must not leave a negative pivot for a column that is constant at this site.
        rounding = 64 * torch.finfo(x.dtype).eps * weights.diagonal()
        return Summands.of((weights - between.T @ between + rounding.diag())[None])

    def covariance_root(self, x: Tensor, root: Tensor) -> Tensor:
        """From the `root` [d, m] of the weights' covariance, that of all this site's unknowns."""
        _, inverse, between = self._blocks(x)
        moved = torch.cat([root, -inverse.T @ between @ root])
        return torch.cat(
            [moved, torch.cat([root.new_zeros(self.dim, self._outputs), inverse.T])], 1
        )

    def curvature(self, x: Tensor, rough: bool = False) -> Curvature:
        if self.form == "dense":
            return DenseCurvature(self.hessians(x).each().clone)
        return _WeightsBlock(self.whole.curvature(self.completed(x), rough), self._outputs)

    def curvature_numbers(self) -> float:
        return 5.0 * self.whole.dim**2 if self.form == "dense" else self.whole.curvature_numbers()

    def normalised(self, x: Tensor) -> Tensor:
        return self.whole.normalised(x)

    def newton_step(self, gradient: Tensor, hessian: Tensor) -> Tensor:
        return self.whole.newton_step(gradient, hessian)

    def curvature_holds(self, x: Tensor, end: Tensor) -> bool:
        return self.whole.curvature_holds(self.completed(x), self.completed(end))

    def column_squares(self) -> Tensor:
        """The intercept follows the weights, and at most doubles a row's move."""
        return 4 * self.whole.column_squares()[: self.dim]

    def row_sums(self) -> Tensor | None:
        return self.x0.new_zeros(1) if self.penalty.identifies else None

    def error_bounds(self, x: Tensor, value: float, gradient: Tensor, row_sums: Tensor) -> Tensor:
        """The penalty makes the profile cost λ-strongly convex."""
        return self.whole.weights_error(x, gradient).expand(2)


class _WeightsBlock(Curvature):
    """The weights' own block of a diagonal curvature. It bounds the Schur complement from above,
    and so steers safely where that is too large to form.
    """

    def __init__(self, whole: Curvature, outputs: int) -> None:
        self._whole, self._outputs = whole, outputs

    def diagonal(self) -> Summands:
        return Summands.of(self._whole.diagonal().each()[:, :-1])

    def factor(self, extra: Tensor) -> Factorisation:
        return _Diagonal(self.diagonal().each() + extra, self._outputs)

    def filled(
        self, mean_diagonal: Tensor, fill: float, lift: Tensor | None = None
    ) -> Factorisation:
        return _Diagonal(mean_diagonal[None], self._outputs)

    def pivots(self, mean_diagonal: Tensor, fill: float, agents: int) -> None:
        return None

    def times(self, v: Tensor) -> Tensor:
        return self._whole.times(pad(v, (0, self._outputs)))[:, : -self._outputs]

    def times_columns(self, columns: Tensor) -> Tensor:
        return self._whole.times_columns(pad(columns, (0, 0, 0, 1)))[:, :-1]

    def solve(self, z: Tensor, shift: Tensor) -> Tensor:
        whole = self._whole.solve(pad(z, (0, self._outputs)), shift)
        return whole[:, : -self._outputs]


class _Diagonal(Factorisation):
    def __init__(self, diagonal: Tensor, outputs: int) -> None:
        self._diagonal = positive(diagonal).repeat_interleave(outputs, 1)

    def solve(self, q: Tensor) -> Summands:
        return Summands.of(q / self._diagonal)

    def solve_and_measure(self, q: Tensor, y: Tensor) -> tuple[Summands, Summands]:
        return self.solve(q), Summands.of((y.square() / self._diagonal).sum(1))

    def log_det(self) -> Tensor:
        return self._diagonal.log().sum(1)


def _best_intercepts(logits: Tensor, loss: Loss) -> Tensor:
    """[K], by Newton's method in a trust region. The start depends on the logits alone, so that the
    result does not depend on which points were tried before.
    """
    outputs, eps = logits.shape[1], torch.finfo(logits.dtype).eps
    unit = torch.eye(outputs, device=logits.device, dtype=logits.dtype)
    # Softmax ignores a number that is added to all intercepts, so theirs is kept at 0.
    level = torch.full_like(unit, 1 / outputs) * (outputs > 1)
    best, reach = (level - unit) @ logits.mean(0).nan_to_num(0), _FIRST_REACH
    losses, slopes = loss.value_and_slope(logits + best)
    for _ in range(_MOST_STEPS):
        curvature = loss.curvature(logits + best)
        hessian = torch.stack([curvature.times(e.expand_as(logits)).sum(0) for e in unit])
        slope, value = slopes.sum(0), losses.sum()
        steadied = hessian + level * hessian.trace() + eps * slope.norm() / reach * unit
        step = -(unit - level) @ torch.linalg.solve_ex(steadied, slope)[0]
        length = step.norm().item()
        if not length > eps**0.6 * max(1, best.norm().item()):
            return best + step.nan_to_num(0)
        trial = best + step * min(1, reach / length)
        new_losses, new_slopes = loss.value_and_slope(logits + trial)
        if new_losses.sum() <= value * (1 + eps**0.6) or new_slopes.sum(0) @ step <= 0:
            best, losses, slopes, reach = trial, new_losses, new_slopes, 2 * reach
        else:
            reach = min(reach, length) / 4
    return best
