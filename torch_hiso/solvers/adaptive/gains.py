"""The matrix gain C of each link. Both ends build the same one, from the messages that arrived.

Every tensor here has a row for each arc. An agent's model of its Hessian has a scalar factor, its
level (see models.py). A link's target is the mean of its ends' levels times the mean of their
models, and the gain is a moving average of the target. A boost is a further factor for one link.
The lower-numbered end's corrections come first at both ends, so that their sums round alike.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_hiso.solvers.adaptive import rounding
from torch_hiso.solvers.adaptive.schedule import Schedule
from torch_hiso.solvers.solver import State

if TYPE_CHECKING:
    from torch_hiso.exchange.neighbours import Arcs, Heard

# A link's boost rises by up to this factor a step while its ends are far apart beside the move of
# its midpoint, and falls while they are close. The marks are for log₂ of that ratio; lower ones let
# the boost feed on the swings that it causes.
_BOOST, _MOST_BOOST = 1.3, 64
_RISES_FROM, _FALLS_FROM, _RAMP = 0.8, 0.2, 0.5
# From so many multiplications, it pays to ask the device which places hold new corrections.
_WORTH_A_WAIT = 1e8

FIELDS = (
    *("met", "counts", "link_level", "link_diagonal", "link_vectors", "link_weights"),
    *("link_model", "gain_level", "gain", "strength", "boost", "link_roots"),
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
    if schedule.is_rounded:
        state["link_roots"] = like.new_zeros(arcs, 2, schedule.width)
    return state | ({"link_model": like.new_zeros(square)} if schedule.is_matrix else {})


def delivered(state: State, links: "Arcs") -> Tensor:
    """[arcs]: how many of its corrections the agent has delivered on each link."""
    return state["counts"].gather(1, links.is_upper.long())[:, 0]


def message(schedule: Schedule, state: State, links: "Arcs") -> list[Tensor]:
    """Each link's message: the level with the weights of `rank` corrections, and their vectors.

    Until a first message has arrived, the model's diagonal takes the place of the first vector.
    """
    owners = links.edge_index[1, :, None]
    wanted = delivered(state, links)[:, None] + torch.arange(schedule.rank, device=owners.device)
    is_ready = (wanted < state["published"][owners]) & state["met"]
    weights = state["queue_weights"][owners, wanted % schedule.queue] * is_ready
    vectors = state["queue"][owners, wanted % schedule.queue] * is_ready[..., None]
    diagonal = rounding.coarse(state["diagonal"]) if schedule.is_rounded else state["diagonal"]
    vectors[:, 0] = vectors[:, 0].where(state["met"], links.spread(diagonal))
    return [torch.cat([links.spread(state["level"]), weights], 1), vectors.flatten(1)]


def _both_ends(links: "Arcs", heard: "Heard") -> Tensor:
    """[arcs, 2, k]: what each link's lower and upper end sent, or 0 if the link was down."""
    ours, theirs = heard.own * heard.delivered, heard.latest(heard.own.new_zeros(()))
    return torch.stack([theirs.where(links.is_upper, ours), ours.where(links.is_upper, theirs)], 1)


def hear(schedule: Schedule, state: State, links: "Arcs", news: list["Heard"]) -> None:
    """Add the `message` of both ends to the model of each link that was up."""
    up, met = news[0].delivered, state["met"]
    numbers, vectors = (_both_ends(links, part) for part in news)
    levels, weights = numbers.split([1, schedule.rank], 2)
    vectors, is_real = vectors.unflatten(2, (schedule.rank, schedule.width)), weights != 0
    diagonals, rows = vectors[:, :, 0], vectors * is_real[..., None]
    if schedule.is_rounded:
        diagonals = rounding.from_coarse(diagonals, levels.dtype)
        state["link_roots"] = state["link_roots"].where(met[..., None], diagonals.sqrt())
        rows = rounding.decoded(rows, state["link_roots"][:, :, None])
    state["link_level"] = levels.mean(1).where(up, state["link_level"])
    state["link_diagonal"] = state["link_diagonal"].where(met, diagonals.mean(1))
    state["met"] = met | up

    places = torch.arange(schedule.rank, device=up.device)
    ends = torch.arange(2 * len(up), device=up.device).view(-1, 2, 1)
    slots = ((state["counts"][..., None] + places) % schedule.kept + schedule.kept * ends).flatten()
    state["link_weights"].view(-1).index_add_(0, slots, weights.flatten(), alpha=0.5)
    state["link_vectors"].flatten(0, 1).index_add_(0, slots, rows.flatten(0, 2))
    state["counts"] = state["counts"] + is_real.sum(2)


