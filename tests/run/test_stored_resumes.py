"""The stored checkpoints stand for users' own. Never write them again."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from commands import command_here, train_here, weights_of
from oracles import model_distance, pooled_fit
from sklearn.datasets import load_svmlight_file
from statsmodels.duration.hazard_regression import PHReg

STORED = Path(__file__).parents[1] / "stored"
LIBSVM = ["data=file", "data.path=rows.libsvm", "agents=3"]
TABLE = ["data=file", "data.path=plain-rules/rows.csv", "agents=2", "data.standardize=false"]
SITES = ["data=sites", "data.paths=[plain-rules/a.csv,plain-rules/b.csv]", "data.standardize=false"]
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


@pytest.mark.parametrize(
    ("name", "terms", "columns"),
    [
        ("logical", "age:smoker", [ROWS.age * ROWS.smoker]),
        ("threshold", "age + I(dose > 0.3)", [ROWS.age, ROWS.dose > 0.3]),
    ],
)
def test_a_formula_keeps_its_columns(resumed, tmp_path, name, terms, columns):
    resumed(f"plain-rules/{name}", *TABLE, f"formula='ill ~ {terms}'")
    X = np.transpose(columns)
    assert_pooled(tmp_path, X, ROWS.ill)
    keys = f"model='{tmp_path}/model.npz'", TABLE[1], f"output='{tmp_path}/out.csv'"
    assert command_here("torch_hiso.predict", *keys) == 0
    expected = pooled_fit(X, ROWS.ill).predict_proba(X)[:, 1]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["1"], expected, atol=1e-5)


def test_a_filter_keeps_its_rows(resumed, tmp_path):
    where = """data.where='dose > 0.1 and zip == "42"'"""
    resumed("plain-rules/filter", *TABLE, "data.use=[age]", "data.target=ill", where)
    kept = ROWS.query("dose > 0.1 and zip == 42")
    assert_pooled(tmp_path, kept[["age"]], kept.ill)


def test_sites_keep_a_nearly_empty_column(resumed, tmp_path):
    resumed("plain-rules/thin", *SITES, "data.target=ill")
    assert_pooled(tmp_path, ROWS[["age", "thin"]].fillna(ROWS.thin.mean()), ROWS.ill)


def test_sites_keep_a_splines_bounds(resumed, tmp_path):
    resumed("plain-rules/spline", *SITES, "formula='ill ~ bs(age, df=4)'")
    assert_pooled(tmp_path, patsy.dmatrix("bs(age, df=4) - 1", ROWS), ROWS.ill)


def test_cox_keeps_its_events_and_times(resumed, tmp_path):
    job = ["family=cox", "data.time=time", "data.target=state", "data.negative=[alive]"]
    resumed("plain-rules/cox", *TABLE[:2], *job, "data.use=[age]", "l2=0")
    pooled = PHReg(ROWS.time, ROWS[["age"]], ROWS.state != "alive", ties="efron").fit()
    np.testing.assert_allclose(weights_of(tmp_path)[0][0], pooled.params, rtol=1e-5)


def test_any_data_may_keep_its_incomplete_rows(tmp_path):
    job = ["data=gaussians", "agents=2", "device=cpu", "data.complete_rows=false"]
    assert train_here(tmp_path, *job)["rows"] == 20
