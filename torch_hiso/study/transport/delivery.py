"""Sending and receiving as a site's own work sees it, and what it does while it has to wait."""

import secrets
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping

from torch_hiso.errors import PeerError
from torch_hiso.study.transport.frames import LARGEST_PART, Frame, LinkSet
from torch_hiso.study.transport.links import SiteLinks

# Seconds for what is already on its way to arrive. A site that gets it may find the fault itself.
_GRACE = 1.5
# Seconds that a site which has to stop stays to tell the neighbours that it has not met yet.
_LINGER = 20


class LinkLost(Exception):
    """The sites have given up a link, and must begin again on the graph that is left."""


class SiteAway(PeerError):
    """A site stayed away for too long. All can go on from their journals."""


class Transport:
    """Messages are kept apart by `channel`, and each channel of a link keeps its order."""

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

    def _next_part(self, peer: str, sent: bool, channel: str, parts: list[bytes]) -> bool | None:
        """Move the journal's next part into `parts`. Returns whether there is more, or None."""
        place = self._places[peer, sent, channel]
        if (found := self._journal.part(peer, sent, sorted(self._lost), channel, place)) is None:
            return None
        self._places[peer, sent, channel] += 1
        parts.append(found[0])
        return found[1]

    def send(
        self, bodies: Mapping[str, bytes], channel: str, phase: str, note: str
    ) -> dict[str, bytes]:
        """Returns what the neighbours get: in a replay, that is what they got the first time."""
        links, sent = self._links, {}
        new: list[tuple[str, Frame]] = []
        if not self._has_met:
            # Nothing of the rows leaves until every neighbour has shown the same study.
            self._wait(lambda: [peer for peer in links.neighbours() if peer in links.down_since])
            self._has_met = True
        with links.changed:
            for peer, body in bodies.items():
                recorded: list[bytes] = []
                while self._next_part(peer, True, channel, recorded):
                    pass
                sent[peer] = b"".join(recorded) if recorded else body
                if not recorded:
                    heading = {"lost": sorted(self._lost), "lane": channel, "phase": phase}
                    new += [
                        (peer, heading | part) for part in self._parts(peer, channel, body, note)
                    ]
            self._journal.add(new, sent=True)
            links.changed.notify_all()
        return sent

    def _parts(self, peer: str, channel: str, body: bytes, note: str) -> Iterator[Frame]:
        first = self._journal.count(peer, sent=True)
        for number, start in enumerate(range(0, max(1, len(body)), LARGEST_PART), first):
            end, place = start + LARGEST_PART, self._places[peer, True, channel]
            self._places[peer, True, channel] += 1
            part = {"number": number, "place": place, "note": note}
            yield part | {"more": end < len(body), "body": body[start:end]}

    def receive(self, peer: str, channel: str) -> bytes:
        parts: list[bytes] = []
        more: bool | None = True

        def awaited() -> list[str]:
            nonlocal more
            more = self._next_part(peer, False, channel, parts)
            return [peer] if more is None else []

        # Each part that comes is a sign of life, so the wait for the next starts anew.
        while more:
            self._wait(awaited)
        return b"".join(parts)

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
