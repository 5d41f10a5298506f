"""The set-up of a study with this site alone, to find what it would send before it sends any."""

from dataclasses import dataclass, field, replace
from typing import Any

from torch_hiso.agreement.labels import LABELS
from torch_hiso.agreement.sharing import Summaries
from torch_hiso.engine.job import Job, build_job
from torch_hiso.files.cells.spelling import value_name
from torch_hiso.network.group import Group
from torch_hiso.network.topologies import make_graph
from torch_hiso.settings.job import JobSettings
from torch_hiso.sites.header_check import screen_header
from torch_hiso.sites.membership import Membership
from torch_hiso.sites.policy import Refusal, screen_model, screen_summary
from torch_hiso.support.errors import InputError


@dataclass
class Rehearsal(Group):
    """`labels` stand in for those that only other sites have. A `fault` may vanish among them."""

    labels: tuple[str, ...] = ()
    summaries: list[Summaries] = field(default_factory=list)
    job: Job | None = None
    fault: InputError | None = None

    def gather(self, payload: Any) -> list[Any]:
        if isinstance(payload, Summaries):
            self.summaries.append(payload)
            if payload.title == LABELS:
                return [[dict.fromkeys(self.labels, 1) | payload[0]]]
        return [payload]

    def refusal(self, member: Membership) -> Refusal | None:
        policy = member.site.policy
        try:
            for summary in self.summaries:
                if isinstance(own := summary[0], dict) and own.get("named") is True:
                    screen_header(member, own["names"])
                screen_summary(policy, summary)
            if self.job:
                screen_model(policy, self.job, member.settings.job.model)
        except Refusal as refusal:
            return refusal
        return None


def rehearse(member: Membership) -> Rehearsal:
    settings, name = member.settings.job, member.site.name
    own = {site: entry for site, entry in settings.data.by_site.items() if site == name}
    data = replace(settings.data, paths=(name,), by_site=own)
    alone = replace(settings, data=data, model=replace(settings.model, class_weight=None))
    first = _attempt(alone, Rehearsal())
    if not first.fault or not first.summaries or first.summaries[-1].title != LABELS:
        return first
    # A site may lack some of the study's classes, or have only one.
    others = (*map(value_name, data.classes.negative), "another site's label")
    second = _attempt(alone, Rehearsal(others))
    return first if second.fault else second


def _attempt(settings: JobSettings, rehearsal: Rehearsal) -> Rehearsal:
    try:
        rehearsal.job = build_job(settings, rehearsal, make_graph("path", 1))
    except InputError as error:
        rehearsal.fault = error
    return rehearsal
