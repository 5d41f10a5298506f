"""A site's part in a study, from opening its links to leaving, whatever fails on the way."""

import errno
import os
import shlex
import signal
import sqlite3
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np

from torch_hiso.base.settings.study import Study
from torch_hiso.errors import HisoError, PeerError, StudyError
from torch_hiso.exchange.catalogue import Message
from torch_hiso.exchange.graph import Graph
from torch_hiso.run.run import Diverged, Run
from torch_hiso.run.storage import folders
from torch_hiso.study.briefing import write_audit_page
from torch_hiso.study.dry_run import Rehearsal
from torch_hiso.study.host import SiteHost
from torch_hiso.study.masks import Masks
from torch_hiso.study.membership import Membership
from torch_hiso.study.network import SiteGroup
from torch_hiso.study.policy import Refusal, SiteGuard, told_of_refusal
from torch_hiso.study.run_folder import earlier_run_aside, forget_secrets, open_journal, run_secret
from torch_hiso.study.transport.delivery import LinkLost, SiteAway, Transport
from torch_hiso.study.transport.frames import LinkSet
from torch_hiso.study.transport.journal import SiteLog, unwritable
from torch_hiso.study.transport.links import SiteLinks
from torch_hiso.study.transport.streams import Streams

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def take_part(member: Membership) -> None:
    site, folder = member.site, member.launch.folder
    resume = shlex.quote(f"resume={folders.portable(folder)}")
    member.require_fingerprint()
    with ExitStack() as stack:
        stack.enter_context(_naming_an_unwritable_folder(folder))
        folder.mkdir(parents=True, exist_ok=True)
        folder.chmod(0o700)
        stack.enter_context(folders.locked(folder))
        stack.enter_context(earlier_run_aside(member))
        journal = stack.enter_context(closing(open_journal(member)))
        if (secret := run_secret(folder, journal)) is None:
            print(f"This study has ended, and its results are in {folders.portable(folder)}.")
            return
        rehearsal = Rehearsal(member)
        refusal = rehearsal.refusal() or rehearsal.study_error
        if refusal and journal.has_sent():
            raise refusal
        folders.save_settings(folder, member.launch.record)
        print(f"Site {site.name}. If it is stopped, start it again with {resume}", flush=True)
        stack.enter_context(_leaving_on_signals(resume))
        masks = Masks(site.name, member.certificates, member.key, secret, member.terms)
        part = _Part(member, SiteGuard(member), masks)
        stack.callback(part.write_audit_page)
        patience = min(site.link_timeout, site.timeout / 3)
        links = SiteLinks(member.study, site.name, member.terms, journal, SiteLog(folder), patience)
        transport = Transport(links, site.timeout)
        streams = Streams(
            links, member.study, member.certificates, member.key, member.listen, site.timeout
        )
        stack.callback(streams.close)
        stack.callback(links.close)
        try:
            if refusal:
                raise refusal
            part.work(transport)
        except Diverged:
            raise
        except SiteAway as error:
            raise PeerError(
                f"{error} There is no model yet, and all that was done is saved.\n"
                f"To go on with all sites, start each again, this one with {resume}\n"
                "To go on without a site, take it and its links out of every study file, and start "
                "the others without resume. That is a new study, whose totals tell the absent "
                "site's own by subtraction, so it needs policy.other_members=true at each site."
            ) from None
        except (HisoError, OSError) as error:
            if links.failure or _is_unwritable(error, folder):
                raise
            part.ending = f"The study stopped. {error}"
            transport.stop_all(_told_to_others(site.name, error))
            forget_secrets(folder)
            raise


@contextmanager
def _naming_an_unwritable_folder(folder: Path) -> Iterator[None]:
    """The other sites wait, as they would for a site that was killed."""
    try:
        yield
    except (sqlite3.OperationalError, OSError) as error:
        if isinstance(error, OSError) and not _is_unwritable(error, folder):
            raise
        raise unwritable(error) from None


def _is_unwritable(error: Exception, folder: Path) -> bool:
    if not isinstance(error, OSError):
        return False
    is_denied = error.errno in (errno.EACCES, errno.EPERM, errno.EROFS)
    return error.errno in _NO_ROOM or (is_denied and not os.access(folder, os.W_OK))


def _told_to_others(name: str, error: Exception) -> str:
    """Never an error's own text that may quote cells."""
    if isinstance(error, Refusal):
        return told_of_refusal(name)
    if isinstance(error, StudyError):
        return str(error)
    return f"{name} has stopped with an error, whose text stays there. Ask its operator."


class _Part:
    """The site's work, which begins again whenever a link is given up."""

    def __init__(self, member: Membership, guard: SiteGuard, masks: Masks) -> None:
        self._member, self._guard, self._masks = member, guard, masks
        self._posted: Mapping[str, Message] = {}
        self.ending = "The study has not ended. This page tells what has left so far."

    def work(self, transport: Transport) -> None:
        member, has_outputs = self._member, False
        diverged: Diverged | None = None
        while True:
            if lost := transport.begin():
                names = ", ".join(f"{one}–{other}" for one, other in sorted(lost))
                _warn(
                    f"giving up the link {names}. All sites begin again on the links that are left."
                )
            graph = _graph(member.study, lost)
            group = SiteGroup(transport, graph, member.rank, self._masks, self._guard)
            host, self._posted = SiteHost(member, group, self._guard, lost), group.masked.latest
            try:
                try:
                    Run(host).train()
                except Diverged as error:
                    diverged = error
                has_outputs = True
                host.wait_for_all()
                break
            except LinkLost:
                continue
            except PeerError as error:
                if not has_outputs or isinstance(error, StudyError):
                    raise
                if not transport.have_all_finished():
                    _warn(f"this site's files are whole, but another's may not be. {error}")
                    return
                break
        self.ending = "The study ran to its end."
        transport.finish()
        forget_secrets(member.launch.folder)
        if diverged:
            raise diverged

    def write_audit_page(self) -> None:
        write_audit_page(self._member, list(self._posted.values()), self.ending)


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
