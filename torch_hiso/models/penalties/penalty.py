"""What a linear model pays for the size of its weights."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from torch_hiso.base.checks import number


@dataclass(frozen=True)
class Penalty:
    """The ridge ½ l2 ‖w‖² on the features' weights w [p, K]. Intercepts are never penalised.

    Another penalty is a subclass whose fields are keys of the settings. It is
    Σⱼ ½ cⱼ ‖wⱼ‖² + aⱼ ‖wⱼ‖₁, where c is its `curvature` and a its `thresholds`.

    Attributes:
        l2: the least curvature that it gives to a weight.
        is_smooth: False if it has thresholds, which a solver must say that it handles.
    """

    l2: float = 1.0
    is_smooth: ClassVar[bool] = True

    def __post_init__(self) -> None:
        number("l2", self.l2, zero=True)

    @property
    def identifies(self) -> bool:
        """Whether it tells collinear columns apart. If not, categories need reference levels."""
        return self.l2 > 0

    def curvature(self, features: int) -> np.ndarray:
        """Return c [p]. The smooth part has the gradient cⱼwⱼ, and the Hessian diag(c)."""
        return np.full(features, float(self.l2))

    def thresholds(self, features: int) -> np.ndarray:
        """Return a [p]. A weight stays at 0 while the loss's slope in it is below aⱼ."""
        return np.zeros(features)

    def value(self, weights: np.ndarray) -> float:
        """Return the whole penalty of `weights` [p, K]."""
        squares = self.curvature(len(weights)) @ np.square(weights).sum(1)
        return float(squares / 2 + self.thresholds(len(weights)) @ abs(weights).sum(1))

    def proximal(self, weights: Tensor, step: float) -> Tensor:
        """Return the v [p, K] that minimises step × value(v) + ½ ‖v − weights‖²."""
        reach = step * weights.new_tensor(self.thresholds(len(weights)))[:, None]
        scale = 1 + step * weights.new_tensor(self.curvature(len(weights)))[:, None]
        return (weights - weights.clamp(-reach, reach)) / scale

    def distance(self, weights: Tensor, gradient: Tensor) -> Tensor:
        """Bound how far `weights` are from the optimum, given the cost's shortest subgradient."""
        return gradient.norm() / self.l2

    def level(self, weights: Tensor) -> Tensor:
        """Return what to take [..., 1] from each row of a softmax's `weights` [..., K].

        That changes no probability, and should leave the least penalty.
        """
        # A sum in a fixed order gives every site the same bits.
        return sum(weights.split(1, -1), weights.new_zeros(())) * (1 / weights.shape[-1])
