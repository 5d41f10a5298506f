"""The CSV file that predict writes."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from scipy.special import softmax

from torch_hiso.features.encoding import Encoding
from torch_hiso.statistics.scores import class_logits
from torch_hiso.storage.csv_text import write_csv
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import quoted


def _predicted(encoding: Encoding, logits: np.ndarray) -> tuple[list[str], Iterable[list[object]]]:
    """The names of the columns, and each row's cells."""
    family, names = encoding.family, encoding.labels.class_names
    if not family.has_classes:
        return [family.prediction], family.predict(logits).tolist()
    probabilities = softmax(class_logits(logits), axis=1)
    return ["prediction", *names], ([names[row.argmax()], *row.tolist()] for row in probabilities)


def write_predictions(
    path: Path, encoding: Encoding, logits: np.ndarray, kept: Mapping[str, list[str]]
) -> None:
    """A header, then each row's `kept` cells and its prediction, which is empty if it has none."""
    names, predicted = _predicted(encoding, logits)
    if twice := [name for name in kept if name in names]:
        raise InputError(
            f"keep lists {quoted(twice[0])}, but the output has a column of that name already. "
            "Rename it in the file, or leave it out."
        )
    try:
        target = path.resolve()  # so that a link keeps pointing at the predictions
        target.parent.mkdir(parents=True, exist_ok=True)
        parts = zip(np.isnan(logits[:, 0]), predicted, *kept.values(), strict=True)
        rows = ([*cells, *([""] * len(row) if lacks else row)] for lacks, row, *cells in parts)
        write_csv(target, [*kept, *names], rows)
    except OSError as error:
        raise InputError(
            f"{path} can't be written: {error.strerror}. Choose another output."
        ) from None
