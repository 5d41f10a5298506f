"""An agent's Newton step on its own fᵢ + Σⱼ vᵢⱼᵀx + ½ Σⱼ ‖x − mᵢⱼ‖², in the norms of its gains."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torch_hiso.exchange.network import Network
from torch_hiso.models.curvature.base import (
    Cholesky,
    Curvature,
    Operator,
    conjugate_gradients,
    shifted,
)
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.adaptive import gains, models
from torch_hiso.solvers.adaptive.schedule import Schedule
from torch_hiso.solvers.local_search import searched
from torch_hiso.solvers.solver import State

_CG_STEPS = 5
# With class centres one step often leaves only this share of z, and more would save no round.
_RESIDUAL = 0.3


class Newton(NamedTuple):
    """Products of vectors [n, d] with (Hᵢ + Σⱼ Cᵢⱼ)⁻¹, and with Σⱼ Cᵢⱼ, maybe in float32."""

    solve: Operator
    gains_times: Operator
    is_single: bool = False


def newton(
    problem: Problem, schedule: Schedule, network: Network, state: State, curvature: Curvature
) -> Newton:
    """One batched solve for all agents: exact, or by a few steps of conjugate gradients."""
    links, shape = network.links, (schedule.width, schedule.columns)
    held = {key: state[key] for key in gains.FIELDS if key in state}
    solve: Operator
    if schedule.shares_matrix:
        return _by_classes(curvature, gains.matrices(state, links))
    if schedule.is_matrix:
        sums = gains.matrices(state, links)
        whole = shifted(sums + curvature.matrices(), sums.new_zeros(()))
        solve = Cholesky(whole).solve_each
    elif problem.form == "low_rank":
        share = 1 + links.gather(state["strength"])
        factor = curvature.factor(gains.plain_diagonals(state, links) / share)

        def solve(columns: Tensor) -> Tensor:
            return factor.solve(columns.flatten(1)).each()

    else:
        # The neighbours' corrections are much like the agent's own.
        level = state["level"]
        diagonal = level * state["diagonal"] + gains.plain_diagonals(state, links)
        weights = (level + links.gather(state["strength"] * state["gain_level"])) * state[
            "queue_weights"
        ]
        solve = models.inverse(diagonal, models.corrections(schedule, state), weights[..., None])

    def gains_times(p: Tensor) -> Tensor:
        if schedule.is_matrix:
            return (p.unflatten(1, shape).mT @ sums).mT.flatten(1)
        return links.gather(gains.times(schedule, held, links.spread(p)[:, None])[:, 0])

    def preconditioner(z: Tensor) -> Tensor:
        return solve(z.unflatten(1, shape)).flatten(1)

    def direction(z: Tensor) -> Tensor:
        return conjugate_gradients(
            lambda p: curvature.times(p) + gains_times(p), preconditioner, z, _CG_STEPS
        )

    return Newton(preconditioner if schedule.is_matrix else direction, gains_times)


def _by_classes(curvature: Curvature, stiffness: Tensor) -> Newton:
    """The solve where classes share the gains' sum, `stiffness`. It has the curvature's dtype."""
    matrices = curvature.matrices()
    stiffness, shape = stiffness.to(matrices), (matrices.shape[1], -1)
    helper = _inverse_with_centres(matrices + stiffness, curvature.class_sums())

    def gains_times(p: Tensor) -> Tensor:
        return (stiffness @ p.to(stiffness).unflatten(1, shape)).flatten(1).to(p)

    def solve(z: Tensor) -> Tensor:
        return conjugate_gradients(
            lambda p: gains_times(p).add_(curvature.times(p)),
            lambda r: helper(r.unflatten(1, shape)).flatten(1),
            z.to(matrices),
            _CG_STEPS,
            _RESIDUAL,
        ).to(z)

    return Newton(solve, gains_times, matrices.dtype == torch.float32)


def _inverse_with_centres(matrices: Tensor, sums: Tensor | None) -> Operator:
    """The inverse of `matrices` [n, w, w], in which each class has its own centre and not the mean.

    That is a term of rank one for each class, from its `sums` [n, w, K] (see centres.py). The gains
    have curvature in the intercept too, so a class whose mass vanishes needs no care.
    """
    if sums is None:
        return Cholesky(matrices).solve_each
    masses = sums[:, -1:].clamp(min=torch.finfo(sums.dtype).tiny ** 0.5)
    common = matrices.baddbmm(sums, (sums / masses).mT, alpha=-1 / sums.shape[2])
    roots = Cholesky(shifted(common, common.new_zeros(()))).inverse_roots()
    inverse = roots.mT @ roots
    solved = inverse @ sums
    solved /= masses + (sums * solved).sum(1, keepdim=True)

    def centred(v: Tensor) -> Tensor:
        # A softmax has no curvature in the mean over its classes.
        return v - v.mean(2, keepdim=True)

    def solve(v: Tensor) -> Tensor:
        v = inverse @ v
        return v.sub_(centred(solved * (sums * centred(v)).sum(1, keepdim=True)))

    return solve


def descend(problem: Problem, network: Network, state: State) -> None:
    """Take the step, halved until the agent's own cost falls without overshooting far."""
    links, x, gradient = network.links, state["x"], state["_gradient"]
    solve, gains_times, _ = state["_newton"]
    pull = links.gather(state["v"]) + state["tension"]
    # An agent waits until each of its links has a gain, as its own Hessian may be singular.
    moves = links.gather((state["gain_level"] == 0).to(x.dtype)) == 0
    if (awake := network.awake()) is not None:
        moves &= awake
    z = (gradient + pull).where(moves, 0)
    # Rounding would move a softmax's mean over classes, which merged gains take long to undo.
    is_merged = problem.curvature_width < problem.dim
    p = problem.normalised(solve(problem.normalised(z))) if is_merged else solve(z)
    resistance = gains_times(p)
    moved, t = searched(problem, state, p, pull, vecdot(p, resistance))
    state |= moved | {"tension": state["tension"] - t[:, None] * resistance}
