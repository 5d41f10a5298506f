"""The scores of all sites of a study, from totals that give no small group away.

Any site can take its own term from a total. So a bin or a cell is counted only if every site has
enough rows in it or none, or if two sites have enough.
"""

from collections.abc import Generator, Sequence
from typing import Any

import numpy as np

from torch_hiso.messages.catalogue import SAFE_CELLS, SCORE_COUNTS, TALLIES
from torch_hiso.messages.declaration import Message
from torch_hiso.messages.outbox import Outbox
from torch_hiso.statistics.safe_scores import Card, moved_to, protected
from torch_hiso.statistics.scores import (
    CALIBRATION_BINS,
    Predicted,
    binned_odds,
    ordered_pairs,
    ranking,
    scorecard,
)
from torch_hiso.support.small_counts import is_small, merged_bins, with_complements

_LEVELS = 9
_BINS = 2**_LEVELS
# With all its digits, the sum of a few predictions could be searched for their rows.
_DECIMALS = 3
# An error bound of the AUC above this is wide.
_WIDE = 0.02


def in_shared_trips(steps: Sequence[Generator[None, None, Any]]) -> list[Any]:
    """Run generators that yield after posting their messages, and return what they return."""
    results: dict[int, Any] = {}
    while len(results) < len(steps):
        for index, step in enumerate(steps):
            try:
                if index not in results:
                    next(step)
            except StopIteration as end:
                results[index] = end.value
    return [results[index] for index in range(len(steps))]


def masked_scorecard(outbox: Outbox, predicted: Predicted) -> Generator[None, None, Card]:
    """It takes three trips, and yields before each."""
    least, (odds, positive) = max(1, outbox.least), predicted.ranked()
    head, bins, confusion = np.split(predicted.tally(), [3, 3 + 3 * CALIBRATION_BINS])
    bins = bins.reshape(-1, 3)
    bins = moved_to(bins, merged_bins(bins[None, :, 0], least))
    bins[:, 1] = bins[:, 1].round(_DECIMALS if least > 1 else 15)
    own = np.concatenate([head, bins.ravel(), odds.sum(0), (odds**2).sum(0)])
    supports = [("a bin of the calibration", int(rows)) for rows in bins[:, 0]]
    tallies = outbox.total(Message(TALLIES, [own], supports=supports))
    flags = np.r_[head[0] > 0, confusion >= least, is_small(confusion, least)]
    cell_flags = outbox.total(Message(SAFE_CELLS, [flags.astype(int)]))
    yield
    tally, sums = np.split(tallies().sum, [3 + 3 * CALIBRATION_BINS])
    if not tally[0] >= least:
        return None
    needed, (enough, few) = min(2, cell_flags().sum[0]), cell_flags().sum[1:].reshape(2, -1)
    side = predicted.classes if len(confusion) else 0
    unsafe = ((few > 0) & (enough < needed)).reshape(side, side)
    blanks = with_complements(unsafe, enough.reshape(side, side))
    places = binned_odds(odds, sums.reshape(2, -1), tally[0], _BINS).T
    ranges = [_ranges(np.bincount(each, minlength=_BINS)) >= least for each in places]
    range_flags = outbox.total(Message(SAFE_CELLS, [np.array(ranges, int)]))
    yield
    counts, corrections = [], []
    for index, sites in enumerate(range_flags().sum):
        merged = _merged(sites >= needed) if least > 1 else np.arange(_BINS)
        cells = merged[places[index]] + (merged[-1] + 1) * positive[:, index]
        counts.append(np.bincount(cells, minlength=2 * merged[-1] + 2).reshape(2, -1))
    for own_counts, exact in zip(counts, predicted.exact_counts(), strict=True):
        # A site knows the true order of the pairs among its own rows.
        corrections.append([ordered_pairs(exact)[0], 0] - ordered_pairs(own_counts))
    parts = [confusion * ~blanks.ravel(), *counts]
    answers = [outbox.total(Message(SCORE_COUNTS, [part])) for part in parts]
    known = outbox.total(Message(TALLIES, [np.array(corrections)]))
    yield
    pooled, *ranked = (answer().sum for answer in answers)
    card = scorecard(np.r_[tally, pooled], predicted.classes)
    (card,) = protected([card], least, blanks[None])
    assert card is not None
    return card | ranking(ranked, True, _extended(known().sum, ranked))


def _extended(corrections: np.ndarray, counts: list[np.ndarray]) -> np.ndarray:
    """Where bins are so wide that ties would pull the AUC toward a half, the pairs of one bin are
    taken to be in order as often between sites as within them. The bound grows to cover that.
    """
    corrections = corrections.reshape(-1, 2).copy()
    for own, pair in zip(corrections, counts, strict=True):
        gained, within = own[0], -own[1]
        between = ordered_pairs(pair)[1] - within
        if within > 0 and between > _WIDE * pair.sum(1, dtype=float).prod():
            own += np.array([gained, abs(gained)]) * between / within
    return corrections


def _ranges(counts: np.ndarray) -> np.ndarray:
    """The rows in each bin, then in each pair of bins, each four, and so on."""
    return np.concatenate([counts.reshape(-1, 2**level).sum(1) for level in range(_LEVELS + 1)])


def _merged(is_safe: np.ndarray) -> np.ndarray:
    """[bins]: each one's number among merged bins, which each hold a range that `is_safe`."""
    levels = np.split(is_safe, np.cumsum([_BINS >> level for level in range(_LEVELS)]))
    ends = [0]
    for end in range(1, _BINS + 1):
        inside = (k for k in range(_LEVELS + 1) if end % 2**k == 0 and end - 2**k >= ends[-1])
        if any(levels[k][end // 2**k - 1] for k in inside):
            ends.append(end)
    return np.searchsorted(ends[1:-1], np.arange(_BINS), "right")
