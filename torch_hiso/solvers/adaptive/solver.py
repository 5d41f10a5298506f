"""Our neighbours-only extension of DHISO: each link has a matrix gain C, which it learns.

    z   = gᵢ + Σⱼ vᵢⱼ + Σⱼ Cᵢⱼ(xᵢ − mᵢⱼ)
    xᵢ ← xᵢ − t (Hᵢ + Σⱼ Cᵢⱼ)⁻¹ z
    send xᵢ, and the next correction of the agent's model of Hᵢ
    vᵢⱼ ← vᵢⱼ + 1.8 Cᵢⱼ (xᵢ − xⱼ)/2
    mᵢⱼ ← mᵢⱼ + 1.8 ((xᵢ + xⱼ)/2 − mᵢⱼ)

A link that is down, and an agent that sleeps, skip their lines. vᵢⱼ = −vⱼᵢ always holds.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor
from torch.linalg import vecdot

from torch_hiso.base.checks import whole_number
from torch_hiso.errors import InputError
from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.adaptive import gains, models, rounding
from torch_hiso.solvers.adaptive.local_step import descend, newton
from torch_hiso.solvers.adaptive.schedule import Schedule
from torch_hiso.solvers.solver import Solver, State

if TYPE_CHECKING:
    from torch_hiso.exchange.neighbours import Heard

_RELAXATION = 1.8
_MOST_NOISE = 0.1


@dataclass(frozen=True)
class DhisoAdaptive(Solver):
    """`rank` is how many corrections of d numbers a message carries beside x.

    `bits` is what an entry of x costs in a message: 8, 16, or 64 for no rounding.
    """

    rank: int = 1
    bits: int = 16

    survives_link_loss = True
    survives_sleep = True
    main_setting = None
    matrices_kept = (5, 2)
    # `told` is the xᵢ that the neighbour knows, and `heard` the xⱼ that the agent knows. Only
    # earlier checkpoints have a `pull`.
    arc_fields = ("v", "m", "pull", "told", "heard", *gains.FIELDS)

    def __post_init__(self) -> None:
        whole_number("solver.rank", self.rank, 1)
        if self.bits not in (8, 16, 64):
            raise InputError(
                f"solver.bits is {self.bits!r}. Set it to 8, 16, or 64 for no rounding."
            )

    def init(self, problem: Problem, network: Network) -> State:
        schedule, arcs = Schedule.of(problem, network, self.rank, self.bits), len(network.own_arcs)
        x = problem.start()
        state: State = {"x": x, "factored_x": x, "m": problem.x0.repeat(arcs, 1)}
        state["v"] = x.new_zeros(arcs, problem.dim)
        if schedule.is_rounded:
            state |= {name: problem.x0.repeat(arcs, 1) for name in ("told", "heard")}
        state |= {"steps": 0, "refresh_at": 0, "gain_at": 0, "glided_at": 0}
        return state | models.start(schedule, problem.curvature(x)) | gains.start(schedule, arcs, x)

    def step(self, problem: Problem, network: Network, state: State) -> State:
        # A run that began without rounding goes on so.
        bits = self.bits if "told" in state else 64
        schedule, step = Schedule.of(problem, network, self.rank, bits), state["steps"]
        if state.pop("pull", None) is not None and problem.curvature_width < problem.dim:
            # An earlier release let the mean over classes drift, and no step here moves it back.
            state["x"] = problem.normalised(state["x"])
        if "_value" not in state:
            state["_value"], state["_gradient"] = (s.each() for s in problem.evaluate(state["x"]))
            state["_first"] = problem.curvature(problem.start(), schedule.shares_matrix)
        if step >= min(state["gain_at"], state["refresh_at"]):
            _learn(schedule, problem, network, state)
        elif "_newton" not in state:
            curvature = problem.curvature(state["factored_x"], schedule.shares_matrix)
            state["_newton"] = newton(problem, schedule, network, state, curvature)
        if "tension" not in state or step == state["glided_at"]:
            # Σⱼ Cᵢⱼ(xᵢ − mᵢⱼ), which follows x and m until the gains move again.
            stretch = network.links.spread(state["x"]) - state["m"]
            state["tension"] = network.links.gather(gains.times_each(schedule, state, stretch)[0])
        if "_diagonals" not in state or step == state["glided_at"]:
            state["_diagonals"] = gains.diagonals(schedule, state)
            if step and state["_newton"].is_single and problem.agents == network.graph.agents:
                state["_by_link"] = gains.single_by_link(state, network.links)
        # The first round only introduces the neighbours.
        if step:
            descend(problem, network, state)
        _exchange(schedule, network, state)
        return state | {"steps": step + 1}

    def numbers(self, problem: Problem, network: Network) -> float:
        schedule, arcs = Schedule.of(problem, network, self.rank, self.bits), len(network.own_arcs)
        # A search for corrections holds about 18 vectors for each that it finds.
        rows = (19 * problem.agents * schedule.queue + 3 * arcs * schedule.kept) * schedule.width
        if schedule.is_matrix:
            rows = (problem.agents * schedule.queue + 4 * arcs * schedule.kept) * schedule.width
            rows += self.matrices(network) * schedule.width**2
        vectors = (20 * problem.agents + 18 * arcs) * problem.dim
        return problem.curvature_numbers() + rows + vectors

    def advice(self, status: str) -> str:
        return (
            "It is slowest where l2 is small and agents have few rows, or only one class. Raise "
            "max_steps, or use fewer agents."
        )


def _learn(schedule: Schedule, problem: Problem, network: Network, state: State) -> None:
    """Take the Hessians again, correct the models if that is due, and move the gains."""
    step, links, x = state["steps"], network.links, state["x"]
    state |= {"_newton": None, "_by_link": None}
    curvature = problem.curvature(x, schedule.shares_matrix)
    if step == state["refresh_at"]:
        state["refresh_at"] = schedule.next_refresh(step)
        most = min(
            schedule.queue,
            math.ceil(schedule.rank * schedule.delivery * (state["refresh_at"] - step)),
        )
        delivered = gains.delivered(state, links)
        # Keep the fastest link busy, but overwrite nothing that the slowest has yet to take.
        oldest = links.gather(delivered, "min") if schedule.is_matrix else 0
        end = (links.gather(delivered, "max") + most).clamp(max=oldest + schedule.queue)
        count = (end - state["published"]).clamp(0, most)
        filling = models.filling(state, curvature, gains.mean_diagonals(schedule, state, links))
        if problem.may_be_singular:
            filling += models.collinear_filling(curvature, network.graph.agents)
        models.refresh(schedule, state, curvature, filling, most, count)
    gains.glide(schedule, state, step)
    state |= {"factored_x": x, "glided_at": step, "gain_at": schedule.next_gain(step)}
    if step:
        state["_newton"] = newton(problem, schedule, network, state, curvature)


def _trade_changes(
    schedule: Schedule, network: Network, state: State, message: list[Tensor]
) -> tuple[Tensor, Tensor, Tensor, list["Heard"]]:
    """Send the rounded change in x since each link last heard of it, beside the `message`.

    Returns the points of both ends as they are then told, the expected squared norm [arcs, 1] of
    their errors, and what was heard of the `message`.
    """
    roots = state["link_diagonal"].where(state["met"], 1).sqrt()[..., None]
    shape, dtype = (schedule.width, schedule.columns), rounding.CODES[schedule.bits]
    change = network.links.spread(state["x"]).sub_(state["told"]).unflatten(1, shape).mul_(roots)
    parts = rounding.encoded(change.flatten(1), dtype)
    codes, scales, *news = network.exchange(per_link=[*parts, *message])

    def moved(point: Tensor, codes: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        units = scale[..., None] / roots
        change = rounding.decoded(codes.unflatten(1, shape), units)
        noise = vecdot(rounding.variances(change, units, dtype)[..., 0], state["_diagonals"])
        return change.flatten(1).add_(point), state["strength"] * noise[:, None]

    ours, our_noise = moved(state["told"], codes.own, scales.own)
    theirs, noise = moved(state["heard"], codes.latest(codes.own), scales.latest(0 * scales.own))
    told, state["told"], state["heard"] = state["told"], ours, theirs
    if codes.arrived is not None:
        state["told"], theirs = (
            ours.where(codes.delivered, told),
            theirs.where(codes.delivered, ours),
        )
    return ours, theirs, our_noise + noise, news


def _exchange(schedule: Schedule, network: Network, state: State) -> None:
    """Send x and the corrections in one round, and update each link's v, m, boost and model."""
    links, noise = network.links, None
    message = gains.message(schedule, state, links)
    if schedule.is_rounded:
        ours, theirs, noise, news = _trade_changes(schedule, network, state, message)
    else:
        points, *news = network.exchange(state["x"], per_link=message)
        ours = links.spread(state["x"])
        theirs = points.latest(ours)
    gap, move = (ours - theirs).div_(2), (ours + theirs).div_(2).sub_(state["m"])
    if (by_link := state.get("_by_link")) is not None:
        gain_gap, gain_move = gains.times_both_ends(by_link, links, gap, move)
    else:
        gain_gap, gain_move = gains.times_each(schedule, state, gap, move)
    apart, moved = vecdot(gap, gain_gap)[:, None], vecdot(move, gain_move)[:, None]
    relaxation = _RELAXATION * news[0].delivered.to(ours.dtype)
    if noise is not None:
        # Where a gain is far from diagonal, rounding can swamp the news. The link then waits, while
        # the next messages refine the same points.
        share = (noise / (apart + moved).abs()).nan_to_num(0)
        relaxation = relaxation * (2 - share / _MOST_NOISE).clamp(0, 1)
    state["m"] = state["m"].addcmul(relaxation, move)
    state["v"] = state["v"].addcmul(relaxation, gain_gap)
    state["tension"] = state["tension"] - links.weighted_gather(relaxation[:, 0], gain_move)
    gains.balance(schedule, state, apart, _RELAXATION**2 * moved, relaxation / _RELAXATION)
    gains.hear(schedule, state, links, news)
