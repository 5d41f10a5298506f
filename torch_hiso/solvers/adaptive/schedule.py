"""The sizes and the timetable of a run, which follow from the job and so are alike for all."""

import math
from dataclasses import dataclass

from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem

_MOST_CORRECTIONS, _FEWEST_CORRECTIONS = 128, 8
# A wide model keeps fewer corrections, so that one link's stay within this many numbers.
_NUMBERS_ON_A_LINK = 2**21
_QUEUED_STEPS = 64
_LONGEST_GAP = 16
# √(λ_N / λ₂) for a ring of ten, the graph in whose steps the times below are given.
_RING_OF_TEN = 3.24
_HALF_LIFE, _PATIENCE = 2.5, 40
_SETTLING = 20
_MEMORY, _REMEMBERED = 1e-4, 30


@dataclass(frozen=True)
class Schedule:
    """The sizes of the agents' models of their Hessians, and when models and gains change.

    A model is [width, width], and acts on each of the `columns` of x as [width, columns]. It
    `is_matrix`, or else a diagonal plus at most `queue` corrections. A message has `rank` of them,
    and a link keeps `kept` from each end. Information crosses the graph `slow` times more slowly
    than a ring of ten. `balance` is 2/√(λ₂λ_N), and a link is up with probability `delivery`.
    A message has so many `bits` for each entry of x.
    """

    width: int
    columns: int
    is_matrix: bool
    rank: int
    queue: int
    kept: int
    slow: float
    balance: float
    delivery: float
    bits: int

    @classmethod
    def of(cls, problem: Problem, network: Network, rank: int, bits: int) -> "Schedule":
        width = problem.curvature_width
        columns = problem.dim // width
        is_matrix = problem.form in ("dense", "shared")
        if is_matrix:
            rank = min(rank * columns, width)
            queue = min(width, _QUEUED_STEPS * rank)
            kept = min(queue, _LONGEST_GAP * rank)
        else:
            room = max(_FEWEST_CORRECTIONS, _NUMBERS_ON_A_LINK // (2 * width))
            queue = kept = min(_MOST_CORRECTIONS, room, width)
            rank = min(rank, queue)
        low, high = network.graph.spectrum
        slow = max(1, math.sqrt(high / low) / _RING_OF_TEN)
        balance = 2 / math.sqrt(low * high)
        delivery = network.traffic.delivery
        return cls(width, columns, is_matrix, rank, queue, kept, slow, balance, delivery, bits)

    @property
    def is_rounded(self) -> bool:
        """Whether vectors travel as whole numbers. Corrections then have 16 bits."""
        return self.bits < 64

    @property
    def shares_matrix(self) -> bool:
        """Whether one matrix stands for all of a softmax's classes."""
        return self.is_matrix and self.columns > 1

    def next_refresh(self, step: int) -> int:
        """Models are corrected at steps 0, 4, 8, 12, 20, 32 and so on.

        A shared matrix costs more to correct, and gains nothing from more than each doubling.
        """
        growth = 2 if self.shares_matrix else math.sqrt(2)
        return 4 * math.ceil(max(step + 4, step * growth) / 4)

    def next_gain(self, step: int) -> int:
        """The step of the next new gains and factorisation: the next at first, and then rarer."""
        if step < 8:
            return step + 1
        return step + min(_LONGEST_GAP, 4 * max(1, int(step / (16 * self.slow))))

    def glide(self, steps: int) -> float:
        """How much of the way to the models a gain moves in so many steps."""
        return 1 - 2 ** (-steps / (_HALF_LIFE * self.slow))

    def memory(self, step: int) -> float:
        """The share of the first Hessian that a model keeps.

        Without it, agents that fit their few rows perfectly take the gains down to nothing before
        they agree. It fades, since it may dwarf the true curvature of large features.
        """
        age = (step + 1) * self.delivery / self.slow
        return _MEMORY * min(1, _REMEMBERED / age) ** 2

    def boost_pace(self, gap: int) -> float:
        """The rate at which boosts change: slower if they take effect only every `gap` steps."""
        return min(1, 4 / gap) / self.slow

    def least_boost(self, step: int) -> float:
        """The floor of the boosts. It falls for compact models, which overstate flat directions."""
        if self.is_matrix and self.columns == 1:
            return 1
        return min(1, _SETTLING * self.slow / (step + 1)) ** 2

    def strength(self, step: int) -> float:
        """The scalar in front of every gain. It grows in a run that lasts, to end a stalemate."""
        return self.balance * math.sqrt(max(1, step / (_PATIENCE * self.slow)))
