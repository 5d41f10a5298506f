"""`converged` is true and is reached on awkward rows, and a bad end is called what it is."""

from itertools import product

import numpy as np
import pytest
import torch
from commands import command_here, result_of, train_here
from far_jobs import KINDS, TROUBLES, FarJob, error_of, far_job, newton_optimum
from oracles import blobs, careful_optimum, distance, setup
from statsmodels.duration.hazard_regression import PHReg
from threaded_sites import at_sites

from torch_hiso.exchange.network import Network
from torch_hiso.exchange.topologies import make_graph
from torch_hiso.models.custom import CustomProblem
from torch_hiso.models.penalties.penalty import Penalty
from torch_hiso.run.storage.model_file import load_model
from torch_hiso.solvers import make_solver
from torch_hiso.solvers.fit import fit, iterate
from torch_hiso.study.network import SiteNetwork


def far_rows(cell=9999999):
    random = np.random.default_rng(0)
    X = random.normal(size=(1000, 2))
    y = (X.sum(1) + random.logistic(size=1000) > 0) * 1
    X[0, 0], y[0] = cell, 1
    return X, y


def solved(job, solver, max_steps=None):
    network = Network(make_graph("ring", job.owners.max() + 1))
    return fit(job.problem(), network, make_solver(solver), None, max_steps)


def solved_at_sites(job, solver, max_steps=None):
    def work(group):
        problem = job.problem(group.own(3), curvature="dense")
        network = SiteNetwork(group.graph, group=group)
        return fit(problem, network, solver, None, max_steps), group.masked.traffic.others

    (first, spent), *others = at_sites("path", 3, work)
    assert all((s.status, s.x.tolist()) == (first.status, first.x.tolist()) for s, _ in others)
    return first, spent


@pytest.mark.parametrize(("kind", "trouble"), list(product(KINDS, TROUBLES)))
def test_awkward_jobs_converge_and_only_at_the_optimum(kind, trouble):
    for seed in range(3):
        job = far_job([seed, KINDS.index(kind), TROUBLES.index(trouble)], kind, trouble, rows=150)
        best = newton_optimum(job)
        # The last needs hundreds of steps beside a far-out cell, but may not claim too much sooner.
        for solver in ["dhiso_qn", "lazy_newton", "tree_newton", "dhiso_adaptive"][
            : 4 - bool(seed)
        ]:
            solution = solved(job, solver, 100)
            assert solution.status == "converged" or solver == "dhiso_adaptive", (seed, solver)
            if solution.status == "converged":
                assert error_of(job, solution.x[0].numpy(), best) < 1e-5, (seed, solver)


@pytest.mark.parametrize(
    ("cell", "typed", "weight"),
    [
        (9999999, "l2=0", 1.10529),
        (9999999, "l2=1 solver=lazy_newton", 1.09453),
        (999999999, "l2=0 solver=lazy_newton data.standardize=true inference=true", 1.10529),
    ],
)
def test_one_far_out_cell_leaves_its_column_the_weight_of_the_other_rows(
    tmp_path, capsys, cell, typed, weight
):
    X, y = far_rows(cell)
    np.savez(tmp_path / "far.npz", X=X, y=y)
    result = train_here(tmp_path, "data=file", f"data.path={tmp_path}/far.npz", *typed.split())
    assert result["status"] == "converged"
    assert load_model(tmp_path / "model.npz").coef[0, 0] == pytest.approx(weight, abs=1e-5)
    assert "no best model" not in capsys.readouterr().err


def test_the_neighbours_only_solver_gets_past_a_far_out_cell_too():
    job = FarJob("logistic", *far_rows(), None, np.arange(1000) % 3, 1.0)
    solution = solved(job, "dhiso_adaptive", 2000)
    assert solution.status == "converged"
    assert solution.x[0, 0] == pytest.approx(1.09453, abs=2e-5)


@pytest.mark.parametrize("solver", ["dhiso_qn", "lazy_newton", "tree_newton"])
@pytest.mark.parametrize(("l2", "weight"), [(0, 1.10529), (1, 1.09453)])
def test_sites_get_past_a_far_out_cell(solver, l2, weight):
    job = FarJob("logistic", *far_rows(999999999), None, np.arange(1000) % 3, l2)
    solution, _ = solved_at_sites(job, make_solver(solver))
    assert solution.status == "converged"
    assert solution.x[0, 0] == pytest.approx(weight, abs=2e-5)


def test_a_users_own_cost_gets_past_a_far_out_cell():
    X, y = far_rows()
    rows = np.c_[X, np.ones(1000)] * (2 * y[:, None] - 1)

    def cost(x, rows):
        return -torch.nn.functional.logsigmoid(rows @ x).sum()

    problem = CustomProblem(cost, rows.reshape(4, 250, 3), torch.zeros(3).double())
    solution = fit(problem, Network(make_graph("ring", 4)), make_solver("dhiso_qn"))
    assert solution.status == "converged"
    assert solution.x[0, 0] == pytest.approx(1.10529, abs=2e-5)


