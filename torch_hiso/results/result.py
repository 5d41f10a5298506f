"""The fields of result.json."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any

from torch_hiso.engine.job import Job
from torch_hiso.engine.loop import Solution
from torch_hiso.families.logistic import LOGISTIC
from torch_hiso.results.job_scores import Scores
from torch_hiso.settings.job import JobSettings
from torch_hiso.statistics.analysis import Findings
from torch_hiso.statistics.cross_validation import PenaltyPath
from torch_hiso.statistics.safe_scores import Card


def make_result(
    settings: JobSettings,
    job: Job,
    solution: Solution,
    path: PenaltyPath | None,
    findings: Findings | None,
    scores: Scores,
) -> dict[str, Any]:
    measured = {
        key: getattr(solution, key) for key in ("objective", "grad_norm", "consensus_error")
    }
    traffic = {"training": (solution.rounds, solution.bytes_sent)} | job.network.traffic.others
    rounds, bytes_sent = job.network.traffic.total()
    sites = [
        {"path": str(path), "rows": rows["train"], "test_rows": rows["test"]} | _headlines(job, own)
        for path, own, rows in zip(settings.data.paths, scores.by_site, scores.rows, strict=True)
    ]
    group, likelihood = job.network.group, findings.likelihood if findings else None
    return {
        "status": solution.status,
        "family": job.design.family.name,
        "solver": settings.solver.name,
        "agents": job.network.graph.agents,
        "rows": int(job.dataset.class_counts.sum()),
        "features": job.train.features.shape[1],
        "l2": job.l2,
        "steps": solution.steps,
        "rounds": rounds,
        "bytes_sent": bytes_sent,
        **{key: value if math.isfinite(value) else None for key, value in measured.items()},
        "log_likelihood": likelihood and likelihood.log_likelihood,
        "aic": likelihood and likelihood.aic,
        "errors": likelihood and settings.model.errors,
        "clusters": likelihood and (likelihood.clusters or None),
        "joint_tests": findings.joint_tests if findings and likelihood else None,
        "seconds": solution.seconds if group.is_remote else max(group.gather(solution.seconds)),
        "curvature": job.problem.form,
        "traffic": {name: {"rounds": r, "bytes_sent": b} for name, (r, b) in traffic.items()},
        "cross_validation": path
        and [
            {"l2": l2, "log_loss": f.mean(), "folds": f.tolist(), "rough": is_rough}
            for l2, f, is_rough in zip(path.grid, path.losses, path.is_rough, strict=False)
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
