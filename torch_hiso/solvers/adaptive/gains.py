"""The matrix gain C of each link. Both ends build the same one, from the messages that arrived.

Every tensor here has a row for each arc. An agent's model of its Hessian has a scalar factor, its
level (see models.py). A link's target is the mean of its ends' levels times the mean of their
models, and the gain is a moving average of the target. A boost is a further factor for one link.
The lower-numbered end's corrections come first at both ends, so that their sums round alike.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_hiso.solvers.adaptive.schedule import Schedule
from torch_hiso.solvers.solver import State

if TYPE_CHECKING:
    from torch_hiso.exchange.neighbours import Arcs, Heard

# A link's boost rises by up to this factor a step while its ends are far apart beside the move of
# its midpoint, and falls while they are close. The marks are for log₂ of that ratio; lower ones let
# the boost feed on the swings that it causes.
_BOOST, _MOST_BOOST = 1.3, 64
_RISES_FROM, _FALLS_FROM, _RAMP = 0.8, 0.2, 0.5

FIELDS = (
    *("met", "counts", "link_level", "link_diagonal", "link_vectors", "link_weights"),
    *("link_model", "gain_level", "gain", "strength", "boost"),
)


def start(schedule: Schedule, arcs: int, like: Tensor) -> State:
    """The state of links on which nothing has arrived yet."""
    square = (arcs, schedule.width, schedule.width)
    state = {
        "met": like.new_zeros(arcs, 1, dtype=torch.bool),
        "counts": like.new_zeros(arcs, 2, dtype=torch.int64),
        "link_level": like.new_zeros(arcs, 1),
        "link_diagonal": like.new_zeros(arcs, schedule.width),
        "link_vectors": like.new_zeros(arcs, 2 * schedule.kept, schedule.width),
        "link_weights": like.new_zeros(arcs, 2 * schedule.kept),
        # The gain is strength × (gain_level × link_diagonal + gain), where `gain` is a matrix or
        # else a weight for each of link_vectors.
        "strength": like.new_zeros(arcs, 1),
        "boost": like.new_ones(arcs, 1),
        "gain_level": like.new_zeros(arcs, 1),
        "gain": like.new_zeros(square if schedule.is_matrix else (arcs, 2 * schedule.kept)),
    }
    return state | ({"link_model": like.new_zeros(square)} if schedule.is_matrix else {})


def delivered(state: State, links: "Arcs") -> Tensor:
    """[arcs]: how many of its corrections the agent has delivered on each link."""
    return state["counts"].gather(1, links.is_upper.long())[:, 0]


def message(schedule: Schedule, state: State, links: "Arcs") -> Tensor:
    """Each link's message: the level, then `rank` corrections as weights and vectors.

    Until a first message has arrived, the model's diagonal takes the place of the first vector.
    """
    owners = links.edge_index[1, :, None]
    wanted = delivered(state, links)[:, None] + torch.arange(schedule.rank, device=owners.device)
    is_ready = (wanted < state["published"][owners]) & state["met"]
    weights = state["queue_weights"][owners, wanted % schedule.queue] * is_ready
    vectors = state["queue"][owners, wanted % schedule.queue] * is_ready[..., None]
    vectors[:, 0] = vectors[:, 0].where(state["met"], links.spread(state["diagonal"]))
    return torch.cat([links.spread(state["level"]), weights, vectors.flatten(1)], 1)


def hear(schedule: Schedule, state: State, links: "Arcs", heard: "Heard") -> None:
    """Add the messages of both ends to the model of each link that was up."""
    up = heard.delivered
    ours, theirs = heard.own * up, heard.latest(torch.zeros_like(heard.own))
    both = torch.stack([theirs.where(links.is_upper, ours), ours.where(links.is_upper, theirs)], 1)
    levels, weights, vectors = both.split([1, schedule.rank, schedule.rank * schedule.width], 2)
    vectors = vectors.unflatten(2, (schedule.rank, schedule.width))
    state["link_level"] = levels.mean(1).where(up, state["link_level"])
    state["link_diagonal"] = state["link_diagonal"].where(state["met"], vectors[:, :, 0].mean(1))
    state["met"] = state["met"] | up

    is_real = weights != 0
    places = torch.arange(schedule.rank, device=up.device)
    sides = torch.arange(2, device=up.device)[:, None]
    slots = ((state["counts"][..., None] + places) % schedule.kept + schedule.kept * sides).flatten(
        1
    )
    state["link_weights"].scatter_add_(1, slots, weights.flatten(1) / 2)
    rows = (vectors * is_real[..., None]).flatten(1, 2)
    state["link_vectors"].scatter_add_(1, slots[..., None].expand_as(rows), rows)
    state["counts"] = state["counts"] + is_real.sum(2)


def balance(schedule: Schedule, state: State, apart: Tensor, moved: Tensor) -> None:
    """Raise each link's boost while its ends are far `apart` beside how far their midpoint `moved`.

    Both are squared norms [arcs, 1], and 0 on a link that was down. The rule is continuous, so ends
    that round differently still agree.
    """
    tiny = torch.finfo(apart.dtype).tiny
    excess = (apart.clamp(min=tiny).log2() - moved.clamp(min=tiny).log2()) / 2
    rise = ((excess - _RISES_FROM) / _RAMP).clamp(0, 1) - ((_FALLS_FROM - excess) / _RAMP).clamp(
        0, 1
    )
    pace = schedule.boost_pace(state["gain_at"] - state["glided_at"])
    boost = state["boost"] * _BOOST ** (pace * rise * (moved > 0))
    state["boost"] = boost.clamp(schedule.least_boost(state["steps"]), _MOST_BOOST)


def glide(schedule: Schedule, state: State, step: int) -> None:
    """Move each gain part of the way to its target. A new link's starts there."""
    share = schedule.glide(step - state["glided_at"])
    state["strength"] = schedule.strength(step) * state["boost"]
    shares = torch.full_like(state["gain_level"], share).where(state["gain_level"] > 0, 1)
    gained = shares * state["link_level"]
    state["gain_level"] = (1 - shares) * state["gain_level"] + gained
    vectors, weights = state["link_vectors"], state["link_weights"]
    if not schedule.is_matrix:
        state["gain"] = (1 - shares) * state["gain"] + gained * weights
        return
    state["link_model"].baddbmm_(vectors.mT * weights[:, None], vectors)
    state["gain"].mul_(1 - share).addcmul_(gained[..., None], state["link_model"])
    vectors.zero_()
    weights.zero_()


