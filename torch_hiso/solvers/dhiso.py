"""DHISO, the algorithm of Moradian and Kia, in three discrete forms of ours.

    z = g(x) + v
    dv/dt = −k Σⱼ sgn(zᵢ − zⱼ) + c Lx
    dx/dt = −H⁻¹ (z + c Lx)

What one end of a link adds to v the other takes away, so Σv stays 0 even when links fail.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_hiso.network.network import Network
from torch_hiso.problems.problem import Problem
from torch_hiso.solvers.solver import Solver, State
from torch_hiso.support.checks import number, one_of

if TYPE_CHECKING:
    from torch_hiso.network.neighbours import Heard

# The step h and the gain k that each form takes unless told otherwise.
FORM_DEFAULTS = {"semi_implicit": (1.0, math.inf), "clipped": (0.1, 1.0), "euler": (0.01, 1.0)}


@dataclass(frozen=True)
class Dhiso(Solver):
    """DHISO. `step_size` is h, `sign_gain` k and `consensus_gain` c; None is the form's default."""

    form: str = "semi_implicit"
    step_size: float | None = None
    sign_gain: float | None = None
    consensus_gain: float | None = None

    survives_link_loss = True

    def __post_init__(self) -> None:
        one_of("solver.form", self.form, FORM_DEFAULTS)
        if self.step_size is not None:
            number("solver.step_size", self.step_size)
        if self.sign_gain is not None:
            number("solver.sign_gain", self.sign_gain, infinite=self.form != "euler")
        if self.consensus_gain is not None:
            number("solver.consensus_gain", self.consensus_gain)

    def numbers(self, problem: Problem, network: Network) -> float:
        return super().numbers(problem, network) + problem.curvature_numbers()

    def init(self, problem: Problem, network: Network) -> State:
        x = problem.start()
        state: State = {"x": x, "v": torch.zeros_like(x), "c": self.consensus_gain or 1.0}
        if self.form == "semi_implicit":
            # All agents start at one point, so Lx is 0 without asking.
            state["Lx"] = torch.zeros_like(x)
            state["c"] = self.consensus_gain or self._balanced_gain(problem, network)
        return state

    def _balanced_gain(self, problem: Problem, network: Network) -> Tensor:
        """The c at which cL and the Hessians have spectra with the same geometric middle."""
        factor = problem.curvature(problem.x0).factor(torch.zeros_like(network.degrees))
        (log_eigenvalue,) = network.average(factor.log_det() / problem.dim)
        return log_eigenvalue.exp() / math.sqrt(math.prod(network.graph.spectrum))

    def _solve(self, problem: Problem, state: State, z: Tensor, shift: Tensor) -> Tensor:
        """(Hᵢ + shiftᵢ·I)⁻¹zᵢ as [n, d], with the Hessians at the state's x."""
        return problem.curvature(state["x"]).solve(z, shift)

    def _agreement(self, z: "Heard", hk: float, network: Network) -> Tensor:
        """hk Σⱼ sgn(zᵢ − zⱼ), or its clipped form, with which no link overshoots agreement."""
        if self.form == "euler":
            return hk * z.sum(lambda mine, theirs: (mine - theirs).sign())
        divisor = 2 * max(1, network.graph.max_degree)
        if hk == math.inf:
            return z.laplacian() / divisor
        return z.sum(lambda mine, theirs: ((mine - theirs) / divisor).clamp(-hk, hk))

    def step(self, problem: Problem, network: Network, state: State) -> State:
        x, v, c = state["x"], state["v"], state["c"]
        h = self.step_size or FORM_DEFAULTS[self.form][0]
        hk = h * (self.sign_gain or FORM_DEFAULTS[self.form][1])
        g = problem.gradients(x)

        if self.form == "semi_implicit":
            (z,) = network.exchange(g + v)
            v = v - self._agreement(z, hk, network)
            shift = 2 * h * c * network.degrees
            x = x - h * self._solve(problem, state, g + v + c * state["Lx"], shift)
            Lx = network.exchange(x)[0].laplacian()
            return {"x": x, "v": v + h * c * Lx, "c": c, "Lx": Lx}

        z, points = network.exchange(g + v, x)
        Lx = points.laplacian()
        x = x - h * self._solve(problem, state, g + v + c * Lx, torch.zeros_like(network.degrees))
        return {"x": x, "v": v - self._agreement(z, hk, network) + h * c * Lx, "c": c}
