"""Float32 arithmetic that leaves a float64 result. docs/method.md gives the reasoning."""

from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from torch_hiso.base.tensors import Summands
from torch_hiso.models.curvature.base import Cholesky, Curvature, Factorisation
from torch_hiso.models.rows.parts import Part, Terms, summed

# The largest condition number at which a float32 factor still has a digit or two.
_MOST_CONDITION = 1e6


class Anchor:
    """The loss of some rows near a common point x₀ [w, K].

    There the logits Z₀, the loss's slopes E₀ and the gradient G₀ = AᵀE₀ are found in float64. Then

        Z = Z₀ + A(x − x₀)        G = G₀ + Aᵀ(E(Z) − E₀)

    with both products in float32, so that their rounding shrinks with the distance from x₀. To save
    memory E₀ is kept in float32, and G₀ is corrected for that. `exact` has the terms at x₀.
    """

    def __init__(self, parts: Sequence[Part], x0: Tensor) -> None:
        self._parts, self._x0 = parts, x0
        # The system takes one large piece of memory back, where it would not take many small ones.
        sizes = [rows.slots * x0.shape[1] for rows, _ in parts]
        logits, slopes = (
            [piece.view(x0.shape[1], -1).T for piece in whole.split(sizes)]
            for whole in (x0.new_empty(sum(sizes)), x0.new_empty(sum(sizes), dtype=torch.float32))
        )
        self._stored = list(zip(logits, slopes, strict=True))
        values, gradients, lost = summed(map(self._store, parts, self._stored))
        exact = Summands(cache(gradients.each), cache(gradients.total))
        self.exact = values, exact
        self._gradients = Summands(
            cache(lambda: exact.each() - lost.each()), cache(lambda: exact.total() - lost.total())
        )

    def _store(self, part: Part, stored: tuple[Tensor, Tensor]) -> tuple[Summands, ...]:
        (rows, loss), (logits0, slopes0) = part, stored
        losses, slopes = loss.value_and_slope(logits0.copy_(rows.times(self._x0)))
        lost = rows.single.transposed_times((slopes - slopes0.copy_(slopes)).float())
        return rows.sums(losses), rows.transposed_times(slopes), lost

    def terms(self, x: Tensor) -> Terms:
        move = (x - self._x0).float()

        def change(part: Part, stored: tuple[Tensor, Tensor]) -> Terms:
            (rows, loss), (logits0, slopes0) = part, stored
            losses, slopes = loss.value_and_slope(rows.single.times(move).double().add_(logits0))
            return rows.sums(losses), rows.single.transposed_times((slopes - slopes0).float())

        values, changes = summed(map(change, self._parts, self._stored))
        return values, Summands(
            lambda: _centred(self._gradients.each() + changes.each()),
            lambda: _centred(self._gradients.total() + changes.total()),
        )


def _centred(gradients: Tensor) -> Tensor:
    """A softmax's gradients [..., K] sum to 0, and rounding must not change that.

    Only the ridge curves along that sum, so a solver would chase the rounding for many steps.
    """
    return (
        gradients.sub_(gradients.mean(-1, keepdim=True)) if gradients.shape[-1] > 1 else gradients
    )


def _in_double(terms: Summands, is_small: bool) -> Summands:
    """Small terms are added in float64, as they would be between processes."""
    if is_small:
        return Summands.of(terms.each().double())
    return Summands(lambda: terms.each().double(), lambda: terms.total().double())


class _SingleFactor(Factorisation):
    def __init__(self, factor: Factorisation) -> None:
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

    def factor(self, extra: Tensor) -> Factorisation:
        return _SingleFactor(self._curvature.factor(extra.float()))

    def filled(
        self, mean_diagonal: Tensor, fill: float, lift: Tensor | None = None
    ) -> Factorisation:
        lift = None if lift is None else lift.float()
        return _SingleFactor(self._curvature.filled(mean_diagonal.float(), fill, lift))

    def pivots(self, mean_diagonal: Tensor, fill: float, agents: int) -> Tensor | None:
        pivots = self._curvature.pivots(mean_diagonal.float(), fill, agents)
        return None if pivots is None else pivots.double()

    def matrices(self) -> Tensor:
        """These alone stay in float32, so that the caller's factors are as cheap."""
        return self._curvature.matrices()

    def class_sums(self) -> Tensor | None:
        """In float32, as the matrices are."""
        return self._curvature.class_sums()

    def sums_to_pool(self) -> Tensor | None:
        sums = self._curvature.sums_to_pool()
        return None if sums is None else sums.double()

    def about(self, mean_sums: Tensor) -> Curvature:
        return SingleCurvature(self._curvature.about(mean_sums.float()))

    def times(self, v: Tensor) -> Tensor:
        return self._curvature.times(v.float()).double()

    def solve(self, z: Tensor, shift: Tensor) -> Tensor:
        return self._curvature.solve(z.float(), shift.float()).double()
