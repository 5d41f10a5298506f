"""Network-GIANT, of Maritan, Sharma, Schenato and Dey: local Newton steps on a tracked gradient.

s ← W(s + g − g⁻)
x ← W(x − εH⁻¹s)
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hiso.exchange.network import Network
from torch_hiso.models.curvature.base import positive
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.baselines.common import Baseline, given_or, mixing_gap, tracking_limit
from torch_hiso.solvers.solver import State


@dataclass(frozen=True)
class NetworkGiant(Baseline):
    """`step_size` is ε; None is set from the graph and from how unlike the Hessians are."""

    step_size: float | None = None

    def numbers(self, problem: Problem, network: Network) -> float:
        return super().numbers(problem, network) + problem.curvature_numbers()

    def init(self, problem: Problem, network: Network) -> State:
        x = problem.start()
        epsilon = given_or(self.step_size, lambda: _default_step(problem, network), problem)
        return {"x": x, "s": torch.zeros_like(x), "g": torch.zeros_like(x), "step_size": epsilon}

    def step(self, problem: Problem, network: Network, state: State) -> State:
        x = state["x"]
        g = problem.gradients(x)
        s = network.exchange(state["s"] + (g - state["g"]))[0].mixed()
        newton = problem.curvature(x).solve(s, torch.zeros_like(network.degrees))
        x = network.exchange(x - state["step_size"] * newton)[0].mixed()
        return state | {"x": x, "s": s, "g": g}


def _default_step(problem: Problem, network: Network) -> Tensor:
    """A step ε, shortened by how far the mean of the Hᵢ⁻¹ exceeds the inverse of their mean.

    The Hessians' diagonals stand in for the Hessians.
    """
    diagonal = positive(problem.curvature(problem.x0).diagonal().each())
    mean, mean_inverse = network.average(diagonal, 1 / diagonal)
    pace = min(mixing_gap(network.graph), tracking_limit(network.graph))
    return pace / (4 * (mean * mean_inverse).max())
