"""The outbox of a site in a study. All that leaves the site goes through `total` or `reveal`."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torch_hiso.messages.catalogue import CATALOGUE, KEYS
from torch_hiso.messages.declaration import WHOLE, Message, Route, Width
from torch_hiso.messages.outbox import OTHER_SITES, Guard, Outbox, Total
from torch_hiso.network.graph import Graph
from torch_hiso.network.remote.fixed_point import Residues
from torch_hiso.network.remote.masks import Lane, Masks
from torch_hiso.network.remote.routes import Heading, Routes
from torch_hiso.support.errors import StudyError

# Masked terms may go straight to every site, in half the tree's rounds on a ring. That is done
# while all the copies stay under so many bytes.
_MOST_BYTES_TO_ALL = 2**21
# Each sum carries so many zeros, which stay zero only if the masks have cancelled.
_CHECK_WORDS = 2


class SiteOutbox(Outbox):
    """`attempt` tells this start from any earlier one with the same keys, on other links.

    Messages for all sites wait until an answer is needed, and their trip is counted in `spent`. The
    other routes go at once, on the `main` lane or a fork of it, and the caller counts them.
    """

    is_private = True

    def __init__(
        self, routes: Routes, graph: Graph, rank: int, masks: Masks, guard: Guard, attempt: str = ""
    ) -> None:
        super().__init__(graph.names or [])
        self._routes, self._graph, self._rank, self._masks = routes, graph, rank, masks
        self.guard, self.phase = guard, "setup"
        self.spent: dict[str, tuple[int, int]] = {}
        self.main = Lane("main", masks.study_digest)
        self.main.absorb(attempt.encode())
        # For the audit's page.
        self.latest: dict[str, Message] = {}
        self._waiting: list[tuple[Message, list[Any]]] = []
        offer = masks.offer(min_count=guard.min_count, min_cell=guard.min_cell)
        self._offers: Callable[[], list[Any]] | None = self.reveal(Message(KEYS, [offer]))

    def charge(self, phase: str, rounds: int, size: int) -> None:
        before = self.spent.get(phase, (0, 0))
        self.spent[phase] = before[0] + rounds, before[1] + size

    def total(
        self, message: Message, lane: Lane | None = None, phase: str | None = None
    ) -> Callable[[], Any]:
        """Gives a `Total`, or None at a site that does not get it. If a site's term did not fit its
        width, the whole total is NaN.
        """
        self._screen(message, is_masked=True)
        if message.declared.route == Route.ALL:
            return self._post(message)
        self._settle_keys()
        totals = self._over_tree([message], lane or self.main, phase or self.phase)
        return lambda: totals[0] if totals else None

    def reveal(
        self, message: Message, lane: Lane | None = None, phase: str | None = None
    ) -> Callable[[], Any]:
        """Gives every site's value, or else the root's array. For arrays by neighbour, it gives two
        such mappings: what was sent, and what came.
        """
        self._screen(message, is_masked=False)
        (own,), route, lane = message.terms, message.declared.route, lane or self.main
        if route == Route.ALL:
            return self._post(message)
        self._settle_keys()
        heading = Heading(lane.name, phase or self.phase, [message.declared])
        if route == Route.ROOT:
            lane.absorb(body := self._routes.down(_bytes_of(own), heading))
            return lambda: _array_of(body, own)
        heading = heading._replace(lane="neighbours")
        sent = self._routes.send({peer: _bytes_of(own[peer]) for peer in own}, heading)
        heard = {peer: self._routes.receive(peer, heading.lane, own[peer].nbytes) for peer in own}
        return lambda: [{p: _array_of(each[p], own[p]) for p in own} for each in (sent, heard)]

    def _screen(self, message: Message, is_masked: bool) -> None:
        declared = message.declared
        if CATALOGUE.get(declared.name) is not declared or bool(declared.width) != is_masked:
            raise TypeError(f"{declared.name} is not declared for this call")
        self.guard.screen(message)
        if declared.route == Route.ALL:
            self.latest[declared.name] = message

    def _post(self, message: Message) -> Callable[[], Any]:
        answer: list[Any] = []
        self._waiting.append((message, answer))

        def read() -> Any:
            if not answer:
                self._settle_keys()
                self._send_waiting()
            return answer[0]

        return read

    def _settle_keys(self) -> None:
        """The first trip takes only what is revealed, since nothing can be masked before it."""
        if self._offers is None:
            return
        read_offers, self._offers = self._offers, None
        totals = [entry for entry in self._waiting if entry[0].declared.width]
        self._waiting = [entry for entry in self._waiting if not entry[0].declared.width]
        offers = read_offers()
        self._waiting = totals
        self._masks.accept(offers)
        self.least = max(offer["min_count"] for offer in offers)
        self.strictest_cell = max(
            zip((o["min_cell"] for o in offers), self.site_names, strict=True)
        )

    def _send_waiting(self) -> None:
        waiting, self._waiting = self._waiting, []
        masked = [message for message, _ in waiting if message.declared.width]
        revealed = [message for message, _ in waiting if not message.declared.width]
        totals = []
        if masked and not self._goes_to_all(masked, bool(revealed)):
            self.charge(self.phase, *self._price_over_tree(masked))
            totals, masked = self._over_tree(masked, self.main, self.phase), []
        values, more = self._to_all(revealed, masked) if revealed or masked else ([], [])
        totals += more
        for message, answer in waiting:
            answer.append((totals if message.declared.width else values).pop(0))

    def _goes_to_all(self, masked: list[Message], rides_along: bool = False) -> bool:
        sites, is_shorter = self._graph.agents, self._routes.diameter < 2 * self._graph.tree.depth
        copies = sites * (sites - 1) * sizes_of(masked)[0]
        return (rides_along or is_shorter) and copies <= _MOST_BYTES_TO_ALL

    def _price_over_tree(self, masked: list[Message]) -> tuple[int, int]:
        return 2 * self._graph.tree.depth, (self._graph.agents - 1) * sum(sizes_of(masked))

    def price(self, masked: list[Message]) -> tuple[int, int]:
        """The rounds and bytes that a trip of these totals will take."""
        if not self._goes_to_all(masked):
            return self._price_over_tree(masked)
        sites = self._graph.agents
        return self._routes.diameter, sites * (sites - 1) * sizes_of(masked)[0]

    def _to_all(
        self, revealed: list[Message], masked: list[Message]
    ) -> tuple[list[Any], list[Total]]:
        own = {message.declared.name: message.terms[0] for message in revealed}
        heading = Heading("main", self.phase, [m.declared for m in revealed + masked], own or None)
        residues = self._masked(masked, self.main) if masked else Residues([], [], 1)
        text = json.dumps([m.terms[0] for m in revealed], separators=(",", ":")).encode()
        bodies = self._routes.everywhere(residues.to_bytes() + text, heading)
        self.charge(self.phase, self._routes.diameter, (len(bodies) - 1) * sum(map(len, bodies)))
        self.main.absorb(*bodies)
        residues.clear()
        by_site = []
        for site, body in enumerate(bodies):
            try:
                residues.add(body[: residues.size])
                by_site.append(
                    [v for v, _ in zip(json.loads(body[residues.size :]), revealed, strict=True)]
                )
            except (ValueError, TypeError, RecursionError):
                raise self._routes.unfit(site) from None
        totals = self._totals(masked, self._verified(residues)) if masked else []
        return list(map(list, zip(*by_site, strict=True))), totals

    def _over_tree(self, messages: list[Message], lane: Lane, phase: str) -> list[Total]:
        heading = Heading(lane.name, phase, [message.declared for message in messages])
        residues, is_root = self._masked(messages, lane), self._routes.is_root
        self._routes.up(residues, heading)
        if messages[0].declared.route == Route.ROOT:
            return self._totals(messages, self._verified(residues)) if is_root else []
        parts = self._verified(residues) if is_root else residues.zeros()
        lane.absorb(body := self._routes.down(b"".join(p.tobytes() for p in parts), heading))
        starts = np.cumsum([0] + [part.nbytes for part in parts]).tolist()
        parts = [
            np.frombuffer(body, p.dtype, len(p), at) for p, at in zip(parts, starts, strict=False)
        ]
        return self._totals(messages, parts)

    def _masked(self, messages: list[Message], lane: Lane) -> Residues:
        terms, sites = [message.terms[0] for message in messages], self._graph.agents
        residues = Residues(_widths(messages), terms, sites)
        residues.append(Residues([WHOLE], [np.r_[np.zeros(_CHECK_WORDS), residues.misfits]], sites))
        lane.absorb(b"sum", *(message.declared.name.encode() for message in messages))
        self._masks.cover(residues, lane)
        return residues

    def _verified(self, residues: Residues) -> list[np.ndarray]:
        parts = residues.values()
        if parts[-1][:_CHECK_WORDS].any():
            raise StudyError(
                f"At {self.site_names[self._rank]}, the masks of a sum did not cancel, so the sum "
                "is noise and tells nothing. The sites were not all told the same: one of them may "
                "have altered what it passed on. Find out why before you start again."
            )
        return parts

    def _totals(self, messages: list[Message], parts: list[np.ndarray]) -> list[Total]:
        totals = []
        for message, part, misfits in zip(messages, parts, parts[-1][_CHECK_WORDS:], strict=False):
            own = np.asarray(message.terms[0])
            whole = part.astype(np.int64 if part.dtype.kind == "i" else float).reshape(own.shape)
            whole = whole * np.nan if misfits else whole
            by_site = {self.site_names[self._rank]: own, OTHER_SITES: whole - own}
            totals.append(Total(whole, by_site))
        return totals


def _widths(messages: Sequence[Message]) -> list[Width]:
    return [message.declared.width for message in messages if message.declared.width]


def sizes_of(messages: Sequence[Message]) -> tuple[int, int]:
    """The bytes on one link of these totals, on their way up the tree and on their way down."""
    pairs = zip(_widths(messages), (np.size(m.terms[0]) for m in messages), strict=True)
    parts = [*pairs, (WHOLE, _CHECK_WORDS + len(messages))]
    up = sum(width.masked_bytes * count for width, count in parts)
    return up, sum(np.dtype(width.total_type).itemsize * count for width, count in parts)


def _bytes_of(array: np.ndarray) -> bytes:
    return array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()


def _array_of(body: bytes, like: np.ndarray) -> np.ndarray:
    return np.frombuffer(body, like.dtype.newbyteorder("<")).astype(like.dtype).reshape(like.shape)
