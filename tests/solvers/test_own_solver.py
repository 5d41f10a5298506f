"""The example in docs/python.md, by every route, and the slips that its reader may make."""

import csv
import re
import runpy
import shlex
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import torch
from commands import (
    TRAIN,
    command,
    gap,
    result_of,
    torchrun,
    train_here,
    weights_of,
)
from guides import text_of
from oracles import blobs, distance, model_distance, optimum, pooled_fit, setup
from sklearn.base import clone
from sklearn.datasets import dump_svmlight_file

from torch_hiso import CustomProblem, HISOClassifier, Solver, solve
from torch_hiso.errors import InputError
from torch_hiso.run.run import Diverged
from torch_hiso.solvers import make_solver

ROOT = Path(__file__).parents[2]
PAGE = text_of("python.md#your-own-solver")
X, Y = blobs()
JOB = ["data=file", "data.path=rows", "agents=4", "device=cpu"]
ROWS = [*JOB, "max_steps=1000"]
CUSTOM = ["solver=custom", "solver._target_=my_file.Extra", "+solver.step_size=0.03"]
MORE = """
class Plain(Solver):
    init, step = Extra.init, Extra.step

    def __init__(self, step_size):
        self.step_size = step_size

class Half(Solver):
    init = Extra.init

class Listed(Extra):
    def init(self, problem, network):
        return super().init(problem, network) | {"past": [problem.start()]}

class Undeclared(Extra):
    def init(self, problem, network):
        return super().init(problem, network) | {"centre": problem.x0}
"""


def block(language):
    return re.search(rf"```{language}\n(.*?)```", PAGE, re.S)[1]


@pytest.fixture(autouse=True)
def users_folder(tmp_path, monkeypatch):
    (tmp_path / "my_file.py").write_text(block("python") + MORE, "utf-8")
    dump_svmlight_file(X, Y, str(tmp_path / "rows"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry not in ("", ".")])
    yield
    sys.modules.pop("my_file", None)


def assert_pooled(coef, intercept):
    theirs = pooled_fit(X, Y)
    assert model_distance(coef, intercept, theirs.coef_, theirs.intercept_) < 1e-5


def test_train_reaches_the_pooled_model_and_counts_the_traffic(tmp_path):
    assert shlex.join(CUSTOM) in block("sh")
    result = train_here(tmp_path / "run", *ROWS, *CUSTOM)
    assert (result["status"], result["solver"]) == ("converged", "my_file.Extra")
    assert_pooled(*weights_of(tmp_path / "run"))
    # A ring of four has 8 arcs, and x has 5 numbers of 8 bytes.
    assert result["rounds"] == result["steps"]
    assert result["bytes_sent"] == result["steps"] * 8 * 5 * 8


@pytest.mark.parametrize(
    ("typed", "step_size"),
    [
        ("+solver._target_=my_file.Extra", 0.02),
        ("+solver._target_=my_file.Extra ++solver.step_size=1.0", 1),
        ("solver=custom solver._target_=my_file.Plain +solver.step_size=0.2", 0.2),
    ],
)
def test_the_class_gets_the_typed_settings_and_no_others(tmp_path, typed, step_size):
    # The longest step overshoots and leaves no model, so the cost tells where each one ended.
    with suppress(Diverged):
        train_here(tmp_path / "run", *ROWS, *typed.split(), "max_steps=1")
    # From 0, one step is along the mean of the agents' gradients.
    weights, intercept = step_size * (Y - 0.5) @ X / 4, step_size * (Y - 0.5).sum() / 4
    losses = np.logaddexp(0, (1 - 2 * Y) * (X @ weights + intercept))
    cost = losses.sum() + weights @ weights / 2
    assert result_of(tmp_path / "run")["objective"] == pytest.approx(cost)


def test_a_users_yaml_runs_in_two_processes_and_resumes(tmp_path):
    (tmp_path / "my_conf/solver").mkdir(parents=True)
    (tmp_path / "my_conf/solver/extra.yaml").write_text(block("yaml"))
    own = ["--config-dir", "my_conf", "solver=extra", *ROWS, "max_steps=9", "hydra.run.dir=run"]
    command([*torchrun(2), *TRAIN, *own], tmp_path)
    assert result_of(tmp_path / "run")["solver"] == "my_file.Extra"
    resumed = train_here(tmp_path / "run", *JOB, *CUSTOM, "max_steps=20", "resume=run")
    unbroken = train_here(tmp_path / "unbroken", *JOB, *CUSTOM, "max_steps=20")
    assert resumed["bytes_sent"] == unbroken["bytes_sent"]
    assert gap(tmp_path / "run", tmp_path / "unbroken") < 1e-12
    with pytest.raises(InputError, match=r"solver is my_file\.Plain now but my_file\.Extra"):
        train_here(tmp_path / "run", *ROWS, *CUSTOM, "solver._target_=my_file.Plain", "resume=run")


