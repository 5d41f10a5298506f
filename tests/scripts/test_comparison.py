"""Tuning, the comparison and its report, and the experiment configs."""

import csv
import math
import subprocess
import sys
from pathlib import Path

import compare
import pytest
import torch
from comparing.curves import Course, Curve
from comparing.method_groups import FAMILIES, worth_drawing
from comparing.tables import as_code, as_text
from comparing.tuning import tune
from hydra import compose, initialize_config_dir
from matplotlib.image import imread
from oracles import blobs, libsvm, optimum, setup

from torch_hiso.base.settings.command_line import CONFIG_DIR, admit
from torch_hiso.base.settings.job import TrainSettings
from torch_hiso.errors import InputError
from torch_hiso.exchange.network import Network
from torch_hiso.exchange.topologies import make_graph
from torch_hiso.models.custom import CustomProblem
from torch_hiso.run.storage.csv_text import write_csv
from torch_hiso.solvers import make_solver
from torch_hiso.solvers.baselines import BASELINES
from torch_hiso.statistics.job import build_job

SMALL = ["data=gaussians", "graph=paper", "l2=2"]


def bowl(curvatures, target=1e-6, max_steps=1000):
    """One agent with ½ Σ cₖ(xₖ − 1)². Gradient tracking is then plain gradient descent."""
    c = torch.tensor([curvatures], dtype=torch.float64)
    problem = CustomProblem(lambda x, c: (c * (x - 1) ** 2).sum() / 2, c, torch.zeros_like(c[0]))
    graph = make_graph("ring", 1)
    return Course(problem, lambda: Network(graph), torch.ones_like(c[0]), target, max_steps)


def course_on(X, y, target=1e-6, max_steps=1000, **options):
    problem, network = setup(X, y, **options)
    return Course(problem, lambda: Network(network.graph), optimum(X, y), target, max_steps)


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_curve_has_the_true_error_of_every_step():
    curve = bowl([1.0], target=1e-3).run(make_solver("gradient_tracking", step_size=0.5))
    assert curve.outcome == "arrived"
    assert curve.errors == pytest.approx([0.5**k for k in range(11)])


@pytest.mark.parametrize("start", [None, 1e-4, 300.0])
def test_tuning_finds_the_known_best_step_from_far_on_either_side(start):
    # With curvatures 1 and 3, the best step is 2 / (1 + 3), and halves the error.
    tuning = tune(
        bowl([1.0, 3.0], max_steps=100), make_solver("gradient_tracking", step_size=start)
    )
    assert 0.5 / math.sqrt(2) < tuning.best.step_size < 0.5 * math.sqrt(2)
    assert tuning.best.outcome == "arrived"
    assert not tuning.at_edge


def test_when_no_step_arrives_the_nearest_wins_and_has_run_in_full():
    tuning = tune(bowl([1.0, 1000.0], max_steps=300), make_solver("gradient_tracking"))
    assert (tuning.best.outcome, tuning.best.steps) == ("not arrived", 300)
    assert 1e-3 <= tuning.best.step_size < 2e-3
    assert tuning.best.error == pytest.approx((1 - tuning.best.step_size) ** 300 / math.sqrt(2))


@pytest.mark.parametrize("name", ["nrc", "dgd_kia"])
def test_cutting_runs_off_saves_steps_and_keeps_the_winner(name):
    course = course_on(*blobs(), target=1e-10, max_steps=260, graph="paper", l2=0.1)
    quick, full = (tune(course, make_solver(name), cut_off) for cut_off in (True, False))
    assert quick.best.errors == full.best.errors
    assert sum(t.steps for t in quick.trials) < sum(t.steps for t in full.trials)


def test_on_a9a_the_tree_rivals_win_on_rounds_and_lose_on_bytes(data_dir):
    course = course_on(*libsvm(data_dir, "a9a"))
    ours, newton, lbfgs = (
        course.run(make_solver(name, **settings))
        for name, settings in [
            ("dhiso_qn", {}),
            ("tree_newton", {}),
            ("tree_lbfgs", {"memory": 240}),
        ]
    )
    assert {ours.outcome, newton.outcome, lbfgs.outcome} == {"arrived"}
    assert 4 * newton.rounds[-1] < ours.rounds[-1]
    assert 4 * ours.bytes_sent[-1] < min(newton.bytes_sent[-1], lbfgs.bytes_sent[-1])


