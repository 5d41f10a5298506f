"""Each agent's published model of its Hessian: level × (a diagonal + corrections of rank one).

The corrections wait in a ring, `queue`, from which every link takes them in order, at its own pace.
"""

import torch
from torch import Tensor

from torch_hiso.problems.curvature.base import Cholesky, Curvature, Operator, positive, shifted
from torch_hiso.solvers.adaptive.krylov import Matrices, mean_ratio, noise, worst_directions
from torch_hiso.solvers.adaptive.plan import Plan
from torch_hiso.solvers.solver import State

# Softmax starts with many equal eigenvalues, among which rounding alone would choose.
_TIE_BREAK = 0.02
# The Hessian that is modelled is raised by this many ulps of the first diagonal, since the
# corrections cancel that diagonal no better.
_ULPS = 64
# What a lacking column is given, as a share of the curvature that the links have for it.
_FILL = 0.1
# A pivot is rounding alone below this many times √eps of its diagonal.
_SINGULAR = 30
# The least level, as a share of a typical column's. One direction that collapses, as a far-out
# row's does, would take the level along, and so inflate the model and the gains that it enters.
_LEAST_LEVEL = 0.03


def start(plan: Plan, curvature: Curvature) -> State:
    """The first models: each Hessian's diagonal, at level 1 and with no corrections."""
    diagonal = positive(curvature.diagonal().each())
    agents = len(diagonal)
    places = torch.arange(plan.width, device=diagonal.device, dtype=diagonal.dtype)
    diagonal = diagonal * (1 + _TIE_BREAK * places.square().cos())
    state = {
        "diagonal": diagonal,
        "level": diagonal.new_ones(agents, 1),
        "queue": diagonal.new_zeros(agents, plan.queue, plan.width),
        "queue_weights": diagonal.new_zeros(agents, plan.queue),
        "published": diagonal.new_zeros(agents, dtype=torch.int64),
    }
    return state | ({"model": torch.diag_embed(diagonal)} if plan.is_matrix else {})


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


def refresh(
    plan: Plan, state: State, curvature: Curvature, filling: Tensor, most: int, count: Tensor
) -> None:
    """Set each level from the Hessian, and queue `count` [n] corrections, which is at `most`."""
    diagonal, step, first = state["diagonal"], state["steps"], state["_first"]
    memory = plan.memory(step)
    draws = noise(diagonal, step, plan.width + plan.queue, plan.columns)
    solve: Operator
    if plan.is_matrix:
        floor = _ULPS * torch.finfo(diagonal.dtype).eps * diagonal * state["level"] + filling
        matrices = shifted(curvature.matrices().add(first.matrices(), alpha=memory), floor)
        factor, own = Cholesky(matrices), Cholesky(state["model"])
        hessian = Matrices(matrices.matmul, factor.solve_each)
        model = Matrices(state["model"].matmul, own.solve_each)
        solve, probe = own.solve_each, own.colour(draws[: plan.width])
        level = ((factor.log_det() - own.log_det()) / plan.width).exp()[:, None]
        typical = (matrices.diagonal(dim1=1, dim2=2) / diagonal).median(1, keepdim=True).values
        level = level.maximum(_LEAST_LEVEL * typical)
    else:

        def times(v: Tensor) -> Tensor:
            product = curvature.times_columns(v).add(first.times_columns(v), alpha=memory)
            return product.addcmul_(filling[..., None], v)

        hessian = Matrices(times, None)
        rows, weights = state["queue"], state["queue_weights"][..., None]
        solve = inverse(diagonal, rows, weights)
        model = Matrices(
            lambda v: diagonal[..., None] * v + rows.mT @ (weights * (rows @ v)), solve
        )
        probe = diagonal.sqrt()[..., None] * draws[: plan.width]
        probe = probe + rows.mT @ (weights.sqrt() * draws[plan.width :])
        level = mean_ratio(hessian.times, solve, probe[..., :1])

    def unmerged(v: Tensor) -> Tensor:
        product = curvature.times(v.flatten(1)).add(first.times(v.flatten(1)), alpha=memory)
        return product.view_as(v).addcmul(filling[..., None], v)

    # Merging the classes hides how little curvature most directions have.
    state["level"] = level if plan.columns == 1 else mean_ratio(unmerged, solve, probe)
    vectors, ratios = worst_directions(
        Matrices(lambda v: hessian.times(v) / level[..., None], hessian.solve),
        model,
        diagonal,
        most,
        step,
    )
    _publish(plan, state, vectors, ratios - 1 if plan.is_matrix else (ratios - 1).relu(), count)


def _publish(plan: Plan, state: State, vectors: Tensor, weights: Tensor, count: Tensor) -> None:
    places = torch.arange(weights.shape[1], device=count.device)
    is_new = places < count[:, None]
    # A weight of exactly 0 marks an empty place in a message.
    weights = weights.where(weights != 0, torch.finfo(weights.dtype).eps) * is_new
    if plan.is_matrix:
        state["model"].baddbmm_(vectors.mT * weights[:, None], vectors)
    slots = (state["published"][:, None] + places) % plan.queue
    owners = torch.arange(len(count), device=count.device)[:, None]
    queue, queue_weights = state["queue"], state["queue_weights"]
    queue[owners, slots] = vectors.where(is_new[..., None], queue[owners, slots])
    queue_weights[owners, slots] = weights.where(is_new, queue_weights[owners, slots])
    state["published"] = state["published"] + count


def inverse(diagonal: Tensor, rows: Tensor, weights: Tensor) -> Operator:
    """(Δ + UᵀWU)⁻¹ by Woodbury's identity, for Δ [n, c], U [n, k, c] and W [n, k, 1] ≥ 0."""
    diagonal, rows = diagonal[..., None], weights.sqrt() * rows
    core = rows @ (rows.mT / diagonal)
    core.diagonal(dim1=1, dim2=2).add_(1)
    solve = Cholesky(core).solve_each
    return lambda columns: (columns - rows.mT @ solve(rows @ (columns / diagonal))) / diagonal
