"""What the root of the tree makes of the means that reach it. No other agent runs this.

It holds the best point so far with its `value` and `gradient`, and the latest mean Hessian B as
`blocks` [K, w, w], where K is 1 for a whole one. The point on trial is best + length · direction.
Under a lasso a whole B gives proximal Newton steps, and blocks go an orthant at a time.
"""

import math

import torch
from torch import Tensor

from torch_hiso.exchange.arithmetic import Arithmetic
from torch_hiso.models.curvature.base import Cholesky, shifted
from torch_hiso.solvers import orthants, secants
from torch_hiso.solvers.lazy import proximal
from torch_hiso.solvers.line_search import (
    MOST_IDLE_STEPS,
    MOST_TRIALS,
    Trial,
    needs_plain_direction,
)
from torch_hiso.solvers.solver import State

FIELDS = ("gradient", "direction", "blocks", "anchor", *secants.FIELDS)
# Shares of ‖x‖ in the norm of B, which the columns' units do not affect: how far x may move before
# the Hessians are sent again, and the longest step whose end is shown as the answer untried.
_STILL_NEAR, _SHORT = 0.005, 0.1
# They are also sent if the Newton decrement falls to no less than this share in a step.
_SLOW = 0.01
# The longest correction, as a share of Newton's step.
_MOST_CORRECTION = 0.5
# Over the first moves, blocks change too fast for old secant pairs to help.
_SETTLING_MOVES = 6
# A pivot below this share of its diagonal, as a column far from 0 leaves, is lost in 16 bits.
_LEAST_SQUEEZED_PIVOT = 1e-8
# The pivots miss a direction that a lasso leaves nearly flat, but it then takes so many moves.
_MOST_SQUEEZED_MOVES = 12

_ARITHMETIC = Arithmetic()


def start(x0: Tensor) -> State:
    """The root's state before the first means."""
    state = secants.empty(x0, secants.capacity(len(x0)))
    state |= {"moves": 0, "refresh_at": 0, "decrement": math.inf, "idle": 0, "poor_moves": 0}
    return state | {"least_f": math.inf, "least_g": math.inf}


def factor(blocks: Tensor) -> Cholesky:
    return Cholesky(shifted(blocks.clone(), blocks.new_zeros(())))


def _times(state: State, v: Tensor) -> Tensor:
    blocks = state["blocks"]
    return (blocks @ v.view(-1, len(blocks)).T[..., None])[..., 0].T.flatten()


def _solve(state: State, v: Tensor) -> Tensor:
    """B⁻¹v. Blocks solve for the classes' mean apart, since softmax does not feel it."""
    by_class = v.view(-1, len(state["blocks"])).T
    if len(by_class) == 1:
        return state["_factor"].solve_each(by_class[..., None]).flatten()
    mean = by_class.mean(0).expand_as(by_class)
    rest, mean = state["_factor"].solve_each(torch.stack([by_class - mean, mean], 2)).unbind(2)
    return (rest - rest.mean(0) + mean.mean(0)).T.flatten()


