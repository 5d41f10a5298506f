"""What a sweep prints, names and logs, and what it gives back to a sweeper."""

import math
import signal
import weakref
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from commands import SMALL, command, command_here, curves_of, result_of, train_here
from guides import follow
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.event_multiplexer import EventMultiplexer
from tensorboard.plugins.hparams import metadata

from torch_hiso.run import process_host, run
from torch_hiso.run.display import console as progress
from torch_hiso.run.display import graph_picture
from torch_hiso.run.process_host import ProcessHost
from torch_hiso.run.storage.sweep import closing_table, varied

EULER = ["solver=dhiso", "solver.form=euler", "max_steps=40"]


@pytest.fixture
def sweep(tmp_path, monkeypatch):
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


def test_jobs_in_other_processes_name_their_lines_and_fill_the_table(tmp_path, capsys):
    job = (
        "from torch_hiso.run.storage.sweep import SweepJob, named_lines\n"
        "with named_lines(7): print('one', 'two', sep='\\n')\n"
        "SweepJob(None, 7, {'l2': 'cv'}).record({'status': 'converged', 'steps': 12})"
    )
    with closing_table():
        assert command(["-c", job], tmp_path) == "[job 7] one\n[job 7] two\n"
    assert capsys.readouterr().out.split() == [
        "job",
        "l2",
        "status",
        "steps",
        "7",
        "cv",
        "converged",
        "12",
    ]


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


def test_a_list_or_a_quoted_comma_is_not_a_range():
    job = ["data.drop=[a,b]", "data.path='a,(1)'", "+l=1", "seed=2", "graph=ring"]
    typed = ["graph=ring,star", "-m", *job[:2], "+l=interval(1,2)", "seed=range(3)", "graph=ring"]
    assert varied(job, typed) == {"l": "1", "seed": "2"}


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


def test_the_guide(tmp_path):
    follow("sweeps.md", tmp_path)
    assert result_of(tmp_path / "wine/by_name/5-nrc,star")["solver"] == "nrc"
    # What the page concludes from its table.
    qn_ring, qn_star, *adaptive, nrc_ring, nrc_star = jobs = [
        result_of(tmp_path / f"wine/{job}") for job in range(6)
    ]
    assert min(job["bytes_sent"] for job in jobs) == qn_ring["bytes_sent"]
    assert qn_ring["rounds"] == 5 * qn_star["rounds"]
    assert max(job["rounds"] for job in adaptive) < min(qn_star["rounds"], nrc_ring["rounds"])
    assert min(nrc_ring["bytes_sent"], nrc_star["bytes_sent"]) > 20 * adaptive[0]["bytes_sent"]
