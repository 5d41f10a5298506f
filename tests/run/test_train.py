"""The `train` command and the files that it leaves."""

import shlex
from pathlib import Path

import numpy as np
import pytest
import torch
from commands import (
    SMALL,
    TRAIN,
    command,
    command_here,
    curves_of,
    result_of,
    train_here,
    weights_of,
)
from oracles import blobs, bundled, libsvm, model_distance, pooled_fit
from sklearn.datasets import dump_svmlight_file
from sklearn.metrics import log_loss
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_hiso.errors import HisoError, InputError
from torch_hiso.exchange.topologies import TOPOLOGIES, make_graph
from torch_hiso.run.display.graph_picture import draw_graph


def test_the_default_job(tmp_path):
    output = command(TRAIN, tmp_path)
    *_, flag, folder = shlex.split(output.splitlines()[-1])
    assert output.splitlines()[-1].count("tensorboard --logdir") == 1, flag
    assert "arning" not in output
    result = result_of(tmp_path / folder)
    assert (result["status"], result["solver"], result["agents"]) == ("converged", "dhiso_qn", 10)
    assert (result["rows"], result["features"]) == (1437, 64)
    assert result["test_accuracy"] >= 0.95

    curves = curves_of(tmp_path / folder)
    assert 10 ** curves.pop("convergence/grad_norm_log10")[-1][1] == pytest.approx(
        result["grad_norm"], rel=1e-5
    )
    assert curves.pop("against_rounds/grad_norm_log10")[-1][0] == result["rounds"]
    assert curves.pop("against_bytes/grad_norm_log10")[-1][0] == result["bytes_sent"]
    for part in ("train", "test"):
        assert curves.pop(f"loss/{part}")[-1][1] == pytest.approx(result[f"{part}_log_loss"])
        assert curves.pop(f"auc/{part}")[-1][1] == pytest.approx(result[f"{part}_auc"], abs=1e-3)
    assert set(curves) == {
        *(f"convergence/{name}" for name in ("objective", "grad_norm", "consensus_error")),
        *(f"accuracy/{name}" for name in ("train_accuracy", "test_accuracy")),
        *(f"traffic/{name}" for name in ("rounds", "bytes_sent")),
    }
    for tag, points in curves.items():
        assert points[-1] == (result["steps"], pytest.approx(result[tag.partition("/")[2]]))
    images = EventAccumulator(str(tmp_path / folder)).Reload().Tags()["images"]
    assert images == ["graph", "confusion"]


def test_help_hides_the_base_and_does_not_load_pytorch(tmp_path):
    output = command(["-X", "importtime", *TRAIN, "--help"], tmp_path)
    assert "checkpoint_every" in output
    assert "data: breast_cancer, digits," in output
    assert " torch\n" not in output
    assert " hydra\n" in output


@pytest.mark.parametrize(
    ("overrides", "named"),
    [
        (["data=file", "data.path=absent.csv"], "absent.csv"),
        ([f"hydra.run.dir='{__file__}'"], "test_train.py"),
        (["speed=3"], "speed"),
        (["resume=${nope}"], "nope"),
        (["data.path=a (1).csv"], "quote"),
    ],
)
def test_bad_input_is_one_message(tmp_path, monkeypatch, overrides, named):
    monkeypatch.chdir(tmp_path)
    output = command_here("torch_hiso.train", *overrides)
    assert output.startswith("error: ")
    assert named in output


@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 3, 2: 0.5}])
def test_the_model_applies_to_raw_rows_and_is_scikit_learns(tmp_path, class_weight):
    setting = str(class_weight or "null").replace(" ", "")
    result = train_here(
        tmp_path, "data=wine", "data.test_fraction=0", "l2=30", f"class_weight={setting}"
    )
    (raw, y), (scaled, _) = bundled("wine", False), bundled("wine")
    theirs = pooled_fit(scaled, y, 30, class_weight=class_weight)
    coef, intercept = weights_of(tmp_path)
    np.testing.assert_allclose(
        raw @ coef.T + intercept, theirs.decision_function(scaled), atol=1e-5
    )
    assert result["train_accuracy"] == pytest.approx(theirs.score(scaled, y))
    assert result["test_accuracy"] is None
    if class_weight is None:
        loss = log_loss(y, theirs.predict_proba(scaled), normalize=False)
        assert result["objective"] == pytest.approx(loss + 15 * np.sum(theirs.coef_**2))


def test_the_logged_distance_is_the_true_one(tmp_path):
    X, y = blobs(classes=3)
    dump_svmlight_file(X, y, str(tmp_path / "rows"))
    overrides = ["data=file", f"data.path={tmp_path / 'rows'}", "log_distance=true", "max_steps=3"]
    assert train_here(tmp_path, *overrides)["status"] == "max_steps"
    theirs = pooled_fit(X, y)
    expected = model_distance(*weights_of(tmp_path), theirs.coef_, theirs.intercept_)
    distances = curves_of(tmp_path)["convergence/distance"]
    assert (distances[0], distances[-1]) == ((0, 1), (3, pytest.approx(expected, rel=1e-5)))


