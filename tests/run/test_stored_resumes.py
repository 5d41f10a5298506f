"""The stored checkpoints stand for users' own. Never write them again."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import train_here, weights_of
from oracles import model_distance, pooled_fit
from sklearn.datasets import load_svmlight_file

STORED = Path(__file__).parents[1] / "stored"
LIBSVM = ["data=file", "data.path=rows.libsvm", "agents=3"]
TABLE = ["data=file", "data.path=plain-rules/rows.csv", "agents=2", "data.standardize=false"]
ROWS = pd.read_csv(STORED / "plain-rules/rows.csv")


@pytest.fixture
def resumed(tmp_path, monkeypatch):
    """Resume a stored checkpoint, and then the one that this saves. Gives the last result."""
    monkeypatch.chdir(STORED)

    def resume(name, *job):
        (path,) = shutil.copytree(name, tmp_path / "checkpoints").iterdir()
        job = (*job, "device=cpu", f"resume='{tmp_path}'")
        train_here(tmp_path, *job, f"max_steps={int(path.name[5:13]) + 1}")
        result = train_here(tmp_path, *job, "max_steps=300")
        assert result["status"] == "converged"
        return result

    return resume


def assert_pooled(folder, X, y, **options):
    pooled = pooled_fit(np.asarray(X, dtype=float), y, **options)
    assert model_distance(*weights_of(folder), pooled.coef_, pooled.intercept_) < 1e-5


@pytest.mark.parametrize(("name", "solver"), [("metric", "dhiso"), ("rounded", "dhiso_adaptive")])
def test_a_state_with_a_metric_or_with_rounding(resumed, tmp_path, name, solver):
    resumed(f"resumes/{name}", *LIBSVM, f"solver={solver}")
    X, y = load_svmlight_file("rows.libsvm")
    assert_pooled(tmp_path, X.toarray(), y)


def test_a_state_whose_mean_over_classes_has_drifted(resumed):
    job = ["data=wine", "agents=4", "l2=10", "solver=dhiso_adaptive", "curvature=low_rank"]
    assert resumed("resumes/drifted", *job, "log_distance=true")["distance"] < 1e-5


def test_a_modules_state(resumed, tmp_path):
    result = resumed("resumes/mlp", *LIBSVM, "model=mlp", "model.hidden=[2]", "solver.memory=3")
    X, y = load_svmlight_file("rows.libsvm")
    with np.load(tmp_path / "model.npz") as saved:
        inner, outer = saved["state.0.weight"], saved["state.2.weight"]
        logits = (X @ inner.T + saved["state.0.bias"]).clip(0) @ outer[0] + saved["state.2.bias"]
    ridge = ((inner**2).sum() + (outer**2).sum()) / 2
    assert result["objective"] == pytest.approx(
        (np.logaddexp(0, logits) - y * logits).sum() + ridge
    )


def test_shares_beside_their_trials_stay_classes(resumed, tmp_path):
    job = ["data.target=share", "data.weights=trials", "data.use=[age]"]
    resumed("plain-rules/shares", *TABLE, *job)
    assert_pooled(tmp_path, ROWS[["age"]], ROWS.share * 2, sample_weight=ROWS.trials)


def test_any_data_may_keep_its_incomplete_rows(tmp_path):
    job = ["data=gaussians", "agents=2", "device=cpu", "data.complete_rows=false"]
    assert train_here(tmp_path, *job)["rows"] == 20
