"""Each inequality of docs/method.md, on costs whose μ and L are known in closed form.

The proof assumes nothing of a direction that is not plain, so some runs have theirs spoilt.
"""

import math
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pytest
import torch
from scipy import optimize, special

from torch_hiso.exchange.network import Network
from torch_hiso.exchange.topologies import make_graph
from torch_hiso.models.custom import CustomProblem
from torch_hiso.solvers import make_solver, secants
from torch_hiso.solvers.lazy import root

SIGMA, AGENTS, DIM, SEARCHES = 1e-4, 4, 4, 14
SPOILERS = {"none": 1.0, "tiny": 1e-9, "uphill": -1.0, "huge": 1e4}


class Cost:
    """Logistic rows plus μ/2 ‖x‖². One agent has a column that is a multiple of another."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.rows = random.normal(size=(AGENTS, 6, DIM)) * 10 ** random.uniform(-0.5, 1, DIM)
        self.rows[1, :, 0] = 3 * self.rows[1, :, 1]
        self.signs = random.choice([-1.0, 1.0], (AGENTS, 6))
        self.mu = 10 ** random.uniform(-2, 0)
        self.L = self.mu + max(np.linalg.norm(own, 2) ** 2 for own in self.rows) / 4
        self.x0 = random.normal(size=DIM)
        self.least = optimize.minimize(self.f, self.x0, jac=self.g, tol=1e-13).fun

    def f(self, x):
        return np.logaddexp(0, -self.signs * (self.rows @ x)).sum() / AGENTS + self.mu * x @ x / 2

    def g(self, x):
        slopes = -self.signs * special.expit(-self.signs * (self.rows @ x))
        return np.einsum("ar,ard->d", slopes, self.rows) / AGENTS + self.mu * x

    def problem(self):
        def cost(x, rows, signs):
            return self.mu * x @ x / 2 - (signs * (rows @ x)).sigmoid().log().sum()

        return CustomProblem(cost, (self.rows, self.signs), torch.from_numpy(self.x0))


class Search(NamedTuple):
    start: np.ndarray
    end: np.ndarray
    plain_matrix: np.ndarray
    trace: float
    is_plain: bool


def searches_of_dhiso_qn(problem, network, patch, factor):
    real, was_plain = secants.inverse_times, []

    def spoilt(memory, *rest):
        was_plain.append(not memory["pairs"])
        return real(memory, *rest) * (1 if was_plain[-1] else factor)

    patch.setattr(secants, "inverse_times", spoilt)
    solver = make_solver("dhiso_qn")
    state = solver.init(problem, network)
    while True:
        columns = [state["_factor"].solve(unit).each().mean(0) for unit in torch.eye(DIM).double()]
        start, trace = state["x"].numpy(), state["mean_diagonal"].sum().item()
        state = solver.step(problem, network, state)
        yield Search(start, state["x"].numpy(), np.array(columns), trace, was_plain[-1])


def searches_of_lazy_newton(problem, network, patch, factor):
    def spoilt(real):
        return lambda *given: factor * real(*given)

    for name in ("_corrected_newton", "_quasi_newton"):
        patch.setattr(root, name, spoilt(getattr(root, name)))
    solver = make_solver("lazy_newton")
    state = solver.step(problem, network, solver.init(problem, network))
    while True:
        start, matrix, is_plain = state["best"], state["blocks"][0].numpy(), state["is_plain"]
        state = solver.step(problem, network, state)
        while state["attempt"]:
            state = solver.step(problem, network, state)
        end = state["best"].numpy()
        yield Search(start.numpy(), end, np.linalg.inv(matrix), matrix.trace(), is_plain)


class Run(NamedTuple):
    cost: Cost
    searches: list[Search]
    a: float
    b: float
    T: float


@cache
def recorded(solver, spoiler, seed):
    """The searches that start before rounding takes over, with the bounds of (1)."""
    cost, network, found = Cost(seed), Network(make_graph("path", AGENTS)), []
    with pytest.MonkeyPatch.context() as patch:
        follow = searches_of_dhiso_qn if solver == "dhiso_qn" else searches_of_lazy_newton
        for search in follow(cost.problem(), network, patch, SPOILERS[spoiler]):
            if len(found) == SEARCHES or cost.f(search.start) - cost.least < 1e-7:
                break
            found.append(search)
    if solver == "dhiso_qn":
        return Run(cost, found, 1 / (2.1 * cost.L), 1 / cost.mu, DIM * cost.L)
    T = DIM * cost.L * (1 + 2e-5 * math.sqrt(DIM)) ** (2 * network.graph.tree.depth)
    return Run(cost, found, 1 / T, AGENTS / cost.mu, T)


@pytest.fixture(params=["dhiso_qn", "lazy_newton"])
def runs(request):
    return [recorded(request.param, spoiler, seed) for spoiler in SPOILERS for seed in range(3)]


def every_search(runs, wanted=lambda run, search: True):
    pairs = [(run, search) for run in runs for search in run.searches if wanted(run, search)]
    assert len(pairs) >= 10
    return pairs


def is_plain(run, search):
    return search.is_plain


def is_good(run, search):
    g = run.cost.g(search.start)
    return -g @ (search.end - search.start) >= 1e-3 * g @ g / search.trace


def fall(run, search):
    """How far f fell, over ‖g‖²."""
    f, g = run.cost.f, run.cost.g(search.start)
    return (f(search.start) - f(search.end)) / (g @ g)


def test_1_the_plain_matrix_and_the_trace_are_bounded(runs):
    for run, search in every_search(runs):
        eigenvalues = np.linalg.eigvalsh(search.plain_matrix)
        assert run.a <= eigenvalues[0] <= eigenvalues[-1] <= run.b
        assert search.trace <= run.T


def test_2_a_plain_search_accepts_a_length_that_is_not_too_short(runs):
    for run, search in every_search(runs, is_plain):
        p, move = -search.plain_matrix @ run.cost.g(search.start), search.end - search.start
        length = move @ p / (p @ p)
        np.testing.assert_allclose(move, length * p, atol=1e-9)
        assert length >= 0.19 / (run.cost.L * run.b)


def test_3_a_plain_search_lowers_the_cost(runs):
    for run, search in every_search(runs, is_plain):
        assert fall(run, search) >= 0.19 * SIGMA * run.a / (run.cost.L * run.b)


def test_4_no_search_raises_the_cost_and_a_good_one_lowers_it(runs):
    for run, search in every_search(runs):
        assert fall(run, search) >= (1e-3 * SIGMA / run.T if is_good(run, search) else 0)


def test_5_one_search_in_six_is_plain_or_good(runs):
    gaps = []
    for run in runs:
        places = [k for k, s in enumerate(run.searches) if s.is_plain or is_good(run, s)]
        gaps += [after - before for before, after in pairwise([-1, *places, len(run.searches)])]
    assert max(gaps) == 6


def test_6_and_the_theorem(runs):
    for run, search in every_search(runs):
        cost, g = run.cost, run.cost.g(search.start)
        assert g @ g >= 2 * cost.mu * (cost.f(search.start) - cost.least)
    for cost, searches, a, b, T in runs:
        c = 2 * cost.mu * SIGMA * min(0.19 * a / (cost.L * b), 1e-3 / T)
        for first, last in zip(searches, searches[5:], strict=False):
            assert cost.f(last.end) - cost.least <= (1 - c) * (cost.f(first.start) - cost.least)
