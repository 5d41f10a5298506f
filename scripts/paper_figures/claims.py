"""The paper's claims as counts over random draws. Its words get one meaning each, here."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import median

COMPARABLE_WITHIN = 2.0


@dataclass(frozen=True)
class Claim:
    """That `method` is "comparable to" `other`, or "beats" it, by a cost where less is better."""

    method: str
    relation: str
    other: str

    def __str__(self) -> str:
        return f"{self.method} {self.relation} {self.other}"

    def holds(self, costs: Mapping[str, float]) -> bool:
        """A method that never arrived has an infinite cost: it beats none and is like none."""
        ours, theirs = costs[self.method], costs[self.other]
        if self.relation == "beats":
            return ours < theirs
        slower, faster = max(ours, theirs), min(ours, theirs)
        return math.isfinite(slower) and slower <= COMPARABLE_WITHIN * faster


def claim_rows(
    claims: Sequence[Claim], columns: Sequence[Sequence[Mapping[str, float]]]
) -> list[list[str]]:
    """A row for each claim: on how many of each column's draws it held."""
    return [
        [str(claim), *(f"{sum(map(claim.holds, draws))} of {len(draws)}" for draws in columns)]
        for claim in claims
    ]


def median_rows(what: str, columns: Sequence[Sequence[Mapping[str, float]]]) -> list[list[str]]:
    """A row for each method: its median cost over each column's draws."""
    return [
        [f"median {what}, {name}", *(f"{median(d[name] for d in draws):.4g}" for draws in columns)]
        for name in columns[0][0]
    ]
