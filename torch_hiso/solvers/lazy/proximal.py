"""The root's step under a lasso: the minimum of its quadratic model plus that penalty.

glmnet finds it by coordinate descent, which crawls where columns are nearly collinear, and is a
loop over them. This is an active-set method, which solves for all free weights at once.
"""

import torch
from torch import Tensor

from torch_hiso.exchange.arithmetic import Arithmetic
from torch_hiso.models.curvature.base import Cholesky, positive
from torch_hiso.models.penalties.l1_term import L1Term
from torch_hiso.solvers import orthants

# So many weights may leave 0 together, or half as many as have left it already.
_FEW_ENTERING = 8
# The most lengths that one search compares.
_MOST_LENGTHS = 16
# The search ends on a whole step that adds less than this share to the model's fall.
_LEAST_GAIN = 1e-10
# Collinear columns get this power of the dtype's precision, times their diagonal, as a pivot.
_DAMPING_POWER = 0.8


def minimum(l1_term: L1Term, x: Tensor, gradient: Tensor, hessian: Tensor) -> Tensor:
    """The z [d] that minimises gᵀ(z − x) + ½(z − x)ᵀH(z − x) + `l1_term`(z)."""
    diagonal = positive(hessian.diagonal())
    hessian = hessian.clone()
    hessian.diagonal().copy_(diagonal * (1 + torch.finfo(x.dtype).eps ** _DAMPING_POWER))
    z, fallen = x, 0.0
    for _ in range(4 * len(x) + 20):
        slope = l1_term.least_slope(z, gradient + hessian @ (z - x))
        ends = _candidates(l1_term, z, slope, _newton(l1_term, z, slope, hessian))
        moves = ends - z
        falls = -(moves * (slope + moves @ hessian / 2)).sum(1)
        fall, best = falls.max(0)
        if not fall > 0:
            break
        z, fallen = ends[best], fallen + fall.item()
        if len(ends) == 1 and fall < _LEAST_GAIN * fallen:
            break
    return z


def _newton(l1_term: L1Term, z: Tensor, slope: Tensor, hessian: Tensor) -> Tensor:
    """Newton's step for the weights that are not 0, and the likeliest of those that are."""
    diagonal, is_active = hessian.diagonal(), (z != 0) | (l1_term.thresholds == 0)
    enters = orthants.moving(l1_term, z, slope, diagonal, Arithmetic()) & ~is_active
    places = (slope.square() / diagonal * enters).argsort(descending=True).argsort()
    enters &= places < (is_active.sum() // 2).clamp(min=_FEW_ENTERING)
    while True:
        free = (is_active | enters).nonzero()[:, 0]
        step = torch.zeros_like(z)
        step[free] = -Cholesky(hessian[free][None, :, free]).solve(slope[free]).each()[0]
        if not (is_uphill := enters & (step * slope > 0)).any():
            return step
        enters &= ~is_uphill


def _candidates(l1_term: L1Term, z: Tensor, slope: Tensor, step: Tensor) -> Tensor:
    """[m, d]: the step's end, and some of the points before it at which a weight reaches 0.

    The first of those is surely downhill, and a later one may stop many weights at once.
    """
    stops = (-z / step).where((z * step < 0) & (l1_term.thresholds > 0), torch.inf)
    lengths = stops[stops < 1].sort().values
    lengths = torch.cat([lengths[:: len(lengths) // _MOST_LENGTHS + 1], z.new_ones(1)])[:, None]
    return l1_term.clipped(z, slope, z + lengths * step).where(lengths < stops, 0)
