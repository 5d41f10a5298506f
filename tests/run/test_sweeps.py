"""What a sweep prints, names and logs, and what it gives back to a sweeper."""

import math
import re
import signal
import weakref
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import SMALL, command_here, curves_of, result_of, train_here
from guides import follow, text_of
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.event_multiplexer import EventMultiplexer
from tensorboard.plugins.hparams import metadata

from torch_hiso.run import process_host, run
from torch_hiso.run.display import console as progress
from torch_hiso.run.display import drawing, graph_picture, sweep_summary
from torch_hiso.run.display.sweep_figure import draw_sweep
from torch_hiso.run.process_host import ProcessHost
from torch_hiso.run.storage.sweep import named_lines
from torch_hiso.solvers.baselines.nids import Nids

EULER = ["solver=dhiso", "solver.form=euler", "max_steps=40"]


@pytest.fixture
def drawn(monkeypatch):
    """The first panel of each figure that a sweep would have saved, which is slow."""
    panels = []
    monkeypatch.setattr(drawing, "save", lambda figure, *_, **__: panels.append(figure.axes[0]))
    return panels


@pytest.fixture
def sweep(tmp_path, monkeypatch, drawn):
    monkeypatch.chdir(tmp_path)
    return lambda *typed: command_here(
        "torch_hiso.train", "-m", *SMALL, "hydra.sweep.dir=s", *typed
    )


@pytest.fixture
def returned(monkeypatch):
    """What Hydra's sweeper gets back from each job."""
    values, plain = [], BasicSweeper.sweep

    def recording(self, arguments):
        values.extend(job.return_value for batch in plain(self, arguments) for job in batch)

    # Hydra imports its plugins afresh, so the class to patch is the one that it has registered.
    monkeypatch.setattr(f"{BasicSweeper.__module__}.BasicSweeper.sweep", recording)
    return values


def test_a_sweep_goes_on_past_jobs_that_fail_and_ends_with_a_table(sweep, capsys):
    assert "job 0 of the sweep failed" in sweep(*EULER, "solver.step_size=50,0.05,-1")
    output = capsys.readouterr().out
    assert output.count("features: 5") == 1
    *_, heading, first, second, third, _, board = map(str.split, output.splitlines())
    assert heading[:5] == ["job", "solver.step_size", "status", "steps", "rounds"]
    assert first[:3] == ["0", "50", "diverged"]
    assert second[:5] == ["1", "0.05", "max_steps", "40", str(result_of(Path("s/1"))["rounds"])]
    assert third[:4] == ["2", "-1", "failed", "-"]
    runs = EventMultiplexer().AddRunsFromDirectory(board[-1]).Runs()
    assert set(runs) == {"0-solver.step_size=50", "1-solver.step_size=0.05"}

    for job, (step_size, status) in enumerate([(50, "diverged"), (0.05, "max_steps")]):
        assert Path(f"s/{job}/model.npz").exists() == (status == "max_steps")
        content = EventAccumulator(f"s/{job}").Reload().PluginTagToContent("hparams")
        start = content[metadata.SESSION_START_INFO_TAG]
        hparams = metadata.parse_session_start_info_plugin_data(start).hparams
        assert hparams["solver.step_size"].number_value == step_size
        assert (hparams["status"].string_value, hparams["graph"].string_value) == (status, "ring")
        table = metadata.parse_experiment_plugin_data(content[metadata.EXPERIMENT_TAG])
        assert {c.name for c in table.hparam_infos if c.differs} == {"solver.step_size", "status"}
        assert {c.name for c in table.hparam_infos} > {"seed", "max_steps"}
        tags = [column.name.tag for column in table.metric_infos]
        assert tags[:2] == ["final/rounds", "final/bytes_sent"]
        assert "final/test_accuracy" in tags


def test_a_signal_while_the_results_are_written_ends_the_sweep(sweep, monkeypatch, capsys):
    write = run.write_outputs

    def signalled(*arguments):
        signal.raise_signal(signal.SIGTERM)
        write(*arguments)

    monkeypatch.setattr(run, "write_outputs", signalled)
    for folder, status, typed in [("a", "max_steps", "0.05,0.1"), ("b", "diverged", "50,0.1")]:
        ended = sweep(*EULER, f"solver.step_size={typed}", f"hydra.sweep.dir={folder}")
        assert ended == 128 + signal.SIGTERM
        assert result_of(Path(folder, "0"))["status"] == status
        assert not Path(folder, "1").exists()
        assert status in capsys.readouterr().out.splitlines()[-3]


