import numpy as np
import pytest
import torch
from oracles import blobs, setup
from scipy import sparse
from torch.utils._python_dispatch import TorchDispatchMode

from torch_hiso.models.curvature.forms import FORMS
from torch_hiso.models.rows import sparse as sparse_product
from torch_hiso.solvers import make_solver
from torch_hiso.solvers.fit import fit


class OneSparseOperand(TorchDispatchMode):
    """Refuses what a PyTorch without MKL can't do."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        count = sum(torch.is_tensor(arg) and arg.layout != torch.strided for arg in args)
        assert count < 2, f"{function} on two sparse matrices"
        return function(*args, **(kwargs or {}))


def test_the_guard_catches_the_product():
    matrix = torch.eye(2).to_sparse_csr()
    with OneSparseOperand(), pytest.raises(AssertionError, match="two sparse"):
        matrix @ matrix


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("solver", ["dhiso_qn", "dhiso_adaptive", "nrc"])
def test_no_job_multiplies_two_sparse_tensors(solver, form):
    X, y = blobs(classes=3)
    with OneSparseOperand():
        assert fit(*setup(sparse.csr_array(X), y, curvature=form), make_solver(solver), 0, 2).steps


@pytest.mark.parametrize("block", [1, 50, 10**6])
@pytest.mark.parametrize("product", [sparse_product.dense_product, sparse_product.by_blocks])
def test_both_ways_give_numpys_product(monkeypatch, product, block):
    monkeypatch.setattr(sparse_product, "BLOCK", block)
    random = np.random.default_rng(block)
    left, right = (random.normal(size=s) * (random.random(s) < 0.2) for s in ((9, 12), (12, 7)))
    parts = [
        sparse_product.Compressed(*map(torch.from_numpy, (m.indptr, m.indices, m.data)), m.shape)
        for m in map(sparse.csr_array, (left, right))
    ]
    np.testing.assert_allclose(product(*parts), left @ right, atol=1e-14)
