"""What a finished run has found: its model, its coefficients and its scores."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_hiso.engine.job import Job
from torch_hiso.engine.loop import Solution
from torch_hiso.results.job_scores import final_scores
from torch_hiso.results.result import make_result
from torch_hiso.settings.job import JobSettings, ModelSettings
from torch_hiso.statistics.analysis import Findings, conclude
from torch_hiso.statistics.cross_validation import PenaltyPath
from torch_hiso.statistics.terms import Terms, terms_of
from torch_hiso.support.remarks import counted

KEPT_ALL_COLUMNS = (
    "The checkpoint's run left no column out and had no reference levels, and so does this one. "
    "Its estimates are then not unique, and it can't converge. A run without resume can."
)


@dataclass(frozen=True)
class Outcome:
    """`result` is result.json. A run that diverged has no `findings`."""

    result: dict[str, Any]
    terms: Terms
    findings: Findings | None
    warning: str | None


def job_terms(settings: JobSettings, job: Job) -> Terms:
    sites = settings.data.site_names if settings.data.paths else []
    if len(set(sites)) < len(sites):
        sites = [f"{name}-{index}" for index, name in enumerate(sites)]
    references = settings.data.columns.reference if settings.model.l2 == 0 else None
    return terms_of(job.dataset.encoding, sites, references)


def model_notices(model: ModelSettings, job: Job) -> list[str]:
    notices = []
    sites = job.dataset.test.sites if job.dataset.test else None
    if model.site_intercepts and sites is not None and (sites < 0).any():
        notices.append("The test file belongs to no site, so it gets the sites' mean intercept.")
    if model.inference and job.dataset.filled_cells:
        notices.append(
            f"The mean stands in for {counted(job.dataset.filled_cells, 'missing cell')} as if it "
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
    if solution.status == "diverged":
        return Outcome(make_result(settings, job, solution, path), terms, None, solution.message)
    converged, inference = solution.status == "converged", settings.model.inference
    findings = conclude(job.design, job.problem, job.network, terms, x, converged, inference)
    scores = final_scores(job, findings.grid, settings.data.test_path is not None)
    result = make_result(settings, job, solution, path, findings.likelihood, *scores)
    return Outcome(result, terms, findings, findings.warning(solution, inference))
