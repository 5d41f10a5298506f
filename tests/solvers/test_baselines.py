"""The eight baselines, against their equations in matrix form, closed forms and scikit-learn."""

import copy
from dataclasses import fields
from itertools import islice, pairwise
from pathlib import Path

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from oracles import blobs, distance, libsvm, optimum, setup
from quadratics import ADJACENCY, L, Quadratics, W, arrives, assert_at, kite, solve_each
from scipy import sparse
from scipy.linalg import block_diag

from torch_hiso.base.settings.command_line import CONFIG_DIR
from torch_hiso.errors import InputError
from torch_hiso.exchange.topologies import make_graph
from torch_hiso.solvers import SOLVERS, make_solver
from torch_hiso.solvers.baselines.common import (
    lowest_mixing_eigenvalue,
    mixing_gap,
    smoothness,
)
from torch_hiso.solvers.fit import fit, iterate

EXACT = ["dgd_kia", "dgd_sign", "nrc", "nrc_robust", "network_giant", "gradient_tracking", "nids"]
BASELINES = [*EXACT, "network_newton"]
LOSSY = ["dgd_sign", "nrc_robust"]


def test_nids_follows_its_equations():
    q = Quadratics()
    old, x = q.x0, q.x0 - 0.2 * q.g(q.x0)
    for _ in range(5):
        old, x = x, (np.eye(4) + W) / 2 @ (2 * x - old - 0.2 * (q.g(x) - q.g(old)))
    assert_at(q.after(5, "nids", step_size=0.2), x)


def test_gradient_tracking_follows_its_equations():
    q = Quadratics()
    x, s = q.x0, q.g(q.x0)
    for _ in range(5):
        old, x = x, W @ (x - 0.2 * s)
        s = W @ (s + q.g(x) - q.g(old))
    assert_at(q.after(5, "gradient_tracking", step_size=0.2), x)


def test_network_giant_follows_its_equations():
    q = Quadratics()
    x, s, old_g = q.x0, 0, 0
    for _ in range(5):
        s, old_g = W @ (s + q.g(x) - old_g), q.g(x)
        x = W @ (x - 0.3 * solve_each(q.A, s))
    assert_at(q.after(5, "network_giant", step_size=0.3), x)


def test_dgd_kia_follows_its_equations():
    q = Quadratics()
    x, v = q.x0, 0
    for _ in range(5):
        x, v = x - 0.05 * (2 * q.g(x) + 3 * L @ x + v), v + 0.05 * 2 * 3 * L @ x
    assert_at(q.after(5, "dgd_kia", step_size=0.05, gradient_gain=2, consensus_gain=3), x)


def test_dgd_sign_in_eulers_form_is_the_papers_flow_without_hessians():
    q = Quadratics()
    x, v = q.x0, 0
    for _ in range(5):
        z = q.g(x) + v
        signs = (ADJACENCY[..., None] * np.sign(z[:, None] - z[None])).sum(1)
        x, v = x - 0.01 * (z + L @ x), v + 0.01 * (L @ x - signs)
    assert_at(q.after(5, "dgd_sign", form="euler"), x)


@pytest.mark.parametrize(
    ("name", "mixing"),
    [("nrc", W), ("nrc_robust", (ADJACENCY + np.eye(4)) / (ADJACENCY.sum(0) + 1))],
)
def test_newton_raphson_consensus_follows_its_equations(name, mixing):
    # For a quadratic, q = Hx − g is b wherever x is.
    q = Quadratics()
    x, y, Z = q.x0, q.b, q.A
    for _ in range(5):
        y, Z = mixing @ y, np.tensordot(mixing, Z, 1)
        x = 0.7 * x + 0.3 * solve_each(Z, y)
    assert_at(q.after(5, name, step_size=0.3), x)


@pytest.mark.parametrize("hops", [0, 1, 3])
def test_network_newton_sums_the_series_for_the_inverse_hessian(hops):
    q = Quadratics()
    mixing, own = np.kron(W, np.eye(3)), np.kron(np.diag(np.diag(W)), np.eye(3))
    D = 0.1 * block_diag(*q.A) + 2 * (np.eye(12) - own)
    ratio = np.linalg.solve(D, np.eye(12) - 2 * own + mixing)
    series = sum(np.linalg.matrix_power(ratio, k) for k in range(hops + 1)) @ np.linalg.inv(D)
    x = q.x0
    for _ in range(3):
        x = x - 0.8 * (series @ (x - W @ x + 0.1 * q.g(x)).ravel()).reshape(4, 3)
    assert_at(q.after(3, "network_newton", step_size=0.1, hops=hops, damping=0.8), x)


