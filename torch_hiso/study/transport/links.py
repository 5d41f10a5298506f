"""A site's links: each message arrives once and in order, over any number of connections.

A connection starts with a greeting each way, which says how many messages are safe in the journal.
The other end goes on from there. Notices, such as who is waiting, are not numbered or kept.
"""

import secrets
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from torch_hiso.base.settings.study import Study
from torch_hiso.errors import HisoError, InputError
from torch_hiso.study.transport.frames import (
    Frame,
    LinkSet,
    Malformed,
    Reader,
    encode,
    link_between,
    printable,
)
from torch_hiso.study.transport.journal import Journal, SiteLog, unwritable


class NeighbourInOtherRun(InputError):
    """A neighbour has messages from this site that its journal does not."""


@dataclass(eq=False)
class Session:
    """One connection. It `is_open` once the neighbour's greeting has been accepted."""

    peer: str
    is_dialled: bool = False
    was_heard: bool = False
    is_open: bool = False
    is_over: bool = False
    next_number: int = 0
    notices: deque[Frame] = field(default_factory=deque)


class SiteLinks:
    """All state here is guarded by `changed`. `terms` is what all sites must have alike."""

    def __init__(
        self,
        study: Study,
        name: str,
        terms: Mapping[str, str],
        journal: Journal,
        site_log: SiteLog,
        link_timeout: float,
    ) -> None:
        self.name, self.journal, self.site_log = name, journal, site_log
        self._study, self._terms, self._link_timeout = study, dict(terms), link_timeout
        self._reader = Reader(study.sites, study.links)
        self.changed = threading.Condition()
        if journal.fact("run") is None:
            journal.note("run", secrets.token_hex(16))
        self.lost: LinkSet = frozenset(map(tuple, journal.fact("lost", [])))
        self.sessions: dict[str, Session] = {}
        self.down_since = dict.fromkeys(study.neighbours(name), time.monotonic())
        # Why this site alone can't go on.
        self.failure: HisoError | None = None
        # Why no site can, since when that is known, and the neighbours that know.
        self.stop: tuple[Frame, float] | None = None
        self.told: set[str] = set()
        # The sites known to have seen all finish, this one among them.
        self.done: set[str] = set(journal.fact("done", []))
        # Each site's latest notice that it is waiting, and when that came.
        self.waiting: dict[str, tuple[Frame, float]] = {}
        self._seen: deque[str] = deque(maxlen=64 * len(study.sites))
        self._is_closed = False

    def neighbours(self) -> list[str]:
        return self._study.neighbours(self.name, self.lost)

    def speak(self, session: Session) -> Iterator[bytes]:
        """All that is to be sent on a connection."""
        try:
            frame = self._greeting(session)
            while frame:
                note = frame.pop("note", None)
                data = encode(frame)
                self.site_log.audit(session.peer, frame, len(data), note)
                yield data
                frame = self._next_frame(session)
        except (OSError, sqlite3.Error) as error:
            self._fail_to_write(error)

    def _greeting(self, session: Session) -> Frame | None:
        with self.changed:
            if session.is_dialled:
                # Or the audit would have a line for every attempt that reached nobody.
                self.changed.wait_for(lambda: session.was_heard or session.is_over)
                if not session.was_heard:
                    return None
            elif self._is_closed:
                return None
            return {
                "kind": "hello",
                "terms": self._terms,
                "run": self.journal.fact("run"),
                "knows": self._known_run(session.peer),
                "received": self.journal.count(session.peer, sent=False),
            }

    def _known_run(self, peer: str) -> str:
        """The neighbour's run, once some of its messages are in ours."""
        return self.journal.fact(f"run of {peer}") if self.journal.count(peer, sent=False) else ""

    def _next_frame(self, session: Session) -> Frame | None:
        peer = session.peer
        with self.changed:
            while not session.is_over:
                may_send = session.is_open and not self._is_closed
                if may_send and session.next_number < self.journal.count(peer, sent=True):
                    session.next_number += 1
                    return self.journal.sent_frame(peer, session.next_number - 1)
                if session.notices:
                    if session.notices[0]["kind"] == "stop":
                        self.told.add(peer)
                        self.changed.notify_all()
                    return session.notices.popleft()
                if self._is_closed:
                    break
                self.changed.wait()
        return None

    def hear(self, session: Session, incoming: Iterator[bytes]) -> None:
        """Take in all that a connection brings, until it ends or brings something wrong."""
        try:
            for data in incoming:
                session.was_heard = True
                frame = self._reader.decode(data)
                with self.changed:
                    if self._is_closed:
                        continue
                    if session.is_over:
                        return
                    if (frame["kind"] == "hello") == session.is_open:
                        raise Malformed("it is out of turn")
                    if session.is_open:
                        self._take(session.peer, frame)
                    elif not self._accept(session, frame):
                        return
                    self.changed.notify_all()
        except Malformed as error:
            self.site_log.note(f"Turned away a malformed message from {session.peer}: {error}.")
        except (OSError, sqlite3.Error) as error:
            self._fail_to_write(error)
        finally:
            self._end(session)

    def _fail_to_write(self, error: Exception) -> None:
        with self.changed:
            self.failure = unwritable(error)
            self.changed.notify_all()

    def _end(self, session: Session) -> None:
        peer = session.peer
        with self.changed:
            session.is_over = True
            if self.sessions.get(peer) is session:
                del self.sessions[peer]
                self.down_since[peer] = time.monotonic()
                if not (self._is_closed or self.stop or self.done):
                    self.site_log.note(
                        f"The link to {peer} broke: {peer} has stopped, or the network failed. It "
                        "will be opened again."
                    )
            self.changed.notify_all()

    def _accept(self, session: Session, hello: Frame) -> bool:
        peer, known = session.peer, self._known_run(session.peer)
        difference = _difference(self._terms, hello["terms"], self.name, peer)
        if known and (difference or hello["run"] != known):
            self.site_log.note(
                f"Turned away {peer}: {difference or 'it has started afresh'}, in the middle of a "
                "run. It must start as before, with resume."
            )
        elif hello["knows"] and (
            hello["knows"] != self.journal.fact("run")
            or hello["received"] > self.journal.count(peer, sent=True)
        ):
            self.failure = NeighbourInOtherRun(
                f"{peer} is in the middle of a run with this site. To rejoin it, give resume that "
                "run's folder. To begin a new one, all sites must start without resume."
            )
        elif difference:
            self.told.add(peer)
            self.halt(f"The sites differ: {difference}. Give all the same study file and version.")
        else:
            self._open(session, hello)
        self.changed.notify_all()
        return session.is_open

    def _open(self, session: Session, hello: Frame) -> None:
        peer = session.peer
        if hello["received"] > self.journal.count(peer, sent=True):
            raise Malformed("it counts messages that were never sent")
        self.journal.note(f"run of {peer}", hello["run"])
        if peer in self.sessions:
            self.sessions[peer].is_over = True
        session.is_open, session.next_number = True, hello["received"]
        self.sessions[peer] = session
        self.down_since.pop(peer, None)
        self.site_log.note(f"The link to {peer} is open.", shown=False)
        if self.lost:
            session.notices.append({"kind": "lost", "lost": sorted(self.lost)})
        if self.name in self.done:
            session.notices.append({"kind": "done"})
        elif self.stop:
            session.notices.append(self.stop[0])

    def _take(self, peer: str, frame: Frame) -> None:
        if "lost" in frame:
            self._lose(frozenset(map(tuple, frame["lost"])))
        if frame["kind"] == "data":
            expected = self.journal.count(peer, sent=False)
            if frame["number"] > expected:
                raise Malformed("it is out of order")
            try:
                # An old connection may have brought it after we greeted on the new one.
                if frame["number"] == expected:
                    self.journal.add([(peer, frame)], sent=False)
            except sqlite3.IntegrityError:
                raise Malformed("it repeats an earlier one") from None
        elif frame["kind"] == "stop":
            self.told.add(peer)
            self.halt(printable(frame["reason"]), frame["can_resume"])
        elif frame["kind"] == "done":
            self.mark_done(peer)
        elif frame["kind"] == "waiting" and frame["id"] not in self._seen:
            self.announce_waiting(frame, skip=peer)
            self._judge_link(frame)

    def _judge_link(self, notice: Frame) -> None:
        """A neighbour that can't reach us, but whose notice has, is alive beyond a dead link."""
        peer = notice["site"]
        ours = time.monotonic() - self.down_since.get(peer, float("inf"))
        if min(ours, notice["down"].get(self.name, 0)) >= self._link_timeout:
            link = frozenset([link_between(self.name, peer)])
            if not self._study.cut_off(self.lost | link):
                self._lose(link)

    def _lose(self, links: LinkSet) -> None:
        if not links <= self.lost:
            self.lost |= links
            self.journal.note("lost", sorted(self.lost))
            self._tell({"kind": "lost", "lost": sorted(self.lost)})

    def _tell(self, notice: Frame, skip: str | None = None) -> None:
        for peer, session in self.sessions.items():
            if peer != skip:
                session.notices.append(notice)
        self.changed.notify_all()

    def announce_waiting(self, notice: Frame, skip: str | None = None) -> None:
        self._seen.append(notice["id"])
        self.waiting[notice["site"]] = notice, time.monotonic()
        self._tell(notice, skip)

    def halt(self, reason: str, can_resume: bool = False) -> None:
        """Tell every site to stop. The first reason stands."""
        if not self.stop:
            notice = {"kind": "stop", "reason": reason[:2000], "can_resume": can_resume}
            self.stop = notice, time.monotonic()
            self._tell(notice)

    def mark_done(self, site: str) -> None:
        if site not in self.done:
            self.done.add(site)
            self.journal.note("done", sorted(self.done))
            if site == self.name:
                self._tell({"kind": "done"})

    def close(self) -> None:
        """Give each connection a moment to send what it has, and then leave the journal alone."""

        def is_emptied() -> bool:
            return not any(
                session.notices or session.next_number < self.journal.count(peer, sent=True)
                for peer, session in self.sessions.items()
            )

        deadline = time.monotonic() + 2
        with self.changed:
            while not is_emptied() and time.monotonic() < deadline:
                self.changed.wait(0.01)
            self._is_closed = True
            self.changed.notify_all()


def _difference(ours: Mapping[str, str], theirs: Mapping[str, str], here: str, there: str) -> str:
    keys = [key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)]
    return printable(
        "; ".join(
            f"{key} is {ours.get(key, 'absent')} at {here} but {theirs.get(key, 'absent')} at "
            f"{there}"
            for key in keys[:4]
        )
    )
