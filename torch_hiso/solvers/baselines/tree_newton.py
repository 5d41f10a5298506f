"""Newton's method on exact averages over the tree, as in GLORE, of Wu et al.

    average f, g and H at x
    if f has fallen enough since b:   b ← x,   p ← −εH⁻¹g
    else:                             p ← p/2
    x ← b + p

The average that checks one move also yields the next, so the line search costs nothing as long
as full steps succeed. H travels as its lower triangle.
"""

from dataclasses import dataclass

import torch

from torch_hiso.base.checks import number
from torch_hiso.exchange.network import Network
from torch_hiso.models.curvature.base import Cholesky, shifted
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.baselines.common import is_lower
from torch_hiso.solvers.solver import Solver, State


@dataclass(frozen=True)
class TreeNewton(Solver):
    """`step_size` is ε, the first length to try."""

    step_size: float = 1.0

    max_steps = 300
    survives_link_loss = True
    survives_sleep = True
    exchanges = False
    common_fields = ("b", "p", "g")

    def __post_init__(self) -> None:
        number("solver.step_size", self.step_size)

    def numbers(self, problem: Problem, network: Network) -> float:
        # A cost of the user's own, and messages between processes, need a matrix for each agent.
        return (3 * problem.agents + 6) * float(problem.dim) ** 2

    def init(self, problem: Problem, network: Network) -> State:
        b = problem.x0.clone()
        nothing = {"p": torch.zeros_like(b), "g": torch.zeros_like(b)}
        return {"x": problem.start(), "b": b, "f": b.new_full((), torch.inf)} | nothing

    def step(self, problem: Problem, network: Network, state: State) -> State:
        x, p, dot = state["x"][0], state["p"], network.arithmetic.dot
        f, g, H = network.average_with_matrix(*problem.evaluate(x), matrices=problem.hessians(x))
        newton = Cholesky(shifted(H[None], x.new_zeros(()))).solve(g).each()[0]

        fell = is_lower(state["f"], f, dot(state["g"], p), dot(g, p))
        reached = {"b": x, "f": f, "g": g, "p": -self.step_size * newton}
        retreat = state | {"p": p / 2}
        state = {key: value.where(fell, retreat[key]) for key, value in reached.items()}
        return state | {"x": (state["b"] + state["p"]).repeat(problem.agents, 1)}
