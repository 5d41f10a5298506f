"""The terms of a sum over agents, computed only when they are asked for."""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import NamedTuple

from torch import Tensor


class Summands(NamedTuple):
    """Two lazy views of the same terms, so that a sum need not store them all.

    `each()` is [n, ...], a term for each agent of this process. `total()` is their sum, and is for
    the network and the observer alone: a solver that called it would learn without paying.
    """

    each: Callable[[], Tensor]
    total: Callable[[], Tensor]

    @classmethod
    def of(cls, terms: Tensor) -> "Summands":
        return cls(lambda: terms, lambda: terms.sum(0))

    @classmethod
    def added(cls, parts: Sequence["Summands"]) -> "Summands":
        """Each agent's sum of its terms in all `parts`."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            lambda: reduce(Tensor.add, (part.each() for part in parts)),
            lambda: reduce(Tensor.add, (part.total() for part in parts)),
        )

    def remembered(self) -> "Summands":
        """The same, with each view computed once at most."""
        return Summands(cache(self.each), cache(self.total))

    def plus(self, common: Tensor, agents: int) -> "Summands":
        """Add the same tensor to the term of each of the `agents` agents."""
        return Summands(
            lambda: self.each() + common, lambda: self.total().add(common, alpha=agents)
        )

    def flat(self) -> "Summands":
        return Summands(lambda: self.each().flatten(1), lambda: self.total().flatten())
