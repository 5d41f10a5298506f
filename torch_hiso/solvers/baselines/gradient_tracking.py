"""Gradient tracking, in its adapt-then-combine form. s follows the agents' mean gradient.

x ← W(x − αs)
s ← W(s + g − g⁻)
"""

from dataclasses import dataclass

from torch import Tensor

from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.baselines.common import (
    FirstOrderBaseline,
    given_or,
    smoothness,
    tracking_limit,
)
from torch_hiso.solvers.solver import State


@dataclass(frozen=True)
class GradientTracking(FirstOrderBaseline):
    """`step_size` is α; None is 1/(2S), or less on a graph where mixing oscillates."""

    step_size: float | None = None

    def init(self, problem: Problem, network: Network) -> State:
        def derive() -> Tensor:
            return tracking_limit(network.graph) / (2 * smoothness(problem, network))

        x = problem.start()
        g = problem.gradients(x)
        alpha = given_or(self.step_size, derive, problem)
        return {"x": x, "s": g.clone(), "g": g, "step_size": alpha}

    def step(self, problem: Problem, network: Network, state: State) -> State:
        x = network.exchange(state["x"] - state["step_size"] * state["s"])[0].mixed()
        g = problem.gradients(x)
        s = network.exchange(state["s"] + (g - state["g"]))[0].mixed()
        return state | {"x": x, "s": s, "g": g}
