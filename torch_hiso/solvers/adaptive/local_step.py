"""An agent's Newton step on its own fᵢ + Σⱼ vᵢⱼᵀx + ½ Σⱼ ‖x − mᵢⱼ‖², in the norms of its gains."""

from collections.abc import Callable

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

# From z [n, d] to p = (Hᵢ + Σⱼ Cᵢⱼ)⁻¹z and pᵀ(Σⱼ Cᵢⱼ)p [n].
Newton = Callable[[Tensor], tuple[Tensor, Tensor]]


def newton(
    problem: Problem, schedule: Schedule, network: Network, state: State, curvature: Curvature
) -> Newton:
    """One batched solve for all agents: exact, or by a few steps of conjugate gradients."""
    links, shape = network.links, (schedule.width, schedule.columns)
    held = {key: state[key] for key in gains.FIELDS if key in state}
    solve: Operator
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
        solve = models.inverse(diagonal, state["queue"], weights[..., None])

    def gains_times(p: Tensor) -> Tensor:
        if schedule.is_matrix:
            return (p.unflatten(1, shape).mT @ sums).mT.flatten(1)
        return links.gather(gains.times(schedule, held, links.spread(p)[:, None])[:, 0])

    def preconditioner(z: Tensor) -> Tensor:
        return solve(z.unflatten(1, shape)).flatten(1)

    def direction(z: Tensor) -> tuple[Tensor, Tensor]:
        if schedule.is_matrix and schedule.columns == 1:
            p = preconditioner(z)
        else:
            p = conjugate_gradients(
                lambda p: curvature.times(p) + gains_times(p), preconditioner, z, _CG_STEPS
            )
        return p, vecdot(p, gains_times(p))

    return direction


def descend(problem: Problem, network: Network, state: State) -> None:
    """Take the step, halved until the agent's own cost falls without overshooting far."""
    links, x, gradient = network.links, state["x"], state["_gradient"]
    pull = links.gather(state["v"] + state["pull"])
    # An agent waits until each of its links has a gain, as its own Hessian may be singular.
    moves = links.gather((state["gain_level"] == 0).to(x.dtype)) == 0
    if (awake := network.awake()) is not None:
        moves &= awake
    z = (gradient + pull).where(moves, 0)
    p, gain_curvature = state["_newton"](z)
    state |= searched(problem, state, p, pull, gain_curvature)[0]