def balance(schedule: Schedule, state: State, apart: Tensor, moved: Tensor, heeded: Tensor) -> None:
    """Raise each link's boost while its ends are far `apart` beside how far their midpoint `moved`.

    Both are squared norms [arcs, 1]. `heeded` is 1, or as little as 0 on a link that waits or was
    down. The rule is continuous, so ends that round differently still agree.
    """
    tiny = torch.finfo(apart.dtype).tiny
    excess = (apart.clamp(min=tiny).log2() - moved.clamp(min=tiny).log2()) / 2
    rise = ((excess - _RISES_FROM) / _RAMP).clamp(0, 1) - ((_FALLS_FROM - excess) / _RAMP).clamp(
        0, 1
    )
    pace = schedule.boost_pace(state["gain_at"] - state["glided_at"])
    boost = state["boost"] * _BOOST ** (pace * rise * heeded * (moved > 0))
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
    used: Tensor | slice = slice(None)
    if vectors.numel() * schedule.width > _WORTH_A_WAIT:
        used = weights.any(0).nonzero()[:, 0]
    rows = vectors[:, used]
    state["link_model"].baddbmm_((rows * weights[:, used, None]).mT, rows)
    state["gain"].mul_(1 - share).addcmul_(gained[..., None], state["link_model"])
    vectors[:, used] = 0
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


def times_each(schedule: Schedule, state: State, *vectors: Tensor) -> Sequence[Tensor]:
    """C times each of `vectors` [arcs, d]."""
    if not schedule.shares_matrix:
        return times(schedule, state, torch.stack(vectors, 1)).unbind(1)
    # As [width, columns], one vector is worth a pass over the gains, and needs no copy.
    diagonal = (state["gain_level"] * state["link_diagonal"])[..., None]
    grids = (vector.unflatten(1, (schedule.width, -1)) for vector in vectors)
    products = ((diagonal * grid).baddbmm_(state["gain"], grid) for grid in grids)
    return [product.flatten(1).mul_(state["strength"]) for product in products]


def single_by_link(state: State, links: "Arcs") -> Tensor:
    """[links, width, width] in float32: the gains as whole matrices, one for both ends."""
    ends = links.twins[0]
    whole = state["gain"][ends]
    whole.diagonal(dim1=1, dim2=2).add_((state["gain_level"] * state["link_diagonal"])[ends])
    return whole.mul_(state["strength"][ends, None]).float()


def times_both_ends(
    matrices: Tensor, links: "Arcs", gap: Tensor, move: Tensor
) -> tuple[Tensor, Tensor]:
    """C times a `gap` that is opposite at a link's two ends, and times a `move` that is alike.

    Both ends get the one product, so float32's rounding can't upset vᵢⱼ = −vⱼᵢ.
    """
    ends, link_of_arc = links.twins
    gap, move = (
        (matrices @ v[ends].float().unflatten(1, (matrices.shape[1], -1))).flatten(1).to(v)
        for v in (gap, move)
    )
    return gap[link_of_arc].mul_(1 - 2 * links.is_upper), move[link_of_arc]


def plain_diagonals(state: State, links: "Arcs") -> Tensor:
    """[n, width]: Σⱼ Cᵢⱼ without the corrections."""
    return links.gather(state["strength"] * state["gain_level"] * state["link_diagonal"])


def diagonals(schedule: Schedule, state: State) -> Tensor:
    """[arcs, width]: the diagonal of each gain, without its strength."""
    if schedule.is_matrix:
        corrections = state["gain"].diagonal(dim1=1, dim2=2)
    else:
        corrections = (state["gain"][:, None] @ state["link_vectors"].square())[:, 0]
    return state["gain_level"] * state["link_diagonal"] + corrections


def mean_diagonals(schedule: Schedule, state: State, links: "Arcs") -> Tensor:
    """[n, width]: the mean of an agent's `diagonals`."""
    sums = links.gather(diagonals(schedule, state))
    return sums / links.gather((state["gain_level"] > 0).to(sums.dtype)).clamp(min=1)


def matrices(state: State, links: "Arcs") -> Tensor:
    """[n, width, width]: Σⱼ Cᵢⱼ, for gains that are matrices."""
    sums = links.weighted_gather(state["strength"][:, 0], state["gain"].flatten(1))
    sums = sums.unflatten(1, state["gain"].shape[1:])
    sums.diagonal(dim1=1, dim2=2).add_(plain_diagonals(state, links))
    return sums
