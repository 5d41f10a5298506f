"""DQM, of Mokhtari et al.: `admm` with one Newton step in place of each minimisation.

xᵢ ← xᵢ − (Hᵢ + 2c·degᵢI)⁻¹(gᵢ + pᵢ + 2c Σⱼ (xᵢ − mᵢⱼ))
"""

from dataclasses import dataclass

from torch import Tensor

from torch_hiso.models.problem import Problem
from torch_hiso.solvers.baselines.admm import Admm
from torch_hiso.solvers.solver import State


@dataclass(frozen=True)
class Dqm(Admm):
    """ADMM with a quadratic model of each cost. It has the settings of `Admm`."""

    def _minimise(self, problem: Problem, state: State, shift: Tensor, centre: Tensor) -> State:
        x = state["x"]
        z = problem.gradients(x) + state["p"] + shift * (x - centre)
        return {"x": x - problem.curvature(x).solve(z, shift)}
