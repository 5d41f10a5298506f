"""The test of a trial point that the baselines' line searches share."""

import torch
from torch import Tensor

_ARMIJO = 1e-4


def is_lower(f: Tensor, new_f: Tensor, slope: Tensor, new_slope: Tensor) -> Tensor:
    """Armijo's rule for a convex cost, given its value and its slope at both ends of a move.

    Near the optimum, changes of f drown in its rounding. A slope that is still downhill tells.
    """
    rounding = torch.finfo(f.dtype).eps ** 0.6 * f.abs()
    falls = (new_f <= f + _ARMIJO * slope + rounding) | (new_slope <= _ARMIJO * slope)
    return falls & (new_f + new_slope).isfinite()
