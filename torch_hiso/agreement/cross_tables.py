"""The smallest cell of the pooled cross-tables, which a Hessian holds whether or not it is shown.

A text column is a categorical term, and so is a numeric one with two values. A term's own
counts are cells too, such as that of the one row in which it is missing.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torch_hiso.agreement.sharing import Meeting
from torch_hiso.messages.catalogue import CROSS_TABLES
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import listed, quoted

_MOST_LEVELS = 2048


class Categorical(NamedTuple):
    """The `rows` of this site that have one of a term's `size` levels, and each one's level."""

    name: str
    size: int
    rows: np.ndarray
    levels: np.ndarray

    @classmethod
    def of_ones(cls, name: str, rows: np.ndarray) -> "Categorical":
        """For a term that is 1 in `rows`, and something else in the others."""
        return cls(name, 1, rows, np.zeros_like(rows))


def has_other_values(values: np.ndarray) -> bool:
    """Whether a column is coded in none of the usual ways for two values."""
    return not any(np.isin(values, (1, other)).all() for other in (0, 2, -1))


def post_cross_tables(
    terms: Sequence[Categorical], rows: int, meeting: Meeting
) -> Callable[[], None]:
    """Returns the function that hands the smallest cell to the site's policy."""
    starts = np.cumsum([0] + [term.size for term in terms])
    if starts[-1] > _MOST_LEVELS and meeting.outbox.strictest_cell[0]:
        raise InputError(
            f"policy.min_cell can check {_MOST_LEVELS:,} categories, and the study has "
            f"{starts[-1]:,}. Drop some text columns."
        )
    if not terms or starts[-1] > _MOST_LEVELS:
        return lambda: None
    # The last column is for all rows, so that the products also have the margins.
    places = [(t.rows, start + t.levels) for t, start in zip(terms, starts, strict=False)]
    at = np.hstack([*places, (np.arange(rows), np.full(rows, starts[-1]))])
    marks = sparse.csr_array((np.ones(at.shape[1], np.int64), tuple(at)), (rows, starts[-1] + 1))
    lower = np.tril_indices(marks.shape[1])
    own = (marks.T @ marks).toarray()[lower]
    answer = meeting.total(CROSS_TABLES, [own], listed(term.name for term in terms))

    def check() -> None:
        products = np.zeros((marks.shape[1],) * 2, np.int64)
        products[lower] = products[lower[::-1]] = answer().sum
        # Each term gets one more level, for the rows that have none of the others.
        owner = np.repeat(np.arange(len(terms)), np.diff(starts))
        for _ in range(2):
            rest = products[-1] - np.add.reduceat(products[:-1], starts[:-1])
            products = np.vstack([products[:-1], rest]).T
        owner = np.r_[owner, np.arange(len(terms))]
        cells = np.where((owner[:, None] <= owner) & (products > 0), products, np.inf)
        pair = np.unravel_index(cells.argmin(), cells.shape)
        if np.isfinite(cells[pair]):
            names = " and ".join(dict.fromkeys(quoted(terms[owner[index]].name) for index in pair))
            meeting.outbox.guard.check_cell(
                int(cells[pair]), names, meeting.outbox.strictest_cell, meeting.remarks
            )

    return check