def _take_blocks(state: State, blocks: Tensor) -> None:
    state |= {"blocks": blocks, "_factor": factor(blocks), "anchor": state["best"]}
    state["refresh_at"] = max(state["moves"] + 1, 3 * state["moves"] // 2)


def begin(state: State, value: Tensor, gradient: Tensor, pull: Tensor, blocks: Tensor) -> None:
    """Aim at the minimum of the agents' quadratic models, whose mean slope at x0 is −`pull`."""
    state |= {"value": value, "gradient": gradient}
    _take_blocks(state, blocks)
    if state["_l1_term"] and len(blocks) > 1:
        state["damping"] = orthants.FIRST_DAMPING
    _aim(state, _newton(state, -pull), is_plain=False)
    if not state["decrement"] > 0:
        _aim_plainly(state)
    state |= {"send_hessians": True, "decrement": math.inf}


def advance(state: State, value: Tensor, gradient: Tensor, blocks: Tensor | None = None) -> None:
    """Accept or reject the point on trial, whose means these are, and choose the next."""
    old, p = state["gradient"], state["direction"]
    s, y = state["trial"] - state["best"], gradient - old
    ends = [
        orthants.Point(state["best"], state["value"], old),
        orthants.Point(state["trial"], value, gradient),
    ]
    move = orthants.move_between(state["_l1_term"], ends, p, state["length"], _ARITHMETIC)
    pairs = [*move.slopes, *((g, g) for g in move.gradients)]
    products = _ARITHMETIC.dots([*pairs, *secants.needed_products(state, s, y)])
    trace = state["blocks"].diagonal(dim1=1, dim2=2).sum()
    numbers = torch.cat([torch.stack(move.values[::-1]), products, trace[None]]).tolist()
    new_f, f, slope, new_slope, old_square, square, *secant, total = numbers
    trial = Trial(state["length"], f, new_f, slope, new_slope, torch.finfo(p.dtype).eps)
    state["accepted"] = trial.is_lower
    if not trial.is_lower:
        _retreat(state, trial)
        return

    has_improved = new_f < state["least_f"] or square < state["least_g"]
    state["idle"] = 0 if has_improved else state["idle"] + 1
    state |= {"least_f": min(new_f, state["least_f"]), "least_g": min(square, state["least_g"])}
    state |= {"best": state["trial"], "value": value, "gradient": gradient}
    state |= {"moves": state["moves"] + 1, "stalled": state["idle"] >= MOST_IDLE_STEPS}
    orthants.adapt_damping(state, trial.length == 1, p.dtype)
    is_whole = len(state["blocks"]) == 1
    if blocks is not None:
        _take_blocks(state, blocks)
    if blocks is not None and (is_whole or state["moves"] < _SETTLING_MOVES):
        secants.forget(state)
    else:
        secants.remember(state, s, y, secant, _ARITHMETIC)

    is_poor = trial.is_poor(math.sqrt(old_square), total)
    state["poor_moves"] = state["poor_moves"] + 1 if is_poor else 0
    if needs_plain_direction(state["poor_moves"]):
        _aim_plainly(state)
    elif state["_l1_term"]:
        _aim(state, _lasso_step(state, gradient, memory=state), is_plain=False)
    elif is_whole and blocks is not None:
        _aim(state, _corrected_newton(state, s, y), is_plain=False)
    else:
        _aim(state, _quasi_newton(state), is_plain=False)


def _retreat(state: State, trial: Trial) -> None:
    """Try a shorter step; failing that the plain direction; and failing that, give up."""
    if trial.slope < 0 and state["attempt"] + 1 < MOST_TRIALS:
        _put_on_trial(state, state["direction"], trial.next_length(state["attempt"]))
        state |= {"attempt": state["attempt"] + 1, "is_short": False}
    else:
        state["stalled"] = state["is_plain"]
        secants.forget(state)
        _aim_plainly(state)


def _corrected_newton(state: State, s: Tensor, y: Tensor) -> Tensor:
    """Newton's step, bent by the third derivative T that the last move s showed.

    Bs − y is about ½T[s, s], so the part αs of the new step adds α²(Bs − y) to the gradient.
    """
    gradient, pushed = state["gradient"], _times(state, s)
    newton = -_solve(state, gradient)
    bend = (newton.dot(pushed) / s.dot(pushed)).square() * (pushed - y)
    correction = _solve(state, bend)
    share = _MOST_CORRECTION * (-gradient.dot(newton) / bend.dot(correction)).sqrt()
    return (newton - share.clamp(max=1) * correction).where(share > 0, newton)


def _quasi_newton(state: State) -> Tensor:
    """L-BFGS from B⁻¹, which is rescaled only if it is made of blocks."""

    def initial(q: Tensor, y: Tensor) -> list[Tensor]:
        if len(state["blocks"]) == 1:
            return [_solve(state, q), secants.newest_product(state)]
        return [_solve(state, q), y.dot(_solve(state, y))]

    return -secants.inverse_times(state, state["gradient"], initial, _ARITHMETIC)


def _lasso_step(state: State, gradient: Tensor, memory: State) -> Tensor:
    l1_term, best, blocks = state["_l1_term"], state["best"], state["blocks"]
    if len(blocks) == 1:
        return proximal.minimum(l1_term, best, gradient, blocks[0]) - best
    slope, diagonals = l1_term.least_slope(best, gradient), blocks.diagonal(dim1=1, dim2=2)
    moves = orthants.moving(l1_term, best, slope, diagonals.T.flatten(), _ARITHMETIC)
    by_class = moves.view(-1, len(blocks)).T
    own = blocks * (by_class[:, None] & by_class[:, :, None])
    free = Cholesky(shifted(own, state["damping"] * diagonals))

    def initial(q: Tensor, y: Tensor) -> list[Tensor]:
        columns = torch.stack([q, y], 1).view(-1, len(blocks), 2).transpose(0, 1)
        solved, measured = free.solve_columns(columns, 1)
        return [solved[..., 0].T.flatten(), measured.sum()]

    return -orthants.inverse_times(memory, slope, moves, initial, _ARITHMETIC)


def _newton(state: State, gradient: Tensor) -> Tensor:
    """The step that B alone gives."""
    if state["_l1_term"]:
        return _lasso_step(state, gradient, memory={"pairs": 0})
    return -_solve(state, gradient)


def _aim_plainly(state: State) -> None:
    _aim(state, _newton(state, state["gradient"]), is_plain=True)


def _put_on_trial(state: State, direction: Tensor, length: float) -> None:
    # A proximal step has reckoned with the lasso, and may cross 0.
    l1_term = state["_l1_term"] if len(state["blocks"]) > 1 else None
    start = state["best"], state["gradient"]
    trial, length = orthants.trial_point(l1_term, *start, direction, length, _ARITHMETIC)
    state |= {"direction": direction, "length": length, "trial": trial}


def _aim(state: State, direction: Tensor, is_plain: bool) -> None:
    """Put the full step on trial, and decide whether the Hessians there are needed."""
    _put_on_trial(state, direction, 1.0)
    best, trial, gradient = state["best"], state["trial"], state["gradient"]
    if state["_l1_term"]:
        gradient = gradient + state["_l1_term"].chord(best, trial)
        state["unsqueezed"] |= state["moves"] >= _MOST_SQUEEZED_MOVES
    squares = [v.dot(_times(state, v)) for v in (best, trial - state["anchor"], direction)]
    pivots = state["_factor"].squared_pivots() / state["blocks"].diagonal(dim1=1, dim2=2)
    numbers = torch.stack([*squares, -gradient.dot(direction), pivots.min()])
    size, moved, step, decrement, least_pivot = numbers.tolist()
    state["unsqueezed"] |= least_pivot < _LEAST_SQUEEZED_PIVOT
    has_moved = moved > _STILL_NEAR**2 * size
    if len(state["blocks"]) == 1:
        is_due = has_moved or decrement > _SLOW * state["decrement"]
    else:
        is_due = has_moved and state["moves"] + 1 >= state["refresh_at"]
    state |= {"attempt": 0, "is_plain": is_plain, "decrement": decrement, "send_hessians": is_due}
    state["is_short"] = step <= _SHORT**2 * size
