"""What a site would send and to whom, for a data officer to approve. Nothing is sent."""

import textwrap

from torch_hiso.network.remote.frames import printable
from torch_hiso.sites import briefing
from torch_hiso.sites.membership import Membership
from torch_hiso.sites.rehearsal import Rehearsal
from torch_hiso.support.errors import InputError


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
    }
    print(f"Dry run of {member.site.name}. Nothing is sent, and no port is opened.")
    for title, items in sections.items():
        print(f"\n{title}")
        for item in items:
            print(
                textwrap.fill(
                    printable(item, None), 100, initial_indent="- ", subsequent_indent="  "
                )
            )
    print()
    if error := rehearsal.refusal() or rehearsal.study_error:
        raise error
    if rehearsal.own_error:
        raise InputError(f"With this site's rows alone, set-up stops: {rehearsal.own_error}")
    verdict = (
        f"The policy allows this: {briefing.rules(member)}. The real run checks it again, since "
        "other sites may add categories, lack rows or leave a cell of a cross-table small."
    )
    print(textwrap.fill(verdict, 100))
