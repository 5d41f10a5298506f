"""NIDS, of Li, Shi and Yan: a first-order method whose step does not depend on the graph.

x¹ = x⁰ − αg⁰
x ← ½(I + W)(2x − x⁻ − α(g − g⁻))

The first step sends nothing, and is not counted.
"""

from dataclasses import dataclass

from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.baselines.common import FirstOrderBaseline, given_or, smoothness
from torch_hiso.solvers.solver import State


@dataclass(frozen=True)
class Nids(FirstOrderBaseline):
    """`step_size` is α; None is 1/S."""

    step_size: float | None = None

    def init(self, problem: Problem, network: Network) -> State:
        alpha = given_or(self.step_size, lambda: 1 / smoothness(problem, network), problem)
        x = problem.start()
        x = x - alpha * problem.gradients(x)
        return {"x": x, "descended": x.clone(), "step_size": alpha}

    def step(self, problem: Problem, network: Network, state: State) -> State:
        x, alpha = state["x"], state["step_size"]
        descended = x - alpha * problem.gradients(x)
        (sent,) = network.exchange(x + (descended - state["descended"]))
        return {"x": (sent.own + sent.mixed()) / 2, "descended": descended, "step_size": alpha}
