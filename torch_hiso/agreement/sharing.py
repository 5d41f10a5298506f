"""The one way in which sites learn about each other."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from torch_hiso.support.remarks import Remarks

# Takes a JSON-able summary for each site of this process; returns every site's, in site order.
Share = Callable[[list[Any]], list[Any]]


class Summaries(list[Any]):
    """What is handed to a `Share`, with what a site's policy and its dry run need to know of it.

    `supports` names each part that describes some of the rows, and says how many those are. It and
    `rows`, which counts the rows that the site would train on, take one site's summary.
    """

    def __init__(
        self,
        title: str,
        by_site: Iterable[Any],
        supports: Callable[[Any], Iterable[tuple[str, int]]] = lambda summary: (),
        rows: Callable[[Any], int] | None = None,
    ) -> None:
        super().__init__(by_site)
        self.title, self.supports, self.rows = title, supports, rows


@dataclass(frozen=True)
class Meeting:
    """What each step of the sites' agreement needs."""

    share: Share
    site_names: list[str]  # of all sites
    remarks: Remarks


def share_through(gather: Callable[[Any], list[Any]]) -> Share:
    """Summaries stay apart by site, so that what is merged can't depend on who holds which."""
    return lambda summaries: [summary for process in gather(summaries) for summary in process]


def pool(by_site: Iterable[Mapping[str, int]]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for site in by_site:
        counts.update(site)
    return counts
