"""What a study asks and who learns what, in words for a data officer, from the declarations."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from torch_hiso.messages.catalogue import CATALOGUE, SOLVER_SUMS, SUMS_OF_SOLVERS
from torch_hiso.messages.declaration import Declaration, Message, Plan, Route
from torch_hiso.settings.study_job import given_settings
from torch_hiso.sites.membership import Membership
from torch_hiso.sites.policy import TWO_SITES

_AUDIENCES = (
    "Every site learns this of {site}",
    "Its neighbours learn this of {site}",
    "Masked: the sites learn only the total over all sites. After the colon is {site}'s own part",
    "The tree's root tells all sites",
)


class Item(NamedTuple):
    """`detail` has this site's own values, and `fewest` the rows behind its smallest part."""

    declared: Declaration
    what: str
    detail: str
    fewest: int | None

    def __str__(self) -> str:
        behind = f" (each from {self.fewest:,} rows or more)" if self.fewest else ""
        return f"{self.what}{': ' * bool(self.detail)}{self.detail}{behind}"


def question(member: Membership) -> list[str]:
    """The study's sites, and each of its settings."""
    study, job = member.study, member.settings.job
    if isinstance(study.settings, Mapping):
        settings = [f"{key}={value}" for key, value in given_settings(study.settings).items()]
    else:
        settings = list(study.settings)
    target = job.data.columns.target
    outcome = "the last column" if target is None else repr(target)
    lines = [
        f"One model of {outcome}, by {job.solver.name}, over {', '.join(study.sites)}.",
        f"Settings: {'  '.join(settings) or 'none'}",
    ]
    return lines + [TWO_SITES] * (len(study.sites) == 2)


def planned(plan: Plan, set_up: Iterable[Message]) -> list[Declaration]:
    """All that the study may send, given the messages of a rehearsed `set_up`."""
    posted = {message.declared for message in set_up} | {CATALOGUE["keys"]}
    return [
        declared
        for declared in CATALOGUE.values()
        if (declared in posted if declared.stage == "set-up" else declared.applies(plan))
    ]


def who_learns_what(
    member: Membership, declarations: Iterable[Declaration], messages: Iterable[Message]
) -> dict[str, list[Item]]:
    """The `declarations` by audience, with the details of this site's `messages`."""
    latest = {message.declared: message for message in messages}
    sections: dict[str, list[Item]] = {title: [] for title in _AUDIENCES}
    for declared in declarations:
        message, what = latest.get(declared, Message(declared, [])), declared.what
        if declared is SOLVER_SUMS:
            solver = member.settings.job.solver
            what = f"at each step, {SUMS_OF_SOLVERS.get(solver.fallback or solver.name, what)}"
            if solver.fallback:
                what = f"only if the model is so large that {solver.fallback} fits it: {what}"
        fewest = min((rows for _, rows in message.supports if rows), default=None)
        place = 2 if declared.width else {Route.NEIGHBOURS: 1, Route.ROOT: 3}.get(declared.route, 0)
        sections[_AUDIENCES[place]].append(Item(declared, what, message.detail, fewest))
    return {
        title.format(site=member.site.name): items for title, items in sections.items() if items
    }


def links(member: Membership) -> list[str]:
    study, name, listen = member.study, member.site.name, member.listen
    lines = [f"It listens on port {listen.port}." if listen else "It opens no port."]
    lines[0] += " Neighbours compare their version and study, and say whom they wait for."
    for peer in study.neighbours(name):
        address = study.sites[peer].address
        how = f"dials {peer} at {address}" if study.dials(name, peer) else f"is dialled by {peer}"
        lines.append(f"It {how}, whose fingerprint is {member.certificates[peer].fingerprint}")
    return lines


def rules(member: Membership) -> str:
    policy = vars(member.site.policy) | {
        "disclose": f"[{','.join(sorted(member.site.policy.disclose))}]"
    }
    return ", ".join(f"policy.{key}={value}" for key, value in policy.items())
