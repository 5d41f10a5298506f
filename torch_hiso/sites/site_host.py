"""A site as the host of a run: it prints and writes for itself, and needs no checkpoints."""

import hashlib
from typing import Any

from torch_hiso.display.console import Console
from torch_hiso.engine.job import Job, build_job
from torch_hiso.engine.loop import Progress
from torch_hiso.network.remote.frames import LinkSet
from torch_hiso.network.remote.group import SiteGroup
from torch_hiso.runs.host import Curves, Host
from torch_hiso.sites.membership import Membership
from torch_hiso.sites.policy import screen_model
from torch_hiso.support.errors import InputError


class SiteHost(Host):
    group: SiteGroup

    def __init__(self, member: Membership, group: SiteGroup, lost: LinkSet) -> None:
        self.settings, self.launch, self.group = member.settings, member.launch, group
        self.folder, self.console = member.launch.folder, Console(True, member.launch.sweep_log)
        self._member, self._lost = member, sorted(lost)
        self.console.told += [f"notice: The link {a}–{b} was lost, and not used." for a, b in lost]

    def build_job(self) -> Job:
        job = build_job(self.settings.job, self.group, self.group.graph)
        screen_model(self._member.site.policy, job, self.settings.job.model)
        _require_same_columns(job, self.group)
        return job

    def after_step(self, progress: Progress, curves: Curves) -> None:
        if progress.solution:
            self.group.phase = "closing"

    def completed(self, result: dict[str, Any]) -> dict[str, Any]:
        group = self.group
        # Only a site itself knows what it sent for the looks that were still under way at the end.
        group.charge("stopping", 0, sum(group.gather(group.sent_to_stop)))
        # The last word, which tells each site that all have written their files.
        group.charge("closing", group.diameter, 0)
        spent = {name: {"rounds": r, "bytes_sent": b} for name, (r, b) in group.spent.items()}
        return result | {
            "traffic": dict.fromkeys(("setup", "training", "stopping")) | result["traffic"] | spent,
            "site": self._member.site.name,
            "lost_links": list(map(list, self._lost)),
        }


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
