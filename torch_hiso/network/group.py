"""The processes of a job, for setting it up and measuring it. Solvers never use this."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from torch import Tensor

from torch_hiso.messages.declaration import Declaration
from torch_hiso.messages.outbox import Outbox


def block_starts(agents: int, processes: int) -> np.ndarray:
    """[P + 1]: process r holds the agents from entry r up to entry r + 1."""
    return np.arange(processes + 1) * agents // processes


class Group:
    """A job of one process. `ProcessGroup` does the same across several."""

    rank = 0
    size = 1
    # True for sites that share no network, where every collective costs rounds on the graph.
    is_remote = False
    # Only such sites have one, and it takes the place of the collectives below.
    outbox: Outbox | None = None

    def own(self, agents: int) -> range:
        """The block of the job's `agents` that this process holds."""
        return range(*block_starts(agents, self.size)[self.rank : self.rank + 2])

    def gather(self, payload: Any) -> list[Any]:
        """Every process's JSON value, in order of rank."""
        return [payload]

    def sum(self, tensor: Tensor) -> Tensor:
        return tensor

    def max(self, tensor: Tensor) -> Tensor:
        return tensor

    @contextmanager
    def together(self) -> Iterator[None]:
        """Stop all processes with the message of one that fails inside. Use only `gather` here."""
        yield

    @contextmanager
    def declaring(self, declared: Declaration) -> Iterator[None]:
        """Say what the network's averages inside are, where they are not the solver's."""
        yield
