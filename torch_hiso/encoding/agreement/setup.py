"""What every step of a job's set-up is given, and the pooled counts and moments that they share."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from torch_hiso.base.remarks import Remarks, listed, quoted
from torch_hiso.base.settings.data import Options
from torch_hiso.base.small_counts import shown
from torch_hiso.encoding.features.layout import Field
from torch_hiso.encoding.features.moments import Moments, merge_moments
from torch_hiso.encoding.features.row_roles import Roles
from torch_hiso.encoding.formulas.design import Formula
from torch_hiso.encoding.formulas.expressions import Centres
from torch_hiso.encoding.formulas.variables import TableVariables
from torch_hiso.exchange.catalogue import COLUMN_SQUARES, COLUMN_SUMS, Declaration
from torch_hiso.exchange.steps import Exchange, Steps, Total, distinct_names, known, total
from torch_hiso.files.cells.column import CellRules
from torch_hiso.files.formats import DataFile

if TYPE_CHECKING:
    from torch_hiso.encoding.agreement.columns import Columns
    from torch_hiso.encoding.agreement.roles import SiteTable


class Screening:
    """The points of the set-up at which a study's site checks its own rows. This checks nothing.

    Arguments are those of the first site here. Each comes before any figure that rests on them.
    """

    def opened(self, setup: "Setup", file: DataFile) -> DataFile:
        """Returns as much of a file that has just been read as the job may use."""
        return file

    def labels(self, setup: "Setup", counts: Mapping[str, int], what: str) -> None:
        """The rows with each label."""

    def holders(self, setup: "Setup", sites: int) -> None:
        """How many of all sites have rows."""

    def matrix(self, train: np.ndarray) -> None:
        """The training rows of a file that has no columns."""

    def table(
        self,
        setup: "Setup",
        site: "SiteTable",
        columns: "Columns",
        rules: Mapping[int, CellRules],
        roles: Roles,
    ) -> Steps[None]:
        """The training rows of a table, the `rules` by which it was read, and its weights."""
        return known(None)

    def may_sketch(self, counts: np.ndarray) -> bool:
        """Whether hashes of a column's values, which have these `counts`, may leave."""
        return True

    def fields(self, site: "SiteTable", fields: Sequence[Field]) -> None:
        """Which columns are numbers, and which have categories that will be named."""

    def nameable(self, column: str, counts: Mapping[str, int]) -> Mapping[str, int]:
        """Those of a text column's categories, with their rows, that this site names."""
        return counts

    def named(self, column: str, by_site: Sequence[Sequence[str]]) -> None:
        """The categories that each of all sites has named."""

    def moments(self, names: Sequence[str], moments: Moments) -> None:
        """The moments of some columns."""

    def expressions(
        self, variables: TableVariables, texts: Sequence[str], centres: Centres, rows: np.ndarray
    ) -> Steps[None]:
        """Expressions of a formula, to be evaluated in the training `rows`."""
        return known(None)

    def formula(
        self,
        formula: Formula,
        variables: TableVariables,
        values: list[np.ndarray],
        rows: np.ndarray,
    ) -> Steps[None]:
        """The finished formula, and the `values` of its factors."""
        return known(None)


@dataclass(frozen=True)
class Setup:
    options: Options
    exchange: Exchange
    remarks: Remarks = field(default_factory=Remarks)
    screening: Screening = field(default_factory=Screening)

    def shown(self, count: float) -> str:
        """A count of rows or cells, unless it is too small to show."""
        return shown(count, self.exchange.min_count)

    def counts_by_site(
        self, names: Sequence[str], held: Sequence[Sequence[str]], counts: Total, start: int = 0
    ) -> list[dict[str, int]]:
        """Each site's rows with each name that it has `held`. Their `counts` begin at `start`.

        Sites whose terms are masked are taken to share the rest of each count evenly.
        """
        place = {name: start + index for index, name in enumerate(names)}
        terms = list(map(counts.by_site.get, distinct_names(self.exchange.site_names)))
        rest = counts.sum - sum(term for term in terms if term is not None)
        holders = Counter(n for own, t in zip(held, terms, strict=True) if t is None for n in own)
        by_site, served = [], Counter[str]()
        for own, term in zip(held, terms, strict=True):
            if term is None:
                by_site.append({n: (int(rest[place[n]]) + served[n]) // holders[n] for n in own})
                served.update(own)
            else:
                # A site also counts the rare categories that it has left to others to name.
                filled = compress(names, term[start:].tolist())
                by_site.append({name: int(term[place[name]]) for name in (*own, *filled)})
        return by_site


def union(by_site: Iterable[Iterable[str]]) -> list[str]:
    return sorted({name for site in by_site for name in site})


def pool(by_site: Iterable[Mapping[str, int]]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for site in by_site:
        counts.update(site)
    return counts


def pooled_moments(
    own: Sequence[Moments],
    names: Sequence[str],
    setup: Setup,
    declared: tuple[Declaration, Declaration] = (COLUMN_SUMS, COLUMN_SQUARES),
) -> Steps[tuple[Moments, dict[str, Moments]]]:
    """The moments of all rows, and those of each site as far as they may be known.

    The squares are taken about the pooled mean, since sums of raw squares would cancel. `own` has
    the moments of each site here, and `names` those of the columns, if they have any.
    """
    setup.screening.moments(names, own[0])
    if setup.options.merged_moments:
        parts = yield from total(declared[0], ([m.count, m.mean, m.squares] for m in own))
        merged = {site: Moments(*term) for site, term in parts.by_site.items()}
        return merge_moments(merged.values()), merged

    columns = list(zip(names, own[0].count.astype(int).tolist(), own[0].mean, strict=False))
    sums = yield from total(
        declared[0],
        ([site.count, site.count * site.mean] for site in own),
        detail=listed(columns, 12, lambda c: f"{quoted(c[0])}: {c[1]:,} with a mean of {c[2]:.4g}"),
        supports=[(f"the mean of the column {quoted(name)}", rows) for name, rows, _ in columns],
    )
    mean = sums.sum[1] / sums.sum[0].clip(1)
    terms = (site.squares + site.count * (site.mean - mean) ** 2 for site in own)
    squares = yield from total(declared[1], terms, detail=listed(names))

    by_site = {}
    for site, (count, site_sum) in sums.by_site.items():
        site_mean = site_sum / count.clip(1)
        within = squares.by_site[site] - count * (site_mean - mean) ** 2
        # What is left of subtracting large totals is rounding.
        by_site[site] = Moments(count, site_mean, within * (within > 1e-12 * squares.sum))
    return Moments(sums.sum[0], mean, squares.sum), by_site
