"""Sending and receiving as a site's own work sees it, and what it does while it has to wait."""

import secrets
import time
from collections import Counter
from collections.abc import Callable, Mapping

from torch_hiso.network.remote.frames import LARGEST_FRAME, Frame, LinkSet
from torch_hiso.network.remote.links import SiteLinks
from torch_hiso.support.errors import InputError, PeerError

# Seconds for what is already on its way to arrive. A site that gets it may find the fault itself.
_GRACE = 1.5
# Seconds that a site which has to stop stays to tell the neighbours that it has not met yet.
_LINGER = 20


class LinkLost(Exception):
    """The sites have given up a link, and must begin again on the graph that is left."""


class SiteAway(PeerError):
    """A site stayed away for too long. All can go on from their journals."""


class Post:
    """Messages are kept apart by `lane`, and each lane of a link keeps its order."""

    def __init__(self, links: SiteLinks, timeout: float) -> None:
        self._links, self._journal, self._timeout = links, links.journal, timeout
        self._interval = min(5, timeout / 8)
        self.begin()

    def begin(self) -> LinkSet:
        """Go back to the first message, on the graph without the links that this returns."""
        with self._links.changed:
            self._lost = self._links.lost
            self._has_met = self._journal.has_sent()
        self._places: Counter[tuple[str, bool, str]] = Counter()
        return self._lost

    def _recorded(self, peer: str, sent: bool, lane: str) -> bytes | None:
        place = self._places[peer, sent, lane]
        return self._journal.body(peer, sent, sorted(self._lost), lane, place)

    def send(self, bodies: Mapping[str, bytes], lane: str, phase: str) -> dict[str, bytes]:
        """Returns what the neighbours get: in a replay, that is what they got the first time."""
        links, sent, new = self._links, {}, []
        if not self._has_met:
            # Nothing of the rows leaves until every neighbour has shown the same study.
            self._wait(lambda: [peer for peer in links.neighbours() if peer in links.down_since])
            self._has_met = True
        with links.changed:
            for peer, body in bodies.items():
                if len(body) > LARGEST_FRAME - 2**16:
                    raise InputError(
                        f"A message of {len(body) >> 20:,} MiB is over the limit of "
                        f"{LARGEST_FRAME >> 20}. Use fewer columns, or solver=dhiso_qn."
                    )
                recorded = self._recorded(peer, True, lane)
                sent[peer] = body if recorded is None else recorded
                if recorded is None:
                    frame: Frame = {
                        "number": self._journal.count(peer, sent=True),
                        "lost": sorted(self._lost),
                        "lane": lane,
                        "place": self._places[peer, True, lane],
                        "phase": phase,
                        "body": body,
                    }
                    new.append((peer, frame))
                self._places[peer, True, lane] += 1
            self._journal.add(new, sent=True)
            links.changed.notify_all()
        return sent

    def receive(self, peer: str, lane: str) -> bytes:
        found: list[bytes] = []

        def awaited() -> list[str]:
            if (body := self._recorded(peer, False, lane)) is None:
                return [peer]
            found.append(body)
            return []

        self._wait(awaited)
        self._places[peer, False, lane] += 1
        return found[0]

    def _wait(self, awaited: Callable[[], list[str]]) -> None:
        links, began = self._links, time.monotonic()
        due = began + self._interval
        with links.changed:
            while True:
                if links.failure:
                    raise links.failure
                if links.lost != self._lost and not links.done:
                    raise LinkLost
                if not (peers := awaited()):
                    return
                now = time.monotonic()
                if links.done:
                    raise PeerError("The other sites have finished.")
                if links.stop and now >= links.stop[1] + _GRACE:
                    notice = links.stop[0]
                    raise (SiteAway if notice["can_resume"] else PeerError)(notice["reason"])
                if now >= began + self._timeout:
                    links.halt(
                        f"{links.name} waited {self._timeout:g} s for {self._absent(peers)}.",
                        can_resume=True,
                    )
                elif now >= due and not links.stop:
                    self._announce(peers, now)
                    # By the second notice, those of the other sites have come.
                    if now >= began + 2 * self._interval or set(peers) <= set(links.down_since):
                        links.site_log.note(f"Waiting for {self._absent(peers)}.")
                    due = now + self._interval
                links.changed.wait(0.2)

    def _announce(self, peers: list[str], now: float) -> None:
        links = self._links
        down = {p: int(now - at) for p, at in links.down_since.items() if p in links.neighbours()}
        notice = {"kind": "waiting", "id": secrets.token_hex(8), "site": links.name}
        links.announce_waiting(notice | {"awaited": peers, "down": down})

    def _absent(self, peers: list[str]) -> str:
        """Those who hold everyone up: they are waited for, and are not waiting themselves."""
        links, oldest = self._links, time.monotonic() - max(3 * self._interval, 11)
        notices = [notice for notice, at in links.waiting.values() if at >= oldest]
        present = {notice["site"] for notice in notices}
        unreachable = {site for notice in notices for site in notice["down"]}
        silent = {site for notice in notices for site in notice["awaited"]} - present
        return ", ".join(sorted(unreachable - present or unreachable or silent or peers))

    def stop_all(self, reason: str) -> None:
        """Tell the others, unless one of them told us or this site is no part of their run."""
        links = self._links
        with links.changed:
            if links.failure:
                return
            links.halt(reason)
            assert links.stop is not None
            if not links.stop[0]["can_resume"]:
                links.changed.wait_for(
                    lambda: links.failure or links.told >= set(links.neighbours()),
                    min(_LINGER, self._timeout),
                )

    def have_all_finished(self) -> bool:
        with self._links.changed:
            return bool(self._links.done)

    def finish(self) -> None:
        """Once all sites are known to have their results, stay until the neighbours know it too."""
        links = self._links
        with links.changed:
            # A site that had got this far before it was resumed may find nobody left.
            patience = _GRACE if links.name in links.done else self._timeout
            links.mark_done(links.name)

            def missing() -> list[str]:
                return [peer for peer in links.neighbours() if peer not in links.done]

            if not links.changed.wait_for(lambda: not missing(), min(5, patience)):
                links.site_log.note(f"Finished. Staying in case {', '.join(missing())} needs us.")
                links.changed.wait_for(lambda: not missing(), patience)