def times(schedule: Schedule, state: State, vectors: Tensor) -> Tensor:
    """C times `vectors` [arcs, k, d]."""
    arcs, count, _ = vectors.shape
    rows = vectors.reshape(arcs, count, schedule.width, schedule.columns).mT.flatten(1, 2)
    if schedule.is_matrix:
        product = rows @ state["gain"]
    else:
        kept = state["link_vectors"]
        product = ((rows @ kept.mT) * state["gain"][:, None]) @ kept
    product.addcmul_((state["gain_level"] * state["link_diagonal"])[:, None], rows)
    product *= state["strength"][..., None]
    return product.unflatten(1, (count, schedule.columns)).mT.flatten(2)


def plain_diagonals(state: State, links: "Arcs") -> Tensor:
    """[n, width]: Σⱼ Cᵢⱼ without the corrections."""
    return links.gather(state["strength"] * state["gain_level"] * state["link_diagonal"])


def diagonals(schedule: Schedule, state: State, links: "Arcs") -> Tensor:
    """[n, width]: the diagonal of the mean of an agent's gains, without their strengths."""
    if schedule.is_matrix:
        corrections = state["gain"].diagonal(dim1=1, dim2=2)
    else:
        corrections = (state["gain"][:, None] @ state["link_vectors"].square())[:, 0]
    sums = links.gather(state["gain_level"] * state["link_diagonal"] + corrections)
    return sums / links.gather((state["gain_level"] > 0).to(sums.dtype)).clamp(min=1)


def matrices(state: State, links: "Arcs") -> Tensor:
    """[n, width, width]: Σⱼ Cᵢⱼ, for gains that are matrices."""
    sums = links.weighted_gather(state["strength"][:, 0], state["gain"].flatten(1))
    sums = sums.unflatten(1, state["gain"].shape[1:])
    sums.diagonal(dim1=1, dim2=2).add_(plain_diagonals(state, links))
    return sums
