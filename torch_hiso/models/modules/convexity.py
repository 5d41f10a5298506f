"""Tests of a cost's shape, from the losses of a few rows at seeded random points.

They are trials and no proof. A cost that fails one is only promised less.
"""

from collections.abc import Callable
from itertools import product

import torch
from torch import Tensor

from torch_hiso.models.modules.calls import FlatModule

# From x [d] to the rows' losses [R].
RowLosses = Callable[[Tensor], Tensor]
# The lengths of the trial segments, as multiples of a fresh layer's weights.
_LENGTHS, _SEGMENTS = (0.1, 1.0, 3.0), 4


def is_convex(losses: RowLosses, flat: FlatModule, is_bias: Tensor) -> bool:
    """Whether every row's loss is at most the mean of its ends, in the middle of each segment.

    Some segments move only the weights, about 0, where a product of weights has a saddle.
    """
    generator = torch.Generator().manual_seed(0)
    spreads = torch.empty_like(flat.x0)
    for name, values in flat.parameters(flat.x0).items():
        spreads[flat.slices[name]] = values.shape[1:].numel() ** -0.5
    slack = torch.finfo(flat.x0.dtype).eps ** 0.6
    regions = (flat.x0, spreads), (torch.zeros_like(flat.x0), spreads * ~is_bias)
    with torch.no_grad():
        for (centre, spread), length, _ in product(regions, _LENGTHS, range(_SEGMENTS)):
            draws = torch.randn(2, len(spreads), generator=generator, device="cpu")
            ends = centre + length * spread * draws.to(spread)
            chord, middle = (losses(ends[0]) + losses(ends[1])) / 2, losses(ends.mean(0))
            if (middle > chord + slack * (1 + chord.abs())).any():
                return False
    return True


def is_curved(losses: RowLosses, x: Tensor) -> bool:
    """Whether there is a second derivative that is not 0, as an absolute value or a hinge lacks."""
    x = x.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(losses(x).sum(), x, create_graph=True)
    try:
        return bool(torch.autograd.grad(gradient.square().sum(), x)[0].any())
    except RuntimeError:  # PyTorch has none for this loss
        return False


def ignores(losses: RowLosses, x: Tensor, move: Tensor) -> bool:
    """Whether the `move` [d] changes no loss, as adding to all of a softmax's biases does not."""
    with torch.no_grad():
        slack = torch.finfo(x.dtype).eps ** 0.6
        return all(losses(x).allclose(losses(x + sign * move), slack, slack) for sign in (3, -3))
