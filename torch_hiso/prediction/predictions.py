"""The CSV file that predict writes."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from scipy.special import softmax

from torch_hiso.features.labels import LabelCode
from torch_hiso.statistics.scores import class_logits
from torch_hiso.storage.csv_text import write_csv
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import quoted


def write_predictions(
    path: Path, labels: LabelCode, logits: np.ndarray, kept: Mapping[str, list[str]]
) -> None:
    """A header, then each row's `kept` cells, its likeliest class and its probabilities [R, K]."""
    names, probabilities = labels.class_names, softmax(class_logits(logits), axis=1)
    if twice := [name for name in kept if name in ("prediction", *names)]:
        raise InputError(
            f"keep lists {quoted(twice[0])}, but the output has a column of that name already. "
            "Rename it in the file, or leave it out."
        )
    try:
        target = path.resolve()  # so that a link keeps pointing at the predictions
        target.parent.mkdir(parents=True, exist_ok=True)
        best = probabilities.argmax(axis=1)
        rows = (
            [*cells, names[index], *row.tolist()]
            for index, row, *cells in zip(best, probabilities, *kept.values(), strict=True)
        )
        write_csv(target, [*kept, "prediction", *names], rows)
    except OSError as error:
        raise InputError(
            f"{path} can't be written: {error.strerror}. Choose another output."
        ) from None
