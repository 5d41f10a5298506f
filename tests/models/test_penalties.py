import numpy as np
import pytest
import torch
from oracles import blobs, setup
from quadratics import Quadratics
from sklearn.linear_model import Ridge

from torch_hiso import solve
from torch_hiso.errors import InputError
from torch_hiso.models.penalties.lasso import Lasso
from torch_hiso.models.penalties.penalty import Penalty
from torch_hiso.solvers import SOLVERS, make_solver
from torch_hiso.solvers.fit import fit


@pytest.mark.parametrize("seed", range(3))
def test_the_ridge_has_scikit_learns_proximal_step_and_bounds_its_distance(seed):
    random, penalty = np.random.default_rng(seed), Penalty(0.7)
    X, y, weights = (random.normal(size=shape) for shape in ((3, 5), (3, 2), (5, 2)))
    assert penalty.value(weights) == pytest.approx(0.35 * np.linalg.norm(weights) ** 2)
    nearest = Ridge(3 * 0.7, fit_intercept=False).fit(np.eye(5), weights).coef_.T
    np.testing.assert_allclose(penalty.proximal(torch.tensor(weights), 3), nearest)
    best = Ridge(0.7, fit_intercept=False).fit(X, y).coef_.T
    gradient = X.T @ (X @ weights - y) + penalty.curvature(5)[:, None] * weights
    bound = penalty.distance(torch.tensor(weights), torch.tensor(gradient))
    assert np.linalg.norm(weights - best) <= bound


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_refuses_by_name_a_penalty_that_is_not_smooth(name):
    class Kinked(Penalty):
        is_smooth = False

    problem, network = setup(*blobs(40, 3, 2), agents=2)
    if name in ("dhiso_qn", "lazy_newton"):
        penalty, message = Kinked(), "smooth but for a lasso"
    else:
        penalty, message = Lasso(), f"^{name} needs a smooth cost.*Use dhiso_qn, lazy_newton\\.$"
    with pytest.raises(InputError, match=message):
        fit(problem.penalised(penalty, problem.x0), network, make_solver(name))


def test_only_a_solver_that_says_so_takes_a_problem_that_is_not_convex():
    problem = Quadratics().problem
    problem.is_convex = False
    with pytest.raises(InputError, match=r"^tree_newton needs a convex cost.*Use dhiso_qn, "):
        solve(problem, solver="tree_newton")
    with pytest.raises(InputError, match="give its class needs_convex = False"):
        solve(problem, solver=type("Mine", (SOLVERS["nids"],), {}))
    assert solve(problem).status == solve(problem, solver="tree_lbfgs").status == "converged"