def test_an_interrupted_job_is_in_the_table_with_the_sweeps_metric(sweep, monkeypatch, capsys):
    plain = ProcessHost.after_step

    def signalled(self, progress, curves):
        if self.launch.sweep_job.number == 1 and progress.snapshot.steps == 3:
            signal.raise_signal(signal.SIGINT)
        plain(self, progress, curves)

    monkeypatch.setattr(ProcessHost, "after_step", signalled)
    assert sweep("seed=0,1,2", "metric=train_accuracy") == 128 + signal.SIGINT
    *_, heading, first, second, _, _ = map(str.split, capsys.readouterr().out.splitlines())
    first, result = dict(zip(heading, first, strict=True)), result_of(Path("s/0"))
    for name in ("objective", "train_accuracy"):
        assert float(first[name]) == pytest.approx(result[name], 1e-3)
    assert second[:4] == ["1", "1", "interrupted", "3"]


def test_a_sweep_lets_go_of_a_job_that_diverged(sweep, monkeypatch):
    jobs, alive, build = [], [], process_host.build_job

    def counting(*arguments):
        alive.append(sum(job() is not None for job in jobs))
        job = build(*arguments)
        jobs.append(weakref.ref(job.design))
        return job

    monkeypatch.setattr(process_host, "build_job", counting)
    assert "failed" in sweep(*EULER, "solver.step_size=50,60,70")
    assert alive == [0, 0, 0]


def test_jobs_that_share_a_terminal_name_their_lines(capsys):
    with named_lines(7):
        print("one", "two", sep="\n")
    assert capsys.readouterr().out == "[job 7] one\n[job 7] two\n"


def test_a_name_stays_inside_the_sweep_and_follows_a_folder_that_is_used_again(sweep):
    assert sweep("max_steps=0", "+note='../up',b") == 0
    assert {path.name for path in Path("s/by_name").iterdir()} == {"0-note=_.._up_", "1-note=b"}
    assert sweep("max_steps=0", "seed=3,4") == 0
    assert {path.name for path in Path("s/by_name").iterdir()} == {"0-seed=3", "1-seed=4"}


def test_without_links_tensorboard_gets_the_numbered_folders(sweep, monkeypatch, capsys):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr(Path, "symlink_to", refuse)
    assert sweep("max_steps=0,1") == 0
    assert capsys.readouterr().out.endswith("--logdir s\n")


def summary_of(folder="s"):
    return pd.read_csv(f"{folder}/summary.csv", dtype=str, keep_default_na=False)


@pytest.fixture
def planned(sweep, monkeypatch):
    """Sweep without training. Returns the jobs' varied keys, or the sweep's refusal."""
    jobs = []
    monkeypatch.setattr("torch_hiso.train._train", lambda _, __, job: jobs.append(dict(job.varied)))
    return lambda *typed: sweep(*typed) or jobs


def test_a_list_or_a_quoted_comma_is_not_a_range(planned):
    typed = ["graph=ring,star", "+a=[1,2]", "+b='a,(1)'", "seed=range(2)", "graph=ring"]
    assert planned(*typed) == [{"seed": "0"}, {"seed": "1"}]


