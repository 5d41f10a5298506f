"""Newton-Raphson consensus that survives lost messages, after Bof et al.

It is `nrc` with push-sum in place of W. For y, and the same for Z:

    y ← y / (deg + 1),   σ ← σ + y,   send σ
    y ← y + Σⱼ (σⱼ − the last σⱼ heard)

A running total σ carries all that earlier messages held, so what is lost only comes late. An
agent that sleeps skips every line, so what it holds comes late too.
"""

from dataclasses import dataclass

from torch import Tensor

from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.baselines.nrc import Nrc
from torch_hiso.solvers.solver import State


@dataclass(frozen=True)
class NrcRobust(Nrc):
    """`step_size` is ε; None is that of `nrc`, times the share of sent messages that arrive."""

    survives_link_loss = True
    survives_sleep = True
    arc_fields = ("heard",)

    def numbers(self, problem: Problem, network: Network) -> float:
        totals = 2 * problem.agents + 3 * len(network.own_arcs)
        return super().numbers(problem, network) + totals * float(problem.dim) ** 2

    def init(self, problem: Problem, network: Network) -> State:
        state = super().init(problem, network)
        nothing = state["yZ"]
        heard = nothing.new_zeros(len(network.own_arcs), nothing.shape[1])
        return state | {"total": nothing.clone(), "heard": heard}

    def step(self, problem: Problem, network: Network, state: State) -> State:
        awake = network.awake()
        new = super().step(problem, network, state)
        if awake is None:
            return new
        return new | {key: new[key].where(awake, state[key]) for key in ("x", "qH", "yZ", "total")}

    def _default_step(self, network: Network) -> float:
        return super()._default_step(network) * _arriving(network)

    def _share(self, network: Network) -> Tensor:
        # Push-sum settles at shares in proportion to deg + 1, less what is held up on the links.
        graph = network.graph
        settled = (network.degrees[..., None] + 1) / (graph.agents + graph.adjacency.nnz)
        return _arriving(network) * settled

    def _mix(self, network: Network, state: State, yZ: Tensor) -> State:
        total = state["total"] + yZ / (network.degrees + 1)
        # Totals grow and round ever more coarsely. Giving up just what the total gained keeps Σy.
        kept = yZ - network.degrees * (total - state["total"])
        (totals,) = network.exchange(total)
        received = totals.sum(lambda _, theirs: theirs - state["heard"])
        return {"yZ": kept + received, "total": total, "heard": totals.latest(state["heard"])}


def _arriving(network: Network) -> float:
    """The probability that an awake agent hears a given neighbour."""
    return (1 - network.traffic.link_loss) * (1 - network.traffic.agent_sleep)
