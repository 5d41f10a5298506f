"""The exchange of a site in a study, which masks every sum. All that leaves goes through it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hiso.base.tensors import Summands
from torch_hiso.errors import StudyError
from torch_hiso.exchange.catalogue import (
    CATALOGUE,
    KEYS,
    KEYS_SEEN,
    NEXT_MODEL,
    WHOLE,
    Message,
    Route,
    Width,
)
from torch_hiso.exchange.graph import Graph
from torch_hiso.exchange.steps import OTHER_SITES, Exchange, Total
from torch_hiso.exchange.traffic import Traffic
from torch_hiso.study.masks import Channel, Masks
from torch_hiso.study.transport.fixed_point import Residues
from torch_hiso.study.transport.routes import Heading, Routes

# Masked terms may go straight to every site, in half the tree's rounds on a ring. That is done
# while all the copies stay under so many bytes.
_MOST_BYTES_TO_ALL = 2**21
# Each sum carries so many zeros, which stay zero only if the masks have cancelled.
_CHECK_WORDS = 2
# A site stops once its term has not fitted so many totals.
_MOST_MISFITS = 20
# No model that a sound root asks about is larger.
_LARGEST_WEIGHT = 1e20
# About the most by which a blurred Hessian is off in any direction.
_BLUR = 0.05


@dataclass
class Guard:
    """A site's policy, as far as its exchange applies it. This one allows everything.

    The site wants `min_count` rows behind any figure, and `min_cell` in a cell of an interaction.
    """

    min_count: int = 0
    min_cell: int = 0
    # Once the sites have met: the least and the largest `min_count` of any, and the largest
    # `min_cell` with the site that has it.
    laxest_count: int = 0
    strictest_count: int = 0
    strictest_cell: tuple[int, str] = (0, "")
    # Whether the model has cells that may be thin, so that Hessians which only steer get noise.
    blurs_hessians: bool = False

    def screen(self, message: Message) -> Message | None:
        """The message as it may leave, or None if the study keeps such values at home."""
        return message


class SiteExchange(Exchange):
    """`run` counts its trips in `traffic`. The solver and the observer use the other routes, on the
    `main` channel or a fork of it, and count those themselves.
    """

    def __init__(self, routes: Routes, graph: Graph, rank: int, masks: Masks, guard: Guard) -> None:
        super().__init__(graph.names or [])
        self._routes, self._graph, self._rank, self._masks = routes, graph, rank, masks
        self.guard, self.traffic = guard, Traffic(graph, 0, 0)
        self.main = Channel("main", masks.study_digest)
        # This tells a start from any earlier one with the same keys, on other links.
        self.main.absorb(str(graph.arcs.tolist()).encode())
        # For the audit's page.
        self.latest: dict[str, Message] = {}
        self._has_keys, self._misfits = False, 0
        # Once keys have been traded, the hash of all that was said, until all sites have signed it.
        self._unsigned: bytes | None = None

    def _trip(self, messages: list[Message], phase: str | None) -> list[Any]:
        phase, leaving = phase or self.traffic.phase, list(map(self._screened, messages))
        masked = [message for message in leaving if message and message.declared.width]
        revealed = [message for message in leaving if message and not message.declared.width]
        values, totals = [], []
        if not self._has_keys:
            values, revealed = self._trade_keys(revealed), []
        unsigned = self._unsigned if masked or revealed else None
        if unsigned:
            self.latest[KEYS_SEEN.name] = Message(KEYS_SEEN, [self._masks.confirmation(unsigned)])
            revealed.append(self.latest[KEYS_SEEN.name])
        if masked and not self._goes_to_all(masked, bool(revealed)):
            self.traffic.add(phase, *self._price_over_tree(masked))
            totals, masked = self._over_tree(masked, self.main, phase), []
        if revealed or masked:
            more_values, more_totals = self._to_all(revealed, masked, phase)
            values, totals = values + more_values, totals + more_totals
        if unsigned:
            self._masks.check_confirmations(unsigned, values.pop())
            self._unsigned = None
        return [m and (totals if m.declared.width else values).pop(0) for m in leaving]

    def sum_over_tree(self, message: Message, channel: Channel, phase: str) -> np.ndarray | None:
        """The total, or None at a site that does not get it. It is NaN if a term did not fit."""
        totals = self._over_tree([self._ready(message, is_masked=True)], channel, phase)
        return totals[0].sum if totals else None

    def from_root(self, message: Message, channel: Channel, phase: str) -> np.ndarray:
        """The root's array, which has the shape of this site's."""
        (own,) = self._ready(message, is_masked=False).terms
        heading = Heading(channel.name, phase, [message.declared])
        channel.absorb(body := self._routes.down(_bytes_of(own), heading))
        array = _array_of(body, own)
        # Sums at such a point would overflow at some sites, and tell of them alone.
        if message.declared is NEXT_MODEL and (np.abs(array) > _LARGEST_WEIGHT).any():
            raise StudyError(
                f"The root asked {self.site_names[self._rank]} about a model that no fit would "
                "reach. Find out why before you start again."
            )
        return array

    def with_neighbours(self, message: Message, phase: str) -> list[Mapping[int, np.ndarray]]:
        """Trade an array with each neighbour. Returns what was sent, and what came."""
        (own,) = self._ready(message, is_masked=False).terms
        heading = Heading("neighbours", phase, [message.declared])
        sent = self._routes.send({peer: _bytes_of(own[peer]) for peer in own}, heading)
        heard = {
            peer: self._routes.receive(peer, heading.channel, own[peer].nbytes) for peer in own
        }
        return [{peer: _array_of(each[peer], own[peer]) for peer in own} for each in (sent, heard)]

    def blurred(self, hessians: Tensor, channel: Channel) -> Tensor:
        """Positive semidefinite matrices [..., w, w], off by a few percent in every direction.

        Each Hessian sums a cell's rows with other weights, so a few true ones could be solved for
        the rows of a thin cell. A Hessian that only steers need not be true.
        """
        if not self.guard.blurs_hessians:
            return hessians
        units = hessians.diagonal(dim1=-2, dim2=-1).sqrt()[..., None]
        units = units.where(units > 0, 1)
        values, vectors = torch.linalg.eigh((hessians / units / units.mT).nan_to_num())
        roots = units * vectors * values.clamp(min=0).sqrt()[..., None, :]
        draws = self._masks.random(channel).normal(size=hessians.shape)
        noise = hessians.new_tensor(draws * _BLUR / (8 * hessians.shape[-1]) ** 0.5)
        return hessians + roots @ (noise + noise.mT) @ roots.mT

    def _ready(self, message: Message, is_masked: bool) -> Message:
        leaving = self._screened(message)
        if leaving is None or bool(message.declared.width) != is_masked:
            raise TypeError(f"{message.declared.name} is not declared for this call")
        if not self._has_keys:
            self._trade_keys([])
        return leaving

    def _screened(self, message: Message) -> Message | None:
        declared = message.declared
        if CATALOGUE.get(declared.name) is not declared:
            raise TypeError(f"{declared.name} is not declared")
        if isinstance(message.terms, Summands):
            message = replace(message, terms=[message.terms.total().numpy(force=True)])
        leaving = self.guard.screen(message)
        if leaving and declared.route == Route.ALL:
            self.latest[declared.name] = leaving
        return leaving

    def _trade_keys(self, revealed: list[Message]) -> list[Any]:
        """The first trip takes only what is revealed, since nothing can be masked before it."""
        offer = self._masks.offer(min_count=self.guard.min_count, min_cell=self.guard.min_cell)
        self.latest[KEYS.name] = keys = Message(KEYS, [offer])
        offers, *values = self._to_all([keys, *revealed], [], "setup")[0]
        self._masks.accept(offers)
        self._has_keys, self._unsigned = True, self.main.digest
        self.min_count = self.min_sent = max(offer["min_count"] for offer in offers)
        self.guard.strictest_count = self.min_count
        self.guard.laxest_count = min(offer["min_count"] for offer in offers)
        cells = (offer["min_cell"] for offer in offers)
        self.guard.strictest_cell = max(zip(cells, self.site_names, strict=True))
        return values

    def _goes_to_all(self, masked: list[Message], rides_along: bool = False) -> bool:
        if any(message.declared.route != Route.ALL for message in masked):
            return False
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
        self, revealed: list[Message], masked: list[Message], phase: str
    ) -> tuple[list[Any], list[Total]]:
        own = {message.declared.name: message.terms[0] for message in revealed}
        heading = Heading("main", phase, [m.declared for m in revealed + masked], own or None)
        residues = self._masked(masked, self.main) if masked else Residues([], [], 1)
        text = json.dumps([m.terms[0] for m in revealed], separators=(",", ":")).encode()
        bodies = self._routes.everywhere(residues.to_bytes() + text, heading)
        self.traffic.add(phase, self._routes.diameter, (len(bodies) - 1) * sum(map(len, bodies)))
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

    def _over_tree(self, messages: list[Message], channel: Channel, phase: str) -> list[Total]:
        heading = Heading(channel.name, phase, [message.declared for message in messages])
        residues, is_root = self._masked(messages, channel), self._routes.is_root
        self._routes.up(residues, heading)
        if messages[0].declared.route == Route.ROOT:
            return self._totals(messages, self._verified(residues)) if is_root else []
        parts = self._verified(residues) if is_root else residues.zeros()
        channel.absorb(body := self._routes.down(b"".join(p.tobytes() for p in parts), heading))
        starts = np.cumsum([0] + [part.nbytes for part in parts]).tolist()
        parts = [
            np.frombuffer(body, p.dtype, len(p), at) for p, at in zip(parts, starts, strict=False)
        ]
        return self._totals(messages, parts)

    def _masked(self, messages: list[Message], channel: Channel) -> Residues:
        terms, sites = [message.terms[0] for message in messages], self._graph.agents
        residues = Residues(_widths(messages), terms, sites)
        self._misfits += any(residues.misfits)
        if self._misfits > _MOST_MISFITS:
            raise StudyError(
                f"At {self.site_names[self._rank]}, over {_MOST_MISFITS} sums were too large to "
                "mask. The solver may have diverged. Standardise the columns, or choose another."
            )
        residues.append(Residues([WHOLE], [np.r_[np.zeros(_CHECK_WORDS), residues.misfits]], sites))
        channel.absorb(b"sum", *(message.declared.name.encode() for message in messages))
        self._masks.cover(residues, channel)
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
