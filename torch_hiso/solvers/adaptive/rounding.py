"""Vectors as whole numbers of 8 or 16 bits, for the wire.

Decoding uses only operations that IEEE 754 makes the same on any machine, so both ends of a link
get the same bits.
"""

import torch
from torch import Tensor

CODES = {8: torch.int8, 16: torch.int16}
# A float64 keeps its range, and four bits of its fraction, when so many bits are dropped.
_DROPPED = 48


def encoded(vectors: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Codes [..., k] and a scale [..., 1], whose `decoded` product is near `vectors`.

    A code is the root of an entry's share of the largest, so small entries keep some digits too.
    """
    most = torch.iinfo(dtype).max
    sizes = vectors.abs()
    scale = sizes.amax(-1, keepdim=True).clamp(min=torch.finfo(vectors.dtype).tiny ** 0.75)
    codes = sizes.mul_(most**2 / scale).sqrt_().round_().copysign_(vectors)
    return codes.to(dtype), scale * ((most + 1) / most) ** 2


def decoded(codes: Tensor, units: Tensor) -> Tensor:
    """The vectors of `codes`, in which the largest code stands for nearly 1 of the `units`."""
    roots = codes.to(units.dtype)
    return roots.mul_(roots.abs()).mul_(units * (torch.iinfo(codes.dtype).max + 1) ** -2)


def variances(vectors: Tensor, units: Tensor, dtype: torch.dtype) -> Tensor:
    """[..., 1]: the expected sum of squared errors in the `decoded` entries [..., k]."""
    sizes = torch.linalg.vector_norm(vectors, 1, -1, keepdim=True)
    return sizes * units / (3 * torch.iinfo(dtype).max ** 2)


def coarse(diagonal: Tensor) -> Tensor:
    """Codes of 16 bits for positive numbers of any size."""
    return (diagonal.double().view(torch.int64) >> _DROPPED).to(torch.int16)


def from_coarse(codes: Tensor, dtype: torch.dtype) -> Tensor:
    """The numbers of `coarse` codes [..., c], made unequal by less than one code's step."""
    places = torch.arange(codes.shape[-1], device=codes.device)
    # Softmax starts with many equal eigenvalues, among which rounding alone would choose.
    apart = 1 + (places * 2531 % 4096).double() * 2**-17
    return ((codes.long() << _DROPPED).view(torch.float64) * apart).to(dtype)