def test_the_logged_distance_survives_features_far_from_zero(tmp_path):
    X, y = blobs(90, 4)
    np.savetxt(tmp_path / "rows.csv", np.c_[X + 1e4, y], delimiter=",")
    overrides = [
        f"data.path={tmp_path / 'rows.csv'}",
        "data.standardize=false",
        "log_distance=true",
    ]
    assert train_here(tmp_path, "data=file", *overrides)["status"] == "converged"
    assert curves_of(tmp_path)["convergence/distance"][-1][1] < 1e-5


def test_stopping_short_warns_and_a_second_run_keeps_the_first(tmp_path, capsys):
    train_here(tmp_path, *SMALL, "max_steps=2")
    assert "warning: Not converged" in capsys.readouterr().err
    assert train_here(tmp_path, *SMALL)["status"] == "converged"
    assert result_of(tmp_path / "earlier-1")["steps"] == 2
    assert "max_steps=2" in (tmp_path / "earlier-1/.hydra/overrides.yaml").read_text()
    assert curves_of(tmp_path)["traffic/rounds"][1][0] == 1


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("l2=-1", "l2 is -1. Set it to a number, 0 or more"),
        ("l2=nan", "l2 is nan"),
        ("tol=fine", "tol is 'fine'"),
        ("agents=2.5", "whole number"),
        ("seed=-1", "seed is -1"),
        ("dtype=float16", "float64, float32"),
        ("curvature=sparse", "auto, dense"),
        ("split=random", "iid, sorted"),
        ("timeout=0", "above 0"),
        ("graph=file", "graph.path"),
        ("+graph.seed=1", "no key graph.seed"),
        ("graph=paper", "5 nodes"),
        ("class_weight={7:2}", "7"),
        ("class_weight={1:0}", "above 0"),
        ("class_weight=heavy", "balanced"),
        ("solver=dhiso agent_sleep=0.1", "agent_sleep=0, or use one of: dhiso_qn, dhiso"),
        ("resume=nowhere", "no whole checkpoint"),
        pytest.param(
            "device=cuda",
            "no GPU.*et device=cpu",
            marks=pytest.mark.skipif(
                torch.cuda.is_available(), reason="needs a machine with no GPU"
            ),
        ),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(tmp_path, overrides, message):
    with pytest.raises(InputError, match=message):
        train_here(tmp_path, *SMALL, *overrides.split())
    assert not list(tmp_path.iterdir())


def test_diverging_says_what_to_change(tmp_path):
    with pytest.raises(HisoError, match="Lower the solver's step_size"):
        train_here(tmp_path, *SMALL, "solver=dhiso", "solver.form=euler", "solver.step_size=1e300")
    assert result_of(tmp_path)["objective"] is None
    assert not (tmp_path / "model.npz").exists()


@pytest.mark.parametrize("name", TOPOLOGIES)
def test_every_graph_has_a_config_and_a_picture(tmp_path, name):
    assert train_here(tmp_path, "data=gaussians", f"graph={name}")["status"] == "converged"
    for agents in [] if name == "paper" else [1, 120]:
        assert draw_graph(make_graph(name, agents), with_tree=True).std() > 0


@pytest.mark.parametrize(
    ("name", "agents"), [("Abilene.gml", 11), ("Geant2012.graphml", 40), ("Cogentco.gml", 197)]
)
def test_a_real_file_on_a_real_backbone(tmp_path, data_dir, name, agents):
    files = [f"data.path={data_dir}/libsvm/heart_scale", f"graph.path={data_dir}/graphs/{name}"]
    assert train_here(tmp_path, "data=file", "graph=file", *files)["agents"] == agents
    theirs = pooled_fit(*libsvm(data_dir, "heart_scale"))
    assert model_distance(*weights_of(tmp_path), theirs.coef_, theirs.intercept_) < 1e-5


@pytest.mark.parametrize(
    ("name", "extra", "rows", "accuracy"),
    [
        ("tables/adult-train.csv", "data.test_path={}/tables/adult-test.csv", 32561, 0.85),
        ("tables/penguins.csv", "data.target=species", 344, 0.98),
        ("tables/winequality-red.csv", "", 1599, 0.59),
        ("tables/heart/switzerland.data", "data.negative=[0]", 123, 0.9),
        ("libsvm/a9a", "data.test_path={}/libsvm/a9a.t", 32561, 0.84),
        ("libsvm/dna.scale", "data.test_path={}/libsvm/dna.scale.t", 2000, 0.93),
    ],
)
def test_public_files_train_as_they_are(tmp_path, data_dir, name, extra, rows, accuracy):
    overrides = ["data=file", f"data.path={Path(data_dir, name)}", *extra.format(data_dir).split()]
    result = train_here(tmp_path, *overrides)
    assert (result["status"], result["rows"]) == ("converged", rows)
    assert result["test_accuracy" if "test_path" in extra else "train_accuracy"] >= accuracy
