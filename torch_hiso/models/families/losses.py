"""The loss of each row as a function of its logits, and its derivatives.

Differentiating with respect to the logits, not the weights, keeps sparse rows out of `torch.func`,
which can't take them, and is far faster. Logits are [R, K], with K = 1 unless there are more than
two classes. In a family without classes, they are its linear predictors.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.func import vjp
from torch.nn.functional import logsigmoid

from torch_hiso.base.tensors import recorded
from torch_hiso.errors import InputError


def tensor_like(array: np.ndarray, like: Tensor) -> Tensor:
    """The array on the device of `like`, and in its dtype unless it holds integers or flags."""
    tensor = torch.from_numpy(np.require(array, requirements=["C", "W"]))
    return tensor.to(like if tensor.is_floating_point() else like.device)


class RowCurvature(NamedTuple):
    """Each row's Hessian in its logits, Wᵣ = weightᵣ (diag(pᵣ) − pᵣpᵣᵀ).

    `diagonal` and `probabilities` p are [R, K], and `weights` is [R, 1]. With K = 1 there is only
    the diagonal. Where rows share risk sets, W is one matrix over all rows: `coupled` multiplies
    columns [R, k] by it, and `diagonal` bounds it from above.
    """

    diagonal: Tensor
    probabilities: Tensor | None
    weights: Tensor
    coupled: Callable[[Tensor], Tensor] | None = None

    def entry(self, row: int, column: int) -> Tensor:
        """[R]: one entry of each Wᵣ."""
        if row == column or self.probabilities is None:
            return self.diagonal[:, row]
        return -self.weights[:, 0] * self.probabilities[:, row] * self.probabilities[:, column]

    def times(self, v: Tensor) -> Tensor:
        """Wᵣvᵣ, [R, K]."""
        if self.coupled:
            return self.coupled(v)
        if self.probabilities is None:
            return self.diagonal * v
        return (
            self.weights * self.probabilities * (v - (self.probabilities * v).sum(1, keepdim=True))
        )

    def main_direction(self) -> tuple[Tensor, Tensor]:
        """v [R, K] with vvᵀ ≤ W and exact for the likeliest class; the mean diagonal left [R, 1].

        A trained row hesitates between two classes at most, so little is left.
        """
        if self.probabilities is None:
            return self.diagonal.sqrt(), torch.zeros_like(self.diagonal)
        top, likeliest = self.probabilities.max(1, keepdim=True)
        others = self.probabilities.scatter(1, likeliest, 0)
        others_share = others.sum(1, keepdim=True)
        scale = (self.weights * top).sqrt() * others_share.clamp(
            min=torch.finfo(top.dtype).tiny
        ).rsqrt()
        direction = (-others).scatter(1, likeliest, others_share) * scale
        return direction, (self.diagonal - direction.square()).clamp(min=0).mean(1, keepdim=True)


class Loss(ABC):
    """The weighted loss of some rows. Padding has the weight 0."""

    @abstractmethod
    def value_and_slope(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted loss [R] and its gradient [R, K]."""

    @abstractmethod
    def curvature(self, logits: Tensor) -> RowCurvature:
        """The weighted loss's second derivatives."""

    def of_rows(self, rows: Tensor) -> "Loss":
        """The loss of a mini-batch, in which `rows` [b] may repeat."""
        raise InputError(
            "A row's loss here depends on other rows, as in a Cox model, so no mini-batch "
            "estimates the gradient. Use all rows, with solver.batch_size=null or batch_size=None."
        )

    def row_gradients(self, logits: Tensor, columns: Tensor) -> Tensor:
        """[R, k·K]: each row's share of the gradient in the weights of its `columns` [R, k]."""
        return (columns[:, :, None] * self.value_and_slope(logits)[1][:, None]).flatten(1)


