"""The count of rounds and bytes, and the draws that decide which links fail and who sleeps."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from torch_hiso.base.checks import number
from torch_hiso.exchange.graph import Graph

# The phases that a run's total counts.
ASKED_FOR = ("cross_validation", "training", "inference")


class Traffic:
    """Counts for the whole graph. Draws depend on the seed and the round alone, so every process,
    and a resumed run, sees the same links fail and the same agents sleep.
    """

    def __init__(self, graph: Graph, link_loss: float, seed: int, agent_sleep: float = 0.0) -> None:
        self.link_loss = number("link_loss", link_loss, zero=True, below=1)
        self.agent_sleep = number("agent_sleep", agent_sleep, zero=True, below=1)
        self.rounds = 0
        self.bytes_sent = 0
        # The rounds and bytes of work that is not the fit itself, by its name.
        self.others: dict[str, tuple[int, int]] = {}
        self.phase = "training"
        self._graph = graph
        self._seed = seed

    @property
    def delivery(self) -> float:
        """The probability that a link is up in a round, with the agents at both its ends awake."""
        return (1 - self.link_loss) * (1 - self.agent_sleep) ** 2

    @contextmanager
    def apart(self, name: str) -> Iterator[None]:
        """Count what is sent inside under `name`, and leave the fit's counts and draws alone."""
        if name == self.phase:
            yield
            return
        fit = self.rounds, self.bytes_sent, self.phase
        self.phase = name
        self.rounds, self.bytes_sent = self.others.get(name, (0, 0))
        try:
            yield
        finally:
            if self.rounds:
                self.others[name] = self.rounds, self.bytes_sent
            self.rounds, self.bytes_sent, self.phase = fit

    def add(self, phase: str, rounds: int, size: int) -> None:
        """Count rounds and bytes that the caller has measured."""
        if phase == self.phase:
            self.rounds, self.bytes_sent = self.rounds + rounds, self.bytes_sent + size
        else:
            before = self.others.get(phase, (0, 0))
            self.others[phase] = before[0] + rounds, before[1] + size

    def total(self) -> tuple[int, int]:
        """The rounds and bytes of the fit, of cross-validation and of inference, added up."""
        asked = [self.others.get(name, (0, 0)) for name in ASKED_FOR]
        return self.rounds + sum(r for r, _ in asked), self.bytes_sent + sum(b for _, b in asked)

    def _random(self) -> np.random.Generator:
        return np.random.default_rng([self._seed, self.rounds])

    @cached_property
    def _edge_of_arc(self) -> np.ndarray:
        low, high = np.sort(self._graph.arcs, axis=0)
        return np.unique(low * self._graph.agents + high, return_inverse=True)[1]

    def awake(self) -> np.ndarray | None:
        """[N]: who takes part in the next round. None if all always do, as does a lone agent."""
        if not self.agent_sleep or self._graph.agents == 1:
            return None
        random = np.random.default_rng([self._seed, self.rounds + 1, 1])
        return random.random(self._graph.agents) >= self.agent_sleep

    def charge_exchange(self, message_bytes: int | np.ndarray) -> np.ndarray | None:
        """Charge each message that is sent, lost or not. Return which arrive, or None if all do.

        `message_bytes` is the size of all, or of that on each of the graph's arcs.
        """
        arcs = self._graph.adjacency.nnz
        if not arcs:
            return None
        awake, up = self.awake(), None
        sizes = np.broadcast_to(message_bytes, arcs)
        self.rounds += 1
        if self.link_loss:
            up = (self._random().random(arcs // 2) >= self.link_loss)[self._edge_of_arc]
        if awake is None:
            self.bytes_sent += int(sizes.sum())
            return up
        sends, listens = awake[self._graph.arcs]
        self.bytes_sent += int(sizes[sends].sum())
        return sends & listens if up is None else sends & listens & up

    def charge_tree(self, message_bytes: int, passes: int = 2) -> None:
        """Charge passes up or down the tree. A level is sent again until all of it arrives."""
        tree = self._graph.tree
        links = self._graph.agents - 1
        if self.delivery == 1:
            self.rounds += passes * tree.depth
            self.bytes_sent += passes * links * message_bytes
            return
        levels = tree.level[tree.level > 0]
        for attempts in self._random().geometric(self.delivery, (passes, links)):
            slowest = np.zeros(tree.depth + 1, dtype=np.int64)
            np.maximum.at(slowest, levels, attempts)
            self.rounds += int(slowest.sum())
            self.bytes_sent += int(attempts.sum()) * message_bytes
