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

import torch
from torch.linalg import vecdot

from torch_hiso.base.checks import whole_number
from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.adaptive import gains, models
from torch_hiso.solvers.adaptive.local_step import descend, newton
from torch_hiso.solvers.adaptive.schedule import Schedule
from torch_hiso.solvers.solver import Solver, State

_RELAXATION = 1.8


@dataclass(frozen=True)
class DhisoAdaptive(Solver):
    """`rank` is how many corrections of d numbers a message carries beside x."""

    rank: int = 1

    survives_link_loss = True
    survives_sleep = True
    main_setting = None
    matrices_kept = (5, 2)
    # `pull` is Cᵢⱼ(xᵢ − mᵢⱼ).
    arc_fields = ("v", "m", "pull", *gains.FIELDS)

    def __post_init__(self) -> None:
        whole_number("solver.rank", self.rank, 1)

    def init(self, problem: Problem, network: Network) -> State:
        schedule, arcs = Schedule.of(problem, network, self.rank), len(network.own_arcs)
        x = problem.start()
        state: State = {"x": x, "factored_x": x, "m": problem.x0.repeat(arcs, 1)}
        state |= {name: x.new_zeros(arcs, problem.dim) for name in ("v", "pull")}
        state |= {"steps": 0, "refresh_at": 0, "gain_at": 0, "glided_at": 0}
        return state | models.start(schedule, problem.curvature(x)) | gains.start(schedule, arcs, x)

    def step(self, problem: Problem, network: Network, state: State) -> State:
        schedule, step = Schedule.of(problem, network, self.rank), state["steps"]
        if "_value" not in state:
            state["_value"], state["_gradient"] = (s.each() for s in problem.evaluate(state["x"]))
            state["_first"] = problem.curvature(problem.start())
        if step >= min(state["gain_at"], state["refresh_at"]):
            _learn(schedule, problem, network, state)
        elif "_newton" not in state:
            curvature = problem.curvature(state["factored_x"])
            state["_newton"] = newton(problem, schedule, network, state, curvature)
        # The first round only introduces the neighbours.
        if step:
            descend(problem, network, state)
        _exchange(schedule, network, state)
        return state | {"steps": step + 1}

    def numbers(self, problem: Problem, network: Network) -> float:
        schedule, arcs = Schedule.of(problem, network, self.rank), len(network.own_arcs)
        # A search for corrections holds about 18 vectors for each that it finds.
        rows = (19 * problem.agents * schedule.queue + 3 * arcs * schedule.kept) * schedule.width
        if schedule.is_matrix:
            rows = (problem.agents * schedule.queue + 4 * arcs * schedule.kept) * schedule.width
            rows += self.matrices(network) * schedule.width**2
        vectors = (20 * problem.agents + 16 * arcs) * problem.dim
        return problem.curvature_numbers() + rows + vectors

    def advice(self, status: str) -> str:
        return (
            "It is slowest where l2 is small and agents have few rows, or only one class. Raise "
            "max_steps, or use fewer agents."
        )


def _learn(schedule: Schedule, problem: Problem, network: Network, state: State) -> None:
    """Take the Hessians again, correct the models if that is due, and move the gains."""
    step, links, x = state["steps"], network.links, state["x"]
    state["_newton"] = None
    curvature = problem.curvature(x)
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
        filling = models.filling(state, curvature, gains.diagonals(schedule, state, links))
        if problem.may_be_singular:
            filling += models.collinear_filling(curvature, network.graph.agents)
        models.refresh(schedule, state, curvature, filling, most, count)
    gains.glide(schedule, state, step)
    state["pull"] = gains.times(schedule, state, (links.spread(x) - state["m"])[:, None])[:, 0]
    state |= {"factored_x": x, "glided_at": step, "gain_at": schedule.next_gain(step)}
    if step:
        state["_newton"] = newton(problem, schedule, network, state, curvature)


def _exchange(schedule: Schedule, network: Network, state: State) -> None:
    """Send x and the corrections in one round, and update each link's v, m, boost and model."""
    links = network.links
    points, news = network.exchange(state["x"], per_link=gains.message(schedule, state, links))
    ours = links.spread(state["x"])
    theirs = points.latest(ours)
    gap, move = (ours - theirs) / 2, (ours + theirs) / 2 - state["m"]
    gain_gap, gain_move = gains.times(schedule, state, torch.stack([gap, move], 1)).unbind(1)
    relaxation = _RELAXATION * points.delivered.to(ours.dtype)
    state["m"] = state["m"] + relaxation * move
    state["v"] = state["v"] + relaxation * gain_gap
    state["pull"] = gain_gap + (1 - relaxation) * gain_move
    moved = relaxation**2 * vecdot(move, gain_move)[:, None]
    gains.balance(schedule, state, vecdot(gap, gain_gap)[:, None], moved)
    gains.hear(schedule, state, links, news)
