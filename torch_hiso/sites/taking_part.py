"""A site's part in a study, from opening its links to leaving, whatever fails on the way."""

import shlex
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial

import numpy as np

from torch_hiso.network.graph import Graph
from torch_hiso.network.remote.frames import LinkSet
from torch_hiso.network.remote.group import SiteGroup
from torch_hiso.network.remote.links import SiteLinks
from torch_hiso.network.remote.post import LinkLost, Post, SiteAway
from torch_hiso.network.remote.site_log import SiteLog
from torch_hiso.network.remote.streams import Streams
from torch_hiso.runs.run import Diverged, Run
from torch_hiso.settings.study import Study
from torch_hiso.sites.membership import Membership
from torch_hiso.sites.policy import Refusal, screen_summary
from torch_hiso.sites.rehearsal import rehearse
from torch_hiso.sites.run_folder import earlier_run_aside, open_journal
from torch_hiso.sites.site_host import SiteHost
from torch_hiso.storage import folders
from torch_hiso.support.errors import HisoError, PeerError


def take_part(member: Membership) -> None:
    site, folder = member.site, member.launch.folder
    resume = shlex.quote(f"resume={folders.portable(folder)}")
    with ExitStack() as stack:
        stack.enter_context(earlier_run_aside(member))
        journal = stack.enter_context(closing(open_journal(member)))
        refusal = rehearse(member).refusal(member)
        if refusal and journal.has_sent():
            raise refusal
        folders.save_settings(folder, member.launch.record)
        print(f"Site {site.name}. If it is stopped, start it again with {resume}", flush=True)
        stack.enter_context(_leaving_on_signals(resume))
        patience = min(site.link_timeout, site.timeout / 3)
        links = SiteLinks(member.study, site.name, member.terms, journal, SiteLog(folder), patience)
        post = Post(links, site.timeout)
        streams = Streams(
            links, member.study, member.certificates, member.key, member.listen, site.timeout
        )
        stack.callback(streams.close)
        stack.callback(links.close)
        try:
            if refusal:
                raise refusal
            _work(member, post)
        except Diverged:
            raise
        except SiteAway as error:
            raise PeerError(
                f"{error} There is no model yet, and all that was done is saved.\n"
                f"To go on with all sites, start each again, this one with {resume}\n"
                "To go on without a site, take it and its links out of every study file, and start "
                "the others without resume. That is a new study, whose model has fewer rows."
            ) from None
        except (HisoError, OSError) as error:
            post.stop_all(_told_to_others(site.name, error))
            raise


def _told_to_others(name: str, error: Exception) -> str:
    """Never the error's own text, which may quote cells."""
    if isinstance(error, Refusal):
        return f"{name} refuses to take part, under its {error.key}. Its operator can say why."
    return f"{name} has stopped with an error, whose text stays there. Ask its operator."


def _work(member: Membership, post: Post) -> None:
    ending: Diverged | None = None
    has_outputs = False
    while True:
        lost = post.begin()
        if lost:
            names = ", ".join(f"{one}–{other}" for one, other in sorted(lost))
            _warn(f"giving up the link {names}. All sites begin again on the links that are left.")
        screen = partial(screen_summary, member.site.policy)
        group = SiteGroup(post, _graph(member.study, lost), member.rank, screen)
        try:
            try:
                Run(SiteHost(member, group, lost)).train()
            except Diverged as error:
                ending = error
            has_outputs = True
            group.gather(None)
            break
        except LinkLost:
            continue
        except PeerError as error:
            if not has_outputs:
                raise
            if not post.have_all_finished():
                _warn(f"this site's files are whole, but another's may not be. {error}")
                return
            break
    post.finish()
    if ending:
        raise ending


def _warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr, flush=True)


def _graph(study: Study, lost: LinkSet) -> Graph:
    if strays := study.cut_off(lost):
        raise PeerError(
            f"The links that are left do not reach {', '.join(strays)}. Mend the network, and "
            "start all sites again without resume."
        )
    names = list(study.sites)
    edges = np.array([[names.index(end) for end in link] for link in sorted(study.links - lost)])
    return Graph(edges.T, len(names), names)


@contextmanager
def _leaving_on_signals(resume: str) -> Iterator[None]:
    """The journal is always up to date, so there is nothing to save."""

    def leave(number: int, _frame: object) -> None:
        print(f"\nStopped. The others wait. To rejoin them, add {resume}", file=sys.stderr)
        sys.exit(128 + number)

    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    previous = {number: signal.signal(number, leave) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
