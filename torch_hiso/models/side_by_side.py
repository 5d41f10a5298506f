"""Several problems as one, so that a message carries a part for each and they share its round."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_hiso.base.tensors import Summands
from torch_hiso.models.curvature.base import Curvature, Factorisation
from torch_hiso.models.penalties.l1_term import L1Term
from torch_hiso.models.problem import Advice, Problem


def _joined(parts: Sequence[Summands], join: Callable[[list[Tensor]], Tensor]) -> Summands:
    return Summands(
        lambda: join([part.each() for part in parts]),
        lambda: join([part.total() for part in parts]),
    )


def _along(parts: list[Tensor]) -> Tensor:
    return torch.cat(parts, -1)


def _added(parts: list[Tensor]) -> Tensor:
    return torch.stack(parts).sum(0)


def _blocks(parts: list[Tensor]) -> Tensor:
    *batch, size, _ = parts[0].shape
    whole = parts[0].new_zeros(*batch, len(parts), size, len(parts), size)
    for index, part in enumerate(parts):
        whole[..., index, :, index, :] = part
    return whole.view(*batch, len(parts) * size, -1)


def _shares(parts: Sequence, *tensors: Tensor) -> zip:
    """Each part with its share of each tensor's last axis. An axis of one is for all."""
    count = len(parts)
    shares = (t.chunk(count, -1) if t.shape[-1] > 1 else [t] * count for t in tensors)
    return zip(parts, *shares, strict=True)


class _Factors(Factorisation):
    def __init__(self, parts: list[Factorisation]) -> None:
        self._parts = parts

    def solve(self, q: Tensor) -> Summands:
        return _joined([part.solve(own) for part, own in _shares(self._parts, q)], _along)

    def solve_and_measure(self, q: Tensor, y: Tensor) -> tuple[Summands, Summands]:
        pairs = [part.solve_and_measure(*own) for part, *own in _shares(self._parts, q, y)]
        solved, measured = zip(*pairs, strict=True)
        return _joined(solved, _along), _joined(measured, _added)

    def log_det(self) -> Tensor:
        return _added([part.log_det() for part in self._parts])


class _Curvatures(Curvature):
    def __init__(self, parts: list[Curvature]) -> None:
        self._parts = parts

    def diagonal(self) -> Summands:
        return _joined([part.diagonal() for part in self._parts], _along)

    def factor(self, extra: Tensor) -> Factorisation:
        return _Factors([part.factor(own) for part, own in _shares(self._parts, extra)])

    def filled(
        self, mean_diagonal: Tensor, fill: float, lift: Tensor | None = None
    ) -> Factorisation:
        shares = _shares(self._parts, mean_diagonal, *([] if lift is None else [lift]))
        return _Factors([part.filled(own, fill, *own_lift) for part, own, *own_lift in shares])

    def sums_to_pool(self) -> Tensor | None:
        each = [sums for part in self._parts if (sums := part.sums_to_pool()) is not None]
        return _along(each) if each else None

    def about(self, mean_sums: Tensor) -> Curvature:
        return _Curvatures([part.about(own) for part, own in _shares(self._parts, mean_sums)])

    def pivots(self, mean_diagonal: Tensor, fill: float, agents: int) -> Tensor | None:
        each = [part.pivots(own, fill, agents) for part, own in _shares(self._parts, mean_diagonal)]
        return None if each[0] is None else _along(each)

    def centred(self, diagonal: Tensor, last_column: Tensor) -> Tensor:
        shares = _shares(self._parts, diagonal, last_column)
        return _along([part.centred(*own) for part, *own in shares])

    def times(self, v: Tensor) -> Tensor:
        return _along([part.times(own) for part, own in _shares(self._parts, v)])

    def solve(self, z: Tensor, shift: Tensor) -> Tensor:
        return _along([part.solve(own, shift) for part, own in _shares(self._parts, z)])


class SideBySide(Problem):
    """The sum of `parts`, which have one kind and size, each over unknowns of its own."""

    def __init__(self, parts: Sequence[Problem]) -> None:
        self._parts = parts
        self.agents = parts[0].agents
        self.x0 = _along([part.x0 for part in parts])
        self.is_convex, self.is_smooth = parts[0].is_convex, parts[0].is_smooth
        self.ends_with_intercept = parts[0].ends_with_intercept
        if terms := [part.l1_term.thresholds for part in parts if part.l1_term]:
            self.l1_term = L1Term(_along(terms))

    def advice(self) -> Advice:
        return self._parts[0].advice()

    @property
    def untrained(self) -> Tensor:
        return _along([part.untrained for part in self._parts])

    def evaluate(self, x: Tensor) -> tuple[Summands, Summands]:
        pairs = [part.evaluate(own) for part, own in _shares(self._parts, x)]
        values, gradients = zip(*pairs, strict=True)
        return _joined(values, _added), _joined(gradients, _along)

    def hessians(self, x: Tensor) -> Summands:
        return _joined([part.hessians(own) for part, own in _shares(self._parts, x)], _blocks)

    def curvature(self, x: Tensor, rough: bool = False) -> Curvature:
        return _Curvatures([part.curvature(own, rough) for part, own in _shares(self._parts, x)])

    def curvature_numbers(self) -> float:
        return sum(part.curvature_numbers() for part in self._parts)

    def normalised(self, x: Tensor) -> Tensor:
        return _along([part.normalised(own) for part, own in _shares(self._parts, x)])

    def newton_step(self, gradient: Tensor, hessian: Tensor) -> Tensor:
        count = len(self._parts)
        blocks = [rows.chunk(count, 1)[index] for index, rows in enumerate(hessian.chunk(count))]
        shares = zip(_shares(self._parts, gradient), blocks, strict=True)
        return _along([part.newton_step(own, block) for (part, own), block in shares])

    def curvature_holds(self, x: Tensor, end: Tensor) -> bool:
        return all(part.curvature_holds(*own) for part, *own in _shares(self._parts, x, end))

    def column_squares(self) -> Tensor | None:
        squares = [each for part in self._parts if (each := part.column_squares()) is not None]
        return _along(squares) if squares else None

    def row_sums(self) -> Tensor | None:
        sums = [each for part in self._parts if (each := part.row_sums()) is not None]
        return torch.stack(sums) if sums else None

    def error_bounds(self, x: Tensor, value: float, gradient: Tensor, row_sums: Tensor) -> Tensor:
        shares = zip(_shares(self._parts, x, gradient), row_sums, strict=True)
        bounds = [
            part.error_bounds(own, value / len(self._parts), slope, sums)
            for (part, own, slope), sums in shares
        ]
        return torch.stack(bounds).norm(dim=0)
