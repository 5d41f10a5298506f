"""Each agent's published model of its Hessian: level × (a diagonal + corrections of rank one).

The corrections wait in a ring, `queue`, from which every link takes them in order, at its own pace.
Where messages are rounded, it holds codes, in units of the diagonal's root.

Both methods estimate the generalised eigenpairs Hs = ρMs, for all agents at once.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_hiso.models.curvature.base import Cholesky, Curvature, Operator, positive, shifted
from torch_hiso.solvers.adaptive import rounding
from torch_hiso.solvers.adaptive.schedule import Schedule
from torch_hiso.solvers.solver import State

_DEPTH = 3
_SEARCHED_WHOLE = 32
# A whole matrix leaves a narrower spread of ρ than a diagonal does.
_LANCZOS_STEPS, _STEPS_IF_SHARED = 20, 8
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
    turns, ratios = _worst(turns, ratios, count, hessian.solve is not None)
    return turns.mT @ whiten(images.mT), ratios


def _among_all(hessians: Tensor, model: Cholesky, count: int) -> tuple[Tensor, Tensor]:
    """`worst_directions` of whole matrices, where its search would span them anyway."""
    ratios, turns = _eigenpairs(model.whiten(model.whiten(hessians).mT))
    turns, ratios = _worst(turns, ratios, count, True)
    return model.colour(turns).mT, ratios


def _worst(turns: Tensor, ratios: Tensor, count: int, either_way: bool) -> tuple[Tensor, Tensor]:
    worst = (ratios.log().abs() if either_way else ratios).topk(count).indices
    return turns.gather(2, worst[:, None].expand(-1, turns.shape[1], -1)), ratios.gather(1, worst)


def _searches_all(width: int, count: int) -> bool:
    return width <= max(3 * _DEPTH * count, _SEARCHED_WHOLE)


def _eigenpairs(matrices: Tensor) -> tuple[Tensor, Tensor]:
    # LAPACK raises on what is not finite, where the observer should report a divergence.
    values, vectors = torch.linalg.eigh(matrices.nan_to_num(0, 0, 0))
    least = torch.finfo(values.dtype).eps ** 0.5 * values[:, -1:].clamp(max=1)
    return values.maximum(least), vectors


def _basis(hessian: Matrices, model: Matrices, roots: Tensor, count: int, seed: int) -> Tensor:
    """A Krylov basis: powers of M⁻¹H find the largest ρ, and powers of H⁻¹M the smallest."""
    width = roots.shape[1]
    if _searches_all(width, count):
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


def mean_ratio(
    times: Operator, solve: Operator, probe: Tensor, steps: int = _LANCZOS_STEPS
) -> Tensor:
    """[n, 1]: about the geometric mean of ρ, by Lanczos quadrature.

    `times` is H and `solve` is M⁻¹, on [n, c, k]. `probe` is noise whose covariance is M.
    """
    rounding = torch.finfo(probe.dtype).eps ** 0.5
    residual, previous, least = probe, torch.zeros_like(probe), probe.new_zeros(())
    middles, sides = [], []
    for _ in range(min(steps, probe[0].numel())):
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


# Softmax starts with many equal eigenvalues, among which rounding alone would choose.
_TIE_BREAK = 0.02
# The Hessian that is modelled is raised by this many ulps of the first diagonal, since the
# corrections cancel that diagonal no better.
_ULPS = 64
# What a lacking column is given, as a share of the curvature that the links have for it.
_FILL = 0.1
# A pivot is rounding alone below this many times √eps of its diagonal.
_SINGULAR = 30
# The least level, as a share of a typical pivot's. One direction that collapses, as a far-out
# row's does, would take the level along, and so inflate the model and the gains that it enters.
_LEAST_LEVEL = 0.03
_MOST_LOSS = 1e4


def start(schedule: Schedule, curvature: Curvature) -> State:
    """The first models: each Hessian's diagonal, at level 1 and with no corrections."""
    diagonal = positive(curvature.diagonal().each())
    agents = len(diagonal)
    places = torch.arange(schedule.width, device=diagonal.device, dtype=diagonal.dtype)
    diagonal = diagonal * (1 + _TIE_BREAK * places.square().cos())
    if schedule.is_rounded:
        diagonal = rounding.from_coarse(rounding.coarse(diagonal), diagonal.dtype)
    sent = torch.int16 if schedule.is_rounded else diagonal.dtype
    state = {
        "diagonal": diagonal,
        "level": diagonal.new_ones(agents, 1),
        "queue": diagonal.new_zeros(agents, schedule.queue, schedule.width, dtype=sent),
        "queue_weights": diagonal.new_zeros(agents, schedule.queue),
        "published": diagonal.new_zeros(agents, dtype=torch.int64),
    }
    return state | ({"model": torch.diag_embed(diagonal)} if schedule.is_matrix else {})


