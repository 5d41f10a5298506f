"""Any of PyTorch's losses, as the loss of each row."""

import copy
import inspect
from collections.abc import Callable, Iterable
from itertools import chain

import torch
from torch import Tensor, nn

from torch_hiso.errors import InputError

Loss = Callable[[Tensor, Tensor], Tensor]
# The move of the outputs over which a loss's curvature is measured. It is long enough for float32.
_MOVE = 0.03


def by_row(
    loss: Loss, outputs: Tensor, targets: Tensor, batches: Iterable[tuple[Tensor, Tensor]]
) -> Loss:
    """Return the function that gives `loss` of each of R rows, [R], whatever its reduction.

    A row with several outputs adds up their losses. `outputs` and `targets` are a few real rows.
    A function with no `reduction` is also tried on the `batches`, which are more such pairs.
    """
    if isinstance(loss, type) or not callable(loss):
        raise InputError("`loss` must take (outputs, targets), as nn.CrossEntropyLoss() does.")
    entries = _unreduced(loss, outputs)

    def row_losses(outputs: Tensor, targets: Tensor) -> Tensor:
        if entries:
            return entries(outputs, targets).reshape(len(outputs), -1).sum(1)
        return torch.func.vmap(lambda output, target: loss(output[None], target[None]).sum())(
            outputs, targets
        )

    if outputs.shape != targets.shape and outputs.squeeze().shape == targets.squeeze().shape:
        # Broadcasting would set each output against every row's target.
        return lambda outputs, targets: row_losses(outputs, targets.reshape(outputs.shape))
    for batch in () if entries else chain([(outputs, targets)], batches):
        _require_separable(loss, row_losses, *batch)
    return row_losses


def _unreduced(loss: Loss, like: Tensor) -> Loss | None:
    if isinstance(loss, nn.Module) and hasattr(loss, "reduction"):
        entries = copy.deepcopy(loss).to(like.device, like.dtype)
        entries.reduction = "none"  # type: ignore[assignment]
        return entries
    if inspect.isbuiltin(loss) or "reduction" not in inspect.signature(loss).parameters:
        return None
    function: Callable[..., Tensor] = loss
    given = getattr(loss, "keywords", {}).items()
    weights = {k: v.to(like) for k, v in given if isinstance(v, Tensor) and v.is_floating_point()}
    return lambda outputs, targets: function(outputs, targets, **weights, reduction="none")


def _require_separable(loss: Loss, row_losses: Loss, outputs: Tensor, targets: Tensor) -> None:
    whole, rows = loss(outputs, targets).sum(), row_losses(outputs, targets)
    if whole.isfinite() and not torch.stack([rows.sum(), rows.mean()]).isclose(whole, 1e-4).any():
        raise InputError(
            "The loss of a batch is neither the sum nor the mean of its rows' own losses, as with "
            'a weighted mean or pairs of rows. Give the loss itself, or use reduction="sum" in it.'
        )


def slopes(row_losses: Loss, outputs: Tensor, targets: Tensor) -> Tensor:
    """The derivative of each row's loss by its outputs."""
    outputs = outputs.detach().requires_grad_()
    return torch.autograd.grad(row_losses(outputs, targets).sum(), outputs)[0]


def curvature_roots(row_losses: Loss, outputs: Tensor, targets: Tensor, noise: Tensor) -> Tensor:
    """A vector v for each row, whose vvᵀ stands for the Hessian H of its loss by its outputs.

    For standard normal `noise` z, v points along Hz, and ‖v‖² = zᵀHz has the mean trace(H). That
    takes the place of drawing a label from the model, which only some losses allow. Where a loss
    shows no curvature, its slope stands in, at no more than unit length, since a large slope's
    rounding may be what hides the curvature.
    """
    slope = slopes(row_losses, outputs, targets).reshape(len(outputs), -1)
    # Probabilities must stay inside their range.
    is_share = ((outputs >= 0) & (outputs <= 1)).reshape(slope.shape).all(1, keepdim=True)
    flat = outputs.detach().reshape(slope.shape)
    scale = _MOVE * (flat * (1 - flat)).amin(1, keepdim=True).where(is_share, 1)
    moved = (flat + scale * noise).reshape(outputs.shape)
    image = (slopes(row_losses, moved, targets).reshape(slope.shape) - slope) / scale
    size = (image * noise).sum(1, keepdim=True)
    roots = image * (size / image.square().sum(1, keepdim=True)).sqrt()
    stand_in = slope / slope.norm(dim=1, keepdim=True).clamp(min=1)
    return roots.where((size > 0) & roots.isfinite(), stand_in).reshape(outputs.shape)
