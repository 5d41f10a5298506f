"""One site's run on one graph, from its file to its outputs."""

import hashlib
from contextlib import closing
from dataclasses import replace
from typing import Any

from torch import Tensor

from torch_hiso.display.terminal import describe_job
from torch_hiso.engine.job import Job, build_job
from torch_hiso.engine.loop import Solution, iterate
from torch_hiso.network.remote.frames import LinkSet
from torch_hiso.network.remote.group import SiteGroup
from torch_hiso.results.outcome import Outcome, job_terms
from torch_hiso.runs.curves import CurveRecorder
from torch_hiso.runs.run import Run
from torch_hiso.sites.membership import Membership
from torch_hiso.sites.policy import screen_model
from torch_hiso.support.errors import InputError


class SiteRun(Run):
    """Every site prints and writes for itself. Its journal stands in for checkpoints."""

    _group: SiteGroup

    def __init__(self, member: Membership, group: SiteGroup, lost: LinkSet) -> None:
        self._settings, self._launch, self._group = member.settings, member.launch, group
        self._member, self._lost = member, lost
        self._folder, self._keeps_files, self._leads = member.launch.folder, True, True
        self._board, self._said = None, []
        settings = member.settings.job
        self._job = job = build_job(settings, group, group.graph)
        screen_model(member.site.policy, job, settings.model)
        _require_same_columns(job, group)
        self._terms = job_terms(settings, job)
        self._tell(*job.dataset.remarks)
        self._said += [f"notice: The link {a}–{b} was lost, and not used." for a, b in sorted(lost)]
        self._prepare()
        job, limits = self._job, member.settings.stopping
        self._say(describe_job(settings, job))
        self._steps = iterate(job.problem, job.network, job.solver, limits.tol, limits.max_steps)

    def train(self) -> dict[str, Any]:
        observer, curves = CurveRecorder(self._job, None), []
        with closing(self._open_board([])) as self._board, closing(self._shown_steps()) as steps:
            for progress in steps:
                if row := observer.row(progress):
                    curves.append(row)
                    self._board.add(row)
            return self._finish(progress, curves)

    def _assess(self, solution: Solution, x: Tensor) -> Outcome:
        group = self._group
        group.phase = "closing"
        outcome = super()._assess(solution, x)
        # Only a site itself knows what it sent for the looks that were still under way at the end.
        group.charge("stopping", 0, sum(group.gather(group.sent_to_stop)))
        # The last word, which tells each site that all have written their files.
        group.charge("closing", group.diameter, 0)
        spent = {name: {"rounds": r, "bytes_sent": b} for name, (r, b) in group.spent.items()}
        traffic = outcome.result["traffic"] | spent
        additions = {
            "traffic": dict.fromkeys(("setup", "training", "stopping")) | traffic,
            "site": self._member.site.name,
            "lost_links": sorted(map(list, self._lost)),
        }
        return replace(outcome, result=outcome.result | additions)

    def _all_said(self) -> list[str]:
        # Notices may quote cells, so each site's report has its own alone.
        return self._said


def _require_same_columns(job: Job, group: SiteGroup) -> None:
    encoding = job.dataset.encoding
    layout = encoding.layout
    fields = [(f.name, f.role, f.categories) for f in getattr(layout, "fields", ())]
    agreed = repr([fields or layout, encoding.labels.class_names])
    digest = hashlib.sha256(agreed.encode()).hexdigest()[:16]
    if len(set(group.gather(digest))) > 1:
        raise InputError(
            "The sites have not come to the same columns and classes. Check that they have the "
            "same torch-hiso, and that the keys for a site's own file only say how it is written."
        )
