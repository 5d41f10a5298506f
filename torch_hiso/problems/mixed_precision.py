"""Float32 arithmetic that leaves a float64 result. docs/method.md gives the reasoning."""

import torch
from torch import Tensor

from torch_hiso.families.losses import Loss
from torch_hiso.problems.curvature.base import Cholesky, Curvature, Factor
from torch_hiso.problems.rows.shards import Shards
from torch_hiso.problems.rows.unarranged import Block
from torch_hiso.support.summands import Summands

# The largest condition number at which a float32 factor still has a digit or two.
_MOST_CONDITION = 1e6


class AnchoredRows:
    """The loss of some rows near an anchor x₀, which is the first point that they are asked about.

    There the logits Z₀, the loss's slopes E₀ and the gradient G₀ are found in float64. Elsewhere

        Z = Z₀ + A(x − x₀)        G = G₀ + Aᵀ(E(Z) − E₀)

    with both products in float32, so that their rounding shrinks with the distance from x₀.
    """

    def __init__(self, rows: Shards | Block, loss: Loss) -> None:
        self._rows, self._loss = rows, loss
        self._anchor: tuple[Tensor, Tensor, Tensor, Summands] | None = None

    def terms(self, x: Tensor) -> tuple[Summands, Summands]:
        """The agents' losses [n] and gradients [n, w, K], at a common x [w, K]."""
        if self._anchor is None:
            logits = self._rows.times(x)
            losses, slopes = self._loss.value_and_slope(logits)
            gradients = self._rows.transposed_times(slopes).remembered()
            self._anchor = x, logits, slopes, gradients
            return self._rows.sums(losses), gradients
        x0, logits0, slopes0, gradients0 = self._anchor
        single = self._rows.single
        logits = single.times((x - x0).float()).double().add_(logits0)
        losses, slopes = self._loss.value_and_slope(logits)
        rough = single.transposed_times((slopes - slopes0).float())
        changes = Summands(lambda: _centred(rough.each()), lambda: _centred(rough.total()))
        return self._rows.sums(losses), Summands.added([gradients0, changes])


def _centred(gradients: Tensor) -> Tensor:
    """In float64. A softmax's gradients [..., K] sum to 0, and rounding must not change that.

    Only the ridge curves along that sum, so a solver would chase the rounding for many steps.
    """
    gradients = gradients.double()
    return (
        gradients.sub_(gradients.mean(-1, keepdim=True)) if gradients.shape[-1] > 1 else gradients
    )


def _in_double(terms: Summands, is_small: bool) -> Summands:
    """Small terms are added in float64, as they would be between processes."""
    if is_small:
        return Summands.of(terms.each().double())
    return Summands(lambda: terms.each().double(), lambda: terms.total().double())


class _SingleFactor(Factor):
    def __init__(self, factor: Factor) -> None:
        self._factor = factor
        self._is_small = isinstance(factor, Cholesky)

    def solve(self, q: Tensor) -> Summands:
        return _in_double(self._factor.solve(q.float()), self._is_small)

    def solve_and_measure(self, q: Tensor, y: Tensor) -> tuple[Summands, Summands]:
        solved, measured = self._factor.solve_and_measure(q.float(), y.float())
        return _in_double(solved, self._is_small), _in_double(measured, self._is_small)

    def log_det(self) -> Tensor:
        return self._factor.log_det().double()


class SingleCurvature(Curvature):
    """A `curvature` that is held in float32, and takes and returns float64."""

    def __init__(self, curvature: Curvature) -> None:
        self._curvature = curvature

    def is_well_conditioned(self, ridge: float) -> bool:
        """Whether float32 can factor it. Its eigenvalues lie between `ridge` and its trace."""
        trace = self._curvature._own_diagonal.sum(1).max().item()
        return torch.finfo(torch.float32).tiny ** 0.25 < ridge > trace / _MOST_CONDITION

    def diagonal(self) -> Summands:
        return Summands.of(self._curvature._own_diagonal.double())

    def factor(self, extra: Tensor) -> Factor:
        return _SingleFactor(self._curvature.factor(extra.float()))

    def filled(self, mean_diagonal: Tensor, fill: float, lift: Tensor | None = None) -> Factor:
        lift = None if lift is None else lift.float()
        return _SingleFactor(self._curvature.filled(mean_diagonal.float(), fill, lift))

    def pivots(self, mean_diagonal: Tensor, fill: float, agents: int) -> Tensor | None:
        pivots = self._curvature.pivots(mean_diagonal.float(), fill, agents)
        return None if pivots is None else pivots.double()

    def times(self, v: Tensor) -> Tensor:
        return self._curvature.times(v.float()).double()

    def solve(self, z: Tensor, shift: Tensor) -> Tensor:
        return self._curvature.solve(z.float(), shift.float()).double()
