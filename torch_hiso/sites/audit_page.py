"""audit.html: the audit's lines, counted by message and told in words."""

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from torch_hiso.display.report.page import environment
from torch_hiso.messages.catalogue import CATALOGUE
from torch_hiso.messages.declaration import Message
from torch_hiso.network.remote.site_log import AUDIT
from torch_hiso.sites import briefing
from torch_hiso.sites.membership import Membership
from torch_hiso.support.atomic import atomic_write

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
