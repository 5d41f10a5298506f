"""The scores of a family without classes, from totals in which no small group stands out."""

from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from torch_hiso.families.family import Family
from torch_hiso.families.response import Response
from torch_hiso.statistics.safe_scores import Card, moved_to
from torch_hiso.statistics.scores import CALIBRATION_BINS
from torch_hiso.support.small_counts import merged_bins

# Posts this process's term and the sizes of the groups behind it. What it returns gives the total.
_PostTerm = Callable[[np.ndarray, Sequence[int]], Callable[[], np.ndarray]]

# In standard deviations. They would give a normal predictor bins of equal size.
_EDGES = special.ndtri(np.arange(1, CALIBRATION_BINS) / CALIBRATION_BINS)


class Shard(NamedTuple):
    """One agent's rows: their `predictors` [R] with the offsets, and their family's `sums`."""

    predictors: np.ndarray
    response: Response
    sums: np.ndarray

    @classmethod
    def of(cls, family: Family, predictors: np.ndarray, response: Response) -> "Shard":
        if not family.has_intercept and len(predictors):
            predictors = predictors - predictors.mean()  # only differences in a stratum count
        return cls(predictors, response, family.score_sums(predictors, response))

    def card(self, family: Family, least: int) -> Card:
        """The scores of these rows alone, if there are at `least` so many."""
        rows = len(self.predictors)
        return {"rows": rows, **family.scores(self.sums)} if rows >= max(1, least) else None


def outcome_card(
    family: Family, shards: Sequence[Shard], total: _PostTerm, least: int
) -> Generator[None, None, Card]:
    """The scores and the calibration of all processes' shards. It yields before both its trips."""
    terms = [np.r_[len(p), p.sum(), p @ p, sums] for p, _, sums in shards]
    first = total(np.sum(terms, 0), [len(shard.predictors) for shard in shards])
    yield
    (rows, centre, square), sums = np.split(first(), [3])
    if round(rows) < max(1, least):
        return None
    edges = centre / rows + _EDGES * np.sqrt(max(0, square / rows - (centre / rows) ** 2))
    bins = np.zeros((CALIBRATION_BINS, 4))
    for predictors, response, _ in (shard for shard in shards if len(shard.predictors)):
        place, weights = np.searchsorted(edges, predictors), response.weights
        expected, sizes = family.expected(predictors, response)
        parts = None, weights * sizes, weights * expected, weights * response.values
        bins += np.column_stack([np.bincount(place, part, len(bins)) for part in parts])
    bins = moved_to(bins, merged_bins(bins[None, :, 0], least))
    second = total(bins.ravel(), bins[:, 0].astype(int).tolist())
    yield
    calibration = [
        {"rows": round(count), "predicted": expected / size, "observed": observed / size}
        for count, size, expected, observed in second().reshape(bins.shape).tolist()
        if round(count) and size > 0
    ]
    return {"rows": round(rows), **family.scores(sums), "calibration": calibration}
