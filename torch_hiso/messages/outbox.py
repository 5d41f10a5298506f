"""The two calls through which sites learn about each other: `total` and `reveal`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_hiso.messages.declaration import Message
from torch_hiso.support.remarks import Remarks

OTHER_SITES = "the other sites"


class Total(NamedTuple):
    """`by_site` has each site's term or, under masks, this site's and that of `OTHER_SITES`."""

    sum: np.ndarray
    by_site: dict[str, np.ndarray]


class Guard:
    """A site's policy, which may refuse at each of these points. This one allows everything."""

    # The fewest rows that the site wants behind a figure, and in a cell of a cross-table.
    min_count = min_cell = 0

    def screen(self, message: Message) -> None:
        return

    def check_holders(self, sites: int, remarks: Remarks) -> None:
        return

    def check_cell(
        self, rows: int, columns: str, strictest: tuple[int, str], remarks: Remarks
    ) -> None:
        """The smallest cell of all pooled cross-tables has `rows`, and is in that of `columns`."""
        return


class Outbox:
    """For processes that trust each other, as those of `train` do: nothing is masked.

    Both calls return a function that gives the answer. Between sites, all messages that were posted
    before an answer is needed share one trip, so every site must post and ask in the same order.

    Args:
        site_names: those of all sites.
        gather: takes this process's JSON value, and returns every process's.
        least: the fewest rows behind any figure that is shown.
    """

    # Whether no site may learn another's term.
    is_private = False
    # Whether other sites are missing, whose rows could mend what looks like a fault.
    is_rehearsal = False

    def __init__(
        self,
        site_names: Sequence[str],
        gather: Callable[[Any], list[Any]] = lambda own: [own],
        least: int = 0,
    ) -> None:
        self.site_names, self._gather, self.least = list(site_names), gather, least
        self.guard = Guard()
        # The largest `policy.min_cell`, and the site that has it.
        self.strictest_cell = (0, "")

    def total(self, message: Message) -> Callable[[], Total]:
        terms = np.array(self.every_term([np.asarray(term).tolist() for term in message.terms]))
        by_site = dict(zip(self._distinct_names(), terms, strict=True))
        return lambda: Total(terms.sum(0), by_site)

    def reveal(self, message: Message) -> Callable[[], list[Any]]:
        values = self.every_term(list(message.terms))
        return lambda: values

    def every_term(self, terms: list[Any]) -> list[Any]:
        """Each site's JSON value, in order. A private outbox has no such thing."""
        assert not self.is_private
        return [term for process in self._gather(terms) for term in process]

    def _distinct_names(self) -> list[str]:
        """`data.paths` may list one file twice."""
        names = self.site_names
        return (
            names
            if len(set(names)) == len(names)
            else [*map("{1}-{0}".format, range(len(names)), names)]
        )
