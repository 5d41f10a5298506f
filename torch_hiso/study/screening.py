"""What a site of a study checks during the set-up, before the figures that rest on it leave.

A Hessian holds the cross-tables of all categorical terms, whether or not they are shown. A text
column is such a term, and so is a numeric one with two values. A term's own counts are cells too,
such as that of the one row in which it is missing.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy import sparse

from torch_hiso.base.remarks import listed, quoted
from torch_hiso.base.small_counts import is_small
from torch_hiso.encoding.agreement.outcomes import FEW_CLASSES, check_discrete
from torch_hiso.encoding.agreement.setup import Categorical, Screening, Setup
from torch_hiso.encoding.features.moments import Moments
from torch_hiso.encoding.formulas.design import Formula
from torch_hiso.errors import InputError
from torch_hiso.exchange.catalogue import CODINGS, CROSS_TABLES, FORMULA_COUNTS
from torch_hiso.exchange.steps import Steps, together, total
from torch_hiso.study.exchange import Guard

_MOST_LEVELS = 2048
# Wider rows get no Hessian, and so no cross-tables.
_WIDEST_CHECKED = 4096
# The squares of such values keep all their digits in the fixed point of a masked sum.
_SMALLEST, _LARGEST = 1e-20, 1e22


class SiteScreening(Screening):
    """Takes the counts that the `guard` needs, and hands them to it."""

    def __init__(self, guard: Guard) -> None:
        self._guard = guard

    def labels(self, setup: Setup, counts: Mapping[str, int], what: str) -> None:
        # A column that was chosen by mistake must stay at its site.
        if len(counts) > FEW_CLASSES:
            check_discrete(counts, what, setup.options.classes, whole=False)

    def holders(self, setup: Setup, sites: int) -> None:
        self._guard.check_holders(sites, setup.remarks)

    def may_sketch(self, counts: np.ndarray) -> bool:
        return not is_small(counts, self._guard.min_count).any()

    def moments(self, names: Sequence[str], moments: Moments) -> None:
        sizes = np.hypot(moments.mean, np.sqrt(moments.squares / moments.count.clip(1)))
        unfit = np.flatnonzero((sizes > 0) & (sizes < _SMALLEST) | (sizes > _LARGEST))
        if len(unfit):
            what = f"The column {quoted(names[unfit[0]])}" if names else "A feature"
            raise InputError(
                f"{what} has values of about {sizes[unfit[0]]:.0e}, and masked sums take "
                f"{_SMALLEST:g} to {_LARGEST:g}. Change its unit at every site, with data.scale."
            )

    def two_valued(
        self, setup: Setup, columns: Iterable[np.ndarray], count: int
    ) -> Steps[list[int]]:
        if count > _WIDEST_CHECKED and not self._guard.strictest_cell[0]:
            return []
        # The first rows settle it for most columns, whose other values need not be gathered.
        flags = [_has_other_values(v[:16]) or _has_other_values(v) for v in columns]
        others = yield from total(CODINGS, [np.array(flags, int)])
        return np.flatnonzero(others.sum == 0).tolist()

    def cross_tables(self, setup: Setup, terms: Iterable[Categorical], rows: int) -> Steps[None]:
        terms = list(terms)
        starts = np.cumsum([0] + [term.size for term in terms])
        if starts[-1] > _MOST_LEVELS and self._guard.strictest_cell[0]:
            raise InputError(
                f"policy.min_cell can check {_MOST_LEVELS:,} categories, and the study has "
                f"{starts[-1]:,}. Drop some text columns."
            )
        if not terms or starts[-1] > _MOST_LEVELS:
            return
        # The last column is for all rows, so that the products also have the margins.
        places = [(t.rows, start + t.levels) for t, start in zip(terms, starts, strict=False)]
        at = np.hstack([*places, (np.arange(rows), np.full(rows, starts[-1]))])
        marks = sparse.csr_array((np.ones(at.shape[1], int), tuple(at)), (rows, starts[-1] + 1))
        lower = np.tril_indices(marks.shape[1])
        own = (marks.T @ marks).toarray()[lower]
        pooled = yield from total(CROSS_TABLES, [own], detail=listed(term.name for term in terms))

        products = np.zeros((marks.shape[1],) * 2, np.int64)
        products[lower] = products[lower[::-1]] = pooled.sum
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
            self._guard.check_cell(int(cells[pair]), names, setup.remarks)

    def expressions(
        self, setup: Setup, names: Sequence[str], columns: Iterable[np.ndarray]
    ) -> Steps[None]:
        """An expression can single out a person, as `I(chol * (age == 77))` does."""
        named = zip(names, columns, strict=True)
        return self._count(
            [(f"the term {quoted(n)}", int(np.count_nonzero(x))) for n, x in named], names
        )

    def formula(self, setup: Setup, formula: Formula, values: list[np.ndarray]) -> Steps[None]:
        sizes, codes = [len(factor.categories) for factor in formula.factors], list(values)
        for index in (yield from self.two_valued(setup, values, len(values))):
            if not sizes[index]:
                sizes[index], codes[index] = 2, values[index] == 1
        groups = [tuple(f for f in term.factors if sizes[f]) for term in formula.terms]
        crossed, cells, rows = [], [], np.arange(len(values[0]))
        singles = [(f,) for group in groups for f in group]
        for group in dict.fromkeys(filter(None, singles + groups)):
            shape = [sizes[f] for f in group]
            name = ":".join(formula.factors[f].name for f in group)
            levels = np.ravel_multi_index([codes[f].astype(int) for f in group], shape)
            crossed.append(Categorical(name, math.prod(shape), rows, levels))
            counts = np.bincount(levels, minlength=math.prod(shape)).tolist()
            cells += [(f"a cell of {quoted(name)}", count) for count in counts]
        yield from together(
            self.cross_tables(setup, crossed, len(rows)),
            self._count(cells, formula.names),
            self.expressions(setup, formula.names, formula.matrix(values).T),
        )

    def _count(self, groups: list[tuple[str, int]], names: Sequence[str]) -> Steps[None]:
        """`groups` of rows, with this site's count of each."""
        own = np.array([rows for _, rows in groups], int)
        counts = yield from total(FORMULA_COUNTS, [own], detail=listed(names))
        for (what, _), rows in zip(groups, counts.sum.tolist(), strict=True):
            self._guard.check_count(f"{what}, over all sites,", rows)


def _has_other_values(values: np.ndarray) -> bool:
    """Whether a column is coded in none of the usual ways for two values."""
    values = values[~np.isnan(values)]
    return not any(np.isin(values, (1, other)).all() for other in (0, 2, -1))
