"""What each step of the sites' agreement is given, and the counting of names between sites."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from torch_hiso.messages.declaration import Declaration, Message
from torch_hiso.messages.outbox import Outbox, Total
from torch_hiso.support.remarks import Remarks
from torch_hiso.support.small_counts import shown


@dataclass(frozen=True)
class Meeting:
    outbox: Outbox
    remarks: Remarks

    @property
    def site_names(self) -> list[str]:
        return self.outbox.site_names

    def total(
        self, declared: Declaration, terms: Iterable[object], *about: object
    ) -> Callable[[], Total]:
        """`terms` has an array for each site here, and `about` are the message's other fields."""
        arrays = [np.asarray(term) for term in terms]
        return self.outbox.total(Message(declared, arrays, *about))  # type: ignore[arg-type]

    def shown(self, count: float) -> str:
        """A count of rows or cells, unless it is too small to show."""
        return shown(count, self.outbox.least)

    def counts_by_site(
        self, names: Sequence[str], held: Sequence[Sequence[str]], total: Total, start: int = 0
    ) -> list[dict[str, int]]:
        """Each site's rows with each name that it has `held`. Their counts begin at `start`.

        Under masks they are not known, so each total is shared evenly among the name's sites.
        """
        place = {name: start + index for index, name in enumerate(names)}
        if not self.outbox.is_private:
            terms = zip(held, total.by_site.values(), strict=True)
            return [{name: int(term[place[name]]) for name in own} for own, term in terms]
        holders, served = Counter(name for own in held for name in own), Counter[str]()
        by_site = []
        for own in held:
            by_site.append({n: (int(total.sum[place[n]]) + served[n]) // holders[n] for n in own})
            served.update(own)
        return by_site


def union(by_site: Iterable[Iterable[str]]) -> list[str]:
    return sorted({name for site in by_site for name in site})


def pool(by_site: Iterable[Mapping[str, int]]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for site in by_site:
        counts.update(site)
    return counts
