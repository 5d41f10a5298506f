"""Decentralized ADMM, of Shi et al., over-relaxed. Each link keeps a midpoint mᵢⱼ.

    xᵢ ← argmin fᵢ(x) + pᵢᵀx + c Σⱼ‖x − mᵢⱼ‖²
    pᵢ ← pᵢ + rc Σⱼ (xᵢ − xⱼ)
    mᵢⱼ ← mᵢⱼ + r((xᵢ + xⱼ)/2 − mᵢⱼ)

A link that is down, and an agent that sleeps, skip their lines. Σp stays 0, so the answer is exact.

The argmin takes damped Newton steps, until the gradient is 1e-4 of what it was.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hiso.base.checks import number
from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.baselines.common import Baseline, given_or, minimise, typical_curvature
from torch_hiso.solvers.solver import State


@dataclass(frozen=True)
class Admm(Baseline):
    """`penalty` is c; None balances cL against the Hessians. `relaxation` is r, 1 in the paper."""

    penalty: float | None = None
    relaxation: float = 1.8

    survives_link_loss = True
    survives_sleep = True
    main_setting = "penalty"
    arc_fields = ("m",)

    def __post_init__(self) -> None:
        super().__post_init__()
        number("solver.relaxation", self.relaxation, below=2)

    def numbers(self, problem: Problem, network: Network) -> float:
        return 2 * super().numbers(problem, network) + problem.curvature_numbers()

    def init(self, problem: Problem, network: Network) -> State:
        def derive() -> Tensor:
            middle = math.sqrt(math.prod(network.graph.spectrum))
            return typical_curvature(problem, network) / middle

        x, c = problem.start(), given_or(self.penalty, derive, problem)
        return {"x": x, "p": torch.zeros_like(x), "m": network.links.spread(x), "penalty": c}

    def step(self, problem: Problem, network: Network, state: State) -> State:
        c, r, m = state["penalty"], self.relaxation, state["m"]
        centre = network.links.gather(m) / network.degrees.clamp(min=1)
        solved = self._minimise(problem, state, 2 * c * network.degrees, centre)
        awake = network.awake()
        x = solved["x"] if awake is None else solved["x"].where(awake, state["x"])

        (heard,) = network.exchange(x)
        p = state["p"] + r * c * heard.laplacian()
        mine = network.links.spread(x)
        # Where nothing came, this stand-in leaves the midpoint as it is.
        theirs = heard.latest(2 * m - mine)
        return state | solved | {"x": x, "p": p, "m": m + r * ((mine + theirs) / 2 - m)}

    def _minimise(self, problem: Problem, state: State, shift: Tensor, centre: Tensor) -> State:
        return minimise(problem, state, state["x"], state["p"], shift, centre)
