"""With many classes, each class's block keeps its heaviest rows and shares the others."""

import pytest
import torch
from oracles import blobs, distance, optimum, setup

from torch_hiso.solvers import make_solver
from torch_hiso.solvers.fit import fit


@pytest.mark.parametrize("split", ["iid", "dirichlet"])
def test_blocks_of_many_classes_lead_to_the_pooled_model(split):
    X, y = blobs(900, 6, 20)
    problem, network = setup(2 * X, y, 5, split=split)
    best = optimum(2 * X, y)
    blocks = problem.hessian_blocks(best)
    torch.testing.assert_close(blocks.each().sum(0), blocks.total())
    # The weight that a class gives up is shared out, so the sum over classes is exact.
    whole = problem.hessians(best).total().view(7, 20, 7, 20)
    torch.testing.assert_close(blocks.total().sum(0), whole.diagonal(dim1=1, dim2=3).sum(-1))
    solution = fit(problem, network, make_solver("lazy_newton", hessian="blocks"))
    assert solution.status == "converged"
    assert distance(solution.x, best) < 1e-5
