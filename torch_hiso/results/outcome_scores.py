"""The scores of a job whose outcome is a number."""

from collections.abc import Callable, Sequence

import numpy as np

from torch_hiso.data.dataset import Rows
from torch_hiso.engine.job import Job
from torch_hiso.results.job_scores import Scores, logits_of, shown_rows
from torch_hiso.statistics.masked_scores import in_shared_trips
from torch_hiso.statistics.outcome_scores import Shard, outcome_card
from torch_hiso.statistics.sums import pooled_tally
from torch_hiso.support.small_counts import DEFAULT_MIN_COUNT


def shards_of(job: Job, rows: Rows | None, grid: np.ndarray, mean: np.ndarray) -> dict[int, Shard]:
    """By agent, or all rows as one if there are none, or agents are neither sites nor strata."""
    rows, family = rows or job.train[np.arange(0)], job.design.family
    predictors, response = logits_of(job, rows, grid, mean)[:, 0], rows.response
    is_whole = family.has_independent_rows and job.dataset.train.sites is None
    members = {-1: np.arange(len(predictors))}
    if len(predictors) and not is_whole:
        members = {a: np.flatnonzero(response.owners == a) for a in np.unique(response.owners)}
    return {int(a): Shard.of(family, predictors[own], response[own]) for a, own in members.items()}


def outcome_scores(job: Job, grid: np.ndarray, mean: np.ndarray) -> Scores:
    """The same as `final_scores`, for a family without classes."""
    network, family, by_site = job.network, job.design.family, job.dataset.train.sites is not None
    least = DEFAULT_MIN_COUNT * by_site

    def total(term: np.ndarray, _: Sequence[int]) -> Callable[[], np.ndarray]:
        places, first = np.arange(len(term))[None], np.array([network.own.start])
        with network.traffic.apart("scores"):
            sums = pooled_tally(network, first, places, term[None], len(term))
        return lambda: sums

    parts = {"train": job.train, "test": job.test}
    shards = {part: shards_of(job, rows, grid, mean) for part, rows in parts.items()}
    scored = list(parts)[: 1 + (job.dataset.test is not None)]
    cards = in_shared_trips(
        [outcome_card(family, [*shards[p].values()], total, least) for p in scored]
    )
    own = [
        {
            part: found[site].card(family, 1) if site in found else None
            for part, found in shards.items()
        }
        for site in (network.own if by_site else ())
    ]
    sites = [site for block in network.group.gather(own) for site in block]
    rows = [
        {part: shown_rows(card["rows"] if card else 0) for part, card in s.items()} for s in sites
    ]
    shown = [{p: s[p] if n[p] else None for p in parts} for s, n in zip(sites, rows, strict=True)]
    return Scores(dict.fromkeys(parts) | dict(zip(scored, cards, strict=True)), [*shown], rows)
