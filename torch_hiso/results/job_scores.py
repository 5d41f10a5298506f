"""The scores of a job's training and test rows."""

from typing import Any

import numpy as np
import torch
from scipy import sparse

from torch_hiso.data.dataset import Rows
from torch_hiso.engine.job import Job
from torch_hiso.statistics.scores import Predicted, exact_scorecard, likeliest
from torch_hiso.statistics.site_scores import Card, pooled_scores


def mean_intercept(job: Job, intercepts: np.ndarray) -> np.ndarray:
    """[K]: for rows of no known site, the mean of `intercepts` [sites, K] over training rows."""
    return np.average(intercepts, 0, job.site_rows) if job.design.sites else intercepts[0]


def _logits(job: Job, rows: Rows, grid: np.ndarray) -> np.ndarray:
    weights, intercepts = job.design.split(grid)
    if job.design.sites:
        # A test file's rows have the site −1.
        intercepts = np.vstack([intercepts, mean_intercept(job, intercepts)])[rows.sites]
    if sparse.issparse(rows.features):
        return rows.features @ weights + intercepts
    # NumPy's BLAS has threads of its own, which would spin against the solver's.
    return (torch.from_numpy(rows.features) @ torch.from_numpy(weights)).numpy() + intercepts


def accuracies(job: Job, x: torch.Tensor) -> dict[str, float | None]:
    """For a run's curves. Every process must call this, with the same x [d]."""
    counts = np.zeros((2, 2))
    for tally, rows in zip(counts, (job.train, job.test), strict=True):
        if rows is not None:
            best = likeliest(_logits(job, rows, job.design.grid(x)))
            tally[:] = len(best), (best == rows.labels).sum()
    pooled = job.network.group.sum(torch.from_numpy(counts)).tolist()
    names = ("train_accuracy", "test_accuracy")
    return {name: hits / n if n else None for name, (n, hits) in zip(names, pooled, strict=True)}


def final_scores(
    job: Job, grid: np.ndarray, has_test_file: bool
) -> tuple[dict[str, Card], list[dict[str, Card]]]:
    """The "train" and "test" scores overall, and of each site. Every process must call this."""
    by_site = job.dataset.train.sites is not None

    def pooled(rows: Rows) -> tuple[Card, list[Card]]:
        assert rows.sites is not None
        predicted = Predicted.of(_logits(job, rows, grid), rows.labels)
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
                test = exact_scorecard(Predicted.of(_logits(job, job.test, grid), job.test.labels))
            test = job.network.group.gather(test)[0]
    sites = [{"train": a, "test": b} for a, b in zip(train_sites, test_sites, strict=True)]
    return {"train": train, "test": test}, sites
