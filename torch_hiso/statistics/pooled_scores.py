"""The scores of rows that many agents hold, from totals. No row's own score travels.

Any site can take its own term from a total. So where the sites ask for `min_sent` rows behind each
part of one, a bin or a cell is counted only if every site has enough rows in it or none, or if two
sites have enough.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from torch_hiso.base.small_counts import is_small, merged_bins, with_complements
from torch_hiso.exchange.catalogue import (
    OUTCOME_SCORES,
    SAFE_CELLS,
    SCORE_COUNTS,
    SCORE_WEIGHTS,
    TALLIES,
)
from torch_hiso.exchange.steps import Steps, known, together, total
from torch_hiso.models.families.family import Family, Response
from torch_hiso.statistics.scores import (
    CALIBRATION_BINS,
    Predicted,
    Tally,
    binned_odds,
    calibration_of,
    ordered_pairs,
    ranking,
    scorecard,
)

Card = dict[str, Any] | None

# Log odds fall into so many bins. Those that may be merged are ranges in a tree of `_LEVELS`.
_FINE_BINS, _LEVELS = 1000, 9
_BINS = 2**_LEVELS
# With all its digits, the sum of a few predictions could be searched for their rows.
_DECIMALS = 3
# An error bound of the AUC above this is wide.
WIDE_BOUND = 0.02
# In standard deviations. They would give a normal predictor bins of equal size.
_EDGES = special.ndtri(np.arange(1, CALIBRATION_BINS) / CALIBRATION_BINS)


def class_card(predicted: Predicted, min_count: int = 0, min_sent: int = 0) -> Steps[Card]:
    """The scores of classes, from the rows of this process.

    No figure rests on under `min_count` rows, whatever they weigh.
    """
    merges, (odds, positive) = min_sent > 1, predicted.ranked()
    head, bins, cell_rows, cell_weights = predicted.tally()
    if merges and len(odds):
        bins = _moved_to(bins, merged_bins(bins[None, :, 0], min_sent))
        rows, weight = bins[:, :2].sum(0)
        bins[:, 2] = bins[:, 2].round(_DECIMALS - round(np.log10(weight / rows)))
    own = np.concatenate([head, bins.ravel(), odds.sum(0), (odds**2).sum(0)])
    supports = [("a bin of the calibration", int(rows)) for rows in bins[:, 0]]
    tallies, (needed, blanks) = yield from together(
        total(TALLIES, [own], supports=supports),
        _unsafe_cells(cell_rows, len(odds) > 0, min_sent) if merges else known((0, None)),
    )
    head, bins, sums = np.split(tallies.sum, [2, 2 + bins.size])
    if not (rows := bins[::4].sum()) >= max(1, min_count):
        return None

    places = binned_odds(odds, sums.reshape(2, -1), rows, _BINS if merges else _FINE_BINS).T
    targets = [np.arange(_FINE_BINS)] * len(places)
    if merges:
        ranges = [_ranges(np.bincount(each, minlength=_BINS)) >= min_sent for each in places]
        flags = yield from total(SAFE_CELLS, [np.array(ranges, int)])
        targets = [_merged(sites >= needed) for sites in flags.sum]
        cell_rows, cell_weights = (cells * ~blanks.ravel() for cells in (cell_rows, cell_weights))
    counts, weights = [], predicted.weights
    for place, target, is_positive in zip(places, targets, positive.T, strict=True):
        size = target[-1] + 1
        counts.append(
            np.bincount(target[place] + size * is_positive, weights, 2 * size).reshape(2, -1)
        )
    corrections = np.zeros((len(counts), 2))
    if merges:
        # A site knows the true order of the pairs among its own rows.
        for index, exact in enumerate(predicted.exact_counts()):
            corrections[index] = [ordered_pairs(exact)[0], 0] - ordered_pairs(counts[index])
    counting = total(SCORE_COUNTS, [cell_rows.astype(int)])
    if weights is None:
        weighing = [total(SCORE_COUNTS, [each]) for each in counts]
    else:
        weighing = [total(SCORE_WEIGHTS, [each.astype(float)]) for each in (*counts, cell_weights)]
    corrected, cells, *pooled = yield from together(
        total(TALLIES, [corrections]), counting, *weighing
    )
    ranked = [each.sum for each in pooled]
    tally = Tally(
        head, bins.reshape(-1, 4), cells.sum, cells.sum if weights is None else ranked.pop()
    )
    card = scorecard(tally, predicted.classes, min_count > 1)
    (card,) = protected([card], min_count, blanks[None] if merges else None)
    return card and card | ranking(ranked, True, _extended(corrected.sum, ranked))


def _unsafe_cells(
    confusion: np.ndarray, has_rows: bool, min_sent: int
) -> Steps[tuple[int, np.ndarray]]:
    """How many sites must have enough rows in a bin, and the cells [K, K] to leave blank."""
    own = np.r_[has_rows, confusion >= min_sent, is_small(confusion, min_sent)]
    flags = (yield from total(SAFE_CELLS, [own.astype(int)])).sum
    side = round(len(confusion) ** 0.5)
    needed, (enough, few) = min(2, flags[0]), flags[1:].reshape(2, side, side)
    return needed, with_complements((few > 0) & (enough < needed), enough)


def _extended(corrections: np.ndarray, counts: list[np.ndarray]) -> np.ndarray:
    """Where bins are so wide that ties would pull the AUC toward a half, the pairs of one bin are
    taken to be in order as often between sites as within them. The bound grows to cover that.
    """
    corrections = corrections.reshape(-1, 2).copy()
    for own, pair in zip(corrections, counts, strict=True):
        gained, within = own[0], -own[1]
        between = ordered_pairs(pair)[1] - within
        if within > 0 and between > WIDE_BOUND * pair.sum(1, dtype=float).prod():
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

    def card(self, family: Family) -> Card:
        """The scores of these rows alone."""
        rows = len(self.predictors)
        return {"rows": rows, **family.scores(self.sums)} if rows else None


def outcome_card(
    family: Family, shards: Sequence[Shard], min_count: int = 0, min_sent: int = 0
) -> Steps[Card]:
    """The scores and the calibration of a family without classes, from this process's `shards`."""
    own = np.sum([np.r_[len(p), p.sum(), p @ p, sums] for p, _, sums in shards], 0)
    first = yield from total(OUTCOME_SCORES, [own], supports=[("a score", round(own[0]))])
    (rows, centre, square), sums = np.split(first.sum, [3])
    if round(rows) < max(1, min_count):
        return None
    edges = centre / rows + _EDGES * np.sqrt(max(0, square / rows - (centre / rows) ** 2))
    bins = np.zeros((CALIBRATION_BINS, 4))
    for predictors, response, _ in (shard for shard in shards if len(shard.predictors)):
        place, weights = np.searchsorted(edges, predictors), response.weights
        expected, sizes = family.expected(predictors, response)
        parts = None, weights * sizes, weights * expected, weights * response.values
        bins += np.column_stack([np.bincount(place, part, len(bins)) for part in parts])
    bins = _moved_to(bins, merged_bins(bins[None, :, 0], min_sent))
    supports = [("a bin of the calibration", round(count)) for count in bins[:, 0]]
    bins = (yield from total(OUTCOME_SCORES, [bins], supports=supports)).sum
    bins = _moved_to(bins, merged_bins(bins[None, :, 0].round(), min_count))
    calibration = [
        {"rows": round(count), "predicted": expected / size, "observed": observed / size}
        for count, size, expected, observed in bins.tolist()
        if round(count) and size > 0
    ]
    return {"rows": round(rows), **family.scores(sums), "calibration": calibration}


