"""OPAPC, of Kovalev, Salim and Richtárik: the optimal first-order method.

    u = τx + (1 − τ)x_f
    x̂(y) = (x − η(g(u) − μu + y)) / (1 + ημ)
    y ← y + θ P(L) x̂(y)
    x_f ← u + 2τ/(2 − τ) (x̂(y) − x),   x ← x̂(y)

P is a Chebyshev polynomial of degree T = ⌊√(λ_N/λ₂)⌋, and takes T rounds.

With χ = λ_N/λ₂ and a = ((√χ − 1)/(√χ + 1))ᵀ, the constants are
τ = min(1, √(μ/S)(1 + a)/2(1 − a)), η = 1/4τS and θ = (1 + a²)/η(1 + a)².
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.baselines.common import (
    FirstOrderBaseline,
    given_or,
    smoothness,
    typical_curvature,
)
from torch_hiso.solvers.solver import State


@dataclass(frozen=True)
class Opapc(FirstOrderBaseline):
    """`smoothness` and `convexity` are the costs' largest and least curvature, S and μ.

    A μ of None is G²/S: as far below the typical curvature G as S is above it.
    """

    convexity: float | None = None
    smoothness: float | None = None

    main_setting = "convexity"

    def init(self, problem: Problem, network: Network) -> State:
        S = given_or(self.smoothness, lambda: smoothness(problem, network), problem)
        mu = given_or(self.convexity, lambda: typical_curvature(problem, network) ** 2 / S, problem)
        x = problem.start()
        return {"x": x, "x_f": x.clone(), "y": torch.zeros_like(x), "S": S, "convexity": mu}

    def step(self, problem: Problem, network: Network, state: State) -> State:
        x, y, S, mu = state["x"], state["y"], state["S"], state["convexity"]
        root = math.sqrt(network.graph.spectrum[1] / network.graph.spectrum[0])
        # On a star of nine, say, rounding must not decide between 2 and 3.
        T = math.floor(root + 1e-6)
        left = ((root - 1) / (root + 1)) ** T
        tau = ((mu / S).sqrt() * (1 + left) / (2 * (1 - left))).clamp(max=1)
        eta = 1 / (4 * tau * S)
        theta = (1 + left**2) / (eta * (1 + left) ** 2)

        u = tau * x + (1 - tau) * state["x_f"]
        descended = x - eta * (problem.gradients(u) - mu * u)
        y = y + theta * _chebyshev(network, (descended - eta * y) / (1 + eta * mu), T)
        new_x = (descended - eta * y) / (1 + eta * mu)
        return state | {"x": new_x, "x_f": u + 2 * tau / (2 - tau) * (new_x - x), "y": y}


def _chebyshev(network: Network, x: Tensor, rounds: int) -> Tensor:
    """P(L)x: about each agent's difference from the mean, as nearly as `rounds` rounds allow."""
    low, high = network.graph.spectrum
    radius, weight = (high - low) / (high + low), 2.0
    before = now = torch.zeros_like(x)
    for done in range(rounds):
        ahead = now + 2 / (low + high) * network.exchange(x - now)[0].laplacian()
        if done:
            weight = 1 / (1 - radius**2 * weight / 4)
            ahead = before + weight * (ahead - before)
        before, now = now, ahead
    return now
