"""The set-up of a study with this site alone, which shows what it would send beforehand."""

import textwrap
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

from torch_hiso.base.remarks import Remarks, listed, quoted
from torch_hiso.base.settings.job import JobSettings
from torch_hiso.encoding.features.columns import Finder
from torch_hiso.encoding.features.layout import TableLayout
from torch_hiso.errors import InputError
from torch_hiso.exchange.catalogue import Message
from torch_hiso.exchange.group import Group
from torch_hiso.exchange.network import Network
from torch_hiso.exchange.steps import Exchange
from torch_hiso.exchange.topologies import make_graph
from torch_hiso.files.cells.spelling import find_value
from torch_hiso.statistics.analysis import require_own_classes
from torch_hiso.statistics.job import Job
from torch_hiso.study import briefing
from torch_hiso.study.host import site_job
from torch_hiso.study.membership import Membership
from torch_hiso.study.policy import Refusal, SiteGuard
from torch_hiso.study.transport.frames import printable

_COMPARE = (
    "It covers the study's settings, its links and every site's certificate. Compare it with the "
    "other sites by telephone, and then start with fingerprint= and that value."
)


class _OwnTerms(Exchange):
    """Keeps the `messages` that would leave, and answers each with the site's own term."""

    def __init__(self, name: str, guard: SiteGuard) -> None:
        super().__init__([name])
        self._plan = guard.plan
        self.messages: list[Message] = []

    def refuse(self, error: InputError) -> None:
        """The other sites' rows may mend it."""

    def _trip(self, messages: list[Message], phase: str | None) -> list[Any]:
        leaving = [message.declared.applies(self._plan) for message in messages]
        self.messages += compress(messages, leaving)
        answers = zip(super()._trip(messages, phase), leaving, strict=True)
        return [answer if leaves else None for answer, leaves in answers]


class _NotingGuard(SiteGuard):
    """Notes its refusals and goes on, so that a dry run can still show all that would leave."""

    records = False

    def __init__(self, member: Membership) -> None:
        super().__init__(member)
        self.refusals: list[Refusal] = []
        self.strictest_count = self.min_count
        self.strictest_cell = (self.min_cell, member.site.name)

    def refuse(self, refusal: Refusal) -> None:
        self.refusals.append(refusal)

    # What the policy asks of all sites' counts can't be judged from one site's.
    def check_holders(self, sites: int, remarks: Remarks) -> None:
        return

    def check_company(self, what: str, sites: int) -> None:
        return

    def check_count(self, what: str) -> None:
        return

    def check_overlap(self, what: str) -> None:
        return

    def check_unnamed(self, what: str, rows: int, sites: int) -> None:
        return

    def check_cell(self, what: str, people: int) -> None:
        return


class _Alone(Group):
    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange

    def exchange(self, site_names: Sequence[str], min_count: int) -> Exchange:
        return self._exchange


class Rehearsal:
    """`messages` are those that the site would send.

    `own_error` stopped the set-up, but might not with the other sites' rows. `study_error` is a
    fault of the study that no rows could mend.
    """

    def __init__(self, member: Membership) -> None:
        self.policy = _NotingGuard(member)
        self.job: Job | None = None
        self.own_error: InputError | None = None
        self.study_error: InputError | None = None
        settings, name = member.settings.job, member.site.name
        own = {site: entry for site, entry in settings.data.by_site.items() if site == name}
        data = replace(settings.data, paths=(name,), by_site=own)
        alone = replace(settings, data=data, model=replace(settings.model, class_weight=None))
        exchange = _OwnTerms(name, self.policy)
        self.messages = exchange.messages
        try:
            self.job = site_job(
                alone, _Alone(exchange), make_graph("path", 1), Network, self.policy
            )
            self.study_error = _ruled_out_reference(alone, self.job)
            if self.job.design.sites:
                require_own_classes(
                    self.job.design, range(1), [name], self.job.dataset.encoding.labels.class_names
                )
        except InputError as error:
            self.own_error = error

    def refusal(self) -> Refusal | None:
        try:
            self.policy.screen_study()
        except Refusal as refusal:
            return refusal
        try:
            for message in self.messages:
                self.policy.screen(message)
            if self.job:
                self.policy.screen_model(self.job)
        except Refusal as refusal:
            self.policy.refuse(refusal)
        return next(iter(self.policy.refusals), None)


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


def _filled(text: str, **indents: Any) -> str:
    """A path stays whole, so that it can be copied."""
    return textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False, **indents)


def dry_run(member: Membership) -> None:
    rehearsal = Rehearsal(member)
    planned = briefing.planned(rehearsal.policy.plan, rehearsal.messages)
    sections = {
        "The study": briefing.question(member),
        **{
            title: list(map(str, items))
            for title, items in briefing.who_learns_what(
                member, planned, rehearsal.messages
            ).items()
        },
        "Links": briefing.links(member),
        "Fingerprint": [member.fingerprint, _COMPARE],
        "Ledger": [_ledger_line(member)],
    }
    print(f"Dry run of {member.site.name}. Nothing is sent, and no port is opened.")
    for title, items in sections.items():
        print(f"\n{title}")
        for item in items:
            print(_filled(printable(item, None), initial_indent="- ", subsequent_indent="  "))
    print()
    member.require_fingerprint()
    if error := rehearsal.refusal() or rehearsal.study_error:
        raise error
    if rehearsal.own_error:
        raise InputError(f"With this site's rows alone, set-up stops: {rehearsal.own_error}")
    verdict = (
        f"The policy allows this: {briefing.rules(member)}. The real run checks it again, since "
        "other sites may lack rows, leave a cell of an interaction small, add categories, or have "
        "words in a column of numbers, whose values would then be named as categories."
    )
    print(_filled(verdict))


def _ledger_line(member: Membership) -> str:
    if member.ledger is None:
        return "None is kept, so nothing stops two studies whose rows differ by one person."
    if member.ledger.exists():
        return f"The study was checked against {member.ledger}."
    where = "" if member.site.key else " If this site has one, add key or policy.ledger."
    return f"There is no {member.ledger}, so no earlier study was checked.{where}"
