"""Each agent's own minimisation, for the baselines that need one at every step. Nothing is sent."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_hiso.problems.curvature.base import Curvature, DenseCurvature
from torch_hiso.problems.problem import Problem
from torch_hiso.solvers.baselines.parts.descent import is_lower
from torch_hiso.solvers.solver import State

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
