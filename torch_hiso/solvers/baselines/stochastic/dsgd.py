"""Decentralized SGD, the D-PSGD of Lian et al. g is the gradient of a mini-batch.

x ← Wx − αg(x)

With `local_steps` K, each agent first takes K − 1 steps alone.
"""

from dataclasses import dataclass

from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.baselines.common import lowest_mixing_eigenvalue
from torch_hiso.solvers.baselines.stochastic.descent import Stochastic
from torch_hiso.solvers.solver import State


@dataclass(frozen=True)
class Dsgd(Stochastic):
    """An α of None is 1/(2S) for the S of a batch, or less on a graph where mixing oscillates."""

    def init(self, problem: Problem, network: Network) -> State:
        return self._start(
            problem, network, 1 / min(1, 1 + lowest_mixing_eigenvalue(network.graph))
        )

    def step(self, problem: Problem, network: Network, state: State) -> State:
        rate = self._rate(state)
        x = self._descended(problem, network, state["x"], rate, self.local_steps - 1)
        pull = network.exchange(x)[0].mixed() - x
        x = self._descended(problem, network, x, rate, 1) + pull
        return state | {"x": x, "done": state["done"] + 1}
