"""FedAvg, of McMahan et al., with every client in every round, and the tree's root as the server.

xᵢ ← xᵢ − (α/sᵢ) gᵢ(xᵢ),   `local_steps` times
x ← the mean of sᵢxᵢ

sᵢ is agent i's number of rows over the agents' mean m. So each descends its mean loss at the
paper's rate η = mα, and the server weights it by its rows.
"""

from dataclasses import dataclass

import torch

from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.baselines.stochastic.descent import Stochastic
from torch_hiso.solvers.solver import State


@dataclass(frozen=True)
class FedAvg(Stochastic):
    """An α of None is 1/(2S), for the largest curvature S of a batch over its agent's sᵢ."""

    local_steps: int = 10

    survives_link_loss = True
    survives_sleep = True
    exchanges = False

    def init(self, problem: Problem, network: Network) -> State:
        shares = torch.ones_like(network.degrees)
        if problem.row_counts is not None:
            # An agent without rows still holds its part of the penalty.
            rows = torch.from_numpy(problem.row_counts.clip(1)[:, None]).to(shares)
            shares = rows / network.average(rows)[0]
        return self._start(problem, network, 1 / shares) | {"shares": shares}

    def step(self, problem: Problem, network: Network, state: State) -> State:
        x, shares = state["x"], state["shares"]
        ends = self._descended(problem, network, x, self._rate(state) / shares, self.local_steps)
        # Averaging the moves keeps the shares' rounding from scaling x at every step.
        (move,) = network.average(shares * (ends - x))
        return state | {"x": x + move, "done": state["done"] + 1}
