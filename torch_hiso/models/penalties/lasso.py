"""The lasso, and with a ridge beside it the elastic net."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torch_hiso.base.checks import number
from torch_hiso.models.penalties.penalty import Penalty

# How much more the weights may move than the penalty does, both as shares of themselves.
_SENSITIVITY = 30


@dataclass(frozen=True)
class Lasso(Penalty):
    """l1 ‖w‖₁, added to the ridge."""

    l1: float = 1.0
    is_smooth: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        number("l1", self.l1)

    @property
    def identifies(self) -> bool:
        """There is always an optimum, and the lasso itself chooses among collinear columns."""
        return True

    def thresholds(self, features: int) -> np.ndarray:
        return np.full(features, float(self.l1))

    def distance(self, weights: Tensor, gradient: Tensor) -> Tensor:
        """With no ridge there may be many optima, and no true bound.

        But `weights` are the exact optimum if each one's l1 is changed by its entry of `gradient`.
        """
        if self.l2:
            return super().distance(weights, gradient)
        change, size = gradient.abs().max() / self.l1, weights.norm()
        return (_SENSITIVITY * change * size).where((size > 0) | (change == 0), torch.inf)

    def level(self, weights: Tensor) -> Tensor:
        """The lasso is least about the median. Between two middle values, the ridge decides."""
        if self.l2:
            return torch.zeros_like(weights[..., :1])
        ordered, classes = weights.sort(-1).values, weights.shape[-1]
        low, high = ordered[..., (classes - 1) // 2, None], ordered[..., classes // 2, None]
        return super().level(weights).clamp(low, high)
