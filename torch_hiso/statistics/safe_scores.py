"""Scorecards in which no figure rests on too few rows, even once others are taken from it."""

from typing import Any

import numpy as np

from torch_hiso.statistics.scores import CALIBRATION_BINS
from torch_hiso.support.small_counts import is_small, merged_bins, with_complements

Card = dict[str, Any] | None


def protected(cards: list[Card], least: int, blanks: np.ndarray | None = None) -> list[Card]:
    """For cards of different rows, whose total may be shown too.

    All get the same merged bins, and a blank is never the only one in its row, in its column or
    among the cards. Otherwise it could be worked out by subtraction. `blanks` [cards, K, K] are the
    cells to hide, if they are known already.
    """
    rows = np.array([card["rows"] if card else 0 for card in cards])
    hidden = is_small(rows, least)
    if 0 < rows[hidden].sum() < least < rows.sum():
        hidden[np.where(rows < least, np.inf, rows).argmin()] = True
    shown = [card for card, is_hidden in zip(cards, hidden, strict=True) if card and not is_hidden]
    if not shown:
        return [None for _ in cards]
    bins = np.array([_bins_of(card) for card in shown])
    target = merged_bins(bins[:, :, 0], least)
    confusions: Any = [None] * len(shown)
    if shown[0]["confusion"]:
        counts = np.array([card["confusion"] for card in shown])
        if blanks is None:
            blanks = with_complements(is_small(counts, least), counts)
        if blanks.any() and blanks.shape[-1] == 2:
            _join_the_halves(target, bins[:, :, 0].sum(0))
        confusions = np.where(blanks, None, counts).tolist()  # type: ignore[call-overload]
    safe = (
        card | {"calibration": _calibration(own, target), "confusion": confusion}
        for card, own, confusion in zip(shown, bins, confusions, strict=True)
    )
    return [
        next(safe) if card and not gone else None for card, gone in zip(cards, hidden, strict=True)
    ]


def _join_the_halves(target: np.ndarray, rows: np.ndarray) -> None:
    """Merge the bins on both sides of 0.5, since an edge there would give the confusion table."""
    filled = np.flatnonzero(rows)
    below, above = np.split(filled, [np.searchsorted(filled, CALIBRATION_BINS // 2)])
    if len(below) and len(above):
        target[target == target[above[0]]] = target[below[-1]]


def _bins_of(card: dict[str, Any]) -> np.ndarray:
    """[bins, 3]: the rows, and the sums of their predictions and of their outcomes."""
    bins = np.zeros((CALIBRATION_BINS, 3))
    for each in card["calibration"]:
        place = min(int(each["predicted"] * CALIBRATION_BINS), CALIBRATION_BINS - 1)
        bins[place] += each["rows"] * np.array([1, each["predicted"], each["observed"]])
    return bins


def moved_to(bins: np.ndarray, target: np.ndarray) -> np.ndarray:
    merged = np.zeros_like(bins)
    np.add.at(merged, target, bins)
    return merged


def _calibration(bins: np.ndarray, target: np.ndarray) -> list[dict[str, float]]:
    return [
        {"rows": round(rows), "predicted": predicted / rows, "observed": observed / rows}
        for rows, predicted, observed in moved_to(bins, target).tolist()
        if rows
    ]
