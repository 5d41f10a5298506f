"""What a finished run has found: its model, its coefficients and its scores."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
from torch import Tensor

from torch_hiso.base.remarks import counted
from torch_hiso.base.settings.job import JobSettings, ModelSettings
from torch_hiso.base.small_counts import shown
from torch_hiso.encoding.table_one import TableOne, table_one
from torch_hiso.exchange.graph import Graph
from torch_hiso.exchange.steps import Steps, distinct_names, together
from torch_hiso.models.families.logistic import LOGISTIC
from torch_hiso.solvers.fit import Solution
from torch_hiso.statistics.analysis import Findings, NoBestModel
from torch_hiso.statistics.cross_validation import PenaltyPath
from torch_hiso.statistics.job import Job
from torch_hiso.statistics.job_scores import Scores, final_scores, site_rows, with_all_intercepts
from torch_hiso.statistics.pooled_scores import WIDE_BOUND, Card
from torch_hiso.statistics.terms import Terms, terms_of

KEPT_ALL_COLUMNS = (
    "The checkpoint's run left no column out and had no reference levels, and so does this one. "
    "Its estimates are then not unique, and it can't converge. A run without resume can."
)
# On a larger graph, finding λ₂ can take longer than the fit.
_MOST_FOR_SPECTRUM = 10_000


@dataclass(frozen=True)
class Results:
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
    sites = distinct_names(settings.data.site_names) if settings.data.paths else []
    columns, dataset = settings.data.columns, job.dataset
    return terms_of(dataset.encoding, sites, columns.reference, columns.use, dataset.gapped_text)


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
    if model.inference and job.dataset.filled_cells:
        filled, min_count = job.dataset.filled_cells, job.dataset.min_count
        cells = (
            counted(filled, "missing cell")
            if filled >= min_count
            else f"{shown(filled, min_count)} missing cells"
        )
        notices.append(
            f"The mean stands in for {cells} as if it "
            "were measured, so the intervals are too narrow, and estimates may be biased. "
            "Without data.complete_rows=false, only the rows with no missing cell are used."
        )
    return notices


def assess(
    settings: JobSettings,
    job: Job,
    terms: Terms,
    path: PenaltyPath | None,
    solution: Solution,
    x: Tensor,
    closing: Steps[None],
) -> Results:
    """Work out the errors and the scores of the model x [d]. Every process must call this.

    The host's `closing` steps share the trips of the scores.
    """
    pooling, findings = job.network.pooling, None
    if solution.status != "diverged":
        try:
            findings = job.conclude(terms, x, solution.status == "converged")
        except NoBestModel as cause:
            solution = replace(solution, status="diverged", message=str(cause))
    if findings is None:
        rows, _ = pooling.run(together(site_rows(job), closing), "scores")
        result = make_result(
            settings, job, solution, path, None, Scores(None, [None] * len(rows), rows)
        )
        return Results(result, terms, None, solution.message)
    steps = together(
        with_all_intercepts(job, findings),
        final_scores(job, findings.coefficients, settings.data.test_path is not None),
        table_one(
            job.dataset.descriptives,
            job.dataset.min_count,
            terms.variables,
            job.design.weighting.unit,
        ),
        closing,
    )
    findings, (scores, mean), described, _ = pooling.run(steps, "scores")
    result = make_result(settings, job, solution, path, findings, scores)
    warning = findings.warning(solution, settings.model.inference)
    rough = _rough_aucs(scores) if pooling.min_sent > 1 else []
    warning = " ".join(filter(None, [warning, *rough])) or None
    return Results(result, findings.terms, findings, warning, mean, described)


def _rough_aucs(scores: Scores) -> list[str]:
    cards = {part: card for part, card in (scores.overall or {}).items() if card}
    return [
        f"The AUC of all {'training' if part == 'train' else part} rows may be off by as much as "
        f"{bound:.2f}, because its bins are wide. Each site's own AUC is exact."
        for part, card in cards.items()
        if (bound := card.get("auc_error_bound") or 0) > WIDE_BOUND
    ]


def connectivity(graph: Graph) -> float | None:
    """λ₂ of the graph's Laplacian."""
    return graph.spectrum[0] if 1 < graph.agents <= _MOST_FOR_SPECTRUM else None


def make_result(
    settings: JobSettings,
    job: Job,
    solution: Solution,
    path: PenaltyPath | None,
    findings: Findings | None,
    scores: Scores,
) -> dict[str, Any]:
    """The fields of result.json."""
    measured = {
        key: getattr(solution, key) for key in ("objective", "grad_norm", "consensus_error")
    }
    traffic = {"training": (solution.rounds, solution.bytes_sent)} | job.network.traffic.others
    rounds, bytes_sent = job.network.traffic.total()
    sites = [
        {"path": str(path), "rows": rows["train"], "test_rows": rows["test"]} | _headlines(job, own)
        for path, own, rows in zip(settings.data.paths, scores.by_site, scores.rows, strict=True)
    ]
    graph = settings.graph.name
    group, likelihood = job.network.group, findings.likelihood if findings else None
    return {
        "status": solution.status,
        "caveat": job.solver.caveat(job.network) or None,
        "family": job.design.family.name,
        "solver": settings.solver.name,
        "agents": job.network.graph.agents,
        "graph": graph if isinstance(graph, str) else "edges",
        "lambda2": connectivity(job.network.graph),
        "seed": settings.seed,
        "rows": int(job.dataset.class_counts.sum()),
        "features": job.train.features.shape[1],
        "l2": job.l2,
        "l1": job.model.l1,
        "steps": solution.steps,
        "rounds": rounds,
        "bytes_sent": bytes_sent,
        **{key: value if math.isfinite(value) else None for key, value in measured.items()},
        "distance": None,  # the run's curves have it, with log_distance
        "log_likelihood": likelihood and likelihood.log_likelihood,
        "aic": likelihood and likelihood.aic,
        "errors": likelihood and likelihood.errors,
        "clusters": likelihood and (likelihood.clusters or None),
        "overdispersion": likelihood and likelihood.overdispersion,
        "references": findings.terms.references if findings else None,
        "joint_tests": findings.joint_tests if findings and likelihood else None,
        "seconds": max(group.local.gather(solution.seconds)),
        "curvature": job.problem.form,
        "traffic": {name: {"rounds": r, "bytes_sent": b} for name, (r, b) in traffic.items()},
        "cross_validation": path
        and [
            {"l2": l2, "log_loss": f.mean(), "folds": f.tolist(), "rough": is_rough}
            for l2, f, is_rough in zip(path.penalties, path.losses, path.is_rough, strict=False)
        ],
        **_headlines(job, scores.overall),
        "sites": sites or None,
    }


def _score(scores: Mapping[str, Card] | None, part: str, name: str) -> Any:
    return ((scores or {}).get(part) or {}).get(name)


def _headlines(job: Job, scores: Mapping[str, Card] | None) -> dict[str, Any]:
    # Those of classes are always there, so that scripts can rely on them.
    names = product(dict(LOGISTIC.headlines + job.design.family.headlines), ("train", "test"))
    return {f"{part}_{name}": _score(scores, part, name) for name, part in names} | {
        "scores": scores
    }
