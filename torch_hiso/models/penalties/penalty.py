"""What a linear model pays for the size of its weights."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from torch_hiso.base.checks import number


@dataclass(frozen=True)
class Penalty:
    """The ridge ½ l2 ‖w‖² on the features' weights w [p, K]. Intercepts are never penalised.

    Another penalty is a subclass whose fields are keys of the settings. Its smooth part is
    ½ Σⱼ cⱼ ‖wⱼ‖², where c is its `curvature`. Any other part enters through `proximal`.

    Attributes:
        l2: the least curvature that it gives to a weight.
        is_smooth: False if it has such another part, which a solver must say that it handles.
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

    def value(self, weights: np.ndarray) -> float:
        """Return the whole penalty of `weights` [p, K]."""
        return float(self.curvature(len(weights)) @ np.square(weights).sum(1)) / 2

    def proximal(self, weights: Tensor, step: float) -> Tensor:
        """Return the v [p, K] that minimises step × value(v) + ½ ‖v − weights‖²."""
        return weights / (1 + step * weights.new_tensor(self.curvature(len(weights)))[:, None])

    def distance(self, weights: Tensor, gradient: Tensor) -> Tensor:
        """Bound how far `weights` are from the optimum, given the smooth cost's `gradient`."""
        return gradient.norm() / self.l2
