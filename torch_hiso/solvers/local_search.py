"""Each agent's search along its own step. It sends nothing."""

import torch
from torch import Tensor
from torch.linalg import vecdot

from torch_hiso.models.problem import Problem
from torch_hiso.solvers.solver import State

_ARMIJO = 0.1
# The cost may climb, at the step's end, by this share of the slope at its start. Agents that each
# hold one row of a rare feature would otherwise throw each other past the optimum, ever farther.
_MOST_UPHILL = 0.5
_MOST_TRIALS = 40


def evaluated(problem: Problem, x: Tensor) -> State:
    """The points x [n, d] with their costs and gradients, as `searched` needs them."""
    value, gradient = (part.each() for part in problem.evaluate(x))
    return {"x": x, "_value": value, "_gradient": gradient}


def searched(
    problem: Problem, state: State, p: Tensor, pull: Tensor, stiffness: Tensor
) -> tuple[State, Tensor]:
    """Move to x − tp, halving t until fᵢ(x − tp) − t·pullᵀp + t²·stiffness/2 has fallen enough.

    `p` and `pull` are [n, d], and `stiffness` is [n]. Returns what `evaluated` does, and t [n].
    """
    x, value, gradient = state["x"], state["_value"], state["_gradient"]
    decrement, along = vecdot(gradient + pull, p), vecdot(pull, p)
    rounding = torch.finfo(x.dtype).eps ** 0.6 * value.abs()
    t = torch.ones_like(value)
    for _ in range(_MOST_TRIALS):
        trial = evaluated(problem, x - t[:, None] * p)
        rise, slope = trial["_value"] - value, vecdot(trial["_gradient"], p)
        # Near the optimum, changes of f drown in its rounding. The slopes still tell.
        rise = (-t * (vecdot(gradient, p) + slope) / 2).where(rise.abs() <= rounding, rise)
        change = rise - t * along + t * t * stiffness / 2
        uphill = t * stiffness - along - slope
        is_short = (change <= -_ARMIJO * t * decrement) & (uphill <= _MOST_UPHILL * decrement)
        is_short |= (trial["x"] == x).all(1)
        if is_short.all().item():
            break
        t = t.where(is_short, t / 2)
    return trial, t
