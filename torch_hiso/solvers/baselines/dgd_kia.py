"""The paper's DGD1: the gradient flow of Kia, Cortés and Martínez, by Euler's method.

dv/dt = αβ Lx
dx/dt = −αg − β Lx − v
"""

from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from torch_hiso.base.checks import number
from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.baselines.common import FirstOrderBaseline, given_or, smoothness
from torch_hiso.solvers.solver import State


@dataclass(frozen=True)
class DgdKia(FirstOrderBaseline):
    """`step_size` is h, `gradient_gain` is α and `consensus_gain` is β.

    A β of None gives βL the same largest eigenvalue as αH. An h of None is half the stable limit.
    """

    step_size: float | None = None
    gradient_gain: float = 1.0
    consensus_gain: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        number("solver.gradient_gain", self.gradient_gain)

    def init(self, problem: Problem, network: Network) -> State:
        @cache
        def stiffness() -> Tensor:
            # v oscillates unless hα < 1, however flat the costs are.
            return self.gradient_gain * smoothness(problem, network).clamp(min=2)

        largest = network.graph.spectrum[1]
        beta = given_or(self.consensus_gain, lambda: stiffness() / largest, problem)
        h = given_or(self.step_size, lambda: 1 / (stiffness() + beta * largest), problem)
        x = problem.start()
        return {"x": x, "v": torch.zeros_like(x), "beta": beta, "step_size": h}

    def step(self, problem: Problem, network: Network, state: State) -> State:
        x, v, h, alpha = state["x"], state["v"], state["step_size"], self.gradient_gain
        pull = state["beta"] * network.exchange(x)[0].laplacian()
        x = x - h * (alpha * problem.gradients(x) + pull + v)
        return state | {"x": x, "v": v + h * alpha * pull}
