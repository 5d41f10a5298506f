"""How well logits predict labels, from counts that can be added over sites. No torch."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from torch_hiso.base.blocks import row_blocks

CALIBRATION_BINS = 10
# With more classes, the confusion matrix and the AUC's counts would dwarf the model.
MOST_CLASSES = 50
_ROC_POINTS = 100
# The bins of log odds are even, and reach so many standard deviations to each side of the mean.
_REACH = 4


def class_logits(logits: np.ndarray) -> np.ndarray:
    """[R, K], from a model's logits, which are [R, 1] for two classes."""
    return np.hstack([np.zeros_like(logits), logits]) if logits.shape[1] == 1 else logits


def likeliest(logits: np.ndarray) -> np.ndarray:
    """[R]: the class that each row's logits predict."""
    return class_logits(logits).argmax(1)


@dataclass(frozen=True)
class Predicted:
    """Rows' `log_probabilities` [R, K] and their true `labels` [R], and any `weights` [R]."""

    log_probabilities: np.ndarray
    labels: np.ndarray
    weights: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        logits: np.ndarray,
        labels: np.ndarray,
        weights: np.ndarray | None = None,
        overwrite: bool = False,
    ) -> "Predicted":
        logits = class_logits(logits)
        logs = logits if overwrite else np.empty(logits.shape)
        for block in row_blocks(*logits.shape) if len(logits) else ():
            logs[block] = special.log_softmax(logits[block], 1)
        return cls(logs, labels, weights)

    def __getitem__(self, rows: np.ndarray) -> "Predicted":
        weights = None if self.weights is None else self.weights[rows]
        return Predicted(self.log_probabilities[rows], self.labels[rows], weights)

    @property
    def classes(self) -> int:
        return self.log_probabilities.shape[1]

    def ranked(self) -> tuple[np.ndarray, np.ndarray]:
        """[R, C] twice: the log odds of each class that has an AUC, and whether a row is of it.

        The odds go through arcsinh, so that one far-out row can't squeeze the others into one bin.
        """
        logs = self.log_probabilities
        if self.classes == 2:
            return np.arcsinh(logs[:, 1:] - logs[:, :1]), self.labels[:, None] == 1
        logs = logs[:, : self.classes if self.classes <= MOST_CLASSES else 0]
        odds = logs - np.log((-np.expm1(logs)).clip(1e-300))
        return np.arcsinh(odds), self.labels[:, None] == np.arange(logs.shape[1])

    def tally(self) -> "Tally":
        logs, labels, classes = self.log_probabilities, self.labels, self.classes
        best, ones = logs.argmax(1), np.ones(len(labels))
        weights = ones if self.weights is None else self.weights
        right, loss = best == labels, -logs[np.arange(len(best)), labels]
        claimed, met = (
            (np.exp(logs[:, 1]), labels) if classes == 2 else (np.exp(logs.max(1)), right)
        )
        place = (claimed * CALIBRATION_BINS).astype(int).clip(max=CALIBRATION_BINS - 1)
        parts = ones, weights, weights * claimed, weights * met
        bins = np.column_stack([np.bincount(place, part, CALIBRATION_BINS) for part in parts])
        cells = np.zeros((2, 0))
        if classes <= MOST_CLASSES:
            cell = labels * classes + best
            cells = np.array([np.bincount(cell, part, classes**2) for part in parts[:2]])
        return Tally(np.array([weights @ right, weights @ loss]), bins.astype(float), *cells)

    def exact_counts(self) -> list[np.ndarray]:
        """For each ranked class, [2, scores]: its negative and positive weight at each score."""
        counts = []
        for odds, positive in zip(*(part.T for part in self.ranked()), strict=True):
            scores, place = np.unique(odds, return_inverse=True)
            size = len(scores)
            cells = np.bincount(place + size * positive, self.weights, 2 * size)
            counts.append(cells.reshape(2, size))
        return counts


