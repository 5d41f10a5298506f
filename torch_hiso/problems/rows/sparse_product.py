"""The product of two sparse matrices, as a dense one.

PyTorch's own needs MKL on a CPU, which ARM machines lack, and asks for huge buffers on CUDA.
"""

from typing import NamedTuple

import torch
from scipy import sparse
from torch import Tensor

from torch_hiso.support.sparse import csr

# Off the CPU, about this many numbers of the right matrix are made dense at a time.
BLOCK = 2**25


class Compressed(NamedTuple):
    """The parts of a CSR matrix."""

    row_starts: Tensor
    columns: Tensor
    values: Tensor
    shape: tuple[int, int]

    def on_host(self) -> sparse.csr_array:
        parts = self.values.numpy(), self.columns.numpy(), self.row_starts.numpy()
        return sparse.csr_array(parts, self.shape)


def dense_product(left: Compressed, right: Compressed) -> Tensor:
    if left.values.device.type != "cpu":
        return by_blocks(left, right)
    # scikit-learn takes as long to load as PyTorch, and a job with dense rows does without it.
    from sklearn.utils.extmath import safe_sparse_dot

    return torch.from_numpy(safe_sparse_dot(left.on_host(), right.on_host(), dense_output=True))


def by_blocks(left: Compressed, right: Compressed) -> Tensor:
    """Sparse times dense, which works on every device, for a few columns at a time."""
    height, width = right.shape
    matrix, step = csr(*left), max(1, min(width, BLOCK // max(1, height)))
    rows = torch.repeat_interleave(right.row_starts.diff().long(), output_size=len(right.values))
    product = left.values.new_empty(left.shape[0], width)
    for start in range(0, width, step):
        size = min(step, width - start)
        places = right.columns.long() - start
        # Entries of other blocks go to a spare column, since picking them out would need a sync.
        block = right.values.new_zeros(height, size + 1)
        block[rows, places.where((places >= 0) & (places < size), size)] = right.values
        product[:, start : start + size] = (matrix @ block)[:, :size]
    return product
