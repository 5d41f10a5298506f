"""What a study asks, who learns what and what has left, in words for a data officer."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from torch_hiso.base.atomic import atomic_write
from torch_hiso.base.settings.study_job import given_settings
from torch_hiso.exchange.catalogue import (
    CATALOGUE,
    COLUMN_NAMES,
    DECLARED_ORDER,
    KEYS,
    KEYS_SEEN,
    OUTCOME_SUMS,
    SKETCHES,
    SOLVER_SUMS,
    SUMS_OF_SOLVERS,
    Declaration,
    Message,
    Plan,
    Route,
)
from torch_hiso.run.display.report.page import environment
from torch_hiso.study import briefing
from torch_hiso.study.membership import Membership
from torch_hiso.study.policy import TWO_SITES
from torch_hiso.study.transport.journal import AUDIT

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
    posted = {message.declared for message in set_up} | {KEYS, KEYS_SEEN}
    # Other sites' files may call for these, though this one's does not.
    if COLUMN_NAMES in posted:
        posted |= {d for d in (SKETCHES, DECLARED_ORDER, OUTCOME_SUMS) if d.applies(plan)}
    return [
        declared
        for declared in CATALOGUE.values()
        if (declared in posted if declared.stage == "set-up" else declared.applies(plan))
    ]


def who_learns_what(
    member: Membership, declarations: Iterable[Declaration], messages: Sequence[Message]
) -> dict[str, list[Item]]:
    """The `declarations` by audience, with the details of this site's `messages`."""
    sections: dict[str, list[Item]] = {title: [] for title in _AUDIENCES}
    for declared in declarations:
        own, what = [m for m in messages if m.declared is declared], declared.what
        if declared is SOLVER_SUMS:
            solver = member.settings.job.solver
            what = f"at each step, {SUMS_OF_SOLVERS.get(solver.fallback or solver.name, what)}"
            if solver.fallback:
                what = f"only if the model is so large that {solver.fallback} fits it: {what}"
        fewest = min((rows for m in own for _, rows in m.supports if rows), default=None)
        detail = "; ".join(dict.fromkeys(m.detail for m in own if m.detail))
        place = 2 if declared.width else {Route.NEIGHBOURS: 1, Route.ROOT: 3}.get(declared.route, 0)
        sections[_AUDIENCES[place]].append(Item(declared, what, detail, fewest))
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
    policy = dict(vars(member.site.policy), ledger=member.ledger)
    if policy["columns"] is None:
        policy["columns"] = "all"
    for key, value in policy.items():
        if isinstance(value, frozenset | tuple):
            policy[key] = f"[{','.join(sorted(map(str, value)))}]"
        elif value is None or isinstance(value, bool):
            policy[key] = json.dumps(value)
    return ", ".join(f"policy.{key}={value}" for key, value in policy.items())


AUDIT_PAGE = "audit.html"


def write_audit_page(member: Membership, messages: Sequence[Message], ending: str) -> None:
    """`messages` are the last of each kind that the site posted, and `ending` how the run ended."""
    path = member.launch.folder / AUDIT
    lines = []
    for text in path.read_text("utf-8").splitlines() if path.exists() else []:
        # A power cut can leave half a line, whose message then never left.
        if text.endswith("}") and text.count('{"time"') == 1:
            lines.append(json.loads(text))
    by_name: dict[str, list[dict[str, Any]]] = defaultdict(list)
    revealed: dict[str, Any] = {}
    for line in lines:
        for name in set(line.get("messages", ())):
            by_name[name].append(line)
        revealed |= line.get("content", {}) if "messages" in line else {}
    sent = [declared for name, declared in CATALOGUE.items() if name in by_name]
    page = environment().get_template("audit.html")
    text = page.render(
        site=member.site.name,
        ending=ending,
        lines=lines,
        question=briefing.question(member),
        sections=briefing.who_learns_what(member, sent, messages),
        by_name=by_name,
        revealed={name: json.dumps(value, ensure_ascii=False) for name, value in revealed.items()},
        links=briefing.links(member),
        rules=briefing.rules(member),
    )
    with atomic_write(path.with_name(AUDIT_PAGE), is_private=True) as file:
        file.write(text.encode())
