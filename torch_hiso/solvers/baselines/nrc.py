"""Newton-Raphson consensus, of Varagnolo et al.: the paper's DNR. Agents trade their Hessians.

    q = Hx − g
    y ← W(y + q − q⁻)
    Z ← W(Z + H − H⁻)
    x ← (1 − ε)x + εZ⁻¹y

q and the lower triangle of H travel as one row of d + d(d + 1)/2 numbers, and so do y and Z.

y and Z start at 0. Z has no floor under its eigenvalues, since a high one moves the answer. An
agent instead keeps its x while Z − H/2N is not positive definite, which ends near the optimum.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hiso.exchange.network import Network
from torch_hiso.models.curvature.base import solve_matrices
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.baselines.common import Baseline, given_or, mixing_gap
from torch_hiso.solvers.solver import State


@dataclass(frozen=True)
class Nrc(Baseline):
    """`step_size` is ε; None is W's gap, and at most ½."""

    step_size: float | None = None

    def numbers(self, problem: Problem, network: Network) -> float:
        # Only between processes is a message copied for each arc.
        arcs = len(network.own_arcs) if network.group.size > 1 else 0
        return (9 * problem.agents + 2 * arcs + 3) * float(problem.dim) ** 2

    def init(self, problem: Problem, network: Network) -> State:
        epsilon = given_or(self.step_size, lambda: self._default_step(network), problem)
        nothing = problem.x0.new_zeros(problem.agents, problem.dim * (problem.dim + 3) // 2)
        return {"x": problem.start(), "qH": nothing, "yZ": nothing.clone(), "step_size": epsilon}

    def step(self, problem: Problem, network: Network, state: State) -> State:
        x, dim = state["x"], problem.dim
        lower, square = _triangle(dim, x.device)
        H = problem.hessians(x).each()
        q = (H @ x[..., None])[..., 0] - problem.gradients(x)
        qH = torch.cat([q, H.flatten(1).index_select(1, lower)], 1)
        state = state | {"qH": qH} | self._mix(network, state, state["yZ"] + (qH - state["qH"]))

        y, Z = state["yZ"][:, :dim], state["yZ"][:, dim:].index_select(1, square).view(H.shape)
        # While Z is in flux it can be near singular, and then the agent waits. A floor under the
        # eigenvalues would do that job too, but moves the answer if it is set too high.
        _, unsafe = torch.linalg.cholesky_ex(Z - self._share(network) / 2 * H)
        goal = solve_matrices(Z, y).where(unsafe[:, None] == 0, x)
        return state | {"x": x + state["step_size"] * (goal - x)}

    def _default_step(self, network: Network) -> float:
        return min(0.5, mixing_gap(network.graph))

    def _share(self, network: Network) -> Tensor | float:
        """The share of ΣHᵢ that each Z tends to, and so the least share of the agent's own H."""
        return 1 / network.graph.agents

    def _mix(self, network: Network, state: State, yZ: Tensor) -> State:
        return {"yZ": network.exchange(yZ)[0].mixed()}


def _triangle(dim: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Indices that pack a flat symmetric matrix, [d(d + 1)/2], and that unpack it, [d²]."""
    rows, columns = torch.tril_indices(dim, dim, device=device)
    places = torch.arange(dim, device=device)
    high, low = places.maximum(places[:, None]), places.minimum(places[:, None])
    return rows * dim + columns, (high * (high + 1) // 2 + low).flatten()
