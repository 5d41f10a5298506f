"""`load` gives a saved model back as a module."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from commands import command_here, train_here
from sklearn.datasets import load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torch_hiso.api.loading import load
from torch_hiso.errors import InputError

STORED = Path(__file__).parents[1] / "stored"
MODULE = STORED / "model_version_4.npz"
LINEAR = sorted(set(STORED.glob("model_*.npz")) - {MODULE})


def test_it_takes_the_files_own_units_to_scikit_learns_logits(tmp_path):
    train_here(tmp_path, "data=wine", "data.test_fraction=0", "tol=1e-9")
    wine = load_wine()
    pooled = make_pipeline(StandardScaler(), LogisticRegression(solver="newton-cg", tol=1e-12))
    expected = pooled.fit(wine.data, wine.target).decision_function(wine.data)
    module, rows = load(str(tmp_path / "model.npz")), torch.tensor(wine.data)
    assert isinstance(module, torch.nn.Module)
    assert (module.feature_names, module.classes.tolist()) == (wine.feature_names, [0, 1, 2])
    for form in (rows, rows.float(), rows.to_sparse()):
        np.testing.assert_allclose(module(form).detach(), expected, atol=1e-5)
    assert module.float()(rows.float()).dtype == torch.float32


@pytest.mark.parametrize("path", LINEAR, ids=lambda path: path.stem)
def test_every_released_format_opens(path):
    with np.load(path) as stored:
        coef, intercept, site = stored["coef"], stored["intercept"], None
        if "sites" in stored:
            intercept, site = stored["site_intercepts"][1], str(stored["sites"][1])
            with pytest.raises(InputError, match="Set site to one of"):
                load(path)
    rows, stream = np.random.default_rng(0).normal(size=(5, coef.shape[1])), torch.get_rng_state()
    module = load(path, site)
    np.testing.assert_allclose(module(torch.tensor(rows)).detach(), rows @ coef.T + intercept)
    assert len(module.feature_names) == coef.shape[1]
    assert torch.equal(stream, torch.get_rng_state())


def test_a_stored_module_opens_predicts_and_starts_a_run(tmp_path):
    table, out = STORED / "plain-rules/rows.csv", tmp_path / "out.csv"
    rows = pd.read_csv(table)[["age", "dose"]].to_numpy()
    with np.load(MODULE) as stored:
        scaled = (rows - stored["shift"]) / stored["scale"]
        hidden = np.tanh(scaled @ stored["state.0.weight"].T + stored["state.0.bias"])
        logits = hidden @ stored["state.2.weight"].T + stored["state.2.bias"]
    np.testing.assert_allclose(load(MODULE)(torch.tensor(rows)).detach(), logits)
    keys = f"model='{MODULE}'", f"data.path='{table}'", f"output='{out}'"
    assert command_here("torch_hiso.predict", *keys) == 0
    np.testing.assert_allclose(pd.read_csv(out)["1"], 1 / (1 + np.exp(-logits[:, 0])))
    job = ["data=file", keys[1], "data.use=[age,dose]", "data.target=ill", "agents=2", "l2=0.1"]
    job += ["model=mlp", "model.hidden=[3]", "model.activation=tanh", "max_steps=1"]
    result = train_here(tmp_path / "run", *job, f"init='{MODULE}'")
    assert result["objective"] == pytest.approx(30.3105, rel=1e-3)  # where that run ended


def test_a_site_that_is_a_number_may_be_given_as_one(tmp_path):
    rows = "".join(f"{i % 7},{i % 3},{int(i % 5 < 2)}\n" for i in range(40))
    (tmp_path / "rows.csv").write_text(f"dose,ward,y\n{rows}")
    keys = "data=file", "data.target=y", "data.site=ward", "site_intercepts=true"
    train_here(tmp_path, *keys, f"data.path={tmp_path / 'rows.csv'}")
    expected = np.load(tmp_path / "model.npz")["site_intercepts"][1]
    assert load(tmp_path / "model.npz", site=1)(torch.zeros(1)).tolist() == expected.tolist()
