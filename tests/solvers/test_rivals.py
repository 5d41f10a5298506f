"""The tree, ADMM, DANE and accelerated rivals, against NumPy, closed forms and scikit-learn."""

from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.polynomial import Chebyshev
from omegaconf import OmegaConf
from oracles import blobs, distance, optimum, setup
from quadratics import ADJACENCY, L, Quadratics, W, arrives, assert_at, kite, solve_each
from scipy import optimize, sparse, special

from torch_hiso.base.settings.command_line import CONFIG_DIR
from torch_hiso.errors import InputError
from torch_hiso.exchange.network import Network
from torch_hiso.exchange.topologies import make_graph
from torch_hiso.models.custom import CustomProblem
from torch_hiso.solvers import SOLVERS, make_solver
from torch_hiso.solvers.fit import fit

RIVALS = ["tree_newton", "tree_lbfgs", "admm", "dqm", "network_dane", "opapc"]
DEGREES = ADJACENCY.sum(1)[:, None]


class Logistic:
    """fᵢ = Σ log(1 + exp(−aᵀx)) + ½‖x‖² on the kite, where a Newton step is no minimisation."""

    def __init__(self):
        self.rows = np.random.default_rng(0).normal(0.5, 1.5, (4, 6, 3))
        self.problem = CustomProblem(
            lambda x, A: (-A @ x).exp().log1p().sum() + x @ x / 2,
            torch.from_numpy(self.rows),
            torch.zeros(3, dtype=torch.float64),
        )

    def _misses(self, x):
        return special.expit(-np.einsum("nrk,nk->nr", self.rows, x))

    def g(self, x):
        return x - np.einsum("nr,nrk->nk", self._misses(x), self.rows)

    def H(self, x):
        p = self._misses(x)
        return np.eye(3) + np.einsum("nr,nrj,nrk->njk", p * (1 - p), self.rows, self.rows)

    def argmin(self, shift, pull):
        """The x at which g(x) + shift·x = pull."""

        def residual(x):
            return (self.g(x.reshape(4, 3)) + shift * x.reshape(4, 3) - pull).ravel()

        return optimize.root(residual, np.zeros(12), tol=1e-12).x.reshape(4, 3)

    def after(self, steps, name, **settings):
        return fit(self.problem, kite(), make_solver(name, **settings), 0, steps)


def test_tree_newton_takes_the_pooled_newton_steps():
    f, x = Logistic(), np.zeros((4, 3))
    for _ in range(3):
        x = x - 0.9 * np.linalg.solve(f.H(x).sum(0), f.g(x).sum(0))
    assert_at(f.after(3, "tree_newton", step_size=0.9), x)


def test_tree_newton_backs_off_where_full_steps_diverge():
    # On √(1 + u²), a full Newton step takes u to −u³.
    centres = torch.full((4, 1), 3.0, dtype=torch.float64)
    problem = CustomProblem(lambda x, c: (1 + (x - c) ** 2).sqrt().sum(), centres, 0 * centres[0])
    solution = fit(problem, kite(), make_solver("tree_newton"))
    assert solution.status == "converged"
    assert distance(solution.x, centres[0]) < 1e-5


def test_tree_lbfgs_takes_a_unit_step_downhill_and_then_a_bfgs_step():
    q = Quadratics()
    g = q.g(q.x0).mean(0)
    s = -g / np.linalg.norm(g)
    y = q.A.mean(0) @ s
    V = np.eye(3) - np.outer(y, s) / (s @ y)
    inverse = (s @ y) / (y @ y) * V.T @ V + np.outer(s, s) / (s @ y)
    assert_at(q.after(2, "tree_lbfgs"), q.x0 + s - inverse @ (g + y))


def test_admm_without_relaxation_is_the_published_update():
    f, x, p = Logistic(), np.zeros((4, 3)), 0
    for _ in range(4):
        x = f.argmin(2 * 0.7 * DEGREES, 0.7 * (DEGREES * x + ADJACENCY @ x) - p)
        p = p + 0.7 * L @ x
    np.testing.assert_allclose(f.after(4, "admm", penalty=0.7, relaxation=1).x, x, atol=2e-4)