def corrections(schedule: Schedule, state: State) -> Tensor:
    """[n, queue, c]: the vectors in each agent's queue."""
    if not schedule.is_rounded:
        return state["queue"]
    return rounding.decoded(state["queue"], state["diagonal"].sqrt()[:, None])


def filling(state: State, curvature: Curvature, of_links: Tensor) -> Tensor:
    """[n, c]: a curvature for each column that an agent lacks, given its gains' diagonal.

    Another site's intercept, say, has none at all here. Its model would sink without limit, taking
    the level and the gains with it. The floor follows the links' shape and the agent's own scale.
    A penalised column needs none, and would be slowed by one wherever the pooled cost is flat.
    """
    own = curvature.diagonal().each()
    expected = of_links.where(of_links > 0, state["level"] * state["diagonal"])
    ratios = (own / expected).where(own > 0, torch.nan)
    scale = ratios.nanmedian(1, keepdim=True).values.nan_to_num(1).clamp(max=1)
    return _FILL * scale * expected * (own == 0)


def collinear_filling(curvature: Curvature, agents: int) -> Tensor | float:
    """[n, c]: the like for each column that is exactly collinear with others at one of `agents`."""
    own = curvature.diagonal().each()
    found = curvature.pivots(own.new_zeros(own.shape[1]), 0, agents)
    if found is None:
        return 0.0
    return _FILL * own * (found[:, 0] < _SINGULAR * torch.finfo(own.dtype).eps ** 0.5 * own)


def _memory_roots(memory: float, first: Curvature, curvature: Curvature) -> Tensor:
    """[n, c, 1]: the root of the share of each column of the `first` Hessian that a model keeps.

    One far-out row can make 10¹⁴ times the curvature that its column has later. So no column counts
    as having lost much more than a typical one.
    """
    losses = positive(first.diagonal().each()) / positive(curvature.diagonal().each())
    most = _MOST_LOSS * losses.median(1, keepdim=True).values
    return (memory * (most / losses).clamp(max=1)).sqrt()[..., None]


