"""The observer between sites keeps the promise of `converged`. Here the sites are threads."""

import numpy as np
import pytest
import torch
from oracles import blobs, linear_model, setup
from sklearn.linear_model import LogisticRegression
from threaded_sites import at_sites

from torch_hiso.solvers import make_solver
from torch_hiso.solvers.fit import fit
from torch_hiso.study.network import SiteNetwork


def fit_at_sites(seed, solver, shape, agents, l2):
    """Badly scaled, offset rows. Returns each site's solution and group, and the true optimum."""
    random = np.random.default_rng(seed)
    plain = random.normal(size=(40 * agents, 5))
    labels = (plain @ random.normal(size=5) + 2 * random.logistic(size=len(plain)) > 0).astype(int)
    features = (plain + random.normal(size=5)) * 10 ** random.uniform(-1, 1.5, 5)
    owners = np.argsort(np.argsort(plain[:, 0])) // 40

    def work(group):
        own = owners == group.rank
        rows = features[own], labels[own], owners[own]
        problem = linear_model(
            *rows, agents=agents, classes=2, l2=l2, own=group.own(agents), curvature="dense"
        )
        return fit(problem, SiteNetwork(group.graph, group=group), make_solver(solver)), group

    pooled = LogisticRegression(C=1 / l2 if l2 else 1e300, solver="newton-cholesky", tol=1e-13)
    pooled.fit(features, labels)
    return at_sites(shape, agents, work), np.append(pooled.coef_, pooled.intercept_)


@pytest.mark.parametrize("solver", ["dhiso_qn", "dhiso_adaptive", "tree_newton", "lazy_newton"])
@pytest.mark.parametrize(
    ("seed", "shape", "agents", "l2"), [(0, "path", 5, 1), (1, "ring", 4, 0), (2, "star", 4, 0.01)]
)
def test_converged_means_the_pooled_model_at_every_site(solver, seed, shape, agents, l2):
    sites, optimum = fit_at_sites(seed, solver, shape, agents, l2)
    first, group = sites[0]
    assert np.linalg.norm(first.x[0].numpy() - optimum) < 1e-5 * np.linalg.norm(optimum)
    for solution, _ in sites:
        assert (solution.status, solution.steps) == ("converged", first.steps)
        assert torch.equal(solution.x, first.x)
    assert group.masked.traffic.others.get("stopping", [0])[0] <= first.rounds / 4


def test_the_consensus_error_is_the_root_of_the_squared_distances_from_the_root():
    X, y = blobs(100)
    owners, solver = np.arange(100) % 5, make_solver("dhiso", form="euler")

    def work(group):
        own = owners == group.rank
        problem = linear_model(
            X[own], y[own], owners[own], agents=5, classes=2, own=group.own(5), curvature="dense"
        )
        return fit(problem, SiteNetwork(group.graph, group=group), solver, 0, 3)

    x = fit(*setup(X, y, 5, "path", owners=owners), solver, 0, 3).x
    expected = (x - x[2]).norm().item()
    found = [solution.consensus_error for solution in at_sites("path", 5, work)]
    assert found == pytest.approx([expected] * 5)
