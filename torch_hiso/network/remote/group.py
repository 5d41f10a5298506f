"""The sites of a study as a `Group`. It has no collectives: all goes through its exchange."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

from torch_hiso.network.graph import Graph
from torch_hiso.network.group import Group
from torch_hiso.network.remote.exchange import Guard, SiteExchange
from torch_hiso.network.remote.masks import Masks
from torch_hiso.network.remote.routes import Routes

if TYPE_CHECKING:
    from torch_hiso.network.remote.post import Post


class SiteGroup(Group):
    """Site `rank` of `graph`."""

    def __init__(self, post: "Post", graph: Graph, rank: int, masks: Masks, guard: Guard) -> None:
        self.rank, self.size, self.graph = rank, graph.agents, graph
        self._routes = Routes(post, graph, rank)
        self.diameter = self._routes.diameter
        self.masked = SiteExchange(self._routes, graph, rank, masks, guard)
        # How many fits the observer has watched.
        self.fits = 0

    @property
    def local(self) -> Group:
        return Group()

    def exchange(self, site_names: Sequence[str], min_count: int) -> SiteExchange:
        return self.masked

    def bytes_sent(self, phase: str) -> int:
        """By this site alone."""
        return self._routes.sent.get(phase, 0)

    def gather(self, payload: Any) -> NoReturn:
        raise TypeError("Between sites, only declared messages can be sent.")

    sum = max = gather  # type: ignore[assignment]
