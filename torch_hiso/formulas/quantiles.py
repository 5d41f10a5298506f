"""Order statistics of values that lie at several sites, from totals of counts alone."""

from collections.abc import Callable

import numpy as np

# Into how many parts each step cuts its interval. The first only halve, so that they tell little of
# the tails. Together they narrow it to 3e-11.
_PARTS = (2, 2, 2, *[16] * 8)


def order_statistics(
    ranks: np.ndarray, moments: np.ndarray, count_up_to: Callable[[np.ndarray], np.ndarray]
) -> list[float]:
    """The values at `ranks` [Q], from 0, among values with `moments` [Q, 3]: count, mean and SD.

    `count_up_to` takes limits [Q, T], and says how many values of all sites are at most each.
    """
    count, mean, deviation = moments.T
    # Cantelli's inequality confines each value.
    low = mean - deviation * (np.sqrt((count - 1 - ranks) / (ranks + 1)) + 0.01)
    high = mean + deviation * (np.sqrt(ranks / (count - ranks)) + 0.01)
    each = np.arange(len(ranks))
    for parts in _PARTS:
        edges = np.linspace(low, high, parts + 1, axis=1)
        part = (count_up_to(edges[:, 1:-1]) <= ranks[:, None]).sum(1)
        low, high = edges[each, part], edges[each, part + 1]
    return list(map(_shortest, low.tolist(), high.tolist()))


def _shortest(low: float, high: float) -> float:
    """The number with the fewest digits in (low, high], which is how a file would have it."""
    rounded = (float(f"{(low + high) / 2:.{digits}e}") for digits in range(16))
    return next((value for value in (0.0, *rounded) if low < value <= high), high)
