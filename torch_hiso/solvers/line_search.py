"""The backtracking of `dhiso_qn` and `lazy_newton`, and the safeguard that docs/method.md needs."""

import math
from typing import NamedTuple

ARMIJO = 1e-4
MOST_TRIALS = 40
# A move is poor if it promises under this share of what a gradient step of length 1/trace(H) would.
LEAST_PROMISE = 1e-3
MOST_POOR_MOVES = 5
# Steps with no new low of the cost or of its gradient, after which only rounding is left.
MOST_IDLE_STEPS = 50


class Trial(NamedTuple):
    """A move from x to x + length·p: the cost and its slope along p, at both ends.

    `eps` is the rounding of one operation.
    """

    length: float
    value: float
    new_value: float
    slope: float
    new_slope: float
    eps: float

    @property
    def rise(self) -> float:
        """The cost's change. Near the optimum it drowns in rounding, and the slopes stand in."""
        rise = self.new_value - self.value
        if abs(rise) <= self.eps**0.6 * abs(self.value):
            return self.length * (self.slope + self.new_slope) / 2
        return rise

    @property
    def is_lower(self) -> bool:
        """Armijo's condition."""
        return self.rise <= ARMIJO * self.length * self.slope < 0 and math.isfinite(self.new_slope)

    def next_length(self, attempt: int) -> float:
        """A tenth to a half of this length, after `attempt` earlier ones failed too."""
        fall = -self.length * self.slope
        curvature = self.rise + fall
        # Far out the cost is nearly linear, and a parabola would creep back by halves.
        fits_parabola = curvature > 0 and attempt < 3
        return self.length * (min(0.5, max(0.1, fall / (2 * curvature))) if fits_parabola else 0.1)

    def is_poor(self, grad_norm: float, trace: float) -> bool:
        """`grad_norm` is that at the move's start, and `trace` that of a recent mean Hessian."""
        return -self.length * self.slope * trace < LEAST_PROMISE * grad_norm * grad_norm


def needs_plain_direction(poor_moves: int) -> bool:
    """Whether, after so many poor moves in a row, the next must owe nothing to earlier ones."""
    return poor_moves > 0 and poor_moves % MOST_POOR_MOVES == 0
