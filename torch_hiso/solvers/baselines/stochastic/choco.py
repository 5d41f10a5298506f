"""CHOCO-SGD, of Koloskova, Stich and Jaggi. x̂ is what an agent's neighbours know of its x.

x ← x − αg(x)
q = Q(x − x̂),   send q,   x̂ ← x̂ + q
xᵢ ← xᵢ + γ Σⱼ wᵢⱼ(x̂ⱼ − x̂ᵢ)

Each agent keeps that sum, and adds what it hears. x̂ starts at x0, which all know, and not at 0.
Values and scales travel as float32, whose rounding the next q makes up for.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hiso.base.checks import number, one_of, whole_number
from torch_hiso.errors import InputError
from torch_hiso.exchange.network import Network
from torch_hiso.exchange.wire import index_bits
from torch_hiso.models.curvature.base import positive
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.baselines.common import given_or
from torch_hiso.solvers.baselines.stochastic.descent import Stochastic
from torch_hiso.solvers.solver import State

_MOST_BITS = 16


class _Code(ABC):
    """Q, for rows of d numbers. A message is whole numbers of so many `bits`, and real numbers.

    `safe_gain` is a γ for it: about the share ω of a row's square that it is sure to convey.
    """

    bits: int
    safe_gain: float

    @abstractmethod
    def encode(self, rows: Tensor, network: Network) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def decode(self, whole: Tensor, real: Tensor) -> Tensor: ...


class _TopK(_Code):
    """The k largest entries."""

    def __init__(self, solver: "Choco", dim: int) -> None:
        self._dim, self._kept = dim, max(1, round(solver.fraction * dim))
        self.bits, self.safe_gain = max(1, index_bits(dim)), self._kept / dim

    def encode(self, rows: Tensor, network: Network) -> tuple[Tensor, Tensor]:
        places = rows.abs().topk(self._kept).indices
        return places.int(), rows.gather(1, places)

    def decode(self, whole: Tensor, real: Tensor) -> Tensor:
        return real.new_zeros(len(real), self._dim).scatter_(1, whole.long(), real)


class _Sign(_Code):
    """Each entry's sign, times the mean magnitude. Its ω depends on the row."""

    def __init__(self, solver: "Choco", dim: int) -> None:
        self.bits, self.safe_gain = 1, 0.1

    def encode(self, rows: Tensor, network: Network) -> tuple[Tensor, Tensor]:
        return rows >= 0, rows.abs().mean(1, keepdim=True)

    def decode(self, whole: Tensor, real: Tensor) -> Tensor:
        return real.where(whole, -real)


class _Levels(_Code):
    """The paper's qsgd: each entry is rounded at random to one of s levels of the row's norm."""

    def __init__(self, solver: "Choco", dim: int) -> None:
        self.bits, self._levels = solver.bits, 2 ** (solver.bits - 1) - 1
        ratio = math.sqrt(dim) / self._levels
        self._shrinking = 1 + min(ratio, ratio**2)
        self.safe_gain = 1 / self._shrinking

    def encode(self, rows: Tensor, network: Network) -> tuple[Tensor, Tensor]:
        norms = rows.norm(dim=1, keepdim=True)
        levels = self._levels * rows.abs() / positive(norms) + network.random(rows.shape[1])
        return (rows.sign() * levels.floor().clamp(max=self._levels)).short(), norms

    def decode(self, whole: Tensor, real: Tensor) -> Tensor:
        return whole * real / (self._levels * self._shrinking)


_CODES: dict[str, Callable[["Choco", int], _Code]] = {
    "top_k": _TopK,
    "sign": _Sign,
    "bits": _Levels,
}


@dataclass(frozen=True)
class Choco(Stochastic):
    """`compress` names Q: top_k keeps a `fraction` of the entries, and bits gives each `bits`.

    `consensus_gain` is γ; None is one that suits Q. An α of None is 1/(2S), for the S of a batch.
    """

    compress: str = "top_k"
    fraction: float = 0.1
    bits: int = 4
    consensus_gain: float | None = None

    arc_fields = ("weights",)

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("solver.compress", self.compress, _CODES)
        if number("solver.fraction", self.fraction) > 1:
            raise InputError(f"solver.fraction is {self.fraction}. Set it to 1 or less.")
        if whole_number("solver.bits", self.bits, 2) > _MOST_BITS:
            raise InputError(f"solver.bits is {self.bits}. Set it to {_MOST_BITS} or less.")

    def advice(self, status: str) -> str:
        if status == "diverged":
            return "Lower the solver's consensus_gain or step_size."
        return super().advice(status)

    def _code(self, problem: Problem) -> _Code:
        return _CODES[self.compress](self, problem.dim)

    def init(self, problem: Problem, network: Network) -> State:
        state, weights = self._start(problem, network), network.graph.metropolis_weights()
        return state | {
            "told": problem.start(),
            "pull": torch.zeros_like(state["x"]),
            "weights": torch.from_numpy(weights[network.own_arcs, None]).to(problem.x0),
            "gain": given_or(self.consensus_gain, lambda: self._code(problem).safe_gain, problem),
        }

    def step(self, problem: Problem, network: Network, state: State) -> State:
        code, links = self._code(problem), network.links
        x = self._descended(problem, network, state["x"], self._rate(state), self.local_steps)
        whole, real = code.encode(x - state["told"], network)
        heard = network.exchange(whole, real.float(), bits=(code.bits, None))
        # Where nothing arrives, the agent's own message stands in, and so pulls it nowhere.
        whole, real = (part.latest(links.spread(part.own)) for part in heard)
        ours, theirs = code.decode(heard[0].own, heard[1].own.to(x)), code.decode(whole, real.to(x))
        pull = state["pull"] + links.gather(state["weights"] * (theirs - links.spread(ours)))
        moved = {"x": x + state["gain"] * pull, "told": state["told"] + ours, "pull": pull}
        return state | moved | {"done": state["done"] + 1}
