"""Quadratic costs on a graph of four agents, small enough to follow in NumPy."""

import numpy as np
import torch
from oracles import distance

from torch_hiso.exchange.network import Network
from torch_hiso.exchange.topologies import make_graph
from torch_hiso.models.custom import CustomProblem
from torch_hiso.solvers import make_solver
from torch_hiso.solvers.fit import fit, iterate

# A triangle 0-1-2 with a tail 2-3. It has 8 arcs, and its tree is rooted at 2, with depth 1.
KITE = torch.tensor([[0, 0, 1, 2], [1, 2, 2, 3]])
ADJACENCY = np.array([[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 1], [0, 0, 1, 0]])
L = np.diag(ADJACENCY.sum(1)) - ADJACENCY
W = np.array([[5, 4, 3, 0], [4, 5, 3, 0], [3, 3, 3, 3], [0, 0, 3, 9]]) / 12


class Quadratics:
    """fᵢ = ½xᵀAᵢx − bᵢᵀx on the kite, in three unknowns."""

    def __init__(self, scale=1.0):
        random = np.random.default_rng(0)
        roots = random.normal(0, 0.4, (4, 3, 3))
        self.A = scale * (roots @ roots.transpose(0, 2, 1) + np.eye(3))
        self.b = scale * random.normal(1, 1, (4, 3))
        self.x0 = np.tile([1.0, -2.0, 0.5], (4, 1))
        self.best = torch.from_numpy(np.linalg.solve(self.A.sum(0), self.b.sum(0)))
        self.problem = CustomProblem(
            lambda x, A, b: x @ A @ x / 2 - b @ x,
            [torch.from_numpy(self.A), torch.from_numpy(self.b)],
            torch.from_numpy(self.x0[0]),
        )

    def g(self, x):
        return np.einsum("nij,nj->ni", self.A, x) - self.b

    def after(self, steps, name, **settings):
        return fit(self.problem, kite(), make_solver(name, **settings), 0, steps)


def kite(**options):
    return Network(make_graph(KITE), **options)


def solve_each(matrices, vectors):
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


def arrives(problem, network, name, best, within, max_steps=20_000):
    steps = iterate(problem, network, make_solver(name), 0, max_steps)
    return any(distance(p.snapshot.state["x"], best) <= within for p in steps)


def assert_at(solution, x):
    np.testing.assert_allclose(solution.x.numpy(), x, rtol=1e-11, atol=1e-12)
