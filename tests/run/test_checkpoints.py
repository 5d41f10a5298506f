import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from commands import (
    SMALL,
    TRAIN,
    command,
    curves_of,
    gap,
    result_of,
    saved_steps,
    started,
    train_here,
    wait_for,
)

from torch_hiso.errors import InputError
from torch_hiso.models.curvature.forms import FORMS
from torch_hiso.solvers import SOLVERS

STORED = Path(__file__).parents[1] / "stored"


def assert_same_run(folder, unbroken):
    assert gap(folder, unbroken) == 0
    assert result_of(folder) | {"seconds": 0} == result_of(unbroken) | {"seconds": 0}
    assert curves_of(folder) == curves_of(unbroken)


@pytest.mark.parametrize(
    "settings",
    [f"solver={name} link_loss={0.2 * kind.survives_link_loss}" for name, kind in SOLVERS.items()]
    + [f"data=wine curvature={form} solver.memory=4" for form in ("low_rank", "shared", "diagonal")]
    + [f"solver={name} agent_sleep=0.3" for name, kind in SOLVERS.items() if kind.survives_sleep]
    + [f"data=wine curvature={form} solver=dhiso_adaptive link_loss=0.2" for form in FORMS]
    + ["data=wine curvature=shared solver=dhiso", "dtype=float32 data=wine"],
)
def test_a_resumed_run_has_the_bits_and_curves_of_an_unbroken_one(tmp_path, settings):
    job = [*SMALL, *settings.split()]
    train_here(tmp_path / "unbroken", *job, "max_steps=40")
    train_here(tmp_path / "run", *job, "max_steps=5")
    train_here(tmp_path / "elsewhere", *job, "max_steps=40", f"resume={tmp_path / 'run'}")
    for limit in (21, 40):
        train_here(tmp_path / "run", *job, f"max_steps={limit}", f"resume={tmp_path / 'run'}")
    assert_same_run(tmp_path / "run", tmp_path / "unbroken")
    assert_same_run(tmp_path / "elsewhere", tmp_path / "unbroken")


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("data=wine", "data is 142 rows × 13 features.* but 70 rows × 5 features"),
        ("data.separation=3", "data is .*checksum"),
        ("graph=path", "graph is 6 edges.* but 7 edges"),
        ("solver=dhiso", "solver is dhiso now but dhiso_qn in the checkpoint"),
        ("solver.memory=3", "solver.memory is 3 now but None"),
        ("curvature=shared", "curvature is shared now but dense"),
        ("l2=2", "l2 is 2 now but 1.0"),
        ("agent_sleep=0.1", "agent_sleep is 0.1 now but 0 in"),
        ("class_weight={1:2}", "class_weight is "),
        ("seed=1", "seed is 1 now but 0"),
        ("split=sorted", "split is sorted now but iid"),
        ("dtype=float32", "dtype is float32 now but float64"),
        ("link_loss=0.1", "link_loss is 0.1 now but 0"),
    ],
)
def test_resuming_another_job_is_refused_and_changes_nothing(tmp_path, change, named):
    train_here(tmp_path, *SMALL, "max_steps=3")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match=f"{named}.*overrides: data=gaussians agents=7"):
        train_here(tmp_path, *SMALL, change, f"resume={tmp_path}")
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "rows",
    ["0 1:1\n0 2:2\n1 1:3\n", "1 1:1\n0 2:2\n0 1:4\n", "1 1:1\n0 2:2\n0 2:3\n"],
    ids=["labels", "a value", "a value's column"],
)
def test_a_file_that_has_changed_is_another_job(tmp_path, rows):
    path, run = tmp_path / "rows", tmp_path / "run"
    job = ["data=file", f"data.path={path}", "agents=2", "max_steps=1"]
    path.write_text("1 1:1\n0 2:2\n0 1:3\n")
    train_here(run, *job)
    path.write_text(rows)
    with pytest.raises(InputError, match=r"data is 3 rows × 2 features .* now but 3 rows × 2"):
        train_here(run, *job, f"resume={run}")


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:-2000] + b"\xff" * 8 + b[-1992:]],
    ids=["torn", "empty", "overwritten"],
)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(tmp_path, capsys, damage):
    job = [*SMALL, "checkpoint_every=2"]
    train_here(tmp_path / "unbroken", *job)
    run = tmp_path / "run"
    train_here(run, *job, "max_steps=6")
    assert saved_steps(run) == [4, 6]
    newest = max(run.glob("checkpoints/*"))
    newest.write_bytes(damage(newest.read_bytes()))
    train_here(run, *job, f"resume={run}")
    output = capsys.readouterr()
    assert "step 6 is not whole" in output.err
    assert "Resuming from step 4" in output.out
    assert_same_run(run, tmp_path / "unbroken")


def test_an_automatic_form_follows_the_checkpoint(tmp_path):
    train_here(tmp_path, *SMALL, "curvature=diagonal", "max_steps=3")
    assert train_here(tmp_path, *SMALL, f"resume={tmp_path}")["curvature"] == "diagonal"


class Bomb:
    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return self.marker.touch, ()


def test_newer_and_pickled_checkpoints_are_not_opened(tmp_path):
    train_here(tmp_path, *SMALL, "max_steps=2")
    (path,) = tmp_path.glob("checkpoints/*")
    arrays = dict(np.load(path))
    np.savez(path, **arrays | {"format_version": 2})
    with pytest.raises(InputError, match=r"format version 2.*Upgrade"):
        train_here(tmp_path, *SMALL, f"resume={tmp_path}")
    np.savez(path, **arrays | {"state.x": np.array([Bomb(tmp_path / "unpickled")])})
    with pytest.raises(InputError, match="no whole checkpoint"):
        train_here(tmp_path, *SMALL, f"resume={tmp_path}")
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("solver", sorted(p.name for p in STORED.glob("checkpoints-1/*")))
def test_stored_checkpoints_of_format_1_still_resume(tmp_path, solver, capsys):
    """These files stand for users' own. Never write them again."""
    job = [
        "data=file",
        f"data.path={STORED / 'rows.libsvm'}",
        "agents=3",
        f"solver={solver}",
        "max_steps=8",
    ]
    job += ["solver.batch_size=2"] * (solver in ("dsgd", "fedavg", "choco"))
    shutil.copytree(STORED / "checkpoints-1" / solver, tmp_path / "run" / "checkpoints")
    train_here(tmp_path / "run", *job, f"resume={tmp_path / 'run'}")
    assert "Resuming from step 3" in capsys.readouterr().out
    as_released = {"dhiso": ["solver.metric=scalar"], "dhiso_adaptive": ["solver.bits=64"]}
    train_here(tmp_path / "unbroken", *job, *as_released.get(solver, []))
    assert gap(tmp_path / "run", tmp_path / "unbroken") < 1e-9


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_first(tmp_path, number):
    job, run = [*SMALL, "solver=dhiso", "tol=0", "checkpoint_every=0"], tmp_path / "run"
    with started([*TRAIN, *job, "max_steps=1000000", "hydra.run.dir=run"], tmp_path) as process:
        wait_for(lambda: any(run.glob("events.*")), process)
        process.send_signal(number)
        assert process.wait(100) == 128 + number
    assert "To go on, add resume=run" in process.output()
    assert "Traceback" not in process.output()
    job.append(f"max_steps={saved_steps(run)[0] + 9}")
    command([*TRAIN, *job, "resume=run"], tmp_path)
    train_here(tmp_path / "unbroken", *job)
    assert_same_run(run, tmp_path / "unbroken")
    assert not (tmp_path / "outputs").exists()
