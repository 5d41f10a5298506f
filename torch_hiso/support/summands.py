"""The terms of a sum over agents, computed only when they are asked for."""

from collections.abc import Callable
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

    def plus(self, common: Tensor, agents: int) -> "Summands":
        """Add the same tensor to the term of each of the `agents` agents."""
        return Summands(
            lambda: self.each() + common, lambda: self.total().add(common, alpha=agents)
        )

    def flat(self) -> "Summands":
        return Summands(lambda: self.each().flatten(1), lambda: self.total().flatten())
