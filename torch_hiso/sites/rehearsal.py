"""The set-up of a study with this site alone, to find what it would send before it sends any."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from torch_hiso.engine.job import Job, build_job
from torch_hiso.features.column_names import Finder
from torch_hiso.features.encoding import TableLayout
from torch_hiso.files.cells.spelling import find_value
from torch_hiso.messages.declaration import Message
from torch_hiso.messages.outbox import Outbox, Total
from torch_hiso.network.group import Group
from torch_hiso.network.topologies import make_graph
from torch_hiso.results.outcome import job_terms
from torch_hiso.settings.job import JobSettings
from torch_hiso.sites.membership import Membership
from torch_hiso.sites.policy import Refusal, SiteGuard
from torch_hiso.statistics.analysis import require_every_class
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import Remarks, listed, quoted


class Rehearsal(Outbox):
    """It keeps the `messages`, and answers each with the site's own term.

    A `fault` may vanish among the other sites. A `flaw` is in the study, and would not.
    """

    is_private = is_rehearsal = True

    def __init__(self, member: Membership) -> None:
        super().__init__([member.site.name], least=member.site.policy.min_count)
        self.policy = SiteGuard(member)
        self.messages: list[Message] = []
        self.job: Job | None = None
        self.fault: InputError | None = None
        self.flaw: InputError | None = None
        settings, name, group = member.settings.job, member.site.name, Group()
        own = {site: entry for site, entry in settings.data.by_site.items() if site == name}
        data = replace(settings.data, paths=(name,), by_site=own)
        alone = replace(settings, data=data, model=replace(settings.model, class_weight=None))
        group.outbox = self
        try:
            self.job = build_job(alone, group, make_graph("path", 1))
            self.flaw = _ruled_out_reference(alone, self.job)
            if self.job.design.sites:
                _require_own_classes(alone, self.job)
        except InputError as error:
            self.fault = error

    def total(self, message: Message) -> Callable[[], Total]:
        self.messages.append(message)
        own = np.asarray(message.terms[0])
        return lambda: Total(own, {self.site_names[0]: own})

    def reveal(self, message: Message) -> Callable[[], list[Any]]:
        self.messages.append(message)
        return lambda: list(message.terms)

    def refusal(self) -> Refusal | None:
        try:
            self.policy.screen_study()
            for message in self.messages:
                self.policy.screen(message)
            if self.job:
                self.policy.screen_model(self.job)
        except Refusal as refusal:
            return refusal
        return None


def _require_own_classes(settings: JobSettings, job: Job) -> None:
    columns = replace(settings.data.columns, reference={})
    terms = job_terms(replace(settings, data=replace(settings.data, columns=columns)), job)
    require_every_class(job.design, job.network, terms, 0 * job.design.owners, 1)


def _ruled_out_reference(settings: JobSettings, job: Job) -> InputError | None:
    """A category that this site lacks may be another's, unless the study itself recodes it."""
    encoding = job.dataset.encoding
    if not isinstance(layout := encoding.layout, TableLayout):
        return None
    finder = Finder([field.name for field in layout.fields], layout.named, Remarks())
    for column, value in settings.data.columns.reference.items():
        field = layout.fields[finder.find(column, "reference")]
        recode = encoding.edits.recode.get(field.name, {})
        new = sorted({*field.categories, *filter(None, recode.values())})
        if field.role in ("number", "label"):
            return InputError(
                f"data.reference names {quoted(field.name)}, which is no text column. Correct the "
                "name, or list a column of codes in data.text."
            )
        is_all_recoded = recode and set(field.categories) <= set(recode.values())
        if find_value(new, value) < 0 and (is_all_recoded or find_value(list(recode), value) >= 0):
            return InputError(
                f"data.reference gives {quoted(value)} for {quoted(field.name)}, but data.recode "
                f"leaves only {listed(new)}. Ask for a study that names one of those."
            )
    return None
