"""Network-DANE, of Li, Cen, Chen and Chi: local minimisations, steered by a tracked gradient.

    y ← Wᴷx
    s ← Wᴷs + g(y) − g(y⁻)
    xᵢ ← argmin fᵢ(x) − (gᵢ(yᵢ) − sᵢ)ᵀx + ½μ‖x − yᵢ‖²

x and s travel in one message, and the argmin is found as in `admm`. The authors mix s with a lazier
matrix, where we use W.
"""

from dataclasses import dataclass

from torch import Tensor

from torch_hiso.base.checks import whole_number
from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.baselines.common import (
    Baseline,
    given_or,
    minimise,
    smoothness,
    tracking_limit,
)
from torch_hiso.solvers.solver import State


@dataclass(frozen=True)
class NetworkDane(Baseline):
    """`penalty` is μ; None is S, or more on a graph where mixing oscillates. `hops` is K."""

    penalty: float | None = None
    hops: int = 1

    main_setting = "penalty"

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("solver.hops", self.hops, 1)

    def numbers(self, problem: Problem, network: Network) -> float:
        return 2 * super().numbers(problem, network) + problem.curvature_numbers()

    def init(self, problem: Problem, network: Network) -> State:
        def derive() -> Tensor:
            return smoothness(problem, network) / tracking_limit(network.graph)

        x = problem.start()
        g = problem.gradients(x)
        return {"x": x, "s": g.clone(), "g": g, "penalty": given_or(self.penalty, derive, problem)}

    def step(self, problem: Problem, network: Network, state: State) -> State:
        y, s = state["x"], state["s"]
        for _ in range(self.hops):
            y, s = (heard.mixed() for heard in network.exchange(y, s))
        g = problem.gradients(y)
        s = s + (g - state["g"])
        solved = minimise(problem, state, y, s - g, state["penalty"].expand(len(y), 1), y)
        return state | solved | {"s": s, "g": g}
