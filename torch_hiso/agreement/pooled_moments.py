"""How sites agree on their columns' means and variances."""

from collections.abc import Sequence

import numpy as np

from torch_hiso.agreement.sharing import Meeting
from torch_hiso.features.moments import Moments, merge_moments
from torch_hiso.messages.catalogue import COLUMN_SQUARES, COLUMN_SUMS
from torch_hiso.messages.declaration import Declaration
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import listed, quoted

# The squares of such values keep all their digits in the fixed point of a masked sum.
_SMALLEST, _LARGEST = 1e-20, 1e22


class MomentAgreement:
    """Under masks it takes two trips, which other steps share: call `centre`, and then `finish`.

    The squares are taken about the pooled mean, since sums of raw squares would cancel. `own` has
    the moments of each site here, and `names` those of the columns, if they have any. A
    formula has its own `declared` message, and further `supports` for it.
    """

    def __init__(
        self,
        own: list[Moments],
        names: Sequence[str],
        meeting: Meeting,
        declared: Declaration | None = None,
        supports: Sequence[tuple[str, int]] = (),
    ) -> None:
        self._own, self._names, self._meeting, self._declared = own, names, meeting, declared
        if not meeting.outbox.is_private:
            return
        (site,) = own
        sizes = np.hypot(site.mean, np.sqrt(site.squares / site.count.clip(1)))
        for index in np.flatnonzero((sizes > 0) & (sizes < _SMALLEST) | (sizes > _LARGEST))[:1]:
            raise InputError(
                f"The {f'column {quoted(names[index])}' if names else 'features'} has values of "
                f"about {sizes[index]:.0e}, and masked sums take {_SMALLEST:g} to {_LARGEST:g}. "
                "Change its unit at every site, with data.scale."
            )
        columns = list(zip(names, site.count.astype(int).tolist(), site.mean, strict=False))
        supports = [*supports, *((f"the mean of the column {quoted(c[0])}", c[1]) for c in columns)]
        detail = listed(
            columns, 12, lambda c: f"{quoted(c[0])}: {c[1]:,} with a mean of {c[2]:.4g}"
        )
        terms = [[site.count, site.count * site.mean]]
        self._sums = meeting.total(declared or COLUMN_SUMS, terms, detail, supports)

    def centre(self) -> None:
        if self._meeting.outbox.is_private:
            (site,), (count, total) = self._own, self._sums().sum
            self._mean = total / count.clip(1)
            squares = site.squares + site.count * (site.mean - self._mean) ** 2
            self._squares = self._meeting.total(
                self._declared or COLUMN_SQUARES, [squares], listed(self._names)
            )

    def finish(self) -> tuple[Moments, list[tuple[str, Moments]]]:
        """The pooled moments, and each site's or, under masks, this site's and all others'."""
        outbox = self._meeting.outbox
        if not outbox.is_private:
            summaries = outbox.every_term([site.summary() for site in self._own])
            by_site = [Moments(*np.array(summary, float)) for summary in summaries]
            return merge_moments(summaries), list(zip(outbox.site_names, by_site, strict=True))
        sums, squares = self._sums(), self._squares()
        parts = []
        for name, (count, total) in sums.by_site.items():
            mean = total / count.clip(1)
            within = squares.by_site[name] - count * (mean - self._mean) ** 2
            # What is left of subtracting large totals is rounding.
            parts.append((name, Moments(count, mean, within * (within > 1e-12 * squares.sum))))
        return Moments(sums.sum[0], self._mean, squares.sum), parts