@pytest.mark.parametrize(
    ("typed", "jobs"),
    [
        (
            "solver=lazy_newton,nids solver.step_size=1,2",
            ["lazy_newton", "nids 1", "nids 2"],
        ),
        ("solver=admm,nids solver.penalty=3", ["admm", "nids"]),
        ("split=iid,dirichlet split_alpha=1,2", ["iid", "dirichlet 1", "dirichlet 2"]),
        (
            "solver=nids,nrc,dqm solver.nids.step_size=1,2 solver.step_size=3 solver.dqm.penalty=4",
            ["nids 1", "nids 2", "nrc 3", "dqm 4"],
        ),
    ],
)
def test_a_job_gets_the_keys_that_apply_to_it_and_runs_once(planned, typed, jobs):
    assert [" ".join(job.values()) for job in planned(*typed.split())] == jobs


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("split_alpha=1,2", "needs split=dirichlet"),
        ("experiment=skew split=sorted", "give it one value"),
        ("solver=dsgd,choco curvature=dense,diagonal", "needs a solver that uses Hessians"),
        ("agents=1 agent_sleep=0,0.5", "needs several agents"),
        ("l2=1,2 cv_folds=3,4", "needs l2=cv"),
        ("dtype=float32 mixed_precision=true,false", "needs dtype=float64"),
        ("solver=nids,nrc solver.penalty=1", "needs a kind of solver that has it"),
        ("solver=nids,nrc solver.dqm.penalty=1", "needs solver=dqm"),
        ("solver=nids,nrc solver.stepsize=1", "Did you mean solver.step_size?"),
        ("sead=0,1", "Did you mean seed?"),
        ("solver=this,that", "solver/this"),
    ],
)
def test_a_key_that_does_nothing_in_any_job_is_refused_before_the_first(planned, typed, message):
    assert message in planned(*typed.split())
    assert not Path("s").exists()


def test_every_failed_job_has_its_row_its_message_and_its_log(sweep, monkeypatch):
    plain = ProcessHost.after_step

    def failing(self, progress, curves):
        if self.launch.sweep_job.number == 2 and progress.snapshot.steps == 2:
            raise ZeroDivisionError("=halfway")
        plain(self, progress, curves)

    monkeypatch.setattr(ProcessHost, "after_step", failing)
    solvers = "solver=absent,dqm,nrc,nids"
    assert "failed" in sweep(solvers, "solver.penalty=-1", "max_steps=3", "report=false")
    table = summary_of()
    assert list(table.status) == ["failed", "failed", "failed", "max_steps"]
    assert list(table["solver.penalty"]) == ["-1", "-1", "", ""]
    for job, cause in enumerate(["solver/absent", "penalty is -1", "ZeroDivisionError: =halfway"]):
        assert cause in table.message[job]
        assert cause in Path(f"s/{job}/train.log").read_text()
    assert list(pd.read_csv("s/2/curves.csv").step) == [0, 1, 2]
    for key, value in result_of(Path("s/3")).items():
        if not isinstance(value, list | dict):
            assert table[key][3] == ("" if value is None else str(value))


def test_a_sweep_resumes_each_job_where_it_was(sweep, monkeypatch, capsys):
    plain, stops = ProcessHost.after_step, [(1, 3)]

    def signalled(self, progress, curves):
        if [(self.launch.sweep_job.number, progress.snapshot.steps)] == stops:
            stops.clear()
            signal.raise_signal(signal.SIGINT)
        plain(self, progress, curves)

    monkeypatch.setattr(ProcessHost, "after_step", signalled)
    jobs = ["-m", *SMALL, "seed=0,1,2", "solver=nids", "max_steps=6", "report=false"]
    assert sweep(*jobs[4:]) == 128 + signal.SIGINT
    assert "add resume=s\n" in capsys.readouterr().err
    assert command_here("torch_hiso.train", *jobs, "resume=s") == 0
    assert re.findall(r"Resuming from step (\d)", capsys.readouterr().out) == ["6", "3"]
    assert list(summary_of().steps) == ["6"] * 3
    assert list(summary_of("s/earlier-1").status) == ["max_steps", "interrupted"]

    monkeypatch.setattr(ProcessHost, "after_step", plain)
    train_here(Path("whole"), *SMALL, "seed=1", "solver=nids", "max_steps=6")
    whole, resumed = (pd.read_csv(f"{folder}/curves.csv") for folder in ("whole", "s/1"))
    assert list(resumed)[:4] == ["step", "rounds", "bytes", "seconds"]
    assert resumed.pop("seconds").is_monotonic_increasing
    pd.testing.assert_frame_equal(resumed, whole.drop(columns="seconds"))


