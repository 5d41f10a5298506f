"""The commands as Hydra applications: users' own files, Hydra's flags, and launchers."""

import re
import tomllib
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import yaml
from commands import SMALL, TRAIN, command_here, rank_environments, result_of, started
from oracles import blobs

from torch_hiso.solvers import SOLVERS

pytestmark = pytest.mark.usefixtures("in_tmp_path")
GLOBAL = "# @package _global_\n"


@pytest.fixture
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def train(*arguments):
    return command_here("torch_hiso.train", *arguments)


def predict(*arguments):
    return command_here("torch_hiso.predict", *arguments)


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


@pytest.mark.parametrize(
    ("group", "text", "message"),
    [
        ("experiment", GLOBAL + "agent: 4", "no key agent. Did you mean agents?"),
        ("experiment", GLOBAL + "l_2: 100", "no key l_2. Did you mean l2?"),
        ("experiment", GLOBAL + "test_fraction: 0.5", "Did you mean data.test_fraction?"),
        ("experiment", GLOBAL + "solvr: {fill: 0.5}", "Did you mean solver?"),
        ("experiment", GLOBAL + "zzz: 1", "no key zzz. Remove it"),
        ("experiment", GLOBAL + "data: {test_fractoin: 0}", "Did you mean data.test_fraction?"),
        ("experiment", GLOBAL + "solver: nrc", "'- override /solver: NAME'"),
        ("experiment", "l2: 100", "# @package _global_"),
        ("graph", "name: geometric\nradios: 1", "Did you mean graph.radius?"),
        ("solver", "name: nrc\nstepsize: 1", "Did you mean step_size?"),
    ],
)
def test_a_slip_in_a_users_yaml_is_refused(group, text, message):
    write(f"mine/{group}/own.yaml", text)
    assert message in train("--config-dir", "mine", f"{group}=own")


def test_a_slip_in_a_primary_config_or_after_a_plus_is_refused():
    write("mine/job.yaml", "defaults: [train, _self_]\nagent: 4")
    assert "Did you mean agents?" in train("-cd", "mine", "-cn", "job")
    assert "Did you mean agents?" in train("+agent=4")
    write("mine/score.yaml", "defaults: [predict, _self_]\nouptut: a.csv")
    assert "Did you mean output?" in predict("-cd", "mine", "-cn", "score")
    assert "data.separator?" in predict("model=m", "output=o", "+data.seperator=tab")
    assert predict("~model").startswith("error: Could not delete")


def test_a_users_files_may_build_on_ours_and_hold_keys_that_others_refer_to():
    write("mine/data/own.yaml", "defaults: [base, _self_]\nname: wine")
    text = "size: 3\nagents: ${size}\ntag: trial\nhydra: {run: {dir: '${tag}'}}"
    write("mine/experiment/own.yaml", GLOBAL + text)
    assert train("--config-dir", "mine", "experiment=own", "data=own", "max_steps=1") == 0
    assert (result_of(Path("trial"))["agents"], result_of(Path("trial"))["rows"]) == (3, 178)


def test_paths_start_where_they_were_typed_when_hydra_changes_folder(tmp_path, capsys):
    np.savetxt("rows.csv", np.column_stack(blobs(60, 3)), delimiter=",")
    write("edges.txt", "0 1\n1 2\n")
    job = ["data=file", "data.path=rows.csv", "graph=file", "graph.path=edges.txt"]
    moving = "hydra.job.chdir=true"
    assert train(*job, moving, "max_steps=2", "hydra.run.dir=run") == 0
    assert train(*job, moving, "resume=run") == 0
    assert "Resuming from step 2." in capsys.readouterr().out
    assert result_of(Path("run"))["status"] == "converged"
    files = ["model=run/model.npz", "data.path=rows.csv", "output=out.csv"]
    assert predict(*files, moving, "hydra.run.dir=elsewhere") == 0
    assert len((tmp_path / "out.csv").read_text().splitlines()) == 61
    assert train("-m", *job, moving, "seed=0,1", "max_steps=1", "hydra.sweep.dir=sweep") == 0
    assert result_of(Path("sweep/by_name/1-seed=1"))["agents"] == 3


@pytest.mark.parametrize(
    ("typed", "folder"),
    [([], "outputs/"), (["experiment=larger"], "outputs/"), (["resume=a"], "a")],
)
def test_hydras_own_config_resolves(capsys, typed, folder):
    Path("a").mkdir()
    assert train("--cfg", "hydra", "--resolve", *typed) == 0
    assert yaml.safe_load(capsys.readouterr().out)["hydra"]["run"]["dir"].startswith(folder)


def test_flags_may_stand_among_the_overrides(capsys):
    write("l2=5/experiment/own.yaml", GLOBAL + "agents: 3")
    words = "l2=2 -cd l2=5 experiment=own --cfg job seed=4 --resolve seed=5"
    assert train(*words.split()) == 0
    shown = yaml.safe_load(capsys.readouterr().out)
    assert (shown["l2"], shown["agents"], shown["seed"]) == (2, 3, 5)
    assert train("data=wine", "max_steps=1", "--multirun", "l2=1,10", "hydra.sweep.dir=s") == 0
    assert [result_of(Path(f"s/{job}"))["l2"] for job in (0, 1)] == [1, 10]


def test_help_leads_with_real_keys_and_gives_each_solver_a_line(capsys):
    assert train("--help") == 0
    _, keys, solvers, rest = re.split(
        r"^(?:The keys that|Solvers|Every group).*", capsys.readouterr().out, flags=re.M
    )
    named, listed = (re.findall(r"^  (\S+)  +\w", part, re.M) for part in (keys, solvers))
    assert sorted(listed) == sorted([*SOLVERS, "custom"])
    assert {"data", "solver", "agents", "max_steps"} <= set(named)
    for key in set(named) - {"hydra.run.dir"}:
        assert re.search(rf"^ *{key.removeprefix('data.')}:", rest, re.M), key


@pytest.mark.parametrize("flag", ["--local_rank=0", "--local-rank=0", "--local_rank 0"])
def test_a_launchers_rank_argument_is_taken(flag):
    assert train(*flag.split(), *SMALL, "max_steps=1", "hydra.run.dir=run") == 0
    assert result_of(Path("run"))["agents"] == 7


def test_a_bad_value_in_one_process_stops_the_other_with_its_message(tmp_path):
    first, second = rank_environments(2)
    with (
        started([*TRAIN, *SMALL], tmp_path, **first) as sound,
        started([*TRAIN, *SMALL, "l2=-1"], tmp_path, **second) as faulty,
    ):
        assert (sound.wait(200), faulty.wait(200)) == (1, 1)
    assert "l2 is -1. Set it to a number, 0 or more. (found by process 1)" in sound.output()


@pytest.mark.parametrize(
    ("script", "typed", "offered"),
    [
        ("hiso-train", "data=b", ["data=breast_cancer"]),
        ("hiso-train", "solver=admm solver.r", ["solver.relaxation="]),
        ("hiso-predict", "mo", ["model="]),
    ],
)
def test_the_console_scripts_complete_a_word(monkeypatch, capsys, script, typed, offered):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    module, _, function = project["scripts"][script].partition(":")
    assert getattr(import_module(module), function) is import_module(module).command
    monkeypatch.setenv("COMP_LINE", f"{script} {typed}")
    assert command_here(module, "-sc", "query=bash") == 0
    assert capsys.readouterr().out.split() == offered