def test_dqm_without_relaxation_is_the_published_update():
    f, x, p = Logistic(), np.zeros((4, 3)), 0
    for _ in range(4):
        H = f.H(x)
        pull = 0.7 * (DEGREES * x + ADJACENCY @ x) + np.einsum("nij,nj->ni", H, x) - f.g(x) - p
        x = solve_each(H + 2 * 0.7 * DEGREES[..., None] * np.eye(3), pull)
        p = p + 0.7 * L @ x
    assert_at(f.after(4, "dqm", penalty=0.7, relaxation=1), x)


@pytest.mark.parametrize("name", ["admm", "dqm"])
def test_relaxation_is_that_of_douglas_rachford_splitting(name):
    # z[i, j] is agent i's end of its link to j. Each step reflects it and swaps the ends.
    q = Quadratics()
    z = ADJACENCY[..., None] * q.x0[:, None]
    for _ in range(5):
        x = solve_each(q.A + 1.4 * DEGREES[..., None] * np.eye(3), q.b + 1.4 * z.sum(1))
        reflected = ADJACENCY[..., None] * (2 * x[:, None] - z)
        z = z + 1.8 / 2 * (reflected.transpose(1, 0, 2) - z)
    assert_at(q.after(5, name, penalty=0.7), x)


@pytest.mark.parametrize("hops", [1, 3])
def test_network_dane_follows_its_equations(hops):
    f, mixing = Logistic(), np.linalg.matrix_power(W, hops)
    x = y = np.zeros((4, 3))
    s = f.g(y)
    for _ in range(4):
        old, y = y, mixing @ x
        s = mixing @ s + f.g(y) - f.g(old)
        x = f.argmin(2, f.g(y) - s + 2 * y)
    np.testing.assert_allclose(f.after(4, "network_dane", penalty=2, hops=hops).x, x, atol=2e-4)


def test_opapc_follows_its_equations_with_a_chebyshev_polynomial():
    # A path of six has √χ = 3.7, so T is 3.
    graph = make_graph("path", 6)
    values, vectors = np.linalg.eigh(np.diag(graph.degrees) - graph.adjacency.toarray())
    chi, S, mu = values[-1] / values[1], 9.0, 0.1
    polynomial = Chebyshev.basis(3, domain=[values[1], values[-1]])
    P = vectors * (1 - polynomial(values) / polynomial(0)) @ vectors.T
    c = ((chi**0.5 - 1) / (chi**0.5 + 1)) ** 3
    tau = min(1, (1 + c) / (2 * (1 - c) * (S / mu) ** 0.5))
    eta = 1 / (4 * tau * S)
    theta = (1 + c**2) / (eta * (1 + c) ** 2)

    a, b = np.random.default_rng(0).uniform(1, 9, (2, 6, 2))
    x = x_f = y = np.zeros((6, 2))
    for _ in range(5):
        u = tau * x + (1 - tau) * x_f
        y = y + theta * P @ (x - eta * (a * u - b - mu * u + y)) / (1 + eta * mu)
        old, x = x, (x - eta * (a * u - b - mu * u + y)) / (1 + eta * mu)
        x_f = u + 2 * tau / (2 - tau) * (x - old)

    data = [torch.from_numpy(a), torch.from_numpy(b)]
    problem = CustomProblem(lambda x, a, b: a @ x**2 / 2 - b @ x, data, 0 * data[0][0])
    solution = fit(problem, Network(graph), make_solver("opapc", convexity=mu, smoothness=S), 0, 5)
    assert_at(solution, x)
    assert (solution.rounds, solution.bytes_sent) == (5 * 3, 5 * 3 * 10 * 2 * 8)


