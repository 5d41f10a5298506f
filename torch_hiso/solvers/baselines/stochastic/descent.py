"""What the stochastic rivals share: their local steps, and a step size that is safe."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hiso.base.checks import number, whole_number
from torch_hiso.exchange.network import Network
from torch_hiso.models.curvature.base import positive
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.baselines.common import Baseline, given_or
from torch_hiso.solvers.solver import State

_TRIAL_BATCHES, _POWER_STEPS = 3, 16


@dataclass(frozen=True)
class Stochastic(Baseline):
    """Step t, from 0, has α = `step_size` / (1 + `decay`·t), and `local_steps` gradients.

    Each gradient is from `batch_size` rows of each agent, or from all if that is None.
    """

    step_size: float | None = None
    batch_size: int | None = 32
    local_steps: int = 1
    decay: float = 0.0

    max_steps = 2_000
    needs_convex = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.batch_size is not None:
            whole_number("solver.batch_size", self.batch_size, 1)
        whole_number("solver.local_steps", self.local_steps, 1)
        number("solver.decay", self.decay, zero=True)

    def advice(self, status: str) -> str:
        if status == "diverged":
            return "Lower the solver's step_size, or raise its batch_size."
        return (
            "This solver settles near the optimum, not on it. To come nearer, raise max_steps, and "
            "lower its step_size or give it a decay."
        )

    def numbers(self, problem: Problem, network: Network) -> float:
        draws = 4 * problem.agents * (self.batch_size or 0)
        return super().numbers(problem, network) + draws

    def _start(self, problem: Problem, network: Network, stretch: Tensor | float = 1.0) -> State:
        """The first state. The safe α allows for a method that acts as if it were `stretch`·α."""

        def derive() -> Tensor:
            trials = range(_TRIAL_BATCHES if self.batch_size else 1)
            curvatures = torch.stack([self._curvature(problem, network) for _ in trials]).amax(0)
            return 1 / (2 * positive(network.maximum(stretch * curvatures)[0]))

        alpha = given_or(self.step_size, derive, problem)
        return {"x": problem.start(), "step_size": alpha, "done": 0}

    def _draws(self, network: Network) -> Tensor | None:
        return None if self.batch_size is None else network.random(self.batch_size)

    def _curvature(self, problem: Problem, network: Network) -> Tensor:
        """[n, 1]: the largest curvature of one batch at the start, by power iteration.

        It takes differences of gradients, since a module's Hessian is too large. Their span grows
        to about that of a step, as over a shorter one a ReLU's kink would look infinitely sharp.
        """
        x, draws, v = problem.start(), self._draws(network), network.random(problem.dim) - 0.5
        g = _gradients(problem, x, draws)
        span = shortest = torch.finfo(x.dtype).eps ** 0.5 * (1 + _norm(x))
        for _ in range(_POWER_STEPS):
            v = _gradients(problem, x + span * v / positive(_norm(v)), draws) - g
            curvature = _norm(v) / span
            span = (_norm(g) / (4 * positive(curvature))).clamp(shortest, 10 * span)
        return curvature

    def _rate(self, state: State) -> Tensor:
        return state["step_size"] / (1 + self.decay * state["done"])

    def _descended(
        self, problem: Problem, network: Network, x: Tensor, rate: Tensor, steps: int
    ) -> Tensor:
        for _ in range(steps):
            x = x - rate * _gradients(problem, x, self._draws(network))
        return x


def _gradients(problem: Problem, x: Tensor, draws: Tensor | None) -> Tensor:
    return problem.gradients(x) if draws is None else problem.batch_gradients(x, draws)


def _norm(v: Tensor) -> Tensor:
    return v.norm(dim=1, keepdim=True)
