"""What the parts of a message cost on a wire, and their bytes on the way to another process."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hiso.base.checks import whole_number
from torch_hiso.errors import InputError

Bits = int | Sequence[int | None] | None


def bits_of(dtype: torch.dtype) -> int:
    return 1 if dtype == torch.bool else 8 * dtype.itemsize


def index_bits(count: int) -> int:
    """The bits that tell `count` places apart."""
    return (count - 1).bit_length()


def whole_bytes(bits: int) -> int:
    return (bits + 7) // 8


def number_bits(parts: Sequence[Tensor], bits: Bits) -> list[int]:
    """The bits of one number in each part: as declared, or else as its dtype has."""
    declared = bits if isinstance(bits, Sequence) else [bits] * len(parts)
    if len(declared) != len(parts):
        raise InputError(
            f"bits has {len(declared)} entries for {len(parts)} parts. Give one number for all "
            "parts, or an entry for each, with None where the dtype decides."
        )
    return [
        bits_of(part.dtype) if each is None else whole_number("bits", each, 1)
        for part, each in zip(parts, declared, strict=True)
    ]


def sparse_row_bits(part: Tensor, value_bits: int) -> Tensor:
    """[rows]: the bits of each row's stored values, and of an index for each."""
    entries = part.to_sparse_coo().coalesce()
    counts = entries.indices()[0].bincount(minlength=len(part))
    if entries.dense_dim():
        return counts * part.shape[1] * value_bits
    return counts * (value_bits + index_bits(part.shape[1]))


def sum_bits(dtype: torch.dtype, agents: int) -> int:
    """The bits of a sum on its way over the tree. Whole numbers need room to grow."""
    if dtype.is_floating_point:
        return bits_of(dtype)
    return min(bits_of(dtype) + index_bits(agents), 64)


def packed(parts: Sequence[Tensor]) -> Tensor:
    """Parts [m, k] of any dtypes, side by side as rows of bytes."""
    rows = [_viewed(part, torch.uint8, part.shape[1] * part.itemsize) for part in parts]
    return torch.cat(rows, 1)


def unpacked(rows: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """The parts that were `packed` into `rows`, which have the widths and dtypes of `like`."""
    pieces = rows.split([part.shape[1] * part.itemsize for part in like], 1)
    return [
        _viewed(piece, part.dtype, part.shape[1]) for piece, part in zip(pieces, like, strict=True)
    ]


def _viewed(rows: Tensor, dtype: torch.dtype, width: int) -> Tensor:
    # Only a fresh copy is sure to be aligned for another dtype.
    viewed = rows.new_empty(len(rows) * width, dtype=dtype)
    viewed.view(rows.dtype).view(rows.shape).copy_(rows.detach())
    return viewed.view(len(rows), width)