def test_a_resumed_sweep_takes_more_values_in_any_list(sweep, capsys):
    common = [*SMALL, "max_steps=2", "report=false"]
    assert sweep(*common, "solver=nids,dqm", "seed=1,2") == 0
    more = ["solver=nrc,nids,dqm", "seed=0,1,2", "resume=s"]
    assert command_here("torch_hiso.train", "-m", *common, *more) == 0
    assert capsys.readouterr().out.count("Resuming from step 2") == 4
    table = summary_of()
    jobs = list(table.solver + table.seed)
    assert jobs == ["nids1", "nids2", "dqm1", "dqm2", "nrc0", "nrc1", "nrc2", "nids0", "dqm0"]


def test_the_signal_that_torchrun_sends_after_a_failed_job_spares_the_figure(sweep, monkeypatch):
    def signalled(*arguments):
        signal.raise_signal(signal.SIGTERM)
        return draw_sweep(*arguments)

    monkeypatch.setattr(sweep_summary, "draw_sweep", signalled)
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        assert "job 1 of the sweep failed" in sweep("max_steps=1,-1", "report=false")
    finally:
        assert signal.signal(signal.SIGTERM, before) is signal.default_int_handler


def test_the_table_shows_the_bytes_of_small_messages(sweep, capsys):
    assert sweep("solver=choco", "solver.compress=sign", "solver.step_size=0.1", "max_steps=9") == 0
    # Nine rounds on 14 arcs, with six signs and a float32 in five bytes.
    assert capsys.readouterr().out.count(" 0.00063 ") == 2


def test_the_gap_is_from_the_minimum_of_each_seeds_own_rows(sweep, drawn):
    jobs = ["solver=nids,tree_newton", "seed=0,1", "max_steps=9", "report=false"]
    assert sweep(*jobs) == 0
    # scikit-learn gives the minimum here, and the converged tree_newton there.
    gaps = []
    for seed in (0, 1):
        typed = ["solver=nids", "max_steps=9", f"seed={seed}", "log_distance=true"]
        result = train_here(Path(f"{seed}"), *SMALL, *typed)
        curves = pd.read_csv(f"{seed}/curves.csv").iloc[-1]
        assert result["distance"] == pytest.approx(curves["convergence/distance"])
        gaps.append(curves["convergence/objective_gap"])
    line, band = drawn[0].lines[0], drawn[0].collections[0].get_paths()[0].vertices
    assert (line.get_label(), line.get_ydata()[-1]) == ("nids", pytest.approx(np.mean(gaps)))
    assert np.unique(band[band[:, 0] == band[:, 0].max(), 1]) == pytest.approx(sorted(gaps))


@pytest.mark.parametrize("typed", [["max_steps=2,3"], ["tol=0.3"]])
def test_no_rough_run_stands_in_for_the_minimum(sweep, drawn, typed):
    assert sweep(*typed, "report=false") == 0
    assert drawn[0].get_ylabel() == "objective"


def test_what_a_solver_logs_is_a_curve(tmp_path, monkeypatch):
    plain = Nids.step

    def logging(self, problem, network, state):
        return plain(self, problem, network, state) | {"log/twos": 2 * state.get("log/twos", 1)}

    monkeypatch.setattr(Nids, "step", logging)
    train_here(tmp_path, *SMALL, "solver=nids", "max_steps=3")
    assert curves_of(tmp_path)["log/twos"] == [(1, 2), (2, 4), (3, 8)]
    np.testing.assert_equal(
        list(pd.read_csv(tmp_path / "curves.csv")["log/twos"]), [np.nan, 2, 4, 8]
    )


@pytest.mark.parametrize("name", ["summary.csv", "curves.png"])
def test_a_users_file_is_not_taken_for_the_sweeps(sweep, name):
    Path("s").mkdir()
    Path("s", name).write_text("job,mine")
    assert "would overwrite" in sweep("seed=0,1")
    assert Path("s", name).read_text() == "job,mine"


def test_a_result_has_the_seed_and_the_graph_and_the_report_each_agents_labels(tmp_path):
    typed = ["data=wine", "data.test_fraction=0", "agents=4", "split=sorted", "seed=5"]
    result = train_here(tmp_path, *typed, "max_steps=0", "report=true")
    # A ring of N has λ₂ = 2 − 2 cos(2π / N).
    assert (result["seed"], result["graph"], result["lambda2"]) == (5, "ring", pytest.approx(2))
    table = (tmp_path / "report.html").read_text().partition('id="agents"')[2].split("</table>")[0]
    # The wines are 59, 71 and 48 of the three kinds.
    rows = [[45, 45, 0, 0], [44, 14, 30, 0], [45, 0, 41, 4], [44, 0, 0, 44]]
    assert np.reshape(re.findall(r"<td>(\d+)</td>", table), (4, 4)).astype(int).tolist() == rows


