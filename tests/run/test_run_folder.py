"""Nothing of a user's is lost in a run folder, and a resume takes up only its own job."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import SMALL, command_here, gap, result_of, started, train_here, wait_for
from data_helpers import patients
from torch.utils.tensorboard import SummaryWriter

from torch_hiso.errors import InputError
from torch_hiso.run.storage import folders, outputs
from torch_hiso.run.storage.checkpoints import read_part, write_part

STORED = Path(__file__).parents[1] / "stored"


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def table_job(path):
    patients()[["age", "dose", "outcome"]].to_csv(path, index=False)
    return ["data=file", f"data.path={path}", "agents=2", "l2=0", "inference=true", "report=true"]


def test_a_users_files_stay_where_they_are(tmp_path):
    (tmp_path / "checkpoints").mkdir()
    names = ["checkpoints/epoch-3.pt", "table1.csv", "report.html", "audit.jsonl", ".a.partial"]
    for name in names:
        (tmp_path / name).write_text("mine")
    (tmp_path / "covariance.csv").write_text("term,a\na,1\n")
    with SummaryWriter(tmp_path) as writer:
        writer.add_scalar("loss", 1.0)
    mine = contents(tmp_path)
    train_here(tmp_path, *SMALL, "max_steps=2")
    train_here(tmp_path, *SMALL, "max_steps=3", f"resume={tmp_path}")
    train_here(tmp_path, *SMALL, "max_steps=1")
    assert mine.items() <= contents(tmp_path).items()
    assert mine.keys().isdisjoint(contents(tmp_path / "earlier-1"))


def test_every_file_of_a_run_is_set_aside(tmp_path):
    run, job = tmp_path / "run", table_job(tmp_path / "rows.csv")
    train_here(run, *job)
    # An earlier release's log has curves, but no settings.
    with SummaryWriter(run) as writer:
        for tag in ("convergence/grad_norm", "traffic/rounds", "traffic/bytes_sent"):
            writer.add_scalar(tag, 1.0)
    first = contents(run)
    assert set(map(Path, (*folders.RESULTS, folders.REPORT))) < first.keys()
    folders.set_aside(run)
    assert contents(run / "earlier-1") == first
    assert len(contents(run)) == len(first)


@pytest.mark.parametrize(
    "name", [*folders.RESULTS, "report.html", ".hydra/config.yaml", "checkpoints"]
)
def test_a_run_that_would_overwrite_a_users_file_is_refused(tmp_path, name):
    job = table_job(tmp_path / "rows.csv")
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"would overwrite .*{name}"):
        train_here(tmp_path, *job)
    assert contents(tmp_path) == before


def test_an_input_is_neither_replaced_nor_moved(tmp_path):
    with pytest.raises(InputError, match=r"would overwrite .*table1\.csv"):
        train_here(tmp_path, *table_job(tmp_path / "table1.csv"))
    run = tmp_path / "run"
    train_here(run, "data=wine", "max_steps=1")
    job = ["data=file", f"data.path={run}/coefficients.csv", "data.use=[estimate]", "agents=2"]
    with pytest.raises(InputError, match=r"data\.path=.* is a file of the earlier run"):
        train_here(run, *job, "data.target=class")


def test_a_folder_takes_one_run_and_a_kill_frees_it(tmp_path):
    run = tmp_path / "run"
    holder = (
        "import pathlib, time; from torch_hiso.run.storage.folders import locked\n"
        "with locked(pathlib.Path('run')): print('held', flush=True); time.sleep(300)"
    )
    train_here(run, *SMALL, "max_steps=1")
    with started(["-c", holder], tmp_path) as process:
        wait_for(lambda: "held" in process.output(), process)
        before = contents(run)
        for more in ([], [f"resume={run}"]):
            with pytest.raises(InputError, match="Another run is still running"):
                train_here(run, *SMALL, *more)
        assert contents(run) == before
    for name in (".model.npz", "checkpoints/.step-00000009.part-3-of-4.npz"):
        (run / f"{name}.{'0a' * 16}.partial").touch()
    assert train_here(run, *SMALL, f"resume={run}")["status"] == "converged"
    assert not [*run.rglob("*.partial"), *run.rglob("*.lock")]


def test_a_sweep_keeps_a_users_files(tmp_path):
    (tmp_path / "multirun.yaml").write_text("mine")
    (tmp_path / "by_name").mkdir()
    (tmp_path / "by_name/best").symlink_to("../0")
    sweep = ["-m", *SMALL, "max_steps=1", "report=false", f"hydra.sweep.dir={tmp_path}"]
    assert "would overwrite" in command_here("torch_hiso.train", *sweep)
    assert (tmp_path / "multirun.yaml").read_text() == "mine"
    (tmp_path / "multirun.yaml").unlink()
    for l2 in ("l2=1,2", "l2=3,4"):
        assert command_here("torch_hiso.train", *sweep, l2) == 0
    assert {link.name for link in tmp_path.glob("by_name/*")} == {"0-l2=3", "1-l2=4", "best"}
    assert result_of(tmp_path / "0/earlier-1")["l2"] == 1


@pytest.mark.parametrize("key", ["path", "labels", "test_path", "test_labels", "graph"])
def test_a_resume_notices_a_change_in_any_input_file(tmp_path, key):
    rng = np.random.default_rng(0)
    arrays = {"path": rng.normal(size=(30, 2)), "labels": np.arange(30) % 2}
    arrays |= {f"test_{name}": values for name, values in arrays.items()}

    def job(folder):
        folder.mkdir(exist_ok=True)
        for name, values in arrays.items():
            np.save(folder / name, values)
        (folder / "edges").write_text(edges)
        files = [f"data.{name}={folder / name}.npy" for name in arrays]
        return ["data=file", *files, "graph=file", f"graph.path={folder / 'edges'}", "max_steps=1"]

    run, edges = tmp_path / "run", "0 1\n1 2\n"
    train_here(run, *job(tmp_path / "here"))
    train_here(run, *job(tmp_path / "moved"), f"resume={run}")
    if key == "graph":
        edges = "0 2\n1 2\n"
    else:
        arrays[key] = arrays[key][::-1]
    with pytest.raises(InputError, match=rf"another job: (data is|graph is|.* data\.{key} has ch)"):
        train_here(run, *job(tmp_path / "moved"), f"resume={run}")


def test_a_resume_notices_renamed_classes_and_another_precision(tmp_path):
    rows = tmp_path / "rows.csv"
    job = [*table_job(rows)[:3], "max_steps=1"]
    train_here(tmp_path, *job)
    with pytest.raises(InputError, match="mixed_precision is True now but auto"):
        train_here(tmp_path, *job, "mixed_precision=true", f"resume={tmp_path}")
    rows.write_text(rows.read_text().replace("well", "worse"))
    with pytest.raises(InputError, match=r"the file of data\.path has changed"):
        train_here(tmp_path, *job, f"resume={tmp_path}")


@pytest.mark.parametrize(
    ("model", "then"),
    [
        ("l2=0 inference=true data.drop=[a,b]", "data.complete_rows=false"),
        ("family=cox data.entry=a data.time=b", "data.entry_rule=from"),
    ],
)
def test_an_early_checkpoint_keeps_the_defaults_of_its_day(tmp_path, capsys, model, then):
    rng = np.random.default_rng(0)
    a, x, y = rng.integers(3, size=60), rng.normal(size=60).round(2), rng.integers(2, size=60)
    rows = pd.DataFrame({"a": a, "b": a + rng.integers(1, 4, 60), "x": x, "y": y})
    rows.assign(x=rows.x.mask(rows.index < 5)).to_csv(tmp_path / "rows.csv", index=False)
    job = ["data=file", f"data.path={tmp_path / 'rows.csv'}", "agents=2", *model.split()]
    train_here(tmp_path / "unbroken", *job, then)
    train_here(run := tmp_path / "run", *job, then, "max_steps=1")
    part = read_part(path := next(run.glob("checkpoints/*")))
    del part.identity["at_risk_from_entry"], part.identity["fills_gaps"]
    write_part(path, part)
    train_here(run, *job, f"resume={run}", "max_steps=2")
    train_here(run, *job, f"resume={run}")
    assert f"The run keeps its {then}" in capsys.readouterr().out
    assert gap(run, tmp_path / "unbroken") == 0


@pytest.mark.parametrize("older", ["l2=1", "l2=2"])
def test_a_restart_takes_up_no_older_run(tmp_path, monkeypatch, capsys, older):
    train_here(tmp_path, *SMALL, older, "max_steps=5")
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "none")
    monkeypatch.setenv("TORCHELASTIC_RESTART_COUNT", "1")
    train_here(tmp_path, *SMALL, "max_steps=2")
    assert "Resuming" not in capsys.readouterr().out
    assert result_of(tmp_path / "earlier-1")["steps"] == 5
    train_here(tmp_path, *SMALL, "max_steps=3")
    assert "Resuming from step 2" in capsys.readouterr().out


def test_no_flipped_bit_changes_what_a_checkpoint_holds(tmp_path):
    def held(path):
        part = read_part(path)
        state = part and {k: np.asarray(v).tolist() for k, v in part.snapshot.state.items()}
        return part and json.dumps([state, part.identity])

    path = Path(shutil.copy(next(STORED.glob("checkpoints-1/nids/*")), tmp_path))
    whole, right = path.read_bytes(), held(path)
    assert right
    directory = whole.index(b"PK\x01\x02")
    for at in (*range(200), *range(directory, len(whole))):
        for bit in (1 << at % 4, 16 << at % 4):
            path.write_bytes(whole[:at] + bytes([whole[at] ^ bit]) + whole[at + 1 :])
            assert held(path) in (None, right), at


def test_a_kill_leaves_no_old_result_beside_a_new_model(tmp_path, monkeypatch):
    def killed(*_):
        raise KeyboardInterrupt

    train_here(tmp_path, *SMALL, "max_steps=2")
    monkeypatch.setattr(outputs, "write_csv", killed)
    with pytest.raises(KeyboardInterrupt):
        train_here(tmp_path, *SMALL, f"resume={tmp_path}")
    assert [path.name for path in folders.own_files(tmp_path, folders.RESULTS)] == ["model.npz"]
