"""Dealing pooled rows to agents."""

import numpy as np

from torch_hiso.base.checks import number, one_of

SPLITS = ("iid", "sorted", "dirichlet")


def deal(
    labels: np.ndarray,
    agents: int,
    split: str,
    seed: int,
    alpha: float = 0.5,
    clusters: np.ndarray | None = None,
) -> np.ndarray:
    """Return the agent that holds each row, as int64 [R].

    `iid` and `sorted` give shards that differ by one row at most. `dirichlet` shares out each class
    in proportions drawn from Dirichlet(alpha), so a small alpha skews both labels and sizes.
    Outcomes that are numbers count as two classes, parted at their median. The rows of one of the
    `clusters` are dealt as one.
    """
    if clusters is not None:
        _, first, cluster = np.unique(clusters, return_index=True, return_inverse=True)
        return deal(labels[first], agents, split, seed, alpha)[cluster]
    one_of("split", split, SPLITS)
    number("split_alpha", alpha)
    random = np.random.default_rng(seed)
    order = random.permutation(len(labels))
    if split != "iid":
        order = order[np.argsort(labels[order], kind="stable")]
    if split == "dirichlet":
        shares = [
            np.repeat(np.arange(agents), random.multinomial(n, random.dirichlet([alpha] * agents)))
            for n in np.bincount(labels if labels.dtype.kind == "i" else labels > np.median(labels))
        ]
        in_order = np.concatenate(shares)
    else:
        in_order = np.arange(len(labels)) * agents // max(len(labels), 1)
    owners = np.empty(len(labels), dtype=np.int64)
    owners[order] = in_order
    return owners
