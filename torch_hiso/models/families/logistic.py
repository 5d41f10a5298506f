"""Logistic regression for two classes, and softmax regression for more."""

from typing import TYPE_CHECKING

import numpy as np

from torch_hiso.models.families.family import Family, Response

if TYPE_CHECKING:
    from torch import Tensor

    from torch_hiso.models.families.losses import Loss

_FAR_LOGIT = 3


def origin_for(mean_offset: float) -> float:
    """An intercept to start from. Far from 0 the loss is a line, and Newton's step goes astray."""
    return -round(mean_offset) if abs(mean_offset) > _FAR_LOGIT else 0


class Logistic(Family):
    name = "logistic"
    title = "Logistic regression"
    ratio = "odds_ratio"
    headlines = (("accuracy", "accuracy"), ("auc", "AUC"), ("log_loss", "log loss"))
    separation = (
        "some rows' class is told without error by {}, as when a category has only one class "
        "(quasi-complete separation)"
    )
    has_classes = True

    def loss(self, response: Response, outputs: int, like: "Tensor") -> "Loss":
        from torch_hiso.models.families.losses import LogisticLoss, SoftmaxLoss, tensor_like

        labels = tensor_like(response.values.astype("int64", copy=False), like)
        kind = LogisticLoss if outputs == 1 else SoftmaxLoss
        return kind(labels, tensor_like(response.weights, like))

    def has_finite_intercept(self, values: np.ndarray) -> bool:
        return bool((values != values[:1]).any())

    def kinds(self, values: np.ndarray) -> np.ndarray:
        return values

    def intercept_curvature(self, cost: float, centring_weight: "Tensor") -> float:
        # A row's curvature is near its loss once it is classified well, so the two fall together.
        return cost / 100


FAMILY = LOGISTIC = Logistic()
