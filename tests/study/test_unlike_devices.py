"""A site on a GPU and sites on CPUs must hold the same point, to the last bit."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from oracles import blobs, distance, linear_model, optimum
from threaded_sites import at_sites
from torch.utils._python_dispatch import TorchDispatchMode

from torch_hiso.solvers import make_solver
from torch_hiso.solvers.fit import fit
from torch_hiso.study.network import SiteNetwork

aten = torch.ops.aten
PRODUCTS = {aten.div.Tensor: aten.mul.Tensor, aten.div_.Tensor: aten.mul_.Tensor}
PRODUCTS[aten.div.out] = aten.mul.out


class DividingAsCuda(TorchDispatchMode):
    """CUDA's kernel computes a / b as a · (1 / b) if b is a Python number."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function in PRODUCTS and isinstance(args[1], int | float):
            return PRODUCTS[function](args[0], 1 / args[1], **(kwargs or {}))
        return function(*args, **(kwargs or {}))


def test_the_stand_in_rounds_differently():
    numbers = torch.arange(100.0).double()
    with DividingAsCuda():
        thirds = numbers / 3
    assert not torch.equal(thirds, numbers / 3)


@pytest.mark.parametrize("solver", ["dhiso_qn", "tree_lbfgs", "lazy_newton"])
def test_sites_agree_to_the_last_bit(solver):
    X, y = blobs(90, 4, 3)
    owners = np.arange(90) % 3

    def train(group):
        own, held = range(group.rank, group.rank + 1), owners == group.rank
        rows = X[held], y[held], owners[held]
        problem = linear_model(
            *rows, agents=3, classes=3, own=own, total_weight=90, curvature="dense"
        )
        with DividingAsCuda() if group.rank == 1 else nullcontext():
            return fit(problem, SiteNetwork(group.graph, group=group), make_solver(solver)).x[0]

    first, *others = at_sites("path", 3, train)
    assert all(torch.equal(first, other) for other in others)
    assert distance(first, optimum(X, y)) < 1e-4
