"""Class centres: what a matrix that all of a softmax's classes share leaves out.

Class k's Hessian is large along the centre of the rows that it is unsure about. With the weights
ωᵣₖ = pᵣₖ(1 − pᵣₖ), its mass is nₖ = Σωᵣₖ and its centre is μₖ = Σωᵣₖaᵣ / nₖ. Then

    Hₖ ≈ S + nₖ(μₖ, 1)(μₖ, 1)ᵀ

where S is the scatter of the rows about the centres, which does not touch the intercept.

Unknowns are [..., w, K], centres [..., w − 1, K], and masses [..., 1, K].
"""

import torch
from torch import Tensor

from torch_hiso.models.curvature.base import Operator


def scatter(matrices: Tensor, sums: Tensor, centres: Tensor) -> Tensor:
    """S [n, w − 1, w − 1], from the shared `matrices` [n, w, w] and the class `sums` [n, w, K]."""
    cross = (sums[:, :-1] - centres * sums[:, -1:] / 2) @ centres.mT / sums.shape[2]
    return matrices[:, :-1, :-1] - cross - cross.mT


def centred_times(scatters: Tensor, centres: Tensor, masses: Tensor, v: Tensor) -> Tensor:
    """Hₖvₖ for each class."""
    level = masses * (v[..., -1:, :] + (centres * v[..., :-1, :]).sum(-2, keepdim=True))
    return torch.cat([(scatters @ v[..., :-1, :]).addcmul_(centres, level), level], -2)


def centred_solve(solve_scatter: Operator, centres: Tensor, masses: Tensor, v: Tensor) -> Tensor:
    """Hₖ⁻¹vₖ for each class."""
    weights = solve_scatter(v[..., :-1, :] - centres * v[..., -1:, :])
    intercepts = v[..., -1:, :] / masses - (centres * weights).sum(-2, keepdim=True)
    return torch.cat([weights, intercepts], -2)