# x has 3 numbers. On the kite an exchange is 1 round of 8 messages, and an average 2 rounds of 3.
@pytest.mark.parametrize(
    ("name", "settings", "rounds", "numbers"),
    [
        # One average a step, of f, g and the 6 numbers of H's triangle, and none before the first.
        ("tree_newton", {"step_size": 0.5}, 2 * 2, 2 * 6 * (1 + 3 + 6)),
        # f and g at the start, and then at each trial point.
        ("tree_lbfgs", {}, 3 * 2, 3 * 6 * (1 + 3)),
        ("admm", {"penalty": 1}, 2, 2 * 8 * 3),
        ("dqm", {"penalty": 1}, 2, 2 * 8 * 3),
        # Deriving the penalty is one average of one number.
        ("dqm", {}, 2 + 2, 6 + 2 * 8 * 3),
        ("network_dane", {"penalty": 1, "hops": 3}, 2 * 3, 2 * 3 * 8 * (3 + 3)),
        # The kite's λ₂ is 1 and its λ_N is 4, so T is 2. S and μ take an average each.
        ("opapc", {}, 2 * 2 + 2 * 2, 2 * 6 + 2 * 2 * 8 * 3),
    ],
)
def test_traffic_of_two_steps(name, settings, rounds, numbers):
    solution = Quadratics().after(2, name, **settings)
    assert (solution.rounds, solution.bytes_sent) == (rounds, 8 * numbers)


@pytest.mark.parametrize("name", RIVALS)
@pytest.mark.parametrize(
    ("classes", "layout", "options"),
    [
        pytest.param(2, np.asarray, {"agents": 4, "split": "sorted"}, id="sorted"),
        pytest.param(2, np.asarray, {"agents": 1}, id="one agent"),
        pytest.param(2, np.asarray, {"agents": 3, "owners": np.arange(60) % 2}, id="no rows"),
        pytest.param(2, np.asarray, {"agents": 3, "dtype": torch.float32}, id="float32"),
        pytest.param(3, sparse.csr_array, {"agents": 3}, id="softmax"),
    ],
)
def test_defaults_reach_the_pooled_model(name, classes, layout, options):
    X, y = blobs(classes=classes)
    job = setup(layout(X), y, l2=10.0, **options)
    assert arrives(*job, name, optimum(X, y, 10.0), 1e-4 if "dtype" in options else 1e-5, 1000)


@pytest.mark.parametrize("name", RIVALS)
def test_lost_links_and_sleep_delay_the_answer_or_bring_a_warning(name):
    X, y = blobs()
    job = *setup(X, y, 4, link_loss=0.2, agent_sleep=0.2), make_solver(name)
    if name in ("network_dane", "opapc"):
        assert "no guarantee" in fit(*job, max_steps=5).message
    else:
        solution = fit(*job, max_steps=1000)
        assert solution.status == "converged"
        assert distance(solution.x, optimum(X, y)) < 1e-5


@pytest.mark.parametrize("name", RIVALS)
def test_defaults_do_not_depend_on_the_costs_units(name):
    torch.testing.assert_close(Quadratics(1e6).after(3, name).x, Quadratics().after(3, name).x)


def test_admm_solves_its_local_problems_without_dense_hessians():
    X, y = blobs(classes=3)
    compact, dense = (
        fit(*setup(X, y, 3, curvature=form), make_solver("admm", penalty=2), 0, 3).x
        for form in ("diagonal", "dense")
    )
    torch.testing.assert_close(compact, dense, rtol=0, atol=1e-3)


def test_tree_newton_refuses_a_hessian_that_cannot_fit():
    X = sparse.eye_array(20, 300_000, format="csr")
    with pytest.raises(InputError, match=r"300,001 unknowns.*GB"):
        fit(*setup(X, np.arange(20) % 2), make_solver("tree_newton"))


@pytest.mark.parametrize("name", RIVALS)
def test_the_config_has_the_defaults_and_every_bad_setting_is_named(name):
    defaults = {field.name: field.default for field in fields(SOLVERS[name])}
    config = OmegaConf.load(Path(CONFIG_DIR, "solver", f"{name}.yaml"))
    assert dict(config) == {"name": name} | defaults
    assert SOLVERS[name].main_setting in defaults
    for key in defaults:
        for bad in (-1, "fast", float("nan")):
            with pytest.raises(InputError, match=f"solver.{key} is"):
                make_solver(name, **{key: bad})