def test_network_newtons_bias_shrinks_with_alpha_and_is_never_called_converged():
    q = Quadratics()
    biases = []
    for alpha in (0.2, 0.06, 0.02):
        solver = make_solver("network_newton", step_size=alpha, hops=4)
        solution = fit(q.problem, kite(), solver, max_steps=round(5 / alpha))
        penalised = np.kron(np.eye(4) - W, np.eye(3)) + alpha * block_diag(*q.A)
        rest = np.linalg.solve(penalised, alpha * q.b.ravel()).reshape(4, 3)
        np.testing.assert_allclose(solution.x, rest, atol=1e-7)
        assert solution.status == "max_steps"
        biases.append(distance(solution.x, q.best))
    assert all(0 < smaller < larger / 2 for larger, smaller in pairwise(biases))


@pytest.mark.parametrize("name", BASELINES)
def test_default_steps_solve_heart_scale_on_the_papers_graph(name, data_dir):
    X, y = libsvm(data_dir, "heart_scale")
    problem, network = setup(X.toarray(), y, graph="paper")
    if name in EXACT:
        assert arrives(problem, network, name, optimum(X, y), 1e-4)
    else:
        solution = fit(problem, network, make_solver(name), max_steps=2500)
        assert solution.status == "max_steps"
        assert 1e-3 < distance(solution.x, optimum(X, y)) < 0.2


@pytest.mark.parametrize("name", EXACT)
def test_a_custom_cost_converges_to_its_closed_form(name):
    q = Quadratics()
    solution = fit(q.problem, kite(), make_solver(name))
    assert solution.status == "converged"
    assert distance(solution.x, q.best) < 1e-5


@pytest.mark.parametrize("name", [name for name in EXACT if name != "dgd_kia"])
@pytest.mark.parametrize("scale", [1e-4, 1e6])
def test_default_steps_do_not_depend_on_the_costs_units(name, scale):
    plain = Quadratics().after(10, name).x
    torch.testing.assert_close(Quadratics(scale).after(10, name).x, plain)


@pytest.mark.parametrize("name", BASELINES)
@pytest.mark.parametrize(
    ("classes", "options"),
    [
        pytest.param(2, {"agents": 1}, id="one agent"),
        pytest.param(2, {"agents": 2}, id="two agents"),
        pytest.param(2, {"agents": 4, "owners": np.arange(60) % 3}, id="an agent with no rows"),
        pytest.param(3, {"agents": 3, "graph": "path"}, id="softmax"),
        pytest.param(3, {"agents": 3, "curvature": "shared"}, id="compact curvature"),
        pytest.param(2, {"agents": 3, "dtype": torch.float32}, id="float32"),
    ],
)
def test_awkward_jobs_reach_the_pooled_model(name, classes, options):
    X, y = blobs(classes=classes)
    problem, network = setup(X, y, l2=4.0, **options)
    assert arrives(problem, network, name, optimum(X, y, 4.0), 1e-4 if name in EXACT else 0.2, 3000)


@pytest.mark.parametrize("name", LOSSY)
def test_lost_links_only_delay_the_answer(name):
    X, y = blobs()
    problem, network = setup(X, y, graph="paper", link_loss=0.3)
    solution = fit(problem, network, make_solver(name))
    assert solution.status == "converged"
    assert distance(solution.x, optimum(X, y)) < 1e-5


def test_nrc_robust_loses_no_mass_on_failing_links():
    X, y = blobs()
    problem, network = setup(X, y, graph="paper", link_loss=0.5)
    senders = network.graph.arcs[0]
    for progress in iterate(problem, network, make_solver("nrc_robust"), 0, 30):
        state = progress.snapshot.state
        on_the_way = (state["total"][senders] - state["heard"]).sum(0)
        torch.testing.assert_close(state["yZ"].sum(0) + on_the_way, state["qH"].sum(0))
    assert on_the_way.abs().max() > 0.1


@pytest.mark.parametrize("name", [name for name in BASELINES if name not in LOSSY])
def test_the_others_run_under_link_loss_with_a_warning(name):
    solution = fit(Quadratics().problem, kite(link_loss=0.1), make_solver(name), max_steps=5)
    assert solution.steps == 5
    assert "no guarantee where links fail" in solution.message
    assert "guarantee" not in Quadratics().after(1, name).message


