"""DHISO, the algorithm of Moradian and Kia, in three discrete forms of ours.

    z = g(x) + v
    dv/dt = −k Σⱼ sgn(zᵢ − zⱼ) + c Lx
    dx/dt = −H⁻¹ (z + c Lx)

What one end of a link adds to v the other takes away, so Σv stays 0 even when links fail.

The semi-implicit form also shortens each agent's step until its own cost falls, and weighs Lx by a
common metric G, which is the identity in the paper.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.linalg import vecdot

from torch_hiso.base.checks import number, one_of
from torch_hiso.errors import InputError
from torch_hiso.exchange.network import Network
from torch_hiso.models.problem import Problem
from torch_hiso.solvers import metric
from torch_hiso.solvers.local_search import evaluated, searched
from torch_hiso.solvers.solver import Solver, State

if TYPE_CHECKING:
    from torch_hiso.exchange.neighbours import Heard

# The step h and the gain k that each form takes unless told otherwise.
FORM_DEFAULTS = {"semi_implicit": (1.0, math.inf), "clipped": (0.1, 1.0), "euler": (0.01, 1.0)}
# The slowest directions are those in which the Hessians have shrunk far below their level, and a
# lower gain speeds them up.
_SHARE_OF_LEVEL = 0.75
# The shift holds an agent near where it is, plus this share of its last move. From 0.5 on, agents
# whose costs are flat would swing ever wider.
_CARRIED = 0.3


@dataclass(frozen=True)
class Dhiso(Solver):
    """DHISO. `step_size` is h, `sign_gain` k and `consensus_gain` c; None is the form's default.

    `metric` is "start" for G, "scalar" for the identity, or "auto" for G wherever it fits.
    """

    form: str = "semi_implicit"
    step_size: float | None = None
    sign_gain: float | None = None
    consensus_gain: float | None = None
    metric: str = "auto"

    survives_link_loss = True
    common_fields = ("metric",)

    def __post_init__(self) -> None:
        one_of("solver.form", self.form, FORM_DEFAULTS)
        if self.step_size is not None:
            number("solver.step_size", self.step_size)
        if self.sign_gain is not None:
            number("solver.sign_gain", self.sign_gain, infinite=self.form != "euler")
        if self.consensus_gain is not None:
            number("solver.consensus_gain", self.consensus_gain)
        one_of("solver.metric", self.metric, ("auto", "start", "scalar"))
        if self.metric == "start" and self.form != "semi_implicit":
            raise InputError(
                f"solver.form={self.form} has the paper's scalar gain, so it can't take "
                "solver.metric=start. Leave one of the two out."
            )

    def check_job(self, problem: Problem, network: Network) -> None:
        if self.metric == "start" and problem.form == "diagonal":
            raise InputError(
                "solver.metric=start needs the Hessians as matrices, but the curvature is "
                "diagonal. Set solver.metric=auto, or curvature=shared."
            )

    def _has_metric(self, problem: Problem, network: Network) -> bool:
        if self.metric != "auto":
            return self.metric == "start"
        # A gain that the user chose is the paper's c.
        is_ours_to_choose = self.form == "semi_implicit" and self.consensus_gain is None
        return is_ours_to_choose and metric.is_affordable(problem, network)

    def numbers(self, problem: Problem, network: Network) -> float:
        numbers = super().numbers(problem, network) + problem.curvature_numbers()
        if self._has_metric(problem, network):
            numbers += 4 * (problem.agents + 1) * problem.curvature_width**2
        return numbers

    @property
    def _h(self) -> float:
        return self.step_size or FORM_DEFAULTS[self.form][0]

    def init(self, problem: Problem, network: Network) -> State:
        x = problem.start()
        state: State = {"x": x, "v": torch.zeros_like(x), "c": self.consensus_gain or 1.0}
        if self.form != "semi_implicit":
            return state
        # All agents start at one point, so Lx is 0 without asking. With a metric, this holds GLx.
        state["Lx"] = torch.zeros_like(x)
        if self._has_metric(problem, network):
            state |= {"metric": metric.agree(problem, network), "level": x.new_ones(())}
            state |= {"steps": 0, "next_refresh": 0}
            # The zᵢ agree at once, or each agent would leave a good start for its own optimum.
            if problem.starts_warm:
                own = problem.gradients(x)
                state["v"] = network.average(own)[0] - own
        elif self.consensus_gain is None:
            factor = problem.curvature(problem.x0).factor(torch.zeros_like(network.degrees))
            (log_eigenvalue,) = network.average(factor.log_det() / problem.dim)
            state["c"] = _balanced(log_eigenvalue.exp(), network)
        return state

    def step(self, problem: Problem, network: Network, state: State) -> State:
        x, v, h = state["x"], state["v"], self._h
        if self.form != "semi_implicit":
            g, c = problem.gradients(x), state["c"]
            z, points = network.exchange(g + v, x)
            Lx = points.laplacian()
            p = self._solve(problem, state, g + v + c * Lx, torch.zeros_like(network.degrees))
            return state | {"x": x - h * p, "v": v - self._agreement(z, network) + h * c * Lx}

        if "_gradient" not in state:
            state = state | evaluated(problem, x)
        if "metric" in state:
            state = self._refreshed(problem, network, state)
        c = state["c"]
        (z,) = network.exchange(state["_gradient"] + v)
        v = v - self._agreement(z, network)
        moved = self._move(problem, state, v + c * state["Lx"], 2 * h * c * network.degrees)
        Lx = _in_metric(state, network.exchange(moved["x"])[0].laplacian())
        return state | moved | {"v": v + h * c * Lx, "Lx": Lx}

    def _agreement(self, z: "Heard", network: Network) -> Tensor:
        """hk Σⱼ sgn(zᵢ − zⱼ), or its clipped form, with which no link overshoots agreement."""
        hk = self._h * (self.sign_gain or FORM_DEFAULTS[self.form][1])
        if self.form == "euler":
            return hk * z.sum(lambda mine, theirs: (mine - theirs).sign())
        divisor = 2 * max(1, network.graph.max_degree)
        if hk == math.inf:
            return z.laplacian() / divisor
        return z.sum(lambda mine, theirs: ((mine - theirs) / divisor).clamp(-hk, hk))

    def _solve(self, problem: Problem, state: State, z: Tensor, shift: Tensor) -> Tensor:
        """(Hᵢ + shiftᵢ·G)⁻¹zᵢ as [n, d], with the Hessians at the state's x."""
        if "metric" in state:
            inverse = state.get("_inverse")
            return metric.solve(problem, state["x"], z, state["metric"], shift, inverse)
        return problem.curvature(state["x"]).solve(z, shift)

    def _move(self, problem: Problem, state: State, pull: Tensor, shift: Tensor) -> State:
        """The Newton step on the agent's own cost and its links' `pull`, as far as it pays."""
        if "last_move" in state:  # times G
            pull = pull - _CARRIED * shift * state["last_move"]
        p = self._h * self._solve(problem, state, state["_gradient"] + pull, shift)
        Gp = _in_metric(state, p)
        moved, t = searched(problem, state, p, pull, vecdot(p, shift * Gp))
        return moved | {"last_move": -t[:, None] * Gp} if "metric" in state else moved

    def _refreshed(self, problem: Problem, network: Network, state: State) -> State:
        """At steps 0, 4, 16, 64 and so on, follow the Hessians with the gain and the inverses."""
        steps, matrices = state["steps"], None
        state = state | {"steps": steps + 1}
        if steps == state["next_refresh"]:
            matrices = metric.steering_matrices(problem, state["x"])
            state |= {
                "next_refresh": max(4, 4 * steps),
                "refreshed_x": state["x"],
                "_inverse": None,
            }
            if self.consensus_gain is None:
                state["level"] = metric.level(network, matrices, state["metric"], state["level"])
                state["c"] = _balanced(_SHARE_OF_LEVEL * state["level"], network)
        if problem.form != "dense" and state.get("_inverse") is None:
            if matrices is None:  # after a resume
                matrices = metric.steering_matrices(problem, state["refreshed_x"])
            shift = 2 * self._h * state["c"] * network.degrees
            state["_inverse"] = metric.inverses(problem, matrices, state["metric"], shift)
        return state


def _balanced(level: Tensor, network: Network) -> Tensor:
    """The c at which cL has this geometric middle of its spectrum."""
    return level / math.sqrt(math.prod(network.graph.spectrum))


def _in_metric(state: State, vectors: Tensor) -> Tensor:
    return metric.times(state["metric"], vectors) if "metric" in state else vectors
