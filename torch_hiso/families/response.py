"""What is known of each row beside its features."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Response:
    """Arrays [R], with an entry for each row. One that does not apply is None.

    Attributes:
        values: the outcome: a class's index, a number, a count, or 1 for an event and 0 for none.
        weights: how many rows each row stands for. Padding has 0.
        owners: the row's agent, which is its stratum in a Cox model.
        offset: what is added to the row's linear predictor.
        time: when the row's time at risk ends.
        entry: when it starts.
    """

    values: np.ndarray
    weights: np.ndarray
    owners: np.ndarray
    offset: np.ndarray | None = None
    time: np.ndarray | None = None
    entry: np.ndarray | None = None

    def map(self, change: Callable[[np.ndarray], np.ndarray]) -> "Response":
        """Apply `change` to each array."""
        arrays = {name: array for name, array in vars(self).items() if array is not None}
        return Response(**{name: change(array) for name, array in arrays.items()})

    def __getitem__(self, rows: np.ndarray | slice) -> "Response":
        return self.map(lambda array: array[rows])

    def sums(self, *terms: np.ndarray | float) -> np.ndarray:
        """The weighted sum over the rows of each of `terms`."""
        return np.array([(self.weights * term).sum() for term in terms], dtype=float)
