"""Setting rows aside to score on."""

import math

import numpy as np


def hold_out(labels: np.ndarray, fraction: float, seed: int) -> np.ndarray:
    """Mark a stratified `fraction` of labels [R] as test rows; each class keeps a training row.

    The choice depends on the seed and on which rows share a label, but not on how labels are
    numbered. So a site holds out the same rows whoever else takes part.
    """
    held = np.zeros(len(labels), dtype=bool)
    if fraction == 0 or not len(labels):
        return held
    _, first_rows, groups, sizes = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    shares = fraction * sizes
    quotas = np.minimum(np.floor(shares).astype(np.int64), sizes - 1)
    wanted = math.ceil(round(fraction * len(labels), 9))
    by_remainder = np.lexsort((first_rows, quotas - shares))
    can_give = by_remainder[(quotas < sizes - 1)[by_remainder]]
    quotas[can_give[: max(wanted - quotas.sum(), 0)]] += 1

    shuffled = np.random.default_rng(seed).permutation(len(labels))
    by_group = shuffled[np.argsort(groups[shuffled], kind="stable")]
    rank_in_group = np.arange(len(labels)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    held[by_group] = rank_in_group < np.repeat(quotas, sizes)
    return held