@pytest.mark.parametrize(
    ("name", "setting"),
    [("dqm", "penalty"), ("opapc", "convexity"), ("tree_lbfgs", "memory")],
)
def test_tuning_turns_the_main_setting_and_reports_a_run_that_repeats(name, setting):
    course = course_on(*blobs(), target=1e-4, max_steps=150, agents=4)
    tuning = tune(course, make_solver(name))
    value = round(tuning.best.step_size) if setting == "memory" else tuning.best.step_size
    assert course.run(make_solver(name, **{setting: value})).errors == tuning.best.errors
    assert tuning.best.outcome == "arrived"
    assert tuning.best.rounds[-1] <= course.run(make_solver(name)).rounds[-1]
    assert not tuning.at_edge


def test_a_crowded_figure_keeps_ours_a_users_own_and_each_familys_best():
    def curve(outcome, error, rounds, sent):
        return Curve(1.0, outcome, [1.0, error], [0, rounds], [0, sent])

    curves = {
        "dhiso": curve("not arrived", 0.9, 99, 99),
        "my_file.Mine": curve("diverged", 1e9, 1, 1),
        "admm": curve("arrived", 1e-6, 20, 20),
        "dqm:relaxation=1": curve("arrived", 1e-6, 10, 30),
        "network_giant": curve("arrived", 1e-6, 30, 10),
        "network_newton": curve("not arrived", 0.1, 1, 1),
        "nids": curve("diverged", math.nan, 1, 1),
        "opapc": curve("not arrived", 0.1, 99, 99),
        "dgd_kia": curve("not arrived", 0.2, 9, 9),
    }
    kept = ["dhiso", "my_file.Mine", "dqm:relaxation=1", "network_giant", "opapc"]
    assert worth_drawing(curves) == kept
    del curves["admm"]
    assert worth_drawing(curves) == list(curves)
    assert sorted(name for names in FAMILIES.values() for name in names) == sorted(BASELINES)


def test_compare_writes_tables_that_agree_and_a_figure(tmp_path, capsys):
    solvers = ["dhiso_qn", "nrc", "network_newton:hops=2", "nids:step_size=1e3"]
    compare.main(["--max-steps", "60", "--output", str(tmp_path), "--solvers", *solvers, *SMALL])
    table = {row["solver"]: row for row in read_csv(tmp_path / "table.csv")}
    assert list(table) == solvers
    assert [row["outcome"] for row in table.values()][:3] == ["arrived", "arrived", "not arrived"]
    assert [row["note"] for row in table.values()] == ["not tuned", "", "", "not tuned"]
    assert (table["dhiso_qn"]["setting"], table["dhiso_qn"]["step_size"]) == ("step_size", "1.0")
    assert float(table["network_newton:hops=2"]["error"]) > 1e-3
    assert float(table["nids:step_size=1e3"]["error"]) > 1

    nrc = table["nrc"]
    arcs = make_graph("paper").adjacency.nnz
    assert int(nrc["bytes_sent"]) == int(nrc["steps"]) * arcs * (6 + 21) * 8
    assert float(nrc["lowest_tried"]) < float(nrc["step_size"]) < float(nrc["highest_tried"])
    curve = [row for row in read_csv(tmp_path / "curves.csv") if row["solver"] == "nrc"]
    assert (curve[0]["error"], curve[-1]["error"]) == ("1.0", nrc["error"])
    row = f"| `nrc` | arrived | {float(nrc['error']):.1e} | {nrc['steps']} |"
    assert row in (tmp_path / "table.md").read_text(encoding="utf-8")
    assert row in capsys.readouterr().out
    assert imread(tmp_path / "comparison.png").std() > 0.05


def test_each_of_several_seeds_is_a_comparison_of_its_own(tmp_path, capsys):
    options = [*SMALL, "--untuned", "--solvers", "nrc", "--output"]
    compare.main(["seed=3,4,5", *options, str(tmp_path / "all")])
    table = read_csv(tmp_path / "all/table.csv")
    assert [row["seed"] for row in table] == ["3", "4", "5"]
    low, middle, high = sorted(int(row["steps"]) for row in table)
    assert "| `nrc` | 3 arrived |" in (printed := capsys.readouterr().out)
    assert f"| {middle} ({low} to {high}) |" in printed
    compare.main(["seed=4", *options, str(tmp_path / "one")])
    assert read_csv(tmp_path / "one/table.csv")[0]["error"] == table[1]["error"]


