"""Hiding counts and bins that too few people stand behind."""

from collections.abc import Sequence

import numpy as np

DEFAULT_MIN_COUNT = 3


def is_small(counts: np.ndarray, min_count: int) -> np.ndarray:
    return (counts > 0) & (counts < min_count)


def with_complements(hidden: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Hide more cells, until none is the only hidden one along an axis, whose total would tell it.

    Of the cells that could serve, the one with the smallest of `sizes` above 0 is taken.
    """
    hidden, price = hidden.copy(), np.where(sizes > 0, sizes, sizes.max(initial=0) + 1)
    axes = [axis for axis, length in enumerate(hidden.shape) if length > 1]
    while lone := [axis for axis in axes if (hidden.sum(axis) == 1).any()]:
        cheapest = np.where(hidden, np.inf, price).argmin(lone[0], keepdims=True)
        needed = hidden.sum(lone[0], keepdims=True) == 1
        already = np.take_along_axis(hidden, cheapest, lone[0])
        np.put_along_axis(hidden, cheapest, needed | already, lone[0])
    return hidden


def shown(count: float, min_count: int) -> str:
    return f"fewer than {min_count}" if 0 < count < min_count else f"{int(count):,}"


def shown_parts(
    counts: Sequence[int] | np.ndarray, min_count: int, wholes: Sequence[int] = ()
) -> list[str]:
    """For the parts of a total that is shown too. Those that may be shown get their `wholes`."""
    sizes = np.asarray(counts)
    small = is_small(sizes, min_count)
    hidden = with_complements(small, sizes)
    texts = [shown(size, min_count) for size in sizes]
    for index in range(len(texts)):
        if hidden[index] and not small[index]:
            texts[index] = "not shown"
        elif wholes and not hidden[index]:
            texts[index] += f" of {wholes[index]:,}"
    return texts


def merged_bins(counts: np.ndarray, min_count: int) -> np.ndarray:
    """[bins]: the bin that takes each one's rows, so that no entry of `counts` [n, bins] is small.

    A small bin joins the nearest that has rows. One that is still small has all the rows there are.
    """
    counts, target = counts.copy(), np.arange(counts.shape[1])
    while len(filled := np.flatnonzero(counts.sum(0))) > 1:
        small = np.flatnonzero(is_small(counts, min_count).any(0))
        if not len(small):
            break
        source = small[counts[:, small].sum(0).argmin()]
        others = filled[filled != source]
        nearest = others[np.lexsort((counts[:, others].sum(0), abs(others - source)))[0]]
        counts[:, nearest] += counts[:, source]
        counts[:, source], target[target == source] = 0, nearest
    return target
