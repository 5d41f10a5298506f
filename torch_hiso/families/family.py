"""The seam between the kinds of outcome and all the rest."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from torch_hiso.families.response import Response

if TYPE_CHECKING:
    from torch import Tensor

    from torch_hiso.families.losses import Loss


class Family(ABC):
    """A kind of outcome, and how a linear predictor explains it.

    Attributes:
        name: its value of the key `family`.
        has_intercept: whether the intercept says anything. If not, a penalty holds it at 0.
        has_independent_rows: whether a row's loss depends on that row's predictor alone.
    """

    name: str
    has_intercept = True
    has_independent_rows = True

    @abstractmethod
    def loss(self, response: Response, outputs: int, like: "Tensor") -> "Loss":
        """Return the rows' loss, which is never negative, as a function of predictors [R, K].

        Args:
            response: the rows. The caller adds their offsets.
            outputs: K, which is 1 unless there are more than two classes.
            like: a tensor with the device and the dtype to work in.
        """

    def centring_weights(self, response: Response) -> np.ndarray:
        """Return [R] weights whose mean of the rows is near the one that the curvature gives."""
        return response.weights

    def intercept_curvature(self, cost: float, centring_weight: "Tensor") -> "Tensor | float":
        """Return a cautious figure for the cost's curvature in the intercept, near the optimum.

        Args:
            cost: the total cost there.
            centring_weight: the total of the rows' `centring_weights`.
        """
        return centring_weight