def test_the_sweeper_gets_the_metric_and_stopping_short_is_never_cheap(sweep, returned):
    assert sweep("max_steps=1,100", "metric=bytes_sent,objective") == 0
    short, whole = result_of(Path("s/1")), result_of(Path("s/3"))
    assert returned == [math.inf, short["objective"], whole["bytes_sent"], whole["objective"]]


def test_a_search_outlives_a_divergence_and_must_seek_the_best(sweep, returned, monkeypatch):
    plain = BasicSweeper.__init__
    monkeypatch.setattr(
        f"{BasicSweeper.__module__}.BasicSweeper.__init__",
        lambda self, direction, **settings: plain(self, **settings),
    )
    search = [*EULER, "solver.step_size=50", "+hydra.sweeper.direction=minimize"]
    assert sweep(*search, "metric=objective") == 0
    assert returned == [math.inf]
    assert "failed" in sweep(*search, "metric=train_accuracy")


def test_errors_are_plotted_against_their_cost(tmp_path):
    train_here(tmp_path, *SMALL, "solver=nids", "max_steps=5", "log_distance=true")
    curves = curves_of(tmp_path)
    distances = [value for _, value in curves["convergence/distance"]]
    # A step is one round of 6 numbers along each of the ring's 14 arcs.
    for group, cost in [("against_rounds", 1), ("against_bytes", 14 * 6 * 8)]:
        costs, errors = zip(*curves[f"{group}/distance_log10"], strict=True)
        assert np.diff(costs)[1:].tolist() == [cost] * 4
        np.testing.assert_allclose(10 ** np.array(errors), distances, rtol=1e-5)
    spread = curves["convergence/consensus_error"][-1][1]
    assert 10 ** curves["convergence/consensus_error_log10"][-1][1] == pytest.approx(spread, 1e-5)


def test_away_from_a_terminal_a_run_logs_a_line_now_and_then(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "monotonic", count().__next__)
    train_here(tmp_path, *SMALL, "solver=nids", "max_steps=35")
    lines = [line for line in capsys.readouterr().err.splitlines() if line.startswith("step")]
    assert [line.partition(":")[0] for line in lines] == [
        f"step {seconds - 1} of at most 35, {seconds} s" for seconds in (10, 20, 30)
    ]


@pytest.mark.parametrize(("solver", "has_root"), [("dhiso_qn", True), ("nids", False)])
def test_the_picture_has_a_tree_only_if_the_solver_does(tmp_path, monkeypatch, solver, has_root):
    pictures, draw = [], graph_picture.draw_graph

    def recording(*arguments, **options):
        pictures.append(draw(*arguments, **options))
        return pictures[-1]

    monkeypatch.setattr(graph_picture, "draw_graph", recording)
    train_here(tmp_path, *SMALL, f"solver={solver}", "max_steps=0")
    assert (pictures[0] == (0xF4, 0xA2, 0x59)).all(2).any() == has_root


def test_the_guide(tmp_path, monkeypatch):
    follow("sweeps.md", tmp_path)
    monkeypatch.chdir(tmp_path)
    assert result_of(Path("wine/by_name/3-seed=1,dhiso_qn"))["seed"] == 1
    assert imread("wine/curves.png").std() > 0.05
    names = {}
    exec(re.search(r"```python\n(.*?)```", text_of("sweeps.md"), re.S)[1], names)
    assert names["table"].loc["dsgd", ("rounds", "mean")] == 50

    # What the page concludes from its figure.
    def objective_by(job, rounds):
        curves = pd.read_csv(f"wine/{job}/curves.csv")
        return curves[curves["rounds"] <= rounds]["convergence/objective"].iloc[-1]

    assert max(objective_by(1, 100), objective_by(2, 100)) < objective_by(0, 100)
    assert min(objective_by(1, 1000), objective_by(2, 1000)) > objective_by(0, 1000) + 0.1
