"""Arithmetic on values that are the same at all agents, and must stay so to the last bit.

Libraries order a sum, and fuse products into it, as suits the processor. Between unlike machines
that last bit would grow until the agents took different decisions, and waited on each other.
"""

from collections.abc import Sequence

import torch
from torch import Tensor


class Arithmetic:
    """For one process, where the values are held once and any rounding will do."""

    def dot(self, rows: Tensor, v: Tensor) -> Tensor:
        """`rows` [d] or [m, d] times v [d]."""
        return rows @ v

    def dots(self, pairs: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
        """[m]: the product of each pair of vectors."""
        return torch.stack([left.dot(right) for left, right in pairs])

    def add(self, v: Tensor, scale: float, w: Tensor) -> Tensor:
        return v.add(w, alpha=scale)

    def add_rows(self, v: Tensor, scales: Tensor, rows: Tensor) -> Tensor:
        """v [d] plus `scales` [m] times `rows` [m, d]."""
        return torch.addmv(v, rows.T, scales)

    def divide(self, v: Tensor, divisor: float) -> Tensor:
        return v / divisor


class PortableArithmetic(Arithmetic):
    """Single products and sums in a fixed order, which IEEE 754 makes the same on any machine."""

    def dot(self, rows: Tensor, v: Tensor) -> Tensor:
        return _sum_by_halves((rows * v).movedim(-1, 0))

    def dots(self, pairs: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
        return _sum_by_halves(torch.stack([left * right for left, right in pairs]).T)

    def add(self, v: Tensor, scale: float, w: Tensor) -> Tensor:
        return v + scale * w

    def add_rows(self, v: Tensor, scales: Tensor, rows: Tensor) -> Tensor:
        return v + _sum_by_halves(scales[:, None] * rows)

    def divide(self, v: Tensor, divisor: float) -> Tensor:
        # CUDA multiplies by the reciprocal of a Python number, but truly divides by a tensor.
        return v / v.new_full((), divisor)


def _sum_by_halves(terms: Tensor) -> Tensor:
    """Over the first axis, overwriting `terms`."""
    while len(terms) > 1:
        kept = (len(terms) + 1) // 2
        terms[: len(terms) - kept].add_(terms[kept:])
        terms = terms[:kept]
    return terms[0].clone()
