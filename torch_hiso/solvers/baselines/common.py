"""What the baselines share: their default settings, and each agent's own minimisation.

W is the mixing matrix of Metropolis weights, and L the graph's Laplacian. S and G are the largest
and the typical curvature of the agents' costs at the start.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torch_hiso.base.checks import number
from torch_hiso.exchange.graph import Graph
from torch_hiso.exchange.network import Network
from torch_hiso.models.curvature.base import Curvature, DenseCurvature, positive
from torch_hiso.models.problem import Problem
from torch_hiso.solvers.solver import Solver, State

_POWER_STEPS = 30


def given_or(value: float | None, derive: Callable[[], Tensor | float], problem: Problem) -> Tensor:
    """The user's `value`, or else what `derive` returns, as a 0-d tensor."""
    chosen = derive() if value is None else value
    return chosen if isinstance(chosen, Tensor) else problem.x0.new_full((), chosen)


def smoothness(problem: Problem, network: Network) -> Tensor:
    """S, the largest eigenvalue of any agent's Hessian at the start, by power iteration."""
    curvature = problem.curvature(problem.x0)
    # A constant vector would not do: softmax is flat along it.
    places = torch.arange(problem.dim, device=problem.x0.device, dtype=problem.x0.dtype)
    v = (places.square().cos() + 0.5).repeat(problem.agents, 1)
    for _ in range(_POWER_STEPS):
        v = curvature.times(v / positive(v.norm(dim=1, keepdim=True)))
    return positive(network.maximum(v.norm(dim=1)))


def typical_curvature(problem: Problem, network: Network) -> Tensor:
    """G, the agents' mean of the geometric mean of their Hessian's eigenvalues at the start."""
    factor = problem.curvature(problem.x0).factor(torch.zeros_like(network.degrees))
    return network.average((factor.log_det() / problem.dim).exp())[0]


def mixing_gap(graph: Graph) -> float:
    """A lower bound on 1 − |λ| over W's eigenvalues but the first: how fast mixing agrees."""
    if graph.agents == 1:
        return 1.0
    return min(graph.spectrum[0] / (1 + graph.max_degree), 1 + lowest_mixing_eigenvalue(graph))


def lowest_mixing_eigenvalue(graph: Graph) -> float:
    """A lower bound on W's lowest eigenvalue. Near −1, mixing makes neighbours swap values."""
    if graph.agents == 1:
        return 0.0
    heaviest_weight = graph.metropolis_weights().max()
    by_discs = 2 / (1 + graph.max_degree) - 1
    return float(max(1 - heaviest_weight * graph.spectrum[1], by_discs))


def tracking_limit(graph: Graph) -> float:
    """The step × curvature, at most 1, up to which tracking is stable on like quadratics.

    An eigenvalue λ of W gives the recurrence (z − λ)² + step·curvature·λ²(z − 1) = 0, which has a
    root at −1 when step·curvature is (1 + λ)² / 2λ².
    """
    lowest = lowest_mixing_eigenvalue(graph)
    return min(1.0, (1 + lowest) ** 2 / (2 * lowest**2)) if lowest < 0 else 1.0


class Rival(Solver):
    """Runs under faults that it was not made for, since a comparison is meant to show those too."""

    def caveat(self, network: Network) -> str:
        traffic, troubles, sleep = network.traffic, [], ""
        if traffic.link_loss and not self.survives_link_loss:
            troubles.append("links fail (link_loss)")
        if traffic.agent_sleep and not self.survives_sleep:
            troubles.append("agents sleep (agent_sleep)")
            sleep = " A sleeping agent sends and hears nothing, but still takes its own step."
        if not troubles:
            return ""
        return (
            f"This solver's paper gives no guarantee where {' or '.join(troubles)}, so it may "
            f"stall, diverge or settle at a wrong point.{sleep}"
        )