def test_an_offset_of_a_million_costs_lazy_newton_few_steps():
    X, y = far_rows(0)
    X[:, 0] += 1e6
    solution = fit(*setup(X, y), make_solver("lazy_newton"))
    assert (solution.status, solution.steps <= 7) == ("converged", True)
    assert distance(solution.x, careful_optimum(X, y, 1)) < 1e-5


@pytest.mark.parametrize("place", ["first event", "no risk set"])
def test_a_cox_row_far_out_changes_nothing_for_the_times_that_it_does_not_span(place):
    job = far_job(0, "cox", "none", agents=1)._replace(l2=0.0)
    row = job.time.argmin()
    job.X[row, 0], job.y[row] = 999, place == "first event"
    others = (np.delete(each, row, 0) for each in (job.time, job.X, job.y))
    solution = solved(job, "dhiso_qn")
    assert solution.status == "converged"
    np.testing.assert_allclose(solution.x[0, :3], PHReg(*others).fit().params, rtol=1e-5)


@pytest.mark.parametrize("solver", ["dhiso_qn", "lazy_newton"])
@pytest.mark.parametrize("case", ["float32", "times"])
def test_a_softmax_converges_where_rounding_hides_the_penalty(solver, case):
    X, y = blobs(600, 4, 3)
    l2, dtype, limit = (
        (1e-4, torch.float32, 1e-3) if case == "float32" else (1, torch.float64, 1e-5)
    )
    if case == "times":
        X[:, 0] = 1.7e9 + 1e7 * X[:, 0]
    solution = fit(*setup(X, y, l2=l2, dtype=dtype), make_solver(solver))
    assert solution.status == "converged"
    assert distance(solution.x, careful_optimum(X, y, l2)) < limit


TOO_LONG = make_solver("gradient_tracking", step_size=5)


def test_a_run_whose_first_move_was_its_worst_has_diverged_too():
    # nids moves in `init`, so the first cost that is measured is not the untrained one.
    centres = torch.ones(2, 1, dtype=torch.float64)
    problem = CustomProblem(lambda x, c: ((x - c) ** 2 + 1).sqrt().sum(), centres, 0 * centres[0])
    solver = make_solver("nids", step_size=60.0)
    solution = fit(problem, Network(make_graph("ring", 2)), solver, max_steps=0)
    assert solution.objective > 2 * 2**0.5
    assert solution.status == "diverged"


def test_a_run_that_ends_above_an_untrained_model_has_diverged():
    X, y = blobs()
    job = FarJob("logistic", X, y, None, np.arange(60) % 3, 1.0)
    for solution in (fit(*setup(X, y), TOO_LONG, None, 2), solved_at_sites(job, TOO_LONG, 2)[0]):
        assert 60 * np.log(2) < solution.objective < 1e6
        assert solution.status == "diverged"
        assert "worse than no training" in solution.message


@pytest.mark.parametrize("max_steps", [0, 3])
def test_a_start_at_the_optimum_is_no_divergence(max_steps):
    X, y = blobs()
    solver = make_solver("gradient_tracking", step_size=1e-3)
    problem, network = setup(X, y)
    warm = problem.penalised(Penalty(1.0), careful_optimum(X, y, 1.0))
    # Each row has both labels, so the untrained model is the best.
    useless = setup(np.r_[X, X], np.r_[y, 1 - y])
    for job in ((warm, network), useless):
        assert fit(*job, solver, 0, max_steps).status == "max_steps"


def test_a_diverged_run_fails_and_leaves_no_model(tmp_path):
    typed = "data=wine solver=gradient_tracking solver.step_size=5 max_steps=2 report=false"
    assert command_here("torch_hiso.train", *typed.split(), f"hydra.run.dir={tmp_path}")
    assert result_of(tmp_path)["status"] == "diverged"
    assert not (tmp_path / "model.npz").exists()


@pytest.mark.parametrize("max_steps", [1, 100])
def test_predict_says_when_a_models_run_did_not_converge(tmp_path, capsys, max_steps):
    X, y = blobs()
    np.savez(tmp_path / "rows.npz", X=X, y=y)
    rows = f"data.path={tmp_path}/rows.npz"
    train_here(tmp_path / "run", "data=file", rows, f"max_steps={max_steps}")
    capsys.readouterr()
    files = f"model={tmp_path}/run/model.npz", f"output={tmp_path}/out.csv"
    assert not command_here("torch_hiso.predict", rows, *files)
    assert ("before it converged" in capsys.readouterr().out) == (max_steps == 1)


def test_lazy_newton_ends_at_a_point_that_it_has_tried():
    job, solver = setup(*blobs(300)), make_solver("lazy_newton")
    *_, end = iterate(*job, solver, 0, 3)
    state = end.snapshot.state
    assert state["is_short"]
    assert not torch.equal(state["trial"], state["best"])
    assert torch.equal(end.solution.x[0], state["best"])
    assert end.solution.objective == pytest.approx(10 * state["value"].item(), rel=1e-12)
