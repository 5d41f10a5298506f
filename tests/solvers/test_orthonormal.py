"""Cholesky QR must do what Householder's does, also for columns that depend on each other."""

import pytest
import torch

from torch_hiso.solvers.adaptive.models import orthonormal


@pytest.mark.parametrize(("dtype", "slack"), [(torch.float64, 1e-11), (torch.float32, 5e-3)])
@pytest.mark.parametrize(("width", "count"), [(40, 12), (300, 60)])
def test_the_basis_is_orthonormal_and_spans_the_columns(dtype, slack, width, count):
    random = torch.Generator().manual_seed(0)
    columns = torch.randn(6, width, count, dtype=dtype, generator=random)
    columns[1, :, count // 2 :] = columns[1, :, : count // 2]
    columns[2] = columns[2, :, :1].clone()
    columns[3] = 0
    graded = columns[4] * torch.logspace(0, -16, count, dtype=dtype)
    columns[4] = graded @ torch.randn(count, count, dtype=dtype, generator=random)
    columns[5] *= 1e-15
    basis = orthonormal(columns, 0)
    assert (basis.mT @ basis - torch.eye(count)).abs().max() < slack
    outside = basis @ (basis.mT @ columns) - columns
    assert (outside.norm(dim=1) <= slack * columns.norm(dim=1)).all()
