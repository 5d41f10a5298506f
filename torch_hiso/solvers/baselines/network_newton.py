"""Network Newton, of Mokhtari, Ling and Ribeiro: K + 1 terms of a series for a Newton step.

    r = (I − W)x + αg,   D = αH + 2(1 − wᵢᵢ)I,   B = I − 2 diag W + W
    d₀ = −D⁻¹r,   dₖ₊₁ = D⁻¹(Bdₖ − r),   x ← x + εd_K

It minimises ½xᵀ(I − W)x + αΣfᵢ(xᵢ), and so stops O(α) away from the optimum.

When agents sleep it is Mansoori and Wei's asynchronous form. K is 1, and a step is one round: an
agent that wakes, with probability p, sends x and d₀, and steps by ε/p from what it last heard.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hiso.base.checks import number, whole_number
from torch_hiso.errors import InputError
from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.baselines.common import (
    Baseline,
    given_or,
    mixing_gap,
    shifted_inverse,
    smoothness,
)
from torch_hiso.solvers.solver import State


@dataclass(frozen=True)
class NetworkNewton(Baseline):
    """`step_size` is α, and None is W's gap over 4S. `hops` is K, and `damping` is ε/p.

    So ε falls with p, as it must: at a fixed ε, an agent that seldom wakes would overshoot.
    """

    survives_sleep = True
    arc_fields = ("weights", "heard")

    step_size: float | None = None
    hops: int = 1
    damping: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("solver.hops", self.hops, 0)
        number("solver.damping", self.damping)

    def check_job(self, problem: Problem, network: Network) -> None:
        if network.traffic.agent_sleep and self.hops != 1:
            raise InputError(
                f"solver.hops is {self.hops}, but when agents sleep network_newton has one hop. "
                "Set solver.hops=1, or agent_sleep=0."
            )

    def advice(self, status: str) -> str:
        if status == "diverged":
            return "Lower the solver's damping or step_size."
        return (
            "network_newton settles near the optimum, not on it. To come nearer, lower its "
            "step_size and raise max_steps."
        )

    def numbers(self, problem: Problem, network: Network) -> float:
        heard = 4 * len(network.own_arcs) * problem.dim if network.traffic.agent_sleep else 0
        return super().numbers(problem, network) + problem.curvature_numbers() + heard

    def init(self, problem: Problem, network: Network) -> State:
        def derive() -> Tensor:
            return mixing_gap(network.graph) / (4 * smoothness(problem, network))

        if network.awake() is not None:
            state = _unheard(problem, network)
        else:
            (degrees,) = network.exchange(network.degrees)
            others = degrees.sum(lambda mine, theirs: 1 / (1 + mine.maximum(theirs)))
            state = {"x": problem.start(), "own_weight": 1 - others}
        return state | {"step_size": given_or(self.step_size, derive, problem)}

    def step(self, problem: Problem, network: Network, state: State) -> State:
        if (awake := network.awake()) is not None:
            return self._step_awake(problem, network, state, awake)
        x, alpha, own_weight = state["x"], state["step_size"], state["own_weight"]
        r = x - network.exchange(x)[0].mixed() + alpha * problem.gradients(x)
        solve = shifted_inverse(problem.curvature(x), 2 * (1 - own_weight) / alpha)
        d = solve(-r / alpha)
        for _ in range(self.hops):
            Bd = torch.addcmul(network.exchange(d)[0].mixed(), 1 - 2 * own_weight, d)
            d = solve((Bd - r) / alpha)
        return state | {"x": x + self.damping * d}

    def _step_awake(self, problem: Problem, network: Network, state: State, awake: Tensor) -> State:
        x, alpha, rest = state["x"], state["step_size"], 1 - state["own_weight"]
        own_part = rest * x + alpha * problem.gradients(x)
        solve = shifted_inverse(problem.curvature(x), 2 * rest / alpha)

        def first_term(heard: Tensor) -> tuple[Tensor, Tensor]:
            """d₀, and Σⱼwᵢⱼd₀ⱼ."""
            their_x, their_d = network.links.gather(state["weights"] * heard).chunk(2, 1)
            return solve((their_x - own_part) / alpha), their_d

        # A d₀ travels with the x that it belongs to. However old the pair is, a step is then a
        # weighted mean of points that agents have held, and delays can't make it grow.
        (message,) = network.exchange(torch.cat([x, first_term(state["heard"])[0]], 1))
        heard = message.latest(state["heard"])
        d, their_d = first_term(heard)
        d = d + solve((rest * d + their_d) / alpha)
        return state | {"x": (x + self.damping * d).where(awake, x), "heard": heard}


def _unheard(problem: Problem, network: Network) -> State:
    """The first state if agents sleep. A neighbour that is not yet heard is taken to be at x0."""
    x0 = problem.x0
    weights = torch.from_numpy(network.graph.metropolis_weights(network.own_arcs)[:, None]).to(x0)
    return {
        "x": problem.start(),
        "own_weight": 1 - network.links.gather(weights),
        "weights": weights,
        "heard": torch.cat([x0, torch.zeros_like(x0)]).repeat(len(weights), 1),
    }