def refresh(
    schedule: Schedule,
    state: State,
    curvature: Curvature,
    filling: Tensor,
    most: int,
    count: Tensor,
) -> None:
    """Set each level from the Hessian, and queue `count` [n] corrections, which is at `most`."""
    diagonal, step, first = state["diagonal"], state["steps"], state["_first"]
    roots = _memory_roots(schedule.memory(step), first, curvature)
    draws = noise(diagonal, step, schedule.width + schedule.queue, schedule.columns)
    solve: Operator
    if schedule.is_matrix:
        floor = _ULPS * torch.finfo(diagonal.dtype).eps * diagonal * state["level"] + filling
        if "_first_matrices" not in state:
            state["_first_matrices"] = first.matrices()
        remembered = roots * state["_first_matrices"] * roots.mT
        matrices = shifted(remembered + curvature.matrices(), floor)
        factor, own = Cholesky(matrices), Cholesky(state["model"])
        hessian = Matrices(matrices.matmul, factor.solve_each)
        model = Matrices(state["model"].matmul, own.solve_each)
        solve, probe = own.solve_each, own.colour(draws[: schedule.width])
        level = ((factor.log_det() - own.log_det()) / schedule.width).exp()[:, None]
        typical = (factor.squared_pivots() / diagonal).median(1, keepdim=True).values
        level = level.maximum(_LEAST_LEVEL * typical)
    else:

        def times(v: Tensor) -> Tensor:
            product = curvature.times_columns(v).addcmul(roots, first.times_columns(roots * v))
            return product.addcmul_(filling[..., None], v)

        hessian = Matrices(times, None)
        rows, weights = corrections(schedule, state), state["queue_weights"][..., None]
        solve = inverse(diagonal, rows, weights)
        model = Matrices(
            lambda v: diagonal[..., None] * v + rows.mT @ (weights * (rows @ v)), solve
        )
        probe = diagonal.sqrt()[..., None] * draws[: schedule.width]
        probe = probe + rows.mT @ (weights.sqrt() * draws[schedule.width :])
        level = mean_ratio(hessian.times, solve, probe[..., :1])

    def unmerged(v: Tensor) -> Tensor:
        product = curvature.times(v.flatten(1)).view_as(v).addcmul(filling[..., None], v)
        if schedule.is_matrix:
            return product.baddbmm_(remembered, v)
        return product.addcmul_(roots, first.times((roots * v).flatten(1)).view_as(v))

    # Merging the classes hides how little curvature most directions have.
    steps = _STEPS_IF_SHARED if schedule.is_matrix else _LANCZOS_STEPS
    state["level"] = level if schedule.columns == 1 else mean_ratio(unmerged, solve, probe, steps)
    if schedule.is_matrix and _searches_all(schedule.width, most):
        vectors, ratios = _among_all(matrices / level[..., None], own, most)
    else:
        levelled = Matrices(lambda v: hessian.times(v) / level[..., None], hessian.solve)
        vectors, ratios = worst_directions(levelled, model, diagonal, most, step)
    weights, sent = ratios - 1 if schedule.is_matrix else (ratios - 1).relu(), vectors
    if schedule.is_rounded:
        units = diagonal.sqrt()[:, None]
        sent, scales = rounding.encoded(vectors / units, torch.int16)
        vectors = rounding.decoded(sent, units)
        if schedule.is_matrix:
            weights = _keeping_definite(weights, own.whiten(vectors.mT * scales.mT))
        weights = weights * scales[..., 0].square()
    _publish(schedule, state, vectors, sent, weights, count)


def _keeping_definite(weights: Tensor, whitened: Tensor) -> Tensor:
    """Shrink negative `weights` [n, k], as their rounded vectors [n, c, k] are not orthonormal.

    By Gershgorin's theorem, the model then stays positive definite with any of the corrections.
    """
    lowers = weights < 0
    overlaps = ((whitened.mT @ whitened).abs() * lowers[:, None]).sum(2)
    return (weights / overlaps).where(lowers, weights)


def _publish(
    schedule: Schedule, state: State, vectors: Tensor, sent: Tensor, weights: Tensor, count: Tensor
) -> None:
    places = torch.arange(weights.shape[1], device=count.device)
    is_new = places < count[:, None]
    # A weight of exactly 0 marks an empty place in a message.
    weights = weights.where(weights != 0, torch.finfo(weights.dtype).eps) * is_new
    if schedule.is_matrix:
        state["model"].baddbmm_(vectors.mT * weights[:, None], vectors)
    slots = (state["published"][:, None] + places) % schedule.queue
    owners = torch.arange(len(count), device=count.device)[:, None]
    queue, queue_weights = state["queue"], state["queue_weights"]
    queue[owners, slots] = sent.where(is_new[..., None], queue[owners, slots])
    queue_weights[owners, slots] = weights.where(is_new, queue_weights[owners, slots])
    state["published"] = state["published"] + count


def inverse(diagonal: Tensor, rows: Tensor, weights: Tensor) -> Operator:
    """(Δ + UᵀWU)⁻¹ by Woodbury's identity, for Δ [n, c], U [n, k, c] and W [n, k, 1] ≥ 0."""
    diagonal, rows = diagonal[..., None], weights.sqrt() * rows
    core = rows @ (rows.mT / diagonal)
    core.diagonal(dim1=1, dim2=2).add_(1)
    solve = Cholesky(core).solve_each
    return lambda columns: (columns - rows.mT @ solve(rows @ (columns / diagonal))) / diagonal
