"""How a Hessian H differs from a model M of it, from a few products with each.

Both methods estimate the generalised eigenpairs Hs = ρMs, for all agents at once.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_hiso.problems.curvature.base import Cholesky, Operator

_DEPTH = 3
_SEARCHED_WHOLE = 32
_LANCZOS_STEPS = 20
# Each pass of Cholesky QR gains nearly half the digits, so three reach any basis.
_PASSES = 3


class Matrices(NamedTuple):
    """n positive definite matrices [c, c], as functions of columns [n, c, k]."""

    times: Operator
    solve: Operator | None


def noise(like: Tensor, seed: int, *shape: int) -> Tensor:
    """Standard normal draws that are the same in every process and on every device."""
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape)).to(like)


def worst_directions(
    hessian: Matrices, model: Matrices, diagonal: Tensor, count: int, seed: int
) -> tuple[Tensor, Tensor]:
    """Ms [n, count, c] and ρ [n, count] for pairs with sᵀMs = 1, by falling |ln ρ|.

    Of a Hessian that can't solve, only the largest ρ are found. The pairs are exact within the
    subspace that was searched, so adding (ρ − 1)(Ms)(Ms)ᵀ to M, for any of them, keeps it positive
    definite. `diagonal` [n, c] gives the unknowns' scales.
    """
    basis = _basis(hessian, model, diagonal.sqrt()[..., None], count, seed)
    images = model.times(basis)
    whiten = Cholesky(basis.mT @ images).whiten
    ratios, turns = _eigenpairs(whiten(whiten(basis.mT @ hessian.times(basis)).mT))
    worst = (ratios.log().abs() if hessian.solve else ratios).topk(count).indices
    turns = turns.gather(2, worst[:, None].expand(-1, turns.shape[1], -1))
    return turns.mT @ whiten(images.mT), ratios.gather(1, worst)


def _eigenpairs(matrices: Tensor) -> tuple[Tensor, Tensor]:
    # LAPACK raises on what is not finite, where the observer should report a divergence.
    values, vectors = torch.linalg.eigh(matrices.nan_to_num(0, 0, 0))
    least = torch.finfo(values.dtype).eps ** 0.5 * values[:, -1:].clamp(max=1)
    return values.maximum(least), vectors


def _basis(hessian: Matrices, model: Matrices, roots: Tensor, count: int, seed: int) -> Tensor:
    """A Krylov basis: powers of M⁻¹H find the largest ρ, and powers of H⁻¹M the smallest."""
    width = roots.shape[1]
    if width <= max(3 * _DEPTH * count, _SEARCHED_WHOLE):
        return torch.diag_embed(1 / roots[..., 0])
    start = noise(roots, seed, width, count) / roots
    blocks = []
    for times, solve in ((hessian.times, model.solve), (model.times, hessian.solve)):
        if solve is None:
            continue
        block = start
        for _ in range(_DEPTH):
            blocks.append(orthonormal(roots * solve(times(block)), seed))
            block = blocks[-1] / roots
    return orthonormal(torch.cat(blocks, 2), seed) / roots


def orthonormal(columns: Tensor, seed: int) -> Tensor:
    """A basis [n, c, k] whose span holds `columns`, by shifted Cholesky QR (Fukaya et al., 2020).

    CUDA runs Householder's QR one matrix at a time. Noise of the size of rounding parts columns
    that depend on each other, and the shift lets their Gram matrix be factored all the same.
    """
    eps, (_, width, count) = torch.finfo(columns.dtype).eps, columns.shape
    columns = normalize(columns, dim=1, eps=torch.finfo(columns.dtype).tiny)
    columns = columns + eps * noise(columns, seed + 1, width, count)
    for _ in range(_PASSES):
        gram = columns.mT @ columns
        gram.diagonal(dim1=1, dim2=2).mul_(1 + 4 * count * eps)
        columns = Cholesky(gram).whiten(columns.mT).mT
    return columns


def mean_ratio(times: Operator, solve: Operator, probe: Tensor) -> Tensor:
    """[n, 1]: about the geometric mean of ρ, by Lanczos quadrature.

    `times` is H and `solve` is M⁻¹, on [n, c, k]. `probe` is noise whose covariance is M.
    """
    rounding = torch.finfo(probe.dtype).eps ** 0.5
    residual, previous, least = probe, torch.zeros_like(probe), probe.new_zeros(())
    middles, sides = [], []
    for _ in range(min(_LANCZOS_STEPS, probe[0].numel())):
        solved = solve(residual)
        side = (residual * solved).sum((1, 2), keepdim=True).sqrt()
        # Where the directions have run out, what is left is rounding, and must carry no weight.
        side = side.where(side > least, 0)
        scale = side.reciprocal().where(side > 0, 0)
        image = times(solved * scale)
        middle = (image * solved * scale).sum((1, 2), keepdim=True)
        residual, previous = image - middle * scale * residual - side * previous, scale * residual
        least = rounding * middle
        middles.append(middle[:, 0])
        sides.append(side[:, 0])
    lower = torch.diag_embed(torch.cat(sides, 1)[:, 1:], -1)
    ratios, vectors = _eigenpairs(torch.diag_embed(torch.cat(middles, 1)) + lower)
    return (vectors[:, 0].square() * ratios.log()).sum(1, keepdim=True).exp()
