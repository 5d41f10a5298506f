"""What a finished run has found: its model, its coefficients and its scores."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torch_hiso.engine.job import Job
from torch_hiso.engine.loop import Solution
from torch_hiso.messages.outbox import Outbox
from torch_hiso.results.job_scores import (
    Scores,
    final_scores,
    mean_intercept,
    shown_rows,
    site_rows,
)
from torch_hiso.results.outcome_scores import outcome_scores
from torch_hiso.results.result import make_result
from torch_hiso.results.study_scores import study_scores
from torch_hiso.results.table_one import TableOne, table_one
from torch_hiso.settings.job import JobSettings, ModelSettings
from torch_hiso.statistics.analysis import Findings, conclude
from torch_hiso.statistics.cross_validation import PenaltyPath
from torch_hiso.statistics.masked_scores import in_shared_trips
from torch_hiso.statistics.terms import Terms, terms_of
from torch_hiso.support.remarks import counted
from torch_hiso.support.small_counts import DEFAULT_MIN_COUNT, shown

_ROUGH_AUC = 0.02
KEPT_ALL_COLUMNS = (
    "The checkpoint's run left no column out and had no reference levels, and so does this one. "
    "Its estimates are then not unique, and it can't converge. A run without resume can."
)


@dataclass(frozen=True)
class Outcome:
    """`result` is result.json. A run that diverged has no `findings`, and no `intercept`, which
    is that of rows from no known site.
    """

    result: dict[str, Any]
    terms: Terms
    findings: Findings | None
    warning: str | None
    intercept: np.ndarray | None = None
    table_one: TableOne = field(default_factory=list)


def job_terms(settings: JobSettings, job: Job) -> Terms:
    sites = settings.data.site_names if settings.data.paths else []
    if len(set(sites)) < len(sites):
        sites = [f"{name}-{index}" for index, name in enumerate(sites)]
    references = settings.data.columns.reference if settings.model.l2 == 0 else None
    return terms_of(job.dataset.encoding, sites, references, settings.data.columns.use)


def model_notices(model: ModelSettings, job: Job) -> list[str]:
    notices = []
    sites = job.dataset.test.sites if job.dataset.test else None
    if model.site_intercepts and sites is not None and (sites < 0).any():
        notices.append("The test file belongs to no site, so it gets the sites' mean intercept.")
    agents = job.network.graph.agents
    if (
        not job.design.family.has_independent_rows
        and agents > 1
        and job.dataset.train.sites is None
    ):
        notices.append(
            f"Each of the {agents:,} agents is a stratum, so the model depends on how the rows "
            "were dealt. agents=1 gives the model without strata, and data.site takes them from a "
            "column."
        )
    if job.design.classes and "weights" in job.train.roles:
        notices.append("The scores of classes count each row once, whatever its weight.")
    if model.inference and job.dataset.filled_cells:
        outbox, filled = job.network.group.outbox, job.dataset.filled_cells
        least = (
            outbox.least if outbox else DEFAULT_MIN_COUNT * (job.dataset.train.sites is not None)
        )
        cells = (
            counted(filled, "missing cell")
            if filled >= least
            else f"{shown(filled, least)} missing cells"
        )
        notices.append(
            f"The mean stands in for {cells} as if it "
            "were measured, so the intervals are too narrow, and estimates may be biased. "
            "data.complete_rows=true uses only the rows with no missing cell."
        )
    return notices


def assess(
    settings: JobSettings,
    job: Job,
    terms: Terms,
    path: PenaltyPath | None,
    solution: Solution,
    x: Tensor,
) -> Outcome:
    """Work out the errors and the scores of the model x [d]. Every process must call this."""
    is_study = job.network.group.is_remote
    if solution.status == "diverged":
        counts = (
            [None] * len(terms.sites)
            if is_study or not terms.sites
            else map(shown_rows, site_rows(job))
        )
        rows = [{"train": count, "test": 0} for count in counts]
        result = make_result(
            settings, job, solution, path, None, Scores(None, [None] * len(rows), rows)
        )
        return Outcome(result, terms, None, solution.message)
    converged, inference = solution.status == "converged", settings.model.inference
    findings = conclude(job.design, job.problem, job.network, terms, x, converged, settings.model)
    if is_study:
        findings, mean, scores, described = study_scores(job, findings)
    else:
        outbox = Outbox([""])
        if settings.data.paths:
            outbox = Outbox(terms.sites, job.network.group.gather, DEFAULT_MIN_COUNT)
        (described,) = in_shared_trips(
            [table_one(job.dataset.descriptives, outbox, terms.variables)]
        )
        mean = mean_intercept(job, findings.grid)
        if job.design.classes:
            scores = final_scores(job, findings.grid, mean, settings.data.test_path is not None)
        else:
            scores = outcome_scores(job, findings.grid, mean)
    result = make_result(settings, job, solution, path, findings, scores)
    warning, card = findings.warning(solution, inference), (scores.overall or {}).get("train")
    if card and not warning and settings.model.errors != "robust":
        warning = job.design.family.misfit(card, job.design.freedom)
    warning = " ".join(filter(None, [warning, *(_rough_aucs(scores) if is_study else [])])) or None
    return Outcome(result, findings.terms, findings, warning, mean, described)


def _rough_aucs(scores: Scores) -> list[str]:
    cards = {part: card for part, card in (scores.overall or {}).items() if card}
    return [
        f"The AUC of all {'training' if part == 'train' else part} rows may be off by as much as "
        f"{bound:.2f}, because its bins are wide. Each site's own AUC is exact."
        for part, card in cards.items()
        if (bound := card.get("auc_error_bound") or 0) > _ROUGH_AUC
    ]
