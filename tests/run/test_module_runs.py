"""`model=mlp` and `model=custom`, from the command to `predict` and `load`."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from commands import admitted, command_here, curves_of, train_here
from sklearn.datasets import dump_svmlight_file, load_wine
from sklearn.metrics import log_loss

from torch_hiso.api.loading import load
from torch_hiso.errors import InputError

NETS = """
from torch import nn

class Net(nn.Module):
    def __init__(self, features, outputs, width=3):
        super().__init__()
        self.fixed = nn.Linear(features, width).requires_grad_(False)
        self.head = nn.LazyLinear(outputs)

    def forward(self, x):
        return self.head(self.fixed(x).tanh())

def line(features, outputs):
    return nn.Linear(features, outputs)

def loose(**sizes):
    return line(**sizes)

def wide(features, outputs):
    return nn.Linear(features, outputs + 1)

def forgetful(features, outputs):
    return None
"""
SMALL_MLP = ["data=wine", "agents=3", "model=mlp", "model.hidden=[5,4]", "model.activation=tanh"]


@pytest.fixture
def here(tmp_path, monkeypatch):
    (tmp_path / "my_nets.py").write_text(NETS)
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    sys.modules.pop("my_nets", None)


def custom(name):
    return "model=custom", f"model._target_=my_nets.{name}"


def state_of(folder):
    return np.concatenate([v.ravel() for v in load(folder / "model.npz").state_dict().values()])


def test_a_network_learns_digits_from_agents_with_one_class_each(tmp_path):
    result = train_here(tmp_path, "model=mlp", "split=sorted", "max_steps=30", "report=true")
    assert result["test_accuracy"] >= 0.965
    curves = curves_of(tmp_path)
    assert curves["loss/test"][-1][1] == pytest.approx(result["test_log_loss"], rel=1e-5)
    assert curves["auc/train"][0][1] < 0.7 < curves["auc/train"][-1][1]
    page = (tmp_path / "report.html").read_text()
    assert "mlp(hidden=[64], activation=relu)" in page
    assert 'id="test-confusion"' in page


def test_predict_and_load_give_the_runs_own_scores_on_a_sparse_file(here):
    rows, labels = load_wine(return_X_y=True)
    dump_svmlight_file(rows * (rows > rows.mean(0)), labels, "wine.svm", zero_based=False)
    data = "data=file", "data.path=wine.svm", "data.test_fraction=0", "data.standardize=true"
    overrides = *custom("Net"), "+model.width=6", "max_steps=5", "dtype=float32"
    result = train_here(here / "run", *data, *overrides)
    sys.modules.pop("my_nets")
    words = "model=run/model.npz", "data.path=wine.svm", "output=out.csv"
    assert command_here("torch_hiso.predict", *words) == 0
    written = pd.read_csv("out.csv").iloc[:, 1:]
    loaded = load("run/model.npz")(torch.tensor(rows * (rows > rows.mean(0)))).softmax(1).detach()
    for chances in (written, loaded):
        assert log_loss(labels, chances) == pytest.approx(result["train_log_loss"], rel=1e-5)


@pytest.mark.parametrize(
    ("outcome", "overrides"),
    [
        ("ill", ["class_weight={1:3}", "data.offset=dose"]),
        ("amount", ["family=gaussian"]),
        ("count", ["family=poisson", "data.exposure=dose"]),
    ],
)
def test_one_linear_layer_is_the_linear_model(here, outcome, overrides):
    random = np.random.default_rng(0)
    x, dose = random.normal(50, 4, 90), random.uniform(1, 2, 90)
    count = random.poisson(dose * np.exp((x - 50) / 8))
    outcomes = {"count": count, "ill": (count > 1) * 1, "amount": 1e4 + 40 * count}
    table = {"x": x, "dose": dose, "w": random.integers(1, 4, 90), "y": outcomes[outcome]}
    pd.DataFrame(table).to_csv("rows.csv", index=False)
    job = "data=file", "data.path=rows.csv", "data.weights=w", "data.test_fraction=0.3", *overrides
    linear = train_here(here / "linear", *job)
    module = train_here(here / "module", *job, *custom("line"))
    assert module["status"] == "converged"
    assert module["objective"] == pytest.approx(linear["objective"], rel=1e-8)
    for name, score in linear["scores"]["test"].items():
        if isinstance(score, float):
            assert module["scores"]["test"][name] == pytest.approx(score, rel=1e-4)
    rows = torch.tensor(np.c_[x, dose][:, : linear["features"]])
    logits = (load(here / name / "model.npz")(rows).detach() for name in ("module", "linear"))
    np.testing.assert_allclose(*logits, rtol=1e-4, atol=1e-4)


def test_only_the_seed_decides_the_first_weights(tmp_path):
    runs = {"one": [], "same": ["agents=2", "split=sorted"], "other": ["seed=1"]}
    for name, overrides in runs.items():
        torch.rand(1)
        train_here(tmp_path / name, *SMALL_MLP, "data.test_fraction=0", "max_steps=0", *overrides)
    one, same, other = (state_of(tmp_path / name) for name in runs)
    np.testing.assert_allclose(one, same, rtol=1e-12)
    assert not np.allclose(one, other)


def test_a_resumed_network_ends_as_an_unbroken_one(tmp_path):
    run = tmp_path / "run"
    train_here(tmp_path / "whole", *SMALL_MLP, "max_steps=7")
    train_here(run, *SMALL_MLP, "max_steps=3")
    with pytest.raises(InputError, match=r"model\.activation is relu now but tanh"):
        train_here(run, *SMALL_MLP, "model.activation=relu", f"resume={run}")
    train_here(run, *SMALL_MLP, "max_steps=7", f"resume={run}")
    np.testing.assert_array_equal(state_of(run), state_of(tmp_path / "whole"))


def test_a_file_can_call_only_the_users_own_builder_unless_the_user_names_it(here):
    train_here(here / "run", "data=wine", *custom("loose"), "max_steps=0")
    (here / "script.py").write_text("open('ran', 'w').close()\ndef tidy(path): ...")
    with np.load("run/model.npz") as stored:
        arrays = dict(stored)
    for name in ("my_nets.loose", "script.tidy", "os.system", "this.s", "my_nets.nn.Linear"):
        np.savez("other.npz", **arrays | {"module": json.dumps({"_target_": name})})
        with pytest.raises(InputError, match="give it as target=NAME"):
            load("other.npz")
    assert not (here / "ran").exists()
    assert "this" not in sys.modules
    for target in ("my_nets.loose", sys.modules["my_nets"].line):
        weight = load("other.npz", target=target).network.weight.detach()
        np.testing.assert_array_equal(weight, arrays["state.weight"])
    with pytest.raises(InputError, match=r"don't fit the module: fixed\.weight is absent"):
        load("run/model.npz", target="my_nets.Net")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (custom("wide"), r"returns the shape \[2, 4\]. It must return logits \[2, 3\]"),
        (custom("forgetful"), "returned NoneType"),
        (custom("absent"), "has no class absent"),
        ((*custom("line"), "+model.depth=2"), "unexpected keyword argument 'depth'"),
        (("model=mlp", "solver=dhiso"), "dhiso needs a convex cost"),
    ],
)
def test_a_module_that_cannot_be_trained_is_refused(here, overrides, message):
    with pytest.raises(InputError, match=message):
        train_here(here / "run", "data=wine", *overrides)


@pytest.mark.parametrize(
    "setting", ["l2=cv", "l1=1", "site_intercepts=true", "family=cox", "log_distance=true"]
)
def test_what_needs_a_linear_model_is_refused_by_name(setting):
    with pytest.raises(InputError, match=f"{setting} is for linear models, and not for model=mlp"):
        admitted("model=mlp", setting)