def test_under_faults_a_solver_is_shown_as_refused_or_as_having_no_guarantee(tmp_path):
    options = ["--untuned", "--max-steps", "400", "--output", str(tmp_path)]
    compare.main([*SMALL, "agent_sleep=0.3", *options, "--solvers", "dhiso", "nrc_robust", "nids"])
    dhiso, robust, nids = read_csv(tmp_path / "table.csv")
    assert (dhiso["outcome"], robust["outcome"]) == ("refused", "arrived")
    assert "agent_sleep=0" in dhiso["note"]
    assert robust["note"] == "not tuned"
    assert "guarantee" in nids["note"]


def test_a_file_name_stays_text_in_the_report_and_one_agent_can_be_drawn(tmp_path):
    path = tmp_path / "$\\bad^$ <b>|*.csv"
    path.write_text("a,label\n" + "".join(f"{k % 7 + k % 2},{k % 2}\n" for k in range(40)))
    job = ["data=file", f"data.path='{path}'", "agents=1"]
    compare.main([*job, "--output", str(tmp_path), "--solvers", "dhiso_qn"])
    title = (tmp_path / "table.md").read_text(encoding="utf-8").splitlines()[0]
    assert title == r"# \$\\bad^\$ \<b\>\|\*.csv, 1 agent, ring graph, iid split"


def test_text_is_inert_in_csv_and_markdown(tmp_path):
    write_csv(tmp_path / "t.csv", ["a", "b", "c"], [["=1+1", -2, 'x,"y"\nz']])
    assert read_csv(tmp_path / "t.csv") == [{"a": "'=1+1", "b": "-2", "c": 'x,"y"\nz'}]
    assert as_text("a|b\n[c](d)") == r"a\|b \[c\](d)"
    assert as_code("```") == "````\n```\n````\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--solvers", "newton"], "one of: dhiso_qn"),
        (["--solvers", "nrc:hops=2"], "no setting 'hops'"),
        (["--solvers", "nrc:0.1"], "NAME:KEY=VALUE"),
        (["--solvers", "nrc:step_size=["], "NAME:KEY=VALUE"),
        (["--target", "2"], "--target is 2"),
        (["--max-steps", "0"], "--max-steps is 0"),
        (["solver=nrc"], "Use --solvers"),
        (["max_steps=5"], "Use --max-steps"),
        (["graph=moebius"], "moebius"),
        (["agnets=3"], "agnets"),
        (["agents=3,4"], "one value"),
        (["seed=0,-1"], "seed is -1"),
        (["wine"], "KEY=VALUE"),
        (["data=wine", "l2=0"], "l2 above 0"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(arguments, message, tmp_path):
    with pytest.raises(InputError, match=message) as caught:
        compare.main(["--output", str(tmp_path / "out"), *arguments])
    assert "\n" not in str(caught.value)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("script", ["compare.py", "reproduce_paper.py"])
def test_help_does_not_import_pytorch(script):
    command = [sys.executable, "-X", "importtime", Path(compare.__file__).with_name(script), "-h"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--output" in shown.stdout
    assert "torch" not in [line.split()[-1] for line in shown.stderr.splitlines()]


@pytest.mark.parametrize("name", ["paper", "topologies", "agents", "skew"])
def test_every_value_of_an_experiments_sweep_builds_a_job(name):
    with initialize_config_dir(CONFIG_DIR, version_base="1.3"):
        hydra = compose("train", [f"experiment={name}"], return_hydra_config=True).hydra
        assert hydra.mode.name == "MULTIRUN"
        for key, values in hydra.sweeper.params.items():
            for value in values.split(","):
                config = compose("train", [f"experiment={name}", f"{key}={value}"])
                chosen = config[key].name if key in ("solver", "graph") else config[key]
                assert str(chosen) == value
                assert build_job(admit(TrainSettings, config)[0].job).problem.agents > 1
