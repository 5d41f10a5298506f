"""How well logits predict labels, from counts that can be added over sites. No torch."""

from dataclasses import dataclass
from typing import Any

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
    """Rows' `log_probabilities` [R, K] and their true `labels` [R]."""

    log_probabilities: np.ndarray
    labels: np.ndarray

    @classmethod
    def of(cls, logits: np.ndarray, labels: np.ndarray, overwrite: bool = False) -> "Predicted":
        logits = class_logits(logits)
        logs = logits if overwrite else np.empty(logits.shape)
        for block in row_blocks(*logits.shape) if len(logits) else ():
            logs[block] = special.log_softmax(logits[block], 1)
        return cls(logs, labels)

    def __getitem__(self, rows: np.ndarray) -> "Predicted":
        return Predicted(self.log_probabilities[rows], self.labels[rows])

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

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Places and values [R, k]: what each row adds to a tally of `tally_size` numbers."""
        logs = self.log_probabilities
        best = logs.argmax(1)
        is_binary, right = self.classes == 2, best == self.labels
        claimed = np.exp(logs[:, 1] if is_binary else logs.max(1))
        first = 3 + 3 * (claimed * CALIBRATION_BINS).astype(int).clip(max=CALIBRATION_BINS - 1)
        loss = -self.log_probabilities[np.arange(len(best)), self.labels]
        pairs = [(0, 1), (1, right), (2, loss), (first, 1), (first + 1, claimed)]
        pairs.append((first + 2, self.labels if is_binary else right))
        if self.classes <= MOST_CLASSES:
            pairs.append((3 + 3 * CALIBRATION_BINS + self.labels * self.classes + best, 1))
        places, values = (
            np.column_stack([np.broadcast_to(part, best.shape) for part in parts])
            for parts in zip(*pairs, strict=True)
        )
        return places, values

    def tally(self) -> np.ndarray:
        places, values = self.entries()
        return np.bincount(places.ravel(), values.ravel(), tally_size(self.classes)).astype(float)

    def exact_counts(self) -> list[np.ndarray]:
        """For each ranked class, [2, scores]: its negative and positive rows at each score."""
        counts = []
        for odds, positive in zip(*(part.T for part in self.ranked()), strict=True):
            scores, place = np.unique(odds, return_inverse=True)
            size = len(scores)
            counts.append(np.bincount(place + size * positive, minlength=2 * size).reshape(2, size))
        return counts


def tally_size(classes: int) -> int:
    return 3 + 3 * CALIBRATION_BINS + (classes**2 if classes <= MOST_CLASSES else 0)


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


def scorecard(tally: np.ndarray, classes: int) -> dict[str, Any] | None:
    """All but the ranking; None if there are no rows."""
    rows = round(tally[0])
    if not rows:
        return None
    bins, confusion = np.split(tally[3:], [3 * CALIBRATION_BINS])
    return {
        "rows": rows,
        "accuracy": round(tally[1]) / rows,
        "log_loss": float(tally[2]) / rows,
        "confusion": np.rint(confusion).astype(int).reshape(-1, classes).tolist() or None,
        "calibration": [
            {"rows": round(count), "predicted": claimed / count, "observed": met / count}
            for count, claimed, met in bins.reshape(-1, 3).tolist()
            if round(count)
        ],
    }


def exact_scorecard(predicted: Predicted) -> dict[str, Any] | None:
    """For rows that are all in one place."""
    card = scorecard(predicted.tally(), predicted.classes)
    return card and card | ranking(predicted.exact_counts(), False)


def binned_odds(odds: np.ndarray, sums: np.ndarray, rows: float, bins: int) -> np.ndarray:
    """[R, C]: the bin of each of `odds`, given the `sums` [2, C] of all odds and their squares."""
    mean, square = sums / rows
    deviation = np.sqrt((square - mean**2).clip(1e-24))
    return (((odds - mean) / (_REACH * deviation) + 1) * bins / 2).clip(0, bins - 1).astype(int)
