"""The scores of a job's training and test rows, over all agents and for each site."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import sparse

from torch_hiso.base.blocks import row_blocks
from torch_hiso.encoding.dataset import Rows
from torch_hiso.encoding.features.row_roles import offset_of
from torch_hiso.exchange.catalogue import (
    MEAN_INTERCEPT,
    OWN_INTERCEPT,
    OWN_ROWS,
    OWN_SCORES,
    Declaration,
)
from torch_hiso.exchange.steps import Steps, known, reveal, together, total
from torch_hiso.models.modules.architectures import in_blocks
from torch_hiso.statistics.analysis import Findings
from torch_hiso.statistics.job import Job, ModuleJob
from torch_hiso.statistics.pooled_scores import Card, Shard, class_card, outcome_card, protected
from torch_hiso.statistics.scores import Predicted, exact_scorecard

_PARTS = ("train", "test")
_OF_ALL_ROWS_ONLY = ("roc", "auc_error_bound")


@dataclass(frozen=True)
class Scores:
    """The "train" and "test" cards of all rows and of each site, and each site's "train" and "test"
    rows. What a site keeps to itself, or is too small to show, is None.
    """

    overall: dict[str, Card] | None
    by_site: list[dict[str, Card] | None]
    rows: list[dict[str, int | None]]


def _own_sites(job: Job) -> range:
    """The agents here, unless they were dealt their rows."""
    return range(0) if job.dataset.train.sites is None else job.network.own


def _disclosed(job: Job, declared: Declaration, own: list[Any]) -> Steps[list[Any]]:
    """Each agent's value, or None for those of other sites if the study does not disclose it."""
    values = (yield from reveal(declared, own)) or [None] * job.network.graph.agents
    values[job.network.own.start : job.network.own.stop] = own
    return values


def _row_counts(job: Job, rows: Rows | None) -> np.ndarray:
    """Of each agent here. The rows of a test file are no agent's."""
    own = job.network.own
    owners = np.arange(0) if rows is None or rows.sites is None else rows.sites[rows.sites >= 0]
    return np.bincount(owners - own.start, minlength=len(own))


def site_rows(job: Job) -> Steps[list[dict[str, int | None]]]:
    if not _own_sites(job):
        return []
    counts = zip(*(_row_counts(job, rows).tolist() for rows in (job.train, job.test)), strict=True)
    own = [
        {
            part: None if 0 < n < job.dataset.min_count else n
            for part, n in zip(_PARTS, site, strict=True)
        }
        for site in counts
    ]
    return [site or dict.fromkeys(_PARTS) for site in (yield from _disclosed(job, OWN_ROWS, own))]


def mean_intercept(job: Job, coefficients: np.ndarray) -> Steps[np.ndarray]:
    """[K]: for rows of no known site, the mean of the intercepts over the training rows."""
    if not job.is_linear:
        return np.zeros(job.design.shape[1])
    intercepts, own = job.design.split(coefficients)[1], job.network.own
    if not job.design.sites:
        return intercepts[0]
    rows = _row_counts(job, job.train)
    sums = yield from total(MEAN_INTERCEPT, [np.r_[rows @ intercepts[own], rows.sum()]])
    return sums.sum[:-1] / sums.sum[-1]


def with_all_intercepts(job: Job, findings: Findings) -> Steps[Findings]:
    """The findings with the intercepts, and their errors, that the other sites disclose."""
    if not job.design.sites:
        return findings
    coefficients, width = findings.coefficients.copy(), job.design.width
    errors = None if findings.errors is None else findings.errors.copy()
    own = [
        None
        if site in job.design.idle_sites
        else [
            coefficients[width + site].tolist(),
            None if errors is None else errors[site].tolist(),
        ]
        for site in job.network.own
    ]
    withheld = []
    for site, told in enumerate((yield from _disclosed(job, OWN_INTERCEPT, own))):
        if told is None:
            withheld.append(site)
            continue
        coefficients[width + site] = told[0]
        if errors is not None:
            errors[site] = told[1]
    terms = replace(findings.terms, withheld=tuple(withheld))
    return replace(findings, terms=terms, coefficients=coefficients, errors=errors)