@pytest.mark.parametrize("name", ["Extra", "Plain"])
def test_solve_and_the_classifier_take_a_class_or_an_instance(name):
    kind = runpy.run_path("my_file.py")[name]

    def cost(x, rows, signs):
        losses = torch.nn.functional.softplus(-signs * (rows @ x[:-1] + x[-1]))
        return losses.sum() + x[:-1] @ x[:-1] / 8

    data = torch.from_numpy(X).view(4, 15, 4), torch.from_numpy(2.0 * Y - 1).view(4, 15)
    problem = CustomProblem(cost, data, torch.zeros(5, dtype=torch.float64))
    for solver, settings in [(kind(0.03), {}), (kind, {"step_size": 0.03})]:
        assert distance(solve(problem, "ring", solver, **settings).x, optimum(X, Y)) < 1e-5
        model = clone(HISOClassifier(agents=4, solver=solver, solver_settings=settings)).fit(X, Y)
        assert_pooled(model.coef_, model.intercept_)


def test_the_classifier_leaves_autograd_on_for_it():
    class WithAutograd(runpy.run_path("my_file.py")["Extra"]):
        def step(self, problem, network, state):
            x = state["x"].clone().requires_grad_()
            (same,) = torch.autograd.grad(x.square().sum() / 2, x)
            return super().step(problem, network, state | {"x": same})

    model = HISOClassifier(agents=4, solver=WithAutograd(0.03)).fit(X, Y)
    assert_pooled(model.coef_, model.intercept_)


def test_the_comparison_finds_and_tunes_it(tmp_path, monkeypatch):
    solvers = ["my_file.Extra", "my_file.Plain:step_size=0.03"]
    monkeypatch.setattr(sys, "argv", ["compare", *JOB, "--output", "out", "--solvers", *solvers])
    runpy.run_path(str(ROOT / "scripts/compare.py"), run_name="__main__")
    with (tmp_path / "out/table.csv").open() as file:
        table = {row["solver"]: row for row in csv.DictReader(file)}
    assert set(table) == set(solvers)
    for row in table.values():
        assert row["outcome"] == "arrived"
        assert int(row["bytes_sent"]) == int(row["rounds"]) * 8 * 5 * 8


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("", "names no class.*solver._target_="),
        ("solver._target_=absent.Extra", "no module absent.*PYTHONPATH"),
        ("solver._target_=my_file.py", "Write my_file.MySolver"),
        ("solver._target_=my_file.Extre", "my_file.py has no class Extre"),
        ("solver._target_=my_file.dataclass", "not a Solver.*torch_hiso.Solver"),
        ("solver._target_=my_file.Half", "does not define step"),
        ("solver._target_=my_file.Plain", "needs the setting 'step_size'"),
        ("solver._target_=my_file.Extra +solver.rate=1", "no setting 'rate'. It takes: step_size"),
        ("solver._target_=my_file.Extra agent_sleep=0.1", "survives_sleep = True"),
        ("solver._target_=my_file.Listed", 'save "past".*list'),
        ("solver._target_=my_file.Undeclared", "5 rows, not 4.*common_fields"),
    ],
)
def test_a_slip_gets_one_message(tmp_path, typed, message):
    with pytest.raises(InputError, match=message):
        train_here(tmp_path / "run", *ROWS, "solver=custom", *typed.split())


def test_a_missing_dependency_is_not_blamed_on_the_users_file(tmp_path):
    (tmp_path / "my_file.py").write_text("import absent_library")
    with pytest.raises(InputError, match=r"absent_library.*Install"):
        make_solver("my_file.Extra")
    assert str(tmp_path) not in sys.path


def test_an_instance_takes_no_more_settings():
    with pytest.raises(InputError, match=r"already built.*step_size"):
        make_solver(make_solver("my_file.Extra"), step_size=0.03)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: None, "NoneType, not a dict"),
        (lambda x: {"w": x}, 'no tensor "x"'),
        (lambda x: {"x": x.numpy()}, 'no tensor "x"'),
        (lambda x: {"x": x[0]}, r"shape \[5\].*\[4, 5\]"),
        (lambda x: {"x": x.T}, r"shape \[5, 4\]"),
        (lambda x: {"x": x.float()}, "float32.*float64"),
        (lambda x: {"x": x, "distance": x}, "another name"),
    ],
)
@pytest.mark.parametrize("method", ["init", "step"])
def test_a_bad_state_is_named(spoil, message, method):
    class Careless(Solver):
        def init(self, problem, network):
            return spoil(problem.start()) if method == "init" else {"x": problem.start()}

        def step(self, problem, network, state):
            return spoil(state["x"])

    with pytest.raises(InputError, match=f"Careless.{method} returned .*{message}"):
        solve(setup(X, Y, 4)[0], "ring", Careless)
