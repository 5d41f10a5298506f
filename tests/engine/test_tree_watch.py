"""The observer between sites keeps the promise of `converged`. Here the sites are threads."""

from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import numpy as np
import pytest
import torch
from oracles import blobs, setup
from sklearn.linear_model import LogisticRegression

from torch_hiso.engine.loop import run
from torch_hiso.network.graph import Graph
from torch_hiso.network.remote.group import SiteGroup
from torch_hiso.network.remote.network import SiteNetwork
from torch_hiso.network.topologies import make_graph
from torch_hiso.problems.classification import Classification
from torch_hiso.solvers import make_solver


class QueuePost:
    def __init__(self, name, queues):
        self._name, self._queues = name, queues

    def _queue(self, *key):
        return self._queues.setdefault(key, SimpleQueue())

    def send(self, bodies, lane, phase):
        for peer, body in bodies.items():
            self._queue(self._name, peer, lane).put(body)
        return bodies

    def receive(self, peer, lane):
        return self._queue(peer, self._name, lane).get(timeout=60)


def at_sites(shape, agents, work):
    names, queues = [f"site{index}" for index in range(agents)], {}
    graph = Graph(make_graph(shape, agents).arcs, agents, names)
    groups = [SiteGroup(QueuePost(n, queues), graph, i, bool) for i, n in enumerate(names)]
    with ThreadPoolExecutor(agents) as pool:
        return list(pool.map(work, groups))


@pytest.mark.parametrize("shape", ["path", "ring", "star", "grid", "complete"])
def test_collectives_need_only_the_links(shape):
    def work(group):
        own = torch.tensor([float(group.rank)])
        return group.gather({"rank": group.rank}), group.sum(own).item(), group.max(own).item()

    assert at_sites(shape, 7, work) == [([{"rank": r} for r in range(7)], 21, 6)] * 7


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
        problem = Classification(*rows, agents=agents, classes=2, l2=l2, own=group.own(agents))
        return run(problem, SiteNetwork(group.graph, group=group), make_solver(solver)), group

    pooled = LogisticRegression(C=1 / l2 if l2 else 1e300, solver="newton-cholesky", tol=1e-13)
    pooled.fit(features, labels)
    return at_sites(shape, agents, work), np.append(pooled.coef_, pooled.intercept_)


@pytest.mark.parametrize("solver", ["dhiso_qn", "dhiso_adaptive", "tree_newton"])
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
    assert group.spent["stopping"][0] <= first.rounds / 4


def test_the_spread_is_that_of_the_site_farthest_from_the_root():
    X, y = blobs(100)
    owners, solver = np.arange(100) % 5, make_solver("dhiso", form="euler")

    def work(group):
        own = owners == group.rank
        problem = Classification(X[own], y[own], owners[own], agents=5, classes=2, group=group)
        return run(problem, SiteNetwork(group.graph, group=group), solver, 0, 3)

    x = run(*setup(X, y, 5, "path", owners=owners), solver, 0, 3).x
    farthest = (x - x[2]).norm(dim=1).max().item()
    spreads = [solution.consensus_error for solution in at_sites("path", 5, work)]
    assert spreads == pytest.approx([farthest] * 5)
