"""The paper's solver with its local search and common metric."""

import numpy as np
import pytest
import torch
from local_studies import NAMES, RING, assert_pooled_model, small_study, start_all
from oracles import blobs, bundled, distance, optimum, setup
from random_jobs import random_job
from torch.testing import assert_close

from torch_hiso import CustomProblem, solve
from torch_hiso.base import tensors as recorded
from torch_hiso.errors import InputError
from torch_hiso.models.curvature.base import solve_in_blocks
from torch_hiso.models.families import losses
from torch_hiso.solvers import make_solver
from torch_hiso.solvers.fit import fit, iterate


def spy(monkeypatch, owner, name):
    calls, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or real(*a, **k))
    return calls


def state_after(steps, problem, network, **settings):
    *_, last = iterate(problem, network, make_solver("dhiso", **settings), 0, steps)
    return last.snapshot.state


@pytest.mark.parametrize(
    ("features", "classes", "form"), [(5, 2, "dense"), (150, 2, "dense"), (300, 8, "low_rank")]
)
def test_it_runs_on_pyg_torch_func_and_batched_solves(monkeypatch, features, classes, form):
    from torch_geometric.nn import MessagePassing

    # Derivatives are recorded from torch.func once, so have them recorded again.
    kept = ["_logistic_value_and_slope", "_softmax_logs_and_slope"][classes > 2]
    monkeypatch.setattr(losses, kept, recorded.recorded(getattr(losses, kept).__wrapped__))
    assert losses.vjp is torch.func.vjp
    derivatives = spy(monkeypatch, losses, "vjp")
    messages = spy(monkeypatch, MessagePassing, "propagate")
    solves = spy(monkeypatch, torch.linalg, "solve_ex")

    problem, network = setup(*blobs(60, features, classes), agents=6, curvature=form)
    solver = make_solver("dhiso")
    state = solver.step(problem, network, solver.init(problem, network))
    assert state["x"].abs().min() > 0
    assert derivatives
    assert len(messages) == 2
    assert {len(matrices) for matrices, _ in solves} == {6}
    assert sum(matrices.shape[1] for matrices, _ in solves) == features + 1


@pytest.mark.parametrize("size", [3, 129, 301])
def test_solving_in_blocks_is_numpys_solve(size):
    roots, columns = np.random.default_rng(size).normal(size=(2, 3, size, 2 * size))
    matrices = roots @ roots.transpose(0, 2, 1)
    found = solve_in_blocks(torch.from_numpy(matrices), torch.from_numpy(columns))
    assert_close(found.numpy(), np.linalg.solve(matrices, columns))


@pytest.mark.parametrize("form", ["dense", "low_rank", "shared"])
def test_the_metric_is_one_mean_hessian_for_all_classes_and_is_sent_once(form):
    X, y = blobs(60, 4, 3)
    problem, network = setup(X, y, 3, "path", curvature=form, l2=0.6)
    rows = np.c_[X, np.ones(60)]
    # At the start p(1 − p) is 2/9. The intercepts have a third of the ridge, from their gauge.
    expected = (2 / 9 * rows.T @ rows + np.diag([0.6] * 4 + [0.2])) / 3
    assert_close(state_after(20, problem, network)["metric"].numpy(), expected)
    # Up and down two links: a triangle, and levels at steps 0, 4 and 16. Then z and x on four arcs.
    assert network.traffic.bytes_sent == 8 * (4 * (15 + 3) + 20 * 2 * 4 * 15)


def test_with_the_metric_the_steps_do_not_depend_on_the_features_basis():
    X, y = blobs(200, 4)
    basis = np.random.default_rng(0).normal(size=(4, 4)) * [1, 10, 100, 0.1]
    plain, mixed = (state_after(30, *setup(rows, y, l2=0))["x"] for rows in (X, X @ basis))
    assert_close(mixed[:, :4] @ torch.from_numpy(basis).T, plain[:, :4], rtol=0, atol=1e-4)


@pytest.mark.parametrize("metric", ["start", "scalar"])
def test_the_search_tames_a_newton_step_that_would_run_away(metric):
    centres = torch.tensor([[28.0], [29], [31], [32]]).double()

    def cost(x, centre):
        return (1 + (x - centre).square()).sqrt().sum()

    problem = CustomProblem(cost, centres, torch.zeros(1).double())
    solution = solve(problem, "ring", "dhiso", metric=metric, max_steps=60)
    assert abs(solution.x.mean() - 30) < 2


@pytest.mark.parametrize("split", ["iid", "sorted"])
def test_agents_that_can_fit_their_own_rows_still_near_the_pooled_cost(split):
    X, y = bundled("digits")
    problem, network = setup(X[:300], y[:300], split=split)
    least = problem.evaluate(optimum(X[:300], y[:300]))[0].total()
    assert fit(problem, network, make_solver("dhiso"), max_steps=100).objective < 1.05 * least


@pytest.mark.parametrize("seed", [1, 4, 10, 11, 14, 17])
def test_random_jobs_reach_scikit_learns_model(seed):
    X, y, options = random_job(seed)
    solution = fit(*setup(X, y, **options | {"agent_sleep": 0}), make_solver("dhiso"))
    assert solution.status == "converged"
    assert distance(solution.x, optimum(X, y, options["l2"])) < 1e-5


@pytest.mark.parametrize(
    ("features", "options", "settings"),
    [(1600, {}, {}), (4, {"curvature": "diagonal"}, {}), (4, {}, {"consensus_gain": 2.0})],
)
def test_a_wide_model_or_a_given_gain_keeps_the_scalar(features, options, settings):
    problem, network = setup(*blobs(30, features), 3, **options)
    assert "metric" not in state_after(1, problem, network, **settings)


@pytest.mark.parametrize(("form", "curvature"), [("euler", "dense"), ("semi_implicit", "diagonal")])
def test_a_metric_that_cant_be_had_is_refused(form, curvature):
    with pytest.raises(InputError, match=r"solver\.metric=start"):
        state_after(1, *setup(*blobs(), curvature=curvature), form=form, metric="start")


def test_sites_declare_the_metric_and_reach_the_pooled_model(tmp_path):
    with small_study(tmp_path, "solver=dhiso", names=NAMES[:3], links=RING[:2]) as study:
        start_all(study)
        assert_pooled_model(study)
    assert sum("solver_metric" in str(line) for line in study.audit("north")) == 1
