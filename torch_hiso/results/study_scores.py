"""The last figures that the sites of a study send: pooled scores, and what each discloses."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torch_hiso.data.dataset import Rows
from torch_hiso.engine.job import Job
from torch_hiso.families.family import Family
from torch_hiso.messages.catalogue import (
    MEAN_INTERCEPT,
    OUTCOME_SCORES,
    OWN_INTERCEPT,
    OWN_ROWS,
    OWN_SCORES,
)
from torch_hiso.messages.declaration import Declaration, Message
from torch_hiso.messages.outbox import Outbox
from torch_hiso.network.remote.group import SiteGroup
from torch_hiso.results.job_scores import Scores, logits_of, shown_rows
from torch_hiso.results.table_one import TableOne, table_one
from torch_hiso.statistics.analysis import Findings
from torch_hiso.statistics.masked_scores import in_shared_trips, masked_scorecard
from torch_hiso.statistics.outcome_scores import Shard, outcome_card
from torch_hiso.statistics.safe_scores import Card, protected
from torch_hiso.statistics.scores import Predicted, exact_scorecard

# A site's bins and cells stay in its own folder.
_FINE_DETAIL: dict[str, Any] = {"confusion": None, "calibration": []}
_OF_ALL_ROWS_ONLY = ("roc", "auc_error_bound")


def study_scores(job: Job, findings: Findings) -> tuple[Findings, np.ndarray, Scores, TableOne]:
    """The findings with the intercepts that other sites disclose, their mean, the scores and
    Table 1.
    """
    group = job.network.group
    assert isinstance(group, SiteGroup)
    outbox, least = group.outbox, group.outbox.least
    outbox.phase = "scores"
    with_intercepts = _post_intercepts(job, findings, group)
    unused = findings.grid[-1]
    own: dict[str, Any] = {"train": None, "test": None}
    counts: dict[str, int | None] = {"train": 0, "test": 0}
    steps = {}
    for part, rows in (("train", job.train), ("test", job.test)):
        if rows is not None:
            counts[part] = shown_rows(len(rows.labels), least)
            logits = logits_of(job, rows, findings.grid, unused)
            own[part], steps[part] = _own_and_pooled(job.design.family, logits, rows, outbox)
    told = {part: card and card | _FINE_DETAIL for part, card in own.items()}
    if "rows" not in group.disclose:
        told = {part: card and _without_rows(card) for part, card in told.items()}
    read_rows = _disclosed(group, "rows", OWN_ROWS, counts)
    read_cards = _disclosed(group, "scores", OWN_SCORES, told)

    describing = table_one(job.dataset.descriptives, outbox, findings.terms.variables)
    *cards, described = in_shared_trips([*steps.values(), describing])
    by_site = read_cards()
    by_site[group.rank] = own
    overall = dict.fromkeys(own) | dict(zip(steps, cards, strict=True))
    rows_by_site = [each or dict.fromkeys(own) for each in read_rows()]
    return *with_intercepts(), Scores(overall, by_site, rows_by_site), described


def _without_rows(card: dict[str, Any]) -> dict[str, Any]:
    """With all its digits, a share such as the accuracy would tell its denominator."""
    rounded = {key: float(f"{v:.2g}") for key, v in card.items() if isinstance(v, float)}
    return card | rounded | {key: None for key, v in card.items() if isinstance(v, int)}


def _own_and_pooled(
    family: Family, logits: np.ndarray, rows: Rows, outbox: Outbox
) -> tuple[Card, Generator[None, None, Card]]:
    """This site's card, and the trips that give the card of all sites."""
    if family.has_classes:
        predicted = Predicted.of(logits, rows.labels)
        card = protected([exact_scorecard(predicted)], outbox.least)[0]
        own = card and {key: value for key, value in card.items() if key not in _OF_ALL_ROWS_ONLY}
        return own, masked_scorecard(outbox, predicted)

    def total(term: np.ndarray, sizes: Sequence[int]) -> Callable[[], np.ndarray]:
        supports = [("a score, or a bin of the calibration", size) for size in sizes]
        answer = outbox.total(Message(OUTCOME_SCORES, [term], supports=supports))
        return lambda: answer().sum

    shard = Shard.of(family, logits[:, 0], rows.response)
    return shard.card(family, outbox.least), outcome_card(family, [shard], total, outbox.least)


def _disclosed(
    group: SiteGroup, what: str, declared: Declaration, own: Any
) -> Callable[[], list[Any]]:
    """Gives each site's value, or None for all other sites if the study does not disclose it."""
    if what in group.disclose:
        return group.outbox.reveal(Message(declared, [own]))
    return lambda: [own if site == group.rank else None for site in range(group.size)]


def _post_intercepts(
    job: Job, findings: Findings, group: SiteGroup
) -> Callable[[], tuple[Findings, np.ndarray]]:
    design, grid = job.design, findings.grid.copy()
    if not design.sites:
        return lambda: (findings, grid[-1])
    errors = None if findings.errors is None else findings.errors.copy()
    intercept = grid[design.width + group.rank]
    own = [intercept.tolist(), None if errors is None else errors[group.rank].tolist()]
    rows = len(design.labels)
    total = group.outbox.total(Message(MEAN_INTERCEPT, [np.r_[rows * intercept, rows]]))
    read = _disclosed(group, "intercept", OWN_INTERCEPT, own)

    def complete() -> tuple[Findings, np.ndarray]:
        for site, told in enumerate(read()):
            if told:
                grid[design.width + site] = told[0]
            if told and errors is not None:
                errors[site] = told[1]
        withheld = tuple(site for site, told in enumerate(read()) if not told)
        terms = replace(findings.terms, withheld=withheld)
        sums = total().sum
        return replace(findings, terms=terms, grid=grid, errors=errors), sums[:-1] / sums[-1]

    return complete