@dataclass(frozen=True)
class Baseline(Rival):
    """Each setting whose default is None is either above 0, or left for `init` to derive."""

    def __post_init__(self) -> None:
        for key, value in self._derivable().items():
            if value is not None:
                number(f"solver.{key}", value)

    def _derivable(self) -> dict[str, float | None]:
        return {key.name: getattr(self, key.name) for key in fields(self) if key.default is None}


class FirstOrderBaseline(Baseline):
    """A method that needs the Hessians only to derive its settings."""

    def numbers(self, problem: Problem, network: Network) -> float:
        deriving = None in self._derivable().values()
        return super().numbers(problem, network) + deriving * problem.curvature_numbers()


_ARMIJO = 1e-4


def is_lower(f: Tensor, new_f: Tensor, slope: Tensor, new_slope: Tensor) -> Tensor:
    """Armijo's rule for a convex cost, given its value and its slope at both ends of a move.

    Near the optimum, changes of f drown in its rounding. A slope that is still downhill tells.
    """
    rounding = torch.finfo(f.dtype).eps ** 0.6 * f.abs()
    falls = (new_f <= f + _ARMIJO * slope + rounding) | (new_slope <= _ARMIJO * slope)
    return falls & (new_f + new_slope).isfinite()


_MOST_MOVES = 50
# Shares of a gradient: of the first, at which a solve ends; of the last, above which it is slow.
_SOLVED, _SLOW = 1e-4, 0.1


def minimise(
    problem: Problem, state: State, start: Tensor, tilt: Tensor, shift: Tensor, centre: Tensor
) -> State:
    """Put argmin fᵢ(x) + tiltᵢᵀx + ½ shiftᵢ‖x − centreᵢ‖² in "x", by damped Newton from `start`.

    The Hessians stay those at the state's "factored_x" until they converge slowly, so `shift`
    [n, 1] must be the same at every call. Each agent decides alone, whoever shares its process.
    """

    def visit(x: Tensor) -> tuple[Tensor, Tensor]:
        f, g = (part.each() for part in problem.evaluate(x))
        away = x - centre
        return f[:, None] + _dot(tilt + shift / 2 * away, away), g + tilt + shift * away

    x, factored_x = start, state.get("factored_x", start)
    solve = state.pop("_solve", None) or shifted_inverse(problem.curvature(factored_x), shift)
    f, g = visit(x)
    goal, t = _SOLVED * _norm(g), torch.ones_like(f)
    busy = torch.ones_like(f, dtype=torch.bool)
    for _ in range(_MOST_MOVES):
        move = -t * solve(g)
        new_f, new_g = visit(x + move)
        fell = busy & is_lower(f, new_f, _dot(g, move), _dot(new_g, move))
        fast = _norm(new_g) <= _SLOW * _norm(g)
        x, f, g = (x + move).where(fell, x), new_f.where(fell, f), new_g.where(fell, g)

        busy = (
            busy & (_norm(g) > goal) & (_norm(move) > torch.finfo(x.dtype).eps ** 0.75 * _norm(x))
        )
        stale = busy & ~fast & (x != factored_x).any(1, keepdim=True)
        t = (2 * t).clamp(max=1).where(fell, t.where(stale, t / 4))
        any_busy, any_stale = torch.stack([busy.any(), stale.any()]).tolist()
        if not any_busy:
            break
        if any_stale:
            # Free the old factors before making the new.
            del solve
            factored_x = x.where(stale, factored_x)
            solve = shifted_inverse(problem.curvature(factored_x), shift)
    return {"x": x, "factored_x": factored_x, "_solve": solve}


def shifted_inverse(curvature: Curvature, shift: Tensor) -> Callable[[Tensor], Tensor]:
    """z ↦ (H + shift·I)⁻¹z. Only the dense form's factor is exact, and so worth keeping."""
    if isinstance(curvature, DenseCurvature):
        factor = curvature.factor(shift)
        return lambda z: factor.solve(z).each()
    return lambda z: curvature.solve(z, shift)


def _dot(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum(1, keepdim=True)


def _norm(v: Tensor) -> Tensor:
    return v.norm(dim=1, keepdim=True)
