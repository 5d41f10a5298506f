"""The scores of a job's training and test rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse

from torch_hiso.data.dataset import Rows
from torch_hiso.engine.job import Job
from torch_hiso.features.row_roles import offset_of
from torch_hiso.statistics.safe_scores import Card, protected
from torch_hiso.statistics.scores import Predicted, exact_scorecard, likeliest
from torch_hiso.statistics.site_scores import pooled_scores
from torch_hiso.support.blocks import row_blocks
from torch_hiso.support.small_counts import DEFAULT_MIN_COUNT


@dataclass(frozen=True)
class Scores:
    """The "train" and "test" cards of all rows and of each site, and each site's "train" and "test"
    rows. What a site keeps to itself, or is too small to show, is None.
    """

    overall: dict[str, Card] | None
    by_site: list[dict[str, Card] | None]
    rows: list[dict[str, int | None]]


def site_rows(job: Job) -> list[int]:
    """[N]: each agent's training rows. Every process must call this, and no site of a study."""
    own = job.network.own
    counts = np.bincount(job.design.owners - own.start, minlength=len(own)).tolist()
    return [count for block in job.network.group.gather(counts) for count in block]


def mean_intercept(job: Job, grid: np.ndarray) -> np.ndarray:
    """[K]: for rows of no known site, the mean of the intercepts over the training rows."""
    intercepts = job.design.split(grid)[1]
    return np.average(intercepts, 0, site_rows(job)) if job.design.sites else intercepts[0]


def logits_of(job: Job, rows: Rows, grid: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """[R, K], with the offsets. The rows of a test file get the `mean` intercept."""
    weights, intercepts = job.design.split(grid)
    if job.design.sites:
        # Those rows have the site −1.
        intercepts = np.vstack([intercepts, mean])[rows.sites]
    if (offset := offset_of(rows.roles)) is not None:
        intercepts = intercepts + offset[:, None]
    if sparse.issparse(rows.features):
        return rows.features @ weights + intercepts
    # NumPy's BLAS has threads of its own, which would spin against the solver's.
    table, logits = torch.from_numpy(rows.features), np.empty((len(rows.labels), weights.shape[1]))
    for block in row_blocks(*table.shape):
        logits[block] = (table[block].double() @ torch.from_numpy(weights)).numpy()
    logits += intercepts
    return logits


def accuracies(job: Job, x: torch.Tensor) -> dict[str, float | None]:
    """For a run's curves. Every process must call this, with the same x [d]."""
    if not job.design.classes:
        return {}
    counts, grid = np.zeros((2, 2)), job.design.grid(x)
    mean = mean_intercept(job, grid)
    for tally, rows in zip(counts, (job.train, job.test), strict=True):
        if rows is not None:
            for block in row_blocks(len(rows.labels), grid.shape[1]):
                best = likeliest(logits_of(job, rows[block], grid, mean))
                tally += len(best), (best == rows.labels[block]).sum()
    pooled = job.network.group.sum(torch.from_numpy(counts)).tolist()
    names = ("train_accuracy", "test_accuracy")
    return {name: hits / n if n else None for name, (n, hits) in zip(names, pooled, strict=True)}


def final_scores(job: Job, grid: np.ndarray, mean: np.ndarray, has_test_file: bool) -> Scores:
    """The "train" and "test" scores overall, and of each site. Every process must call this."""
    by_site = job.dataset.train.sites is not None

    def pooled(rows: Rows) -> tuple[Card, list[Card]]:
        assert rows.sites is not None
        predicted = Predicted.of(logits_of(job, rows, grid, mean), rows.labels, overwrite=True)
        return pooled_scores(job.network, predicted, rows.sites, by_site)

    with job.network.traffic.apart("scores"):
        train, train_sites = pooled(job.train)
        test: Any = None
        test_sites: list[Card] = [None] * len(train_sites)
        if job.test is not None and by_site and not has_test_file:
            test, test_sites = pooled(job.test)
        elif job.dataset.test is not None:
            # These rows are all in the first process, which can rank them exactly.
            if job.test is not None and len(job.test.labels):
                test = exact_scorecard(
                    Predicted.of(logits_of(job, job.test, grid, mean), job.test.labels)
                )
            test = job.network.group.gather(test)[0]
    if not by_site:
        return Scores({"train": train, "test": test}, [], [])
    parts = {"train": train_sites, "test": test_sites}
    safe = {part: protected(cards, DEFAULT_MIN_COUNT) for part, cards in parts.items()}
    sites = range(len(train_sites))
    return Scores(
        {
            part: protected([card], DEFAULT_MIN_COUNT)[0]
            for part, card in (("train", train), ("test", test))
        },
        [{part: safe[part][site] for part in parts} for site in sites],
        [
            {part: shown_rows((parts[part][site] or {}).get("rows", 0)) for part in parts}
            for site in sites
        ],
    )


def shown_rows(count: int, least: int = DEFAULT_MIN_COUNT) -> int | None:
    return None if 0 < count < least else count
