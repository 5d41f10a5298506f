"""How sites agree on the order of classes and categories that their files declare.

A site only says, under masks, which of two names comes first, and only of names that the sites have
already revealed. So a category that a file declares, but that no site has named, never leaves.
"""

from collections.abc import Sequence

import numpy as np

from torch_hiso.agreement.sharing import Meeting
from torch_hiso.files.cells.spelling import spelling_key
from torch_hiso.messages.catalogue import DECLARED_ORDER, DECLARERS
from torch_hiso.support.remarks import listed

# The message grows with the square of their number.
_MOST_ORDERED = 256


class OrderAgreement:
    """It takes two trips, which other steps share: call `post`, and then `in_order`.

    Args:
        declared: for each site here and each column, the categories that its file declares.
    """

    def __init__(self, declared: list[list[tuple[str, ...]]], meeting: Meeting) -> None:
        self._declared, self._meeting = declared, meeting
        self._declarers = meeting.total(DECLARERS, ([int(bool(o)) for o in s] for s in declared))

    def post(self, names: Sequence[Sequence[str]], spellings: str | None) -> None:
        """`names` are, for each column, those of all sites."""
        self._keys, self._votes, self._spellings = {}, {}, spellings
        for column in np.flatnonzero(self._declarers().sum).tolist():
            keys = sorted({spelling_key(name, self._spellings) for name in names[column]})
            if 1 < len(keys) <= _MOST_ORDERED:
                terms = (self._precedence(site[column], keys) for site in self._declared)
                self._keys[column] = keys
                self._votes[column] = self._meeting.total(DECLARED_ORDER, terms)

    def _precedence(self, declared: tuple[str, ...], keys: list[str]) -> np.ndarray:
        """[n, n]: 1 where both names are declared, and that of the row does not come later."""
        place = {spelling_key(n, self._spellings): at for at, n in [*enumerate(declared)][::-1]}
        places = np.array([place.get(key, np.nan) for key in keys])
        return (places[:, None] <= places).astype(int)

    def in_order(self, column: int, names: Sequence[str], what: str, key: str) -> tuple[str, ...]:
        """Sort `names` as most sites do. They keep their order where that leaves it open.

        Names that no site declares come last. `key` is the setting that overrules the order.
        """
        if column not in self._votes:
            return tuple(names)
        place = {key: at for at, key in enumerate(self._keys[column])}
        at = [place.get(spelling_key(name, self._spellings), -1) for name in names]
        votes = np.pad(self._votes[column]().sum, (0, 1))[np.ix_(at, at)]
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
            self._meeting.remarks.warning("orders", f"the {what}", text)
        return ordered
