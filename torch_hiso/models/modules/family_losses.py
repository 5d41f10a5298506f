"""The families' losses in the form of PyTorch's, for a module's outputs [R, K]."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from torch_hiso.models.families.family import Family, Response
from torch_hiso.models.modules.losses import Loss


# The targets of these are [R, 2]: each row's outcome and its offset.
def _log_loss(outputs: Tensor, targets: Tensor) -> Tensor:
    shares, offsets = targets.unbind(1)
    return binary_cross_entropy_with_logits(outputs[:, 0] + offsets, shares, reduction="sum")


def _half_square(outputs: Tensor, targets: Tensor) -> Tensor:
    values, offsets = targets.unbind(1)
    return (outputs[:, 0] + offsets - values).square().sum() / 2


def _half_deviance(outputs: Tensor, targets: Tensor) -> Tensor:
    counts, offsets = targets.unbind(1)
    logs = outputs[:, 0] + offsets
    return (logs.exp() - counts * logs + counts.xlogy(counts) - counts).sum()


_LOSSES = {
    "logistic": _log_loss,
    "binomial": _log_loss,
    "gaussian": _half_square,
    "poisson": _half_deviance,
}


def loss_and_targets(
    family: Family, response: Response, outputs: int, dtype: torch.dtype
) -> tuple[Loss, Tensor]:
    """For rows as `family.standardised` returns them."""
    if outputs > 1:
        return nn.CrossEntropyLoss(reduction="sum"), torch.from_numpy(response.values)
    offsets = np.zeros(len(response.values)) if response.offset is None else response.offset
    return _LOSSES[family.name], torch.from_numpy(np.c_[response.values, offsets]).to(dtype)