def logits_of(job: Job, rows: Rows, coefficients: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """[R, K], with the offsets. The rows of a test file get the `mean` intercept."""
    offset = offset_of(rows.roles)
    if isinstance(job, ModuleJob):
        forward = partial(job.logits_at, job.problem.x0.new_tensor(coefficients))
        logits = in_blocks(forward, rows.features, job.design.shape[1])
        return logits if offset is None else logits + offset[:, None]
    weights, intercepts = job.design.split(coefficients)
    if job.design.sites:
        # Those rows have the site −1.
        intercepts = np.vstack([intercepts, mean])[rows.sites]
    if offset is not None:
        intercepts = intercepts + offset[:, None]
    if sparse.issparse(rows.features):
        return rows.features @ weights + intercepts
    # NumPy's BLAS has threads of its own, which would spin against the solver's.
    table, logits = torch.from_numpy(rows.features), np.empty((len(rows.labels), weights.shape[1]))
    for block in row_blocks(*table.shape):
        logits[block] = (table[block].double() @ torch.from_numpy(weights)).numpy()
    logits += intercepts
    return logits


def final_scores(
    job: Job, coefficients: np.ndarray, has_test_file: bool
) -> Steps[tuple[Scores, np.ndarray]]:
    """The scores of the model `coefficients`, and its mean intercept."""
    averaging, mean = mean_intercept(job, coefficients), coefficients[-1]
    if has_test_file:  # only its rows need the mean
        mean = yield from averaging
        averaging = known(mean)
    rows = {"train": job.train}
    if job.dataset.test is not None:
        rows["test"] = job.test or job.train[:0]
    # Test rows that are no site's are all in the first process.
    is_whole = {"train": False, "test": has_test_file or not _own_sites(job)}
    scored = {part: _score(job, rows[part], coefficients, mean, is_whole[part]) for part in rows}
    own = [
        dict.fromkeys(_PARTS) | {part: cards[index] for part, (cards, _) in scored.items()}
        for index in range(len(_own_sites(job)))
    ]
    mean, counts, by_site, *overall = yield from together(
        averaging,
        site_rows(job),
        _site_cards(job, own),
        *(pooling for _, pooling in scored.values()),
    )
    cards = dict.fromkeys(_PARTS) | dict(zip(scored, overall, strict=True))
    return Scores(cards, by_site, counts), mean


def _score(
    job: Job, rows: Rows, coefficients: np.ndarray, mean: np.ndarray, is_whole: bool
) -> tuple[list[Card], Steps[Card]]:
    """The card of each site here, and the steps that give the card of all rows."""
    family, logits, sites = (
        job.design.family,
        logits_of(job, rows, coefficients, mean),
        _own_sites(job),
    )
    limits = job.dataset.min_count, job.network.pooling.min_sent
    if family.has_classes:
        predicted = Predicted.of(logits, rows.labels, rows.roles.get("weights"), overwrite=True)
        by_site = (predicted[np.flatnonzero(rows.sites == site)] for site in sites)
        exact = (exact_scorecard(own, job.dataset.min_count > 1) for own in by_site)
        cards = [c and {k: v for k, v in c.items() if k not in _OF_ALL_ROWS_ONLY} for c in exact]
        pooling = (
            _of_one_process(predicted, limits[0]) if is_whole else class_card(predicted, *limits)
        )
        return cards, pooling
    predictors, response = logits[:, 0], rows.response
    members = {-1: np.arange(len(predictors))}
    # Agents count apart if they are sites, or strata.
    if len(predictors) and (sites or not family.has_independent_rows):
        members = {a: np.flatnonzero(response.owners == a) for a in np.unique(response.owners)}
    shards = {a: Shard.of(family, predictors[own], response[own]) for a, own in members.items()}
    cards = [shards[site].card(family) if site in shards else None for site in sites]
    return cards, outcome_card(family, list(shards.values()), *limits)


def _of_one_process(predicted: Predicted, min_count: int) -> Steps[Card]:
    """The exact card of rows that one process has. A study has no such rows."""
    own = protected([exact_scorecard(predicted, min_count > 1)], min_count)
    return next(filter(None, (yield from reveal(OWN_SCORES, own))), None)


def _site_cards(job: Job, own: list[dict[str, Card]]) -> Steps[list[dict[str, Card] | None]]:
    if not own:
        return []
    min_sent = job.network.pooling.min_sent
    own = [{p: c if c and c["rows"] >= min_sent else None for p, c in site.items()} for site in own]
    sites = yield from _disclosed(job, OWN_SCORES, own)
    safe = {
        part: protected([site and site[part] for site in sites], job.dataset.min_count)
        for part in _PARTS
    }
    return [site and {part: safe[part][at] for part in _PARTS} for at, site in enumerate(sites)]
