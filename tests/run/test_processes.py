"""Real processes on loopback."""

import json
import shutil
import signal
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import (
    SMALL,
    TRAIN,
    command,
    curves_of,
    gap,
    rank_environments,
    result_of,
    saved_steps,
    started,
    torchrun,
    train_here,
    wait_for,
    weights_of,
)
from oracles import blobs, pooled_fit
from sklearn.datasets import dump_svmlight_file
from sklearn.preprocessing import StandardScaler

from torch_hiso.encoding.splits import deal
from torch_hiso.models.curvature.forms import FORMS
from torch_hiso.solvers import SOLVERS

WORKERS = Path(__file__).parents[1] / "workers"


def sweep(folder, processes, *overrides):
    arguments = [WORKERS / "count_sends.py", "--multirun", *overrides, "hydra.sweep.dir=sweep"]
    command([*torchrun(processes), *arguments], folder)
    return sorted((folder / "sweep").glob("[0-9]*"), key=lambda job: int(job.name))


def sent_by(folder, rank):
    return {
        int(peer): n for peer, n in json.loads((folder / f"sent-{rank}.json").read_text()).items()
    }


def assert_like_one_process(folder, overrides):
    alone = folder.with_name(f"alone-{folder.name}")
    one, several = train_here(alone, *overrides), result_of(folder)
    assert gap(folder, alone) < 1e-6
    for key in ("status", "steps", "rounds", "bytes_sent", "train_accuracy", "test_accuracy"):
        assert several[key] == one[key]


@contextmanager
def by_hand(folders, overrides):
    """One process in each folder, with its own overrides."""
    with ExitStack() as stack:
        yield [
            stack.enter_context(started([*TRAIN, *own], folder, **environment))
            for folder, own, environment in zip(
                folders, overrides, rank_environments(len(folders)), strict=True
            )
        ]


def assert_stops_with(process, message):
    assert process.wait(200) == 1, process.output()
    assert message in process.output()
    assert "Traceback" not in process.output()


def test_two_processes_run_every_solver_as_one_does(tmp_path):
    job = [*SMALL, "graph=erdos_renyi", "split=dirichlet", "data.test_fraction=0.2", "max_steps=30"]
    folders = sweep(tmp_path, 2, *job, f"solver={','.join(SOLVERS)}")
    for folder, solver in zip(folders, SOLVERS, strict=True):
        assert_like_one_process(folder, [*job, f"solver={solver}"])


def test_three_processes_on_failing_links_then_resumed_by_two_and_by_one(tmp_path):
    job = ["data=wine", "graph=grid", "link_loss=0.2", "curvature=low_rank", "device=cpu"]
    solvers = ["dhiso_qn", "dhiso", "nrc_robust", "lazy_newton"]
    folders = sweep(tmp_path, 3, *job, f"solver={','.join(solvers)}", "max_steps=12")
    for folder, solver in zip(folders, solvers, strict=True):
        own = [*job, f"solver={solver}", "max_steps=12"]
        assert_like_one_process(folder, own)
        resumed = tmp_path / solver
        train_here(resumed, *own, "max_steps=20", f"resume={folder}")
        train_here(tmp_path / "unbroken", *own, "max_steps=20")
        assert gap(resumed, tmp_path / "unbroken") < 1e-9
    command([*torchrun(2), *TRAIN, *own[:-1], "max_steps=20", f"resume={folder}"], tmp_path)
    assert gap(folder, tmp_path / "unbroken") < 1e-9
    assert result_of(folder)["bytes_sent"] == result_of(tmp_path / "unbroken")["bytes_sent"]


def test_sleeping_agents_in_two_processes_then_resumed_by_one(tmp_path):
    job = [*SMALL, "graph=erdos_renyi", "agent_sleep=0.4"]
    solvers = [name for name, kind in SOLVERS.items() if kind.survives_sleep]
    folders = sweep(tmp_path, 2, *job, f"solver={','.join(solvers)}", "max_steps=15")
    for folder, solver in zip(folders, solvers, strict=True):
        own = [*job, f"solver={solver}"]
        assert_like_one_process(folder, [*own, "max_steps=15"])
        train_here(tmp_path / solver, *own, "max_steps=25", f"resume={folder}")
        train_here(tmp_path / "unbroken", *own, "max_steps=25")
        assert gap(tmp_path / solver, tmp_path / "unbroken") < 1e-9


def test_four_processes_send_the_counted_bytes_and_only_along_edges(tmp_path):
    job = ["data=gaussians", "graph=path", "device=cpu", "max_steps=40"]
    solvers = ["dhiso_qn", "dhiso", "nrc"]
    folders = iter(sweep(tmp_path, 4, *job, "agents=4,7", f"solver={','.join(solvers)}"))
    for agents in (4, 7):
        for solver in solvers:
            folder = next(folders)
            assert_like_one_process(folder, [*job, f"agents={agents}", f"solver={solver}"])
            sent = [sent_by(folder, rank) for rank in range(4)]
            assert [sorted(peers) for peers in sent] == [[1], [0, 2], [1, 3], [2]]
            # Every link of a path carries the same, and three of them join two processes.
            counted = sum(part["bytes_sent"] for part in result_of(folder)["traffic"].values())
            crossing = counted * 3 // (agents - 1)
            assert sum(sum(peers.values()) for peers in sent) == crossing


