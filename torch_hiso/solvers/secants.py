"""The L-BFGS memory of `dhiso_qn` and `lazy_newton`. A process stores it once for all its agents.

The pairs (s, y) fill a ring of rows in S and Y. With R the upper triangle of SYᵀ in order of age,
the two loops of L-BFGS are products with S, Y and R⁻¹ (Byrd, Nocedal and Schnabel's compact form).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_hiso.exchange.arithmetic import Arithmetic
from torch_hiso.solvers.solver import State

FIELDS = ("S", "Y", "R_inverse", "sy")
# Two pairs come from one quadratic when sᵀy′ = yᵀs′. This is how far off they may be, squared.
_MOST_ASYMMETRY = 0.01
# A pair is left as it is when conjugating would cancel all but this share of its sᵀy.
_LEAST_LEFT = 0.01


def capacity(dim: int) -> int:
    """How many pairs to keep: fewer for large models, where they cost too much time."""
    return min(30, max(8, 2**24 // dim))


def empty(x: Tensor, capacity: int) -> State:
    """A memory with room for `capacity` pairs of vectors like x [d], and none in it."""
    return {
        "S": x.new_zeros(capacity, len(x)),
        "Y": x.new_zeros(capacity, len(x)),
        "R_inverse": x.new_zeros(capacity, capacity),
        "sy": x.new_zeros(capacity),
        "pairs": 0,
    }


def forget(state: State) -> None:
    """Drop all pairs."""
    state["pairs"] = 0
    state["R_inverse"].zero_()


def newest_product(state: State) -> Tensor:
    """sᵀy of the newest pair."""
    return state["sy"][_newest(state)]


def newest_first(state: State) -> list[int]:
    """The rows that hold a pair."""
    capacity = len(state["sy"])
    return [(state["pairs"] - 1 - age) % capacity for age in range(min(state["pairs"], capacity))]


def _newest(state: State) -> int:
    return (state["pairs"] - 1) % len(state["sy"])


def _in_use(state: State) -> tuple[Tensor, ...]:
    count = state["pairs"]
    if count >= len(state["sy"]):
        return tuple(state[field] for field in FIELDS)
    S, Y, R_inverse, sy = (state[field][:count] for field in FIELDS)
    return S, Y, R_inverse[:, :count], sy


def needed_products(state: State, s: Tensor, y: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The pairs of vectors whose dot products `remember` needs as `products`."""
    if not state["pairs"]:
        return [(s, y)]
    last = _newest(state)
    return [(s, y), (s, state["Y"][last]), (y, state["S"][last])]


def remember(
    state: State, s: Tensor, y: Tensor, products: list[float], arithmetic: Arithmetic
) -> None:
    """Add the pair in place, over the oldest, unless sᵀy ≤ 0.

    It is first made conjugate to the one before, where the cost looks quadratic along both. That
    gives the pair that an exact line search would have, with no message sent.
    """
    if not len(state["sy"]):
        return
    sy = products[0]
    if state["pairs"]:
        last = _newest(state)
        forward, backward = products[1:]
        # A checkpoint may lack this copy on the host.
        sy_last = state.get("newest_sy") or state["sy"][last].item()
        left = sy - forward * (backward / sy_last)
        asymmetry = (forward - backward) * (forward - backward)
        if asymmetry < _MOST_ASYMMETRY * sy * sy_last and left > _LEAST_LEFT * sy:
            s = arithmetic.add(s, -forward / sy_last, state["S"][last])
            y = arithmetic.add(y, -forward / sy_last, state["Y"][last])
            sy = left
    if not sy > torch.finfo(s.dtype).tiny ** 0.75:
        return

    state["pairs"] += 1
    state["newest_sy"] = sy
    slot = _newest(state)
    S, Y, R_inverse, all_sy = _in_use(state)
    S[slot], Y[slot], all_sy[slot] = s, y, sy
    # Dropping the oldest pair drops its row and column of R⁻¹; the newest borders what is left.
    row, column = R_inverse[slot].zero_(), R_inverse[:, slot].zero_()
    column.copy_(arithmetic.divide(arithmetic.dot(R_inverse, arithmetic.dot(S, y)), -sy))
    row[slot] = 1 / sy


def inverse_times(
    state: State,
    g: Tensor,
    apply_initial: Callable[[Tensor, Tensor], list[Tensor]],
    arithmetic: Arithmetic,
) -> Tensor:
    """The inverse Hessian's estimate times g. `apply_initial(q, y)` returns Mq and yᵀMy."""
    if not state["pairs"]:
        return apply_initial(g, g)[0]
    S, Y, R_inverse, sy = _in_use(state)
    newest = _newest(state)
    alpha = arithmetic.dot(R_inverse, arithmetic.dot(S, g))
    Mq, yMy = apply_initial(arithmetic.add_rows(g, -alpha, Y), Y[newest])
    r = Mq.mul_(sy[newest] / yMy)
    return arithmetic.add_rows(r, arithmetic.dot(R_inverse.T, sy * alpha - arithmetic.dot(Y, r)), S)
