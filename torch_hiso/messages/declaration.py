"""What a message is, who learns it, and one site's instance of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

from torch_hiso.settings.job import JobSettings


class Width(NamedTuple):
    """Signed fixed point: `limbs` words of `bits` each, with `fraction` bits after the point."""

    bits: int
    limbs: int
    fraction: int

    @property
    def masked_bytes(self) -> int:
        return self.bits * self.limbs // 8

    @property
    def total_type(self) -> str:
        """NumPy's name for the type in which a finished total travels."""
        return f"<i{self.bits // 8}" if self.limbs == 1 else "<f8"


# Each site gives 0 or 1, so the total counts sites and never people.
FLAGS = Width(16, 1, 0)
WHOLE = Width(32, 1, 0)
# Up to 4e28, and with every bit of a float64 from 1e-13 on.
REAL = Width(32, 6, 96)
# For the squares of columns that have not been scaled yet.
WIDE = Width(32, 12, 192)


class Route(Enum):
    # To all sites, sharing a trip with the other messages that are waiting.
    ALL = "all"
    # A total that goes up the tree and down again, at once.
    TREE = "tree"
    # A total that only the tree's root gets, or a value that only the root reveals.
    ROOT = "root"
    NEIGHBOURS = "neighbours"


@dataclass(frozen=True)
class Plan:
    """A study, as far as it decides what is sent. Some solvers `exchange` their own points."""

    job: JobSettings
    disclose: frozenset[str]
    exchanges: bool


@dataclass(frozen=True)
class Declaration:
    """One kind of message.

    Attributes:
        name: how the audit calls it.
        stage: "set-up", "checks", "training", "stopping", "scores" or "closing".
        what: what its numbers mean, in words for a data officer.
        width: for a masked total, its fixed point. None for a value that is revealed.
        route: how it travels.
        applies: whether a study may send it. A site refuses to send one that does not apply.
    """

    name: str
    stage: str
    what: str
    width: Width | None = None
    route: Route = Route.ALL
    applies: Callable[[Plan], bool] = lambda plan: True

    @property
    def audience(self) -> str:
        if self.width:
            return "masked total" if self.route != Route.ROOT else "masked total, at the root"
        names = {Route.ROOT: "revealed by the root", Route.NEIGHBOURS: "revealed to neighbours"}
        return names.get(self.route, "revealed to all")


@dataclass(frozen=True)
class Message:
    """What the sites of this process have to send under a declaration.

    Attributes:
        terms: one for each of those sites: an array for a total, or a JSON value to reveal. The
            terms of a total may also come added up as one, or over a network as `Summands`.
        detail: the first site's term in words, with the columns' names.
        supports: each part of that term that describes some of its rows, and how many those are.
        rows: how many rows that site would train on, if this message settles it.
    """

    declared: Declaration
    terms: Any
    detail: str = ""
    supports: Sequence[tuple[str, int]] = ()
    rows: int = 0