def test_four_hospitals_that_each_see_one_file_reach_the_pooled_model(tmp_path, data_dir):
    files = sorted((data_dir / "tables" / "heart").glob("*.data"))
    sites = [tmp_path / file.stem for file in files]
    for site, file in zip(sites, files, strict=True):
        site.mkdir()
        shutil.copy(file, site)
    job = ["data=sites", f"data.paths=[{','.join(f.name for f in files)}]", "data.negative=[0]"]
    with by_hand(sites, [[*job, "device=cpu", "timeout=300"]] * 4) as processes:
        for process in processes:
            assert process.wait(400) == 0, process.output()

    pooled = pd.concat([pd.read_csv(file, na_values="?") for file in files])
    X, y = pooled.fillna(pooled.mean()).to_numpy()[:, :-1], pooled["target"].to_numpy() > 0
    scaler = StandardScaler().fit(X)
    theirs = pooled_fit(scaler.transform(X), y)
    (name,) = {run.relative_to(site) for site in sites for run in site.glob("outputs/*/*")}
    for site in sites:
        coef, intercept = weights_of(site / name)
        np.testing.assert_allclose(coef * scaler.scale_, theirs.coef_, rtol=0, atol=1e-5)
        np.testing.assert_allclose(intercept + coef @ scaler.mean_, theirs.intercept_, atol=1e-5)
        assert any((site / name).glob("events.*")) == (site == sites[0])
    reported = result_of(sites[3] / name)["sites"]
    assert [site["rows"] for site in reported] == [303, 294, 123, 200]
    assert reported[3]["train_accuracy"] == theirs.score(scaler.transform(X)[-200:], y[-200:])


def test_machines_that_round_differently_keep_the_same_bits(tmp_path):
    job = [
        *TRAIN,
        "data=wine",
        "data.standardize=false",
        "dtype=float32",
        "device=cpu",
        "tol=0",
        "max_steps=150",
    ]
    first, second = rank_environments(2)
    second |= {"MKL_CBWR": "COMPATIBLE", "ATEN_CPU_CAPABILITY": "default"}
    with (
        started([*job, "hydra.run.dir=one"], tmp_path, **first) as one,
        started([*job, "hydra.run.dir=other"], tmp_path, **second) as other,
    ):
        assert one.wait(300) == other.wait(300) == 0, one.output() + other.output()
    assert gap(tmp_path / "one", tmp_path / "other") == 0
    assert result_of(tmp_path / "one")["consensus_error"] == 0


def test_a_process_whose_agents_have_no_rows(tmp_path):
    X, y = blobs(40, 3, 3)
    dump_svmlight_file(X, y, str(tmp_path / "rows"))
    # So skewed a split gives each class to one agent, which leaves a process with none.
    skew = [
        "split=dirichlet",
        "split_alpha=0.001",
        "agents=4",
        "seed=4",
        "max_steps=9",
        "device=cpu",
    ]
    job = ["data=file", f"data.path={tmp_path / 'rows'}", *skew]
    assert len(set(deal(y, 4, "dirichlet", 4, 0.001) // 2)) == 1
    folders = sweep(tmp_path, 2, *job, f"curvature={','.join(FORMS)}")
    for folder, form in zip(folders, FORMS, strict=True):
        assert_like_one_process(folder, [*job, f"curvature={form}"])


def test_bad_input_at_one_site_stops_all_with_its_message(tmp_path):
    X, y = blobs(20, 2)
    pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y}).to_csv(tmp_path / "good.csv", index=False)
    (tmp_path / "bad.csv").write_text((tmp_path / "good.csv").read_text() + "1,2\n")
    with by_hand(
        [tmp_path] * 2, [["data=sites", "data.paths=[good.csv,bad.csv]"]] * 2
    ) as processes:
        for process in processes:
            assert_stops_with(process, "bad.csv, line 22")


def test_processes_with_different_settings_are_refused(tmp_path):
    with by_hand([tmp_path] * 2, [SMALL, [*SMALL, "l2=3"]]) as processes:
        for process in processes:
            assert_stops_with(process, "l2 is 3 in process 1 but 1.0 in process 0")


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_the_others_name_a_lost_process_and_nothing_is_lost(tmp_path, fate):
    job, run = (
        [*SMALL, "solver=dhiso", "graph=path", "tol=0", "checkpoint_every=10"],
        tmp_path / "run",
    )
    endless = [*job, "max_steps=1000000", "timeout=25", "hydra.run.dir=run"]
    with by_hand([tmp_path] * 3, [endless] * 3) as processes:
        wait_for(lambda: len(saved_steps(run, 2)) > 1, processes[0])
        processes[2].send_signal(fate)
        # Process 0 has no link to 2, and waits on 1. It must still name the right one.
        for process in processes[:2]:
            assert_stops_with(process, "for process 2, which")
    job.append(f"max_steps={saved_steps(run)[-1] + 5}")
    train_here(run, *job, f"resume={run}")
    train_here(tmp_path / "unbroken", *job)
    assert gap(run, tmp_path / "unbroken") < 1e-12


def test_torchrun_restarts_a_run_killed_while_saving(tmp_path):
    job = [*SMALL, "solver=dhiso", "checkpoint_every=10", "max_steps=50"]
    output = command(
        [*torchrun(2, "--max-restarts", 1), WORKERS / "die_while_saving.py", *job], tmp_path
    )
    assert "step 30 is not whole" in output
    assert "Resuming from step 20" in output
    (run,) = tmp_path.glob("outputs/*/*")
    assert not list(run.glob("checkpoints/.*"))
    command([*torchrun(2), *TRAIN, *job, "hydra.run.dir=unbroken"], tmp_path)
    assert gap(run, tmp_path / "unbroken") == 0
    assert curves_of(run) == curves_of(tmp_path / "unbroken")