def protected(cards: list[Card], min_count: int, blanks: np.ndarray | None = None) -> list[Card]:
    """For cards of different rows, whose total may be shown too.

    All get the same merged bins, and a blank is never the only one in its row, in its column or
    among the cards. Otherwise it could be worked out by subtraction. `blanks` [cards, K, K] are the
    cells to hide, if they are known already.
    """
    if min_count <= 1:
        return cards
    # A site that does not tell its rows has enough, or it would have told no scores.
    rows = np.array([(card["rows"] or np.inf) if card else 0 for card in cards])
    hidden = is_small(rows, min_count)
    if 0 < rows[hidden].sum() < min_count < rows.sum():
        hidden[np.where(rows < min_count, np.inf, rows).argmin()] = True
    cards = [None if is_hidden else card for card, is_hidden in zip(cards, hidden, strict=True)]
    shown = [card for card in cards if card and card.get("calibration")]
    if not shown:
        return cards
    bins = np.array([_bins_of(card) for card in shown])
    target = merged_bins(bins[:, :, 0], min_count)
    confusions: Any = [None] * len(shown)
    if shown[0]["confusion"]:
        tables = [np.array(card["confusion"], object) for card in shown]
        weights, counts = np.stack([np.broadcast_to(t, (2, *t.shape[-2:])) for t in tables], 1)
        counts = counts.astype(int)
        if blanks is None:
            blanks = with_complements(is_small(counts, min_count), counts)
        if blanks.any() and blanks.shape[-1] == 2:
            _join_the_halves(target, bins[:, :, 0].sum(0))
        confusions = np.where(blanks, np.array(None), weights).tolist()
    safe = (
        card | {"calibration": calibration_of(_moved_to(own, target)), "confusion": confusion}
        for card, own, confusion in zip(shown, bins, confusions, strict=True)
    )
    return [next(safe) if card and card.get("calibration") else card for card in cards]


def _join_the_halves(target: np.ndarray, rows: np.ndarray) -> None:
    """Merge the bins on both sides of 0.5, since an edge there would give the confusion table."""
    filled = np.flatnonzero(rows)
    below, above = np.split(filled, [np.searchsorted(filled, CALIBRATION_BINS // 2)])
    if len(below) and len(above):
        target[target == target[above[0]]] = target[below[-1]]


def _bins_of(card: dict[str, Any]) -> np.ndarray:
    """Those of its `Tally`."""
    bins = np.zeros((CALIBRATION_BINS, 4))
    for each in card["calibration"]:
        place = min(int(each["predicted"] * CALIBRATION_BINS), CALIBRATION_BINS - 1)
        weight = each.get("weight", each["rows"])
        bins[place] += each["rows"], weight, weight * each["predicted"], weight * each["observed"]
    return bins


def _moved_to(bins: np.ndarray, target: np.ndarray) -> np.ndarray:
    merged = np.zeros_like(bins)
    np.add.at(merged, target, bins)
    return merged
