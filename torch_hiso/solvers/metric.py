"""The common metric of `dhiso`: one matrix G [w, w] in the place of the identity, for all classes.

With a gain of cG, the paper's flow runs as it would on whitened features.
"""

import torch
from torch import Tensor

from torch_hiso.base.tensors import Summands
from torch_hiso.exchange.catalogue import SOLVER_METRIC
from torch_hiso.exchange.network import Network
from torch_hiso.models.curvature.base import (
    Cholesky,
    Curvature,
    conjugate_gradients,
    shifted,
    solve_in_blocks,
)
from torch_hiso.models.problem import Problem

_WIDEST, _MOST_NUMBERS = 1500, 1e8
# An agent's Hessian may be singular, so it counts as at least this share of the last level.
_LEAST_SHARE = 1e-3
# One matrix for all classes is rough. Conjugate gradients mend that, which saves rounds but trebles
# the work of a step. Larger models take the matrix so many times instead, so as not to overshoot.
_CG_STEPS, _LARGEST_REFINED, _CAUTION = 3, 2048, 3


def width(problem: Problem) -> int:
    return problem.dim // problem.outputs


def is_affordable(problem: Problem, network: Network) -> bool:
    """Whether each agent can hold a few w × w matrices. All processes give the same answer."""
    if problem.form == "diagonal" or width(problem) > _WIDEST:
        return False
    return problem.form != "low_rank" or network.graph.agents * width(problem) ** 2 <= _MOST_NUMBERS


def _merged(curvature: Curvature, problem: Problem) -> Tensor:
    """[n, w, w]: each Hessian as the mean of its classes' blocks."""
    matrices, shape = curvature.matrices(), (width(problem), problem.outputs)
    if matrices.shape[1] == shape[0]:
        return matrices
    return matrices.reshape(-1, *shape, *shape).diagonal(dim1=2, dim2=4).mean(-1)


def agree(problem: Problem, network: Network) -> Tensor:
    """G, the mean Hessian at the start. This is the only matrix that is ever sent."""
    own = Summands.of(_merged(problem.curvature(problem.x0), problem))
    (mean,) = network.average_with_matrix(matrices=own, declared=SOLVER_METRIC)
    # Collinear columns with no penalty must not leave it singular.
    return shifted(mean[None], torch.finfo(mean.dtype).eps ** 0.75 * mean.diagonal())[0]


def steering_matrices(problem: Problem, x: Tensor) -> Tensor:
    """[n, w, w]: about the Hessians at x, in float32 where that will do."""
    return _merged(problem.curvature(x, rough=problem.form != "dense"), problem)


def level(network: Network, matrices: Tensor, metric: Tensor, last: Tensor) -> Tensor:
    """The geometric mean of the eigenvalues of all G⁻¹Hᵢ. One number is averaged."""
    own = Cholesky(matrices + (_LEAST_SHARE * last * metric).to(matrices)).log_det()
    (mean,) = network.average((own - Cholesky(metric[None]).log_det()) / len(metric))
    return mean.exp()


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Symmetric `matrices`, [w, w] or [n, w, w], times each class's part of `vectors` [n, d]."""
    # Contiguous rows make one long product of many short ones, which is three times as fast.
    rows = vectors.unflatten(1, (matrices.shape[-1], -1)).mT.contiguous().to(matrices)
    return (rows @ matrices).mT.flatten(1).to(vectors)


def inverses(problem: Problem, matrices: Tensor, metric: Tensor, shift: Tensor) -> Tensor:
    """[n, w, w]: about (Hᵢ + shiftᵢ·G)⁻¹, for `steering_matrices` and `shift` [n, 1]."""
    is_rough = problem.outputs > 1 and problem.dim > _LARGEST_REFINED
    whole = shift[..., None].to(matrices) * metric.to(matrices)
    whole.add_(matrices, alpha=_CAUTION if is_rough else 1)
    identity = whole.new_ones(len(metric)).diag().expand_as(whole)
    return solve_in_blocks(shifted(whole, whole.new_zeros(())), identity)


def solve(
    problem: Problem, x: Tensor, z: Tensor, metric: Tensor, shift: Tensor, inverse: Tensor | None
) -> Tensor:
    """(Hᵢ + shiftᵢ·G)⁻¹zᵢ at x: exactly for dense Hessians, and else by way of `inverses`."""
    if inverse is None:
        spread = torch.kron(metric, metric.new_ones(problem.outputs).diag())
        whole = problem.curvature(x).matrices().addcmul(shift[..., None], spread)
        return solve_in_blocks(shifted(whole, whole.new_zeros(())), z[..., None])[..., 0]
    if problem.dim > _LARGEST_REFINED:
        return times(inverse, z)
    curvature = problem.curvature(x)
    return conjugate_gradients(
        lambda p: curvature.times(p) + shift * times(metric, p),
        lambda residual: times(inverse, residual),
        z,
        _CG_STEPS,
    )
