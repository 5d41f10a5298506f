"""Symmetric matrices as messages: a triangle of their entries, or a Cholesky factor in 16 bits."""

from dataclasses import dataclass

import torch
from torch import Tensor

_LARGEST = 2**15 - 1
# A scale travels as its logarithm, in so many steps to a doubling.
_STEPS_PER_DOUBLING = 16
# The least that is added to a unit diagonal, so that a singular matrix has a factor too.
_LEAST_SHIFT = 1e-12


def triangle(matrices: Tensor) -> Tensor:
    """The lower triangles of `matrices` [..., w, w], as [..., w(w + 1)/2]."""
    width = matrices.shape[-1]
    return matrices[..., *torch.tril_indices(width, width, device=matrices.device)]


def from_triangle(entries: Tensor, mirrored: bool = True) -> Tensor:
    """The symmetric matrices with this `triangle`, or the triangular ones if not `mirrored`."""
    width = int((2 * entries.shape[-1]) ** 0.5)
    rows, columns = torch.tril_indices(width, width, device=entries.device)
    matrices = entries.new_zeros(*entries.shape[:-1], width, width)
    matrices[..., rows, columns] = entries
    if mirrored:
        matrices[..., columns, rows] = entries
    return matrices


def _logarithms(scales: Tensor) -> Tensor:
    """Rounded up, so that nothing overflows once it is divided by its scale."""
    least = torch.finfo(scales.dtype).tiny ** 0.25
    return (scales.clamp(min=least).log2() * _STEPS_PER_DOUBLING).ceil()


def _scales(logarithms: Tensor) -> Tensor:
    return (logarithms / _STEPS_PER_DOUBLING).exp2()


@dataclass(frozen=True)
class Quantiser:
    """Packs rows that hold `exact` numbers and then a positive semidefinite [width, width] matrix.

    The matrix is scaled to a unit diagonal and factored, and each column of the factor is rounded
    to 16 bits. What arrives is that factor times its transpose, so it is never indefinite.
    """

    exact: int
    width: int

    def packed_length(self, like: Tensor) -> int:
        """How many numbers of `like`'s type a packed row has."""
        integers = self.width * (self.width + 1) // 2 + 2 * self.width
        return self.exact - (-2 * integers // like.element_size())

    def pack(self, rows: Tensor) -> Tensor:
        """[m, exact + width²] as [m, packed_length]."""
        matrices = rows[:, self.exact :].unflatten(1, (self.width, self.width))
        row_logs = _logarithms(matrices.diagonal(dim1=1, dim2=2).sqrt())
        scales = _scales(row_logs)
        scaled = matrices / scales[:, None] / scales[:, :, None]
        diagonals = scaled.diagonal(dim1=1, dim2=2)
        diagonals.add_(max(_LEAST_SHIFT, (self.width + 16) * torch.finfo(rows.dtype).eps))
        factors, failures = torch.linalg.cholesky_ex(scaled)
        factors = factors.where(failures[:, None, None] == 0, diagonals.sqrt().diag_embed())
        column_logs = _logarithms(factors.abs().amax(1))
        entries = triangle(factors * (_LARGEST / _scales(column_logs))[:, None]).round()
        integers = torch.cat([row_logs, column_logs, entries], 1)

        packed = rows.new_zeros(len(rows), self.packed_length(rows))
        packed[:, : self.exact] = rows[:, : self.exact]
        packed[:, self.exact :].view(torch.int16)[:, : integers.shape[1]] = integers
        return packed

    def unpack(self, packed: Tensor) -> Tensor:
        """The rows that `pack` was given, with their matrices as they arrive."""
        sizes = [self.width, self.width, self.width * (self.width + 1) // 2]
        integers = packed[:, self.exact :].view(torch.int16)[:, : sum(sizes)]
        row_logs, column_logs, entries = integers.to(packed.dtype).split(sizes, 1)
        factors = from_triangle(entries / _LARGEST, mirrored=False)
        factors *= _scales(row_logs)[:, :, None] * _scales(column_logs)[:, None]
        return torch.cat([packed[:, : self.exact], (factors @ factors.mT).flatten(1)], 1)
