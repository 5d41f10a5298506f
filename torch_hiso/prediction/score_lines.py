"""The scores that `predict` prints for rows with known labels. No torch."""

import numpy as np

from torch_hiso.features.labels import LabelCode
from torch_hiso.files.cells.raw_labels import NO_LABEL
from torch_hiso.statistics.scores import Predicted, exact_scorecard, likeliest
from torch_hiso.support.columns import lined_up
from torch_hiso.support.remarks import counted

_MOST_CLASSES_SHOWN = 12


def describe_scores(logits: np.ndarray, classes: np.ndarray, labels: LabelCode) -> list[str]:
    known, labelled = classes >= 0, int((classes != NO_LABEL).sum())
    if not labelled:
        return []
    right = int((likeliest(logits) == classes).sum())
    lines = [f"accuracy: {right / labelled:.4f} ({right:,} of {counted(labelled, 'labelled row')})"]
    card = exact_scorecard(Predicted.of(logits[known], classes[known])) if known.any() else None
    if card is None:
        return lines
    lines += [f"AUC: {card['auc']:.4f}"] if card["auc"] is not None else []
    lines.append(f"log loss: {card['log_loss']:.4f}")
    names = labels.class_names
    if len(names) <= _MOST_CLASSES_SHOWN:
        counts = [[n, *map(str, row)] for n, row in zip(names, card["confusion"], strict=True)]
        lines.append("confusion, with a row for each true class and a column for each prediction:")
        lines += [f"  {line}" for line in lined_up([["", *names], *counts])]
    bins = [
        [f"{b['predicted']:.3f}", f"{b['observed']:.3f}", f"{b['rows']:,}"]
        for b in card["calibration"]
    ]
    which = "the second class" if len(names) == 2 else "the predicted class"
    lines.append(f"calibration of the probability of {which}:")
    return lines + [f"  {line}" for line in lined_up([["predicted", "observed", "rows"], *bins], 0)]
