"""How sites agree on the knots of splines, which are quantiles of all their rows.

The least and the greatest value, which bound a B-spline, are each one person's. So a study takes
bounds from further in. The outer polynomials go on beyond them, and the fitted curve is the same.
"""

from dataclasses import replace

import numpy as np

from torch_hiso.agreement.sharing import Meeting
from torch_hiso.features.moments import Moments
from torch_hiso.formulas.factors import Factor
from torch_hiso.formulas.quantiles import order_statistics
from torch_hiso.messages.catalogue import KNOT_COUNTS
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import listed, quoted

_STUDY_BOUND = 0.05
# In a study, the fewest rows between two quantiles, and beyond the outer ones.
_LEAST_ROWS = 5


def agree_knots(
    splines: list[Factor], by_site: list[list[np.ndarray]], pooled: Moments, meeting: Meeting
) -> list[Factor]:
    """`by_site` has each spline's values at each site here, and `pooled` their moments."""
    rows, deviations = int(pooled.count[0]), np.sqrt(pooled.squares / pooled.count)
    wanted = [_quantiles(spline, rows, meeting) for spline in splines]
    # As in NumPy and R, a quantile lies between the values at two ranks.
    places = np.concatenate(wanted) * (rows - 1)
    ranks = np.r_[np.floor(places), np.ceil(places)]
    owners = np.tile(np.repeat(np.arange(len(splines)), list(map(len, wanted))), 2)
    ordered = [list(map(np.sort, site)) for site in by_site]

    def count_up_to(limits: np.ndarray) -> np.ndarray:
        pairs = list(zip(owners, limits, strict=True))
        terms = (
            [site[owner].searchsorted(own, "right") for owner, own in pairs] for site in ordered
        )
        return meeting.total(KNOT_COUNTS, terms, listed(s.name for s in splines))().sum

    moments = np.c_[pooled.count, pooled.mean, deviations][owners]
    below, above = np.split(np.array(order_statistics(ranks, moments, count_up_to)), 2)
    found = iter((below + places % 1 * (above - below)).tolist())
    return [
        _placed(spline, [next(found) if k is None else k for k in spline.knots], sd, meeting)
        for spline, sd in zip(splines, deviations.tolist(), strict=True)
    ]


def _quantiles(spline: Factor, rows: int, meeting: Meeting) -> np.ndarray:
    shares, outbox = np.array(spline.quantiles), meeting.outbox
    is_open = [knot is None for knot in spline.knots]
    if outbox.is_private and not outbox.is_rehearsal:
        least = max(_LEAST_ROWS, outbox.least) / (rows - 1)
        if spline.kind == "bs":
            outer = max(least, min(_STUDY_BOUND, shares[1] / 2))
            shares[[0, -1]] = outer, 1 - outer
        if (np.diff([0, *shares[is_open], 1]) < least * 0.999).any():
            raise InputError(
                f"with so few rows, the knots of {quoted(spline.name)} would give away the values "
                "of too many. Ask for fewer knots, or give them and any bounds yourself."
            )
    return shares[is_open]


def _placed(spline: Factor, knots: list[float], deviation: float, meeting: Meeting) -> Factor:
    has_open_bound = spline.kind == "bs" and None in (spline.knots[0], spline.knots[-1])
    if has_open_bound and meeting.outbox.is_private:
        meeting.remarks.notices.append(
            f"A study tells no minimum or maximum, so {spline.name} has bounds from further in. "
            "Its coefficients then differ from those of one file, though with l2=0 its curve does "
            "not. lower_bound and upper_bound make them the same."
        )
        # A bound from further in may have reached a knot.
        if spline.knots[0] is None and knots[0] >= knots[1]:
            knots[0] = knots[1] - deviation / 2
        if spline.knots[-1] is None and knots[-1] <= knots[-2]:
            knots[-1] = knots[-2] + deviation / 2
    shown, gaps = listed(knots, 32, "{:.6g}".format), np.diff(knots)
    # A B-spline stays continuous where as many inner knots coincide as its degree.
    repeats = spline.degree if spline.kind == "bs" else 1
    spans = np.subtract(knots[repeats:], knots[:-repeats])
    if min(gaps[0], gaps[-1], *spans) <= 0 or gaps.min() < 0:
        raise InputError(
            f"the knots of {quoted(spline.name)} would be {shown}, which don't rise, as when many "
            "rows share a value. Ask for fewer knots, or give them yourself."
        )
    what = "bounds and knots" if spline.kind == "bs" else "knots"
    meeting.remarks.facts.append(f"{what} of {spline.name}: {shown}")
    return replace(spline, knots=tuple(knots))
