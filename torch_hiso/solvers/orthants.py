"""L-BFGS under a lasso, an orthant at a time, as in Andrew and Gao's OWL-QN.

Within an orthant the cost is smooth. A step moves the free weights alone, and one that would cross
0 stops there. The secant pairs are those of the smooth part.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hiso.errors import InputError
from torch_hiso.exchange.arithmetic import Arithmetic
from torch_hiso.models.curvature.base import positive
from torch_hiso.models.penalties.l1_term import L1Term
from torch_hiso.models.problem import Problem
from torch_hiso.solvers import secants
from torch_hiso.solvers.line_search import MOST_TRIALS
from torch_hiso.solvers.solver import State

# The free columns may be collinear, so their Hessian is damped by a share of its diagonal.
FIRST_DAMPING, _MOST_DAMPING = 0.1, 10.0
# Where agents have fewer rows than free weights, too little damping makes the initial matrix far
# too large, and L-BFGS scales it down. These scales raise the damping, and allow it to fall.
_LOW_SCALE, _FAIR_SCALE = 0.05, 0.25
# A pair is skipped if the free weights have less than this share of its sᵀy.
_LEAST_SHARE = 1e-10


def mean_term(problem: Problem, agents: int) -> L1Term | None:
    """The problem's lasso, if it has one, as it adds to the mean of the agents' costs."""
    return problem.l1_term and problem.l1_term.share(agents)


def require_known_penalty(problem: Problem) -> None:
    if not (problem.is_smooth or problem.l1_term):
        raise InputError(
            "This solver needs a cost that is smooth but for a lasso, and this one is not. Use a "
            "solver of your own, whose class has needs_smooth = False."
        )


def adapt_damping(state: State, was_full_step: bool, dtype: torch.dtype) -> None:
    """After a step, change the state's "damping" if it has one."""
    if "damping" in state:
        scale, damping = state.pop("_scale", 1.0), state["damping"]
        if not was_full_step or scale < _LOW_SCALE:
            damping *= 2
        elif scale > _FAIR_SCALE:
            damping /= 2
        state["damping"] = min(max(damping, torch.finfo(dtype).eps ** 0.5), _MOST_DAMPING)


def moving(
    l1_term: L1Term, x: Tensor, slope: Tensor, diagonal: Tensor, arithmetic: Arithmetic
) -> Tensor:
    """[d]: the unknowns that the next step may move, given the Hessian's `diagonal` [d].

    Weights leave 0 only when together they promise more than the others do, as in Dostál's
    proportioning. Otherwise they would enter and drop out by turns.
    """
    is_active, scaled = (x != 0) | (l1_term.thresholds == 0), slope / positive(diagonal)
    active, waiting = arithmetic.dots([(slope * own, scaled) for own in (is_active, ~is_active)])
    return is_active | ((slope != 0) & (waiting >= active))


def inverse_times(
    state: State,
    slope: Tensor,
    moves: Tensor,
    apply_initial: Callable[[Tensor, Tensor], list[Tensor]],
    arithmetic: Arithmetic,
) -> Tensor:
    """As `secants.inverse_times`, over the unknowns that `moves` marks. The others get 0."""
    q, pairs = slope * moves, []
    for s, y, sy in _restricted_pairs(state, moves, arithmetic):
        alpha = arithmetic.dot(s, q) / sy
        q = q - alpha * y
        pairs.append((s, y, sy, alpha))
    r, yMy = apply_initial(q, pairs[0][1] if pairs else q)
    state["_scale"] = scale = (pairs[0][2] / yMy).item() if pairs else 1.0
    r = r * moves * scale
    for s, y, sy, alpha in reversed(pairs):
        r = r + (alpha - arithmetic.dot(y, r) / sy) * s
    return r


def _restricted_pairs(
    state: State, moves: Tensor, arithmetic: Arithmetic
) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Each s, y and sᵀy that still shows a curvature, the newest first."""
    if not state["pairs"]:
        return []
    slots = secants.newest_first(state)
    pairs = [(state["S"][slot] * moves, state["Y"][slot] * moves) for slot in slots]
    products = arithmetic.dots(pairs)
    shows = (products > _LEAST_SHARE * state["sy"][slots]).tolist()
    return [(*pair, sy) for pair, sy, kept in zip(pairs, products, shows, strict=True) if kept]


def trial_point(
    l1_term: L1Term | None, x: Tensor, g: Tensor, p: Tensor, length: float, arithmetic: Arithmetic
) -> tuple[Tensor, float]:
    """x + length·p and that length. A lasso keeps it in the orthant, and short enough to fall."""
    if not l1_term:
        return arithmetic.add(x, length, p), length
    slope = l1_term.least_slope(x, g)
    for _ in range(MOST_TRIALS):
        end = l1_term.clipped(x, slope, arithmetic.add(x, length, p))
        if not arithmetic.dot(slope, end - x) > 0:
            break
        length /= 2
    return end, length


class Point(NamedTuple):
    x: Tensor
    value: Tensor
    gradient: Tensor


class Move(NamedTuple):
    """What a line search reads of a move. Each list has the start, and then the end.

    `slopes` are pairs of vectors, whose products are the slopes for each unit of length.
    """

    values: list[Tensor]
    slopes: list[tuple[Tensor, Tensor]]
    gradients: list[Tensor]


def move_between(
    l1_term: L1Term | None, ends: list[Point], p: Tensor, length: float, arithmetic: Arithmetic
) -> Move:
    """The move of this `length` along p. The `ends` have the smooth part, and it the whole cost."""
    values, gradients = [end.value for end in ends], [end.gradient for end in ends]
    if not l1_term:
        return Move(values, [(g, p) for g in gradients], gradients)
    chord, taken = l1_term.chord(ends[0].x, ends[1].x), (ends[1].x - ends[0].x) * (1 / length)
    return Move(
        [end.value + arithmetic.dot(l1_term.thresholds, end.x.abs()) for end in ends],
        [(g + chord, taken) for g in gradients],
        [l1_term.least_slope(end.x, end.gradient) for end in ends],
    )