class Tally(NamedTuple):
    """Sums over rows.

    Attributes:
        head: the weight of the right answers, and the weighted loss.
        bins: [bins, 4]: the rows, their weight, and their weighted predictions and outcomes.
        cell_rows, cell_weights: [K·K], the confusion table. They are empty with many classes.
    """

    head: np.ndarray
    bins: np.ndarray
    cell_rows: np.ndarray
    cell_weights: np.ndarray


def ordered_pairs(counts: np.ndarray) -> np.ndarray:
    """Of the pairs of a negative and a positive row, from their `counts` [2, scores]: those in the
    right order plus half the ties, and half the ties.
    """
    negative, positive = counts[:, ::-1].astype(float)
    ties = negative @ positive / 2
    return np.array([negative @ positive.cumsum() - ties, ties])


def ranking(
    counts: list[np.ndarray], is_binned: bool, corrections: np.ndarray | None = None
) -> dict[str, Any]:
    """The AUC and the ROC curve, each the mean over classes that have rows on both sides.

    Two rows in one bin count as half right, so each such pair may be off by a half. `corrections`
    [classes, 2] are added to the `ordered_pairs`, for pairs whose true order is known.
    """
    areas, ties, curves = [], [], []
    steps = np.linspace(0, 1, _ROC_POINTS + 1)
    for index, pair in enumerate(counts):
        if pair.sum(1).all():
            negative, positive = pair[:, ::-1] / pair.sum(1, keepdims=True)
            known = 0 if corrections is None else corrections[index]
            area, tied = (ordered_pairs(pair) + known) / pair.sum(1, dtype=float).prod()
            areas.append(area)
            ties.append(tied)
            curves.append(
                np.interp(steps, np.r_[0, negative.cumsum()], np.r_[0, positive.cumsum()])
            )
    if not areas:
        return dict.fromkeys(("auc", "auc_error_bound", "roc"))
    return {
        "auc": float(np.mean(areas)),
        "auc_error_bound": float(np.mean(ties)) * is_binned,
        "roc": np.mean(curves, 0).round(4).tolist(),
    }


def calibration_of(bins: np.ndarray) -> list[dict[str, float]]:
    """From the `bins` of a `Tally`. A bin tells its weight where that is not its rows."""
    return [
        {"rows": round(rows), "predicted": claimed / weight, "observed": met / weight}
        | ({} if weight == rows else {"weight": weight})
        for rows, weight, claimed, met in bins.tolist()
        if round(rows) and weight > 0
    ]


def scorecard(tally: Tally, classes: int, tells_rows: bool = False) -> dict[str, Any] | None:
    """All but the ranking; None if there are no rows.

    If it `tells_rows`, a weighted confusion is two tables, the second of rows, for `protected`.
    """
    rows, weight = tally.bins[:, :2].sum(0).tolist()
    if not (round(rows) and weight > 0):
        return None
    tables = tally.cell_weights, tally.cell_rows
    confusion, cell_rows = (_plain(table).reshape(-1, classes).tolist() for table in tables)
    if tells_rows and confusion != cell_rows:
        confusion = [confusion, cell_rows]
    return {
        "rows": round(rows),
        "accuracy": float(tally.head[0]) / weight,
        "log_loss": float(tally.head[1]) / weight,
        "confusion": confusion or None,
        "calibration": calibration_of(tally.bins),
    }


def _plain(weights: np.ndarray) -> np.ndarray:
    return weights if (weights % 1).any() else weights.astype(np.int64)


def exact_scorecard(predicted: Predicted, tells_rows: bool = False) -> dict[str, Any] | None:
    """For rows that are all in one place."""
    card = scorecard(predicted.tally(), predicted.classes, tells_rows)
    return card and card | ranking(predicted.exact_counts(), False)


def binned_odds(odds: np.ndarray, sums: np.ndarray, rows: float, bins: int) -> np.ndarray:
    """[R, C]: the bin of each of `odds`, given the `sums` [2, C] of all odds and their squares."""
    mean, square = sums / rows
    deviation = np.sqrt((square - mean**2).clip(1e-24))
    return (((odds - mean) / (_REACH * deviation) + 1) * bins / 2).clip(0, bins - 1).astype(int)
