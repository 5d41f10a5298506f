"""The scores that `predict` prints for rows with known labels. No torch."""

import numpy as np

from torch_hiso.features.encoding import Encoding
from torch_hiso.features.labels import LabelCode
from torch_hiso.features.new_files import EncodedFile
from torch_hiso.features.row_roles import response_of
from torch_hiso.files.cells.raw_labels import NO_LABEL
from torch_hiso.statistics.scores import Predicted, exact_scorecard, likeliest
from torch_hiso.support.columns import lined_up
from torch_hiso.support.remarks import counted

_MOST_CLASSES_SHOWN = 12


def score_lines(logits: np.ndarray, rows: EncodedFile, encoding: Encoding) -> list[str]:
    family, scored = encoding.family, rows.scored
    if family.has_classes:
        known = ~np.isnan(logits[:, 0])
        return describe_scores(logits[known], rows.classes[known], encoding.labels)
    if not len(scored) or not (family.has_independent_rows or "time" in rows.roles):
        return []
    response = response_of(rows.classes, rows.roles)[scored]
    scores = family.scores(family.score_sums(logits[scored, 0], response))
    shown = [
        f"{title} {scores[key]:.4g}" for key, title in family.headlines if scores[key] is not None
    ]
    return [f"scores of {counted(len(scored), 'row')}: {', '.join(shown) or 'none'}"]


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
