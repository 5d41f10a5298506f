"""Scores of rows that many agents hold. Counts travel, and never a row's own score."""

import numpy as np

from torch_hiso.network.network import Network
from torch_hiso.statistics.safe_scores import Card
from torch_hiso.statistics.scores import Predicted, binned_odds, ranking, scorecard, tally_size
from torch_hiso.statistics.sums import pooled_counts, pooled_tally

_BINS = 1000


def pooled_scores(
    network: Network, predicted: Predicted, owners: np.ndarray, by_site: bool
) -> tuple[Card, list[Card]]:
    """The scores of all rows and, if the agents are sites, those of each."""
    sites, size = network.graph.agents if by_site else 1, tally_size(predicted.classes)
    odds, positive = predicted.ranked()
    ranked = odds.shape[1]
    # After a site's tally come the sums of its log odds and their squares, and its own exact AUC.
    width = size + 2 * ranked + 2
    places, values = predicted.entries()
    more = np.broadcast_to(np.arange(size, width), (len(odds), width - size))
    own_auc = _own_auc(predicted, owners) if by_site else np.zeros((len(odds), 2))
    places = np.hstack([places, more]) + width * by_site * owners[:, None]
    values = np.hstack([values, odds, odds**2, own_auc])
    table = pooled_tally(network, owners, places, values, sites * width).reshape(sites, width)

    total = table.sum(0)
    overall = scorecard(total[:size], predicted.classes)
    if overall is None:
        return None, [None for _ in range(sites * by_site)]
    counts = []
    if ranked:
        bins = binned_odds(odds, total[size:-2].reshape(2, ranked), overall["rows"], _BINS)
        places = bins + _BINS * (positive + 2 * np.arange(ranked))
        counts = list(
            pooled_counts(network, owners, places, ranked * 2 * _BINS).reshape(-1, 2, _BINS)
        )
    cards = [
        (card := scorecard(row[:size], predicted.classes))
        and card | {"auc": row[-2] / row[-1] if row[-1] else None}
        for row in (table if by_site else ())
    ]
    return overall | ranking(counts, True), cards


def _own_auc(predicted: Predicted, owners: np.ndarray) -> np.ndarray:
    """[R, 2]: each site's AUC and a 1, on its first row, if it has an AUC."""
    marks = np.zeros((len(owners), 2))
    for site, first in zip(*np.unique(owners, return_index=True), strict=True):
        auc = ranking(predicted[owners == site].exact_counts(), False)["auc"]
        if auc is not None:
            marks[first] = auc, 1
    return marks
