"""Agents that sit out rounds, and the advice that a run gives when it falls short."""

import re

import numpy as np
import pytest
import torch
from commands import SMALL, train_here
from oracles import blobs, distance, optimum, setup
from quadratics import ADJACENCY, KITE, Quadratics, W, kite, solve_each
from scipy import sparse
from scipy.linalg import block_diag

from torch_hiso import solve
from torch_hiso.errors import InputError
from torch_hiso.solvers import SOLVERS, make_solver
from torch_hiso.solvers.baselines import BASELINES
from torch_hiso.solvers.fit import fit, iterate


@pytest.mark.parametrize(("agent_sleep", "link_loss"), [(0.5, 0), (0.3, 0.3)])
def test_nrc_robust_stays_exact(agent_sleep, link_loss):
    X, y = blobs()
    job = setup(X, y, graph="paper", agent_sleep=agent_sleep, link_loss=link_loss)
    solution = fit(*job, make_solver("nrc_robust"))
    assert solution.status == "converged"
    assert distance(solution.x, optimum(X, y)) < 1e-5


@pytest.mark.parametrize("name", ["nrc_robust", "network_newton"])
def test_a_sleeping_agent_changes_nothing(name):
    problem, network = setup(*blobs(), graph="paper", agent_sleep=0.5)
    solver = make_solver(name)
    state = solver.init(problem, network)
    for _ in range(20):
        asleep = ~network.awake()[:, 0]
        before = {key: value.clone() for key, value in state.items() if value.ndim}
        state = solver.step(problem, network, state)
        for key, value in before.items():
            rows = asleep[network.graph.arcs[1]] if key in solver.arc_fields else asleep
            assert torch.equal(state[key][rows], value[rows]), key
    assert state["x"].all()


def test_asynchronous_network_newton_follows_its_equations():
    q, network = Quadratics(), kite(agent_sleep=0.4)
    own = np.diag(W)[:, None]
    D = 0.1 * q.A + 2 * (1 - own[..., None]) * np.eye(3)
    # Row i holds what agent i last heard from each other agent.
    x, heard_x, heard_d = q.x0, np.tile(q.x0, (4, 1, 1)), np.zeros((4, 4, 3))
    sent = 0

    def weighted(heard):
        return np.einsum("ij,ijk->ik", W * ADJACENCY, heard)

    def residual():
        return (1 - own) * x - weighted(heard_x) + 0.1 * q.g(x)

    solver = make_solver("network_newton", step_size=0.1, damping=0.8)
    for steps, progress in enumerate(iterate(q.problem, network, solver, 0, 12)):
        now = progress.snapshot
        np.testing.assert_allclose(now.state["x"], x, rtol=1e-11, atol=1e-12)
        assert (now.rounds, now.bytes_sent) == (steps, sent)
        awake = network.awake().numpy()
        sent += (ADJACENCY * awake).sum() * 2 * 3 * 8
        both = (awake & awake.T)[..., None]
        heard_d = np.where(both, solve_each(D, -residual()), heard_d)
        heard_x = np.where(both, x, heard_x)
        first = solve_each(D, -residual())
        x = x + 0.8 * awake * solve_each(D, (1 - own) * first + weighted(heard_d) - residual())


@pytest.mark.parametrize(("agent_sleep", "steps"), [(0.3, 200), (0.7, 600)])
def test_asynchronous_network_newton_settles_at_the_penalised_optimum(agent_sleep, steps):
    q = Quadratics()
    options = {"step_size": 0.2, "agent_sleep": agent_sleep, "max_steps": steps}
    solution = solve(q.problem, KITE, "network_newton", **options)
    penalised = np.kron(np.eye(4) - W, np.eye(3)) + 0.2 * block_diag(*q.A)
    rest = np.linalg.solve(penalised, 0.2 * q.b.ravel()).reshape(4, 3)
    np.testing.assert_allclose(solution.x, rest, atol=1e-5)
    assert "near the optimum, not on it" in solution.message


@pytest.mark.parametrize("agent_sleep", [0.05, 0.7])
@pytest.mark.parametrize("graph", ["ring", "star"])
def test_asynchronous_network_newton_descends_at_its_defaults(agent_sleep, graph):
    X, y = blobs()
    job = setup(X, y, 6, graph, "sorted", agent_sleep=agent_sleep)
    solution = fit(*job, make_solver("network_newton"), max_steps=300)
    assert distance(solution.x, optimum(X, y)) < 1
    assert solution.objective < 60 * np.log(2)


@pytest.mark.parametrize("name", [n for n, kind in BASELINES.items() if not kind.survives_sleep])
def test_the_other_rivals_run_with_a_warning(name):
    with pytest.warns(UserWarning, match="no guarantee where agents sleep"):
        assert solve(Quadratics().problem, KITE, name, agent_sleep=0.1, max_steps=5).steps == 5


def test_a_refusal_names_only_solvers_that_bear_both_faults():
    with pytest.raises(InputError, match=r"agent_sleep=0.*nrc_robust") as refusal:
        solve(Quadratics().problem, KITE, "dhiso", agent_sleep=0.1, link_loss=0.1)
    assert "network_newton" not in str(refusal.value)
    assert "dgd_sign" not in str(refusal.value)


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("agent_sleep=1", "agent_sleep is 1.*below 1"),
        ("agent_sleep=often", "agent_sleep is 'often'"),
        ("agent_sleep=0.1 solver=network_newton solver.hops=2", "Set solver.hops=1"),
    ],
)
def test_bad_settings_are_refused(tmp_path, typed, message):
    with pytest.raises(InputError, match=message):
        train_here(tmp_path, *SMALL, *typed.split())


def test_advice_under_sleep_is_more_steps():
    message = solve(Quadratics().problem, KITE, "nrc_robust", agent_sleep=0.5, max_steps=3).message
    assert "Only 25% of links" in message
    assert "Raise max_steps" in message


@pytest.mark.parametrize("name", SOLVERS)
def test_advice_names_no_step_size_that_a_solver_lacks(name):
    solver = make_solver(name)
    assert "step_size" not in solver.advice("diverged") or hasattr(solver, "step_size")


@pytest.mark.parametrize(
    ("solver", "options"),
    [("nrc", {}), ("dhiso_qn", {"curvature": "dense"}), ("nrc_robust", {"agent_sleep": 0.1})],
)
def test_the_job_that_a_memory_refusal_names_does_run(solver, options):
    X, y = sparse.eye_array(20, 60_000, format="csr"), np.arange(20) % 2
    with pytest.raises(InputError, match=r"GB.*fits with solver=") as refusal:
        fit(*setup(X, y, 2, **options), make_solver(solver))
    changes = dict(re.findall(r"(\w+)=(\w+)", str(refusal.value).partition("defaults")[0]))
    advised = make_solver(changes.pop("solver"))
    options = options | changes
    assert fit(*setup(X, y, 2, **options), advised, max_steps=2).steps


def test_no_solver_is_named_when_none_fits(monkeypatch):
    job = setup(sparse.eye_array(20, 300_000, format="csr"), np.arange(20) % 2)
    monkeypatch.setattr("torch_hiso.base.hardware.free_memory", lambda device: 10**6)
    with pytest.raises(InputError, match=r"free on cpu\. Use fewer features"):
        fit(*job, make_solver("nrc"))
