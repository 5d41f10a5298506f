"""The processes of a job, for setting it up and measuring it. Solvers never use this."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hiso.exchange.steps import Exchange


def block_starts(agents: int, processes: int) -> np.ndarray:
    """[P + 1]: process r holds the agents from entry r up to entry r + 1."""
    return np.arange(processes + 1) * agents // processes


class Group:
    """A job of one process. `ProcessGroup` does the same across several."""

    rank = 0
    size = 1

    @property
    def local(self) -> "Group":
        """The processes whose collectives this one may use. A site of a study is alone in that."""
        return self

    def exchange(self, site_names: Sequence[str], min_count: int) -> Exchange:
        """Runs the steps of a job's set-up, before there is a network."""
        return Exchange(site_names, min_count, self.gather)

    def own(self, agents: int) -> range:
        """The block of the job's `agents` that this process holds."""
        return range(*block_starts(agents, self.size)[self.rank : self.rank + 2])

    def use_device(self, device: torch.device) -> None:
        """Get ready to send tensors that live on `device`."""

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