class RowLoss(Loss):
    """The loss of independent rows, whose `weights` and `columns` are [R].

    `terms(logits, *columns)` gives a row's loss and its first two derivatives, all as [R, 1].
    """

    def __init__(
        self,
        terms: Callable[..., tuple[Tensor, Tensor, Tensor | float]],
        like: Tensor,
        weights: np.ndarray,
        *columns: np.ndarray,
    ) -> None:
        self._terms = terms
        self._weights, *self._columns = (
            tensor_like(column, like).to(like)[:, None] for column in (weights, *columns)
        )

    def of_rows(self, rows: Tensor) -> Loss:
        other = copy.copy(self)
        other._weights, *other._columns = (part[rows] for part in (self._weights, *self._columns))
        return other

    def value_and_slope(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        losses, slopes, _ = self._terms(logits, *self._columns)
        return (self._weights * losses).squeeze(1), self._weights * slopes

    def curvature(self, logits: Tensor) -> RowCurvature:
        diagonal = self._weights * self._terms(logits, *self._columns)[2]
        return RowCurvature(diagonal, None, self._weights)


class WithOffset(Loss):
    """A `loss` whose logits first get an `offset` [R]."""

    def __init__(self, loss: Loss, offset: Tensor) -> None:
        self._loss, self._offset = loss, offset[:, None]

    def of_rows(self, rows: Tensor) -> Loss:
        return WithOffset(self._loss.of_rows(rows), self._offset[rows, 0])

    def value_and_slope(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        return self._loss.value_and_slope(logits + self._offset)

    def curvature(self, logits: Tensor) -> RowCurvature:
        return self._loss.curvature(logits + self._offset)


def _logistic(logits: Tensor, signs: Tensor, negated_weights: Tensor) -> tuple[Tensor, Tensor]:
    # Unlike log1p(exp(·)), logsigmoid has finite derivatives at any logit.
    log_probabilities, pull_back, *_ = vjp(lambda z: logsigmoid(signs * z), logits)
    return negated_weights * log_probabilities, pull_back(negated_weights)[0]


_logistic_value_and_slope = recorded(_logistic)


@recorded
def _logistic_curvature(logits: Tensor, signs: Tensor, negated_weights: Tensor) -> Tensor:
    pull_back = vjp(lambda z: _logistic(z, signs, negated_weights)[1], logits)[1]
    return pull_back(torch.ones_like(logits))[0]


@recorded
def _softmax_logs_and_slope(logits: Tensor, negated_targets: Tensor) -> tuple[Tensor, Tensor]:
    log_probabilities, pull_back, *_ = vjp(lambda z: z.log_softmax(0), logits)
    return log_probabilities, pull_back(negated_targets)[0]


@recorded
def _softmax_probabilities(logits: Tensor) -> Tensor:
    totals, pull_back, *_ = vjp(lambda z: z.logsumexp(0), logits)
    return pull_back(torch.ones_like(totals))[0]


class LogisticLoss(Loss):
    def __init__(self, labels: Tensor, weights: Tensor) -> None:
        self._labels, self._weights = labels, weights
        self._columns = (2 * labels - 1).to(weights.dtype)[:, None], -weights[:, None]

    def of_rows(self, rows: Tensor) -> Loss:
        return LogisticLoss(self._labels[rows], self._weights[rows])

    def value_and_slope(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        losses, slopes = _logistic_value_and_slope(logits, *self._columns)
        return losses.squeeze(1), slopes

    def curvature(self, logits: Tensor) -> RowCurvature:
        return RowCurvature(
            _logistic_curvature(logits, *self._columns), None, self._weights[:, None]
        )


class SoftmaxLoss(Loss):
    """Works on [K, R]: a softmax along a short last axis is several times slower."""

    def __init__(self, labels: Tensor, weights: Tensor) -> None:
        self._labels, self._weights = labels, weights
        # Below this, two terms of the series of −ln(1 − q) are closer than the logarithm itself.
        self._sure = weights * torch.finfo(weights.dtype).eps ** (1 / 3)

    def of_rows(self, rows: Tensor) -> Loss:
        return SoftmaxLoss(self._labels[rows], self._weights[rows])

    def value_and_slope(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        logits, labels = logits.T.contiguous(), self._labels[None]
        targets = torch.zeros_like(logits).scatter_(0, labels, -self._weights[None])
        log_probabilities, slopes = _softmax_logs_and_slope(logits, targets)
        # For a row that is surely right, 1 − p has no digits left, but the other classes' p do.
        slopes = slopes.scatter_(0, labels, 0)
        others_share = slopes.sum(0, keepdim=True)
        losses = -self._weights * log_probabilities.gather(0, labels)
        losses = others_share.addcdiv(others_share.square(), self._weights, value=0.5).where(
            losses < self._sure, losses
        )
        return losses[0], slopes.scatter_(0, labels, -others_share).T

    def curvature(self, logits: Tensor) -> RowCurvature:
        probabilities, weights = (
            _softmax_probabilities(logits.T.contiguous()).T,
            self._weights[:, None],
        )
        is_likely = probabilities > 0.5
        rest = (
            probabilities.masked_fill(is_likely, 0)
            .sum(1, keepdim=True)
            .where(is_likely, 1 - probabilities)
        )
        return RowCurvature(weights * probabilities * rest, probabilities, weights)
