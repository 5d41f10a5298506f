"""The part of a cost that is not smooth, which solvers and the stopping rule add themselves.

Its tensors come from single operations on entries, which give the same bits on any machine.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

# A slope at 0 that passes its threshold by less than this share of it is rounding, as it is for a
# copy of a column that is in the model. It is a power of the dtype's precision.
_ROUNDING_POWER = 0.75


@dataclass(frozen=True)
class L1Term:
    """Σⱼ thresholdⱼ |xⱼ|. `thresholds` [d] are 0 for the unknowns that it leaves free."""

    thresholds: Tensor

    def share(self, agents: int) -> "L1Term":
        """The term that goes with the mean of so many agents' costs."""
        return L1Term(self.thresholds * (1 / agents))

    def value(self, x: Tensor) -> Tensor:
        return self.thresholds.dot(x.abs())

    def least_slope(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The shortest subgradient at x [d] of this term plus a cost that has this `gradient`."""
        rounding = torch.finfo(x.dtype).eps ** _ROUNDING_POWER
        moves = (x != 0) | (gradient.abs() > self.thresholds * (1 + rounding))
        return (gradient + self.thresholds * x.where(x != 0, -gradient).sign()).where(moves, 0)

    def is_free(self, x: Tensor, slope: Tensor) -> Tensor:
        """[d]: False where the term holds an unknown at 0, given the `least_slope`."""
        return (x != 0) | (slope != 0) | (self.thresholds == 0)

    def clipped(self, x: Tensor, slope: Tensor, end: Tensor) -> Tensor:
        """`end` [..., d], with 0 for each entry that crossed 0 from x, or left it uphill."""
        side = x.where(x != 0, -slope).sign()
        return end.where((end.sign() == side) | (self.thresholds == 0), 0)

    def chord(self, x: Tensor, end: Tensor) -> Tensor:
        """[d]: the term's mean gradient between x and `end`."""
        return self.thresholds * ((end.abs() - x.abs()) / (end - x)).nan_to_num(0)

    def holds_all(self, x: Tensor, slope: Tensor) -> bool:
        """Whether it holds at 0 every unknown that it penalises."""
        return not (self.is_free(x, slope) & (self.thresholds > 0)).any()

    def restricted(self, x: Tensor, slope: Tensor, hessian: Tensor) -> Tensor:
        """The `hessian` [d, d] of the free unknowns, and the identity for the others."""
        is_free = self.is_free(x, slope)
        return hessian.where(is_free & is_free[:, None], (~is_free).to(hessian).diag())
