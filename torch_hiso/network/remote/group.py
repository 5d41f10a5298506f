"""The sites of a study as a `Group`. It has no collectives: all goes through its outbox."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NoReturn

from torch_hiso.messages.catalogue import SOLVER_SUMS
from torch_hiso.messages.declaration import Declaration
from torch_hiso.messages.outbox import Guard
from torch_hiso.network.graph import Graph
from torch_hiso.network.group import Group
from torch_hiso.network.remote.masks import Masks
from torch_hiso.network.remote.outbox import SiteOutbox
from torch_hiso.network.remote.routes import Routes

if TYPE_CHECKING:
    from torch_hiso.network.remote.post import Post


class SiteGroup(Group):
    """Site `rank` of `graph`. `disclose` names its own figures that the other sites get."""

    is_remote = True
    outbox: SiteOutbox

    def __init__(
        self,
        post: "Post",
        graph: Graph,
        rank: int,
        masks: Masks,
        guard: Guard,
        disclose: frozenset[str] = frozenset(),
    ) -> None:
        self.rank, self.size, self.graph, self.disclose = rank, graph.agents, graph, disclose
        self._routes = Routes(post, graph, rank)
        self.diameter = self._routes.diameter
        self.outbox = SiteOutbox(self._routes, graph, rank, masks, guard, str(graph.arcs.tolist()))
        self.averages_as = SOLVER_SUMS
        # How many fits the observer has watched.
        self.fits = 0

    def bytes_sent(self, phase: str) -> int:
        """By this site alone."""
        return self._routes.sent.get(phase, 0)

    @contextmanager
    def declaring(self, declared: Declaration) -> Iterator[None]:
        before, self.averages_as = self.averages_as, declared
        try:
            yield
        finally:
            self.averages_as = before

    def gather(self, payload: Any) -> NoReturn:
        raise TypeError("Between sites, only declared messages can be sent.")

    sum = max = gather  # type: ignore[assignment]