# On the kite a round moves 8 messages of 8 bytes a number, and x has 3 numbers.
@pytest.mark.parametrize(
    ("name", "settings", "rounds", "numbers"),
    [
        ("nids", {}, 5, 5 * 3),
        ("dgd_kia", {"consensus_gain": 1.0}, 5, 5 * 3),
        ("dgd_sign", {"consensus_gain": 1.0, "scale": 1.0}, 10, 10 * 3),
        ("gradient_tracking", {}, 10, 10 * 3),
        ("network_giant", {}, 10, 10 * 3),
        # y, and the 6 numbers of Z's triangle.
        ("nrc", {}, 5, 5 * (3 + 6)),
        ("nrc_robust", {}, 5, 5 * (3 + 6)),
        # The degrees once, then K + 1 rounds a step.
        ("network_newton", {"hops": 2}, 1 + 15, 1 + 15 * 3),
    ],
)
def test_traffic_of_five_steps(name, settings, rounds, numbers):
    solution = Quadratics().after(5, name, step_size=0.01, **settings)
    assert (solution.rounds, solution.bytes_sent) == (rounds, 8 * 8 * numbers)


@pytest.mark.parametrize(("name", "numbers"), [("nids", 1), ("network_giant", 6)])
def test_deriving_a_step_is_charged(name, numbers):
    # One message up each of the tree's 3 links, and one down.
    solution = Quadratics().after(0, name)
    assert (solution.rounds, solution.bytes_sent) == (2, 6 * 8 * numbers)


@pytest.mark.parametrize("name", BASELINES)
def test_a_copy_of_the_state_resumes_to_the_same_bits(name):
    X, y = blobs(classes=3)

    def job():
        return *setup(X, y, agents=4, link_loss=0.3 * (name in LOSSY)), make_solver(name), 0, 12

    midway = copy.deepcopy(next(islice(iterate(*job()), 5, None)).snapshot)
    *_, resumed = iterate(*job(), start=midway)
    whole = fit(*job())
    assert torch.equal(resumed.solution.x, whole.x)
    assert resumed.solution.bytes_sent == whole.bytes_sent


@pytest.mark.parametrize("name", ["nrc", "nrc_robust"])
def test_hessians_that_cannot_fit_are_refused(name):
    X = sparse.eye_array(20, 300_000, format="csr")
    with pytest.raises(InputError, match=r"300,001 unknowns.*GB"):
        fit(*setup(X, np.arange(20) % 2), make_solver(name))


def test_smoothness_is_the_largest_local_eigenvalue():
    X, y = blobs(classes=3)
    owners = np.arange(60) % 4
    rows = np.c_[X, np.ones(60)]
    # At 0, softmax's Hessian is AᵀA ⊗ (I − 11ᵀ/K) / K; the ridge adds at most λ/N.
    largest = max(np.linalg.norm(rows[owners == i], 2) ** 2 / 3 for i in range(4))
    found = smoothness(*setup(X, y, agents=4, owners=owners, l2=0.01)).item()
    assert found == pytest.approx(largest, rel=1e-3)


@pytest.mark.parametrize("graph", ["ring", "path", "star", "complete", "grid", "geometric"])
def test_the_bounds_on_the_mixing_matrix_hold(graph):
    graph = make_graph(graph, 12)
    weights = graph.adjacency.toarray() / (1 + np.maximum.outer(graph.degrees, graph.degrees))
    values = np.linalg.eigvalsh(weights + np.diag(1 - weights.sum(1)))
    assert -1 < lowest_mixing_eigenvalue(graph) <= values[0] + 1e-12
    assert 0 < mixing_gap(graph) <= 1 - np.abs(values[:-1]).max() + 1e-12


@pytest.mark.parametrize("name", BASELINES)
def test_the_config_has_the_solvers_keys_and_defaults(name):
    config = OmegaConf.load(Path(CONFIG_DIR, "solver", f"{name}.yaml"))
    assert dict(config) == {"name": name} | {f.name: f.default for f in fields(SOLVERS[name])}


@pytest.mark.parametrize("name", BASELINES)
@pytest.mark.parametrize("bad", [-1, "fast", float("nan")])
def test_every_bad_setting_is_named(name, bad):
    for field in fields(SOLVERS[name]):
        with pytest.raises(InputError, match=f"solver.{field.name} is"):
            make_solver(name, **{field.name: bad})
