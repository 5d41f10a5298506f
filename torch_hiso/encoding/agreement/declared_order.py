"""How sites agree on the order of classes and categories that their files declare.

A site only says, under masks, which of two names comes first, and only of names that the sites have
already revealed. So a category that a file declares, but that no site has named, never leaves.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_hiso.base.remarks import listed
from torch_hiso.encoding.agreement.setup import Setup
from torch_hiso.exchange.catalogue import DECLARED_ORDER, DECLARERS
from torch_hiso.exchange.steps import Steps, total
from torch_hiso.files.cells.spelling import spelling_key

# The message grows with the square of their number.
_MOST_ORDERED = 256


@dataclass(frozen=True)
class Order:
    """How the sites order one column's names. `votes` [n, n] counts the sites that declare both of
    two `keys`, and do not put that of the row later.
    """

    keys: list[str]
    votes: np.ndarray

    def sort(self, names: Sequence[str], what: str, key: str, setup: Setup) -> tuple[str, ...]:
        """Sort `names` as most sites do. They keep their order where that leaves it open.

        Names that no site declares come last. `key` is the setting that overrules the order.
        """
        if not self.keys:
            return tuple(names)
        place = {key: at for at, key in enumerate(self.keys)}
        at = [place.get(spelling_key(name, setup.options.classes.spellings), -1) for name in names]
        votes = np.pad(self.votes, (0, 1))[np.ix_(at, at)]
        left, order = np.flatnonzero(votes.diagonal()).tolist(), []
        while left:
            after_others = (votes > votes.T)[np.ix_(left, left)].sum(0)
            order.append(left.pop(int(after_others.argmin())))
        order += np.flatnonzero(votes.diagonal() == 0).tolist()
        ordered = tuple(names[index] for index in order)
        if np.tril(votes[np.ix_(order, order)], -1).any():
            text = (
                f"The sites' files declare different orders for the {what}. Its values are matched "
                f"by name, and ordered as {listed(ordered, 6)}. {key} chooses the first."
            )
            setup.remarks.warning("orders", f"the {what}", text)
        return ordered


def count_declarers(declared: Sequence[Sequence[tuple[str, ...]]]) -> Steps[np.ndarray]:
    """For each column, the sites that declare an order. `declared` is by site, then by column."""
    terms = ([int(bool(order)) for order in site] for site in declared)
    return (yield from total(DECLARERS, terms)).sum


def agree_order(
    declared: Sequence[tuple[str, ...]], declarers: int, names: Sequence[str], setup: Setup
) -> Steps[Order]:
    """For one column, from what each site here has `declared`, and the `names` of all sites."""
    spellings = setup.options.classes.spellings
    keys = sorted({spelling_key(name, spellings) for name in names}) if declarers else []
    if not 1 < len(keys) <= _MOST_ORDERED:
        return Order([], np.zeros((0, 0)))
    terms = []
    for order in declared:
        place = {spelling_key(name, spellings): at for at, name in [*enumerate(order)][::-1]}
        places = np.array([place.get(key, np.nan) for key in keys])
        terms.append((places[:, None] <= places).astype(int))
    return Order(keys, (yield from total(DECLARED_ORDER, terms)).sum)
