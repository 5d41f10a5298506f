"""A site as the host of a run: it prints and writes for itself, and needs no checkpoints."""

from dataclasses import replace
from typing import Any

import numpy as np

from torch_hiso.base.remarks import Remark
from torch_hiso.base.settings.job import JobSettings, SolverSettings
from torch_hiso.exchange.catalogue import BYTES_SENT, FINISHED, Message
from torch_hiso.exchange.graph import Graph
from torch_hiso.exchange.group import Group
from torch_hiso.exchange.network import Network
from torch_hiso.exchange.steps import Steps, total
from torch_hiso.models.curvature.forms import FORMS, Shapes
from torch_hiso.run.display.console import Console
from torch_hiso.run.host import Host
from torch_hiso.solvers import make_solver
from torch_hiso.solvers.lazy.solver import LazyNewton
from torch_hiso.statistics.cross_validation import assign_folds
from torch_hiso.statistics.job import Job, build_job
from torch_hiso.study.membership import Membership
from torch_hiso.study.network import SiteGroup, SiteNetwork
from torch_hiso.study.policy import SiteGuard
from torch_hiso.study.screening import SiteScreening
from torch_hiso.study.transport.frames import LinkSet

# Of a Hessian that a study sends unasked. Under masks, so many take 6 MB.
_MOST_ENTRIES = 2**18


def site_job(
    settings: JobSettings, group: Group, graph: Graph, network_type: type[Network], guard: SiteGuard
) -> Job:
    """The job of one site, which keeps its intercept and its size to itself."""
    screening = SiteScreening(guard)
    job = build_job(settings, group, graph, network_type, screening)
    design, dataset = job.design, job.dataset
    fold_of = None
    if settings.model.l2 == "cv":
        fold_of = assign_folds(design.labels, design.owners, settings.model.cv_folds)
    group.exchange((), 0).run(screening.design(design, fold_of), "setup")
    if design.sites:
        design = replace(design, profiled_site=group.rank)
    # The root judges from the solver's own gradient, since it can't compute the sites' again.
    resources = replace(design.resources, exact_gradients=True)
    if settings.computing.curvature == "auto":
        sizes = np.full(design.agents, dataset.class_counts.sum() / design.agents)
        shapes = Shapes(sizes, design.width + 1, design.shape[1], 0)
        typical = np.array([1.0 if dataset.encoding.scaling else np.inf])
        form = shapes.best_form(shapes.summary(FORMS, typical), any(job.solver.matrices_kept))
        resources = replace(resources, curvature=form)
    return replace(job, design=replace(design, resources=resources))


class SiteHost(Host):
    group: SiteGroup
    scores_each_step = False

    def __init__(
        self, member: Membership, group: SiteGroup, guard: SiteGuard, lost: LinkSet
    ) -> None:
        self.settings, self.launch, self.group = member.settings, member.launch, group
        self.folder, self.console = member.launch.folder, Console(True, member.launch.sweep_log)
        self._member, self._guard, self._lost = member, guard, sorted(lost)
        for one, other in self._lost:
            self.console.told.append(
                Remark("notice", f"The link {one}–{other} was lost, and not used.")
            )

    def build_job(self) -> Job:
        job = site_job(self.settings.job, self.group, self.group.graph, SiteNetwork, self._guard)
        self._guard.screen_model(job)
        job = self._with_fitting_solver(job)
        # Masks then cancel only if all sites have come to the same columns and classes.
        layout, labels = job.dataset.encoding.layout, job.dataset.encoding.labels
        fields = [(f.name, f.role, f.categories) for f in getattr(layout, "fields", ())]
        self.group.masked.main.absorb(repr([fields or layout, labels.class_names]).encode())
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

    def closing(self, job: Job) -> Steps[None]:
        # Only a site itself knows what it sent for the checks that were still under way.
        sent = yield from total(BYTES_SENT, [[float(self.group.bytes_sent("stopping"))]])
        job.network.traffic.add("stopping", 0, int(sent.sum[0]))

    def completed(self, result: dict[str, Any]) -> dict[str, Any]:
        rounds, size = self.group.masked.price([Message(FINISHED, [np.ones(1)])])
        last = {"closing": {"rounds": rounds, "bytes_sent": size}}
        return result | {
            "traffic": dict.fromkeys(("setup", "training", "stopping")) | result["traffic"] | last,
            "site": self._member.site.name,
            "lost_links": list(map(list, self._lost)),
            "disclose": sorted(self._member.disclose),
        }

    def wait_for_all(self) -> None:
        """Until every site has written its files."""
        self.group.masked.run(total(FINISHED, [[1]]), "closing")
