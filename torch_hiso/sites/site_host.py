"""A site as the host of a run: it prints and writes for itself, and needs no checkpoints."""

from dataclasses import replace
from typing import Any

import numpy as np

from torch_hiso.display.console import Console
from torch_hiso.engine.job import Job, build_job
from torch_hiso.engine.loop import Progress
from torch_hiso.messages.catalogue import BYTES_SENT, FINISHED
from torch_hiso.messages.declaration import Message
from torch_hiso.network.remote.frames import LinkSet
from torch_hiso.network.remote.group import SiteGroup
from torch_hiso.runs.host import Curves, Host
from torch_hiso.settings.job import SolverSettings
from torch_hiso.sites.membership import Membership
from torch_hiso.sites.policy import SiteGuard
from torch_hiso.solvers import make_solver
from torch_hiso.solvers.lazy.solver import LazyNewton

_LAST_WORD = Message(FINISHED, [np.ones(1)])
# Of a Hessian that a study sends unasked. Under masks, so many take 6 MB.
_MOST_ENTRIES = 2**18


class SiteHost(Host):
    group: SiteGroup

    def __init__(
        self, member: Membership, group: SiteGroup, guard: SiteGuard, lost: LinkSet
    ) -> None:
        self.settings, self.launch, self.group = member.settings, member.launch, group
        self.folder, self.console = member.launch.folder, Console(True, member.launch.sweep_log)
        self._member, self._guard, self._lost = member, guard, sorted(lost)
        for one, other in self._lost:
            self.console.told.append(f"notice: The link {one}–{other} was lost, and not used.")

    def build_job(self) -> Job:
        job = build_job(self.settings.job, self.group, self.group.graph)
        self._guard.screen_model(job)
        job = self._with_fitting_solver(job)
        # Masks then cancel only if all sites have come to the same columns and classes.
        layout, labels = job.dataset.encoding.layout, job.dataset.encoding.labels
        fields = [(f.name, f.role, f.categories) for f in getattr(layout, "fields", ())]
        self.group.outbox.main.absorb(repr([fields or layout, labels.class_names]).encode())
        return job

    def _with_fitting_solver(self, job: Job) -> Job:
        """Take the study's fallback solver, if it has one and the Hessian is too large to send."""
        fallback, (width, outputs) = self.settings.job.solver.fallback, job.design.shape
        # A profile cost has no blocks.
        blocks = outputs if job.design.profiled_site is None else 1
        if not fallback or LazyNewton().hessian_entries(width * outputs, blocks) <= _MOST_ENTRIES:
            return job
        chosen = SolverSettings(fallback, None, {})
        self.settings = replace(self.settings, job=replace(self.settings.job, solver=chosen))
        return replace(job, solver=make_solver(fallback))

    def after_step(self, progress: Progress, curves: Curves) -> None:
        if progress.solution:
            self.group.outbox.phase = "closing"
            # Only a site itself knows what it sent for the looks that were still under way.
            own = np.array([float(self.group.bytes_sent("stopping"))])
            self._sent_to_stop = self.group.outbox.total(Message(BYTES_SENT, [own]))

    def completed(self, result: dict[str, Any]) -> dict[str, Any]:
        outbox = self.group.outbox
        outbox.phase = "closing"
        outbox.charge("stopping", 0, int(self._sent_to_stop().sum[0]))
        spent = dict(outbox.spent)
        rounds, size = spent.get("closing", (0, 0))
        last_rounds, last_size = outbox.price([_LAST_WORD])
        spent["closing"] = rounds + last_rounds, size + last_size
        phases = {name: {"rounds": r, "bytes_sent": b} for name, (r, b) in spent.items()}
        return result | {
            "traffic": dict.fromkeys(("setup", "training", "stopping"))
            | result["traffic"]
            | phases,
            "site": self._member.site.name,
            "lost_links": list(map(list, self._lost)),
            "disclose": sorted(self._member.disclose),
        }

    def wait_for_all(self) -> None:
        """Until every site has written its files."""
        self.group.outbox.total(_LAST_WORD)()
