"""`init` starts from a saved model, by the names of its features and classes."""

import numpy as np
import pandas as pd
import pytest
import torch
from commands import gap, saved_steps, train_here, weights_of
from scipy.special import softmax

from torch_hiso.api.loading import load
from torch_hiso.base.settings.study_job import given_settings
from torch_hiso.errors import InputError


def people(rows=400, classes="abc"):
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "year": random.normal(2000, 5, rows),
            "dose": random.normal(0.3, 0.01, rows),
            "ward": random.choice(["east", "west", "north"], rows),
        }
    )
    risk = (table.year - 2000) / 4 + (table.dose - 0.3) * 90 + (table.ward == "east")
    noisy = risk + random.logistic(size=rows)
    return table.assign(y=pd.qcut(noisy, len(classes), list(classes)) if classes else 900 + noisy)


def trained(folder, table, *overrides):
    table.to_csv(path := folder.with_suffix(".csv"), index=False)
    data = ["data=file", f"data.path={path}", "data.target=y", "data.test_fraction=0"]
    return train_here(folder, *data, "agents=4", *overrides)


def logits(folder, table):
    """By the name of each class. A feature that the table lacks is 0."""
    module = load(folder / "model.npz")
    columns = pd.get_dummies(table.drop(columns="y"), prefix_sep="=")
    features = columns.reindex(columns=module.feature_names, fill_value=0).to_numpy(float)
    found = module(torch.tensor(features)).detach().numpy()
    if len(module.classes) == 2:
        found = np.c_[0 * found, found]
    return pd.DataFrame(found, columns=module.classes if len(module.classes) else None)


@pytest.mark.parametrize("solver", ["dhiso_qn", "lazy_newton"])
def test_after_more_rows_it_takes_fewer_rounds_to_the_same_model(tmp_path, solver):
    table = people(1020)
    trained(tmp_path / "old", table[:1000])
    cold = trained(tmp_path / "cold", table, f"solver={solver}")
    warm = trained(tmp_path / "warm", table, f"solver={solver}", f"init={tmp_path}/old/model.npz")
    assert warm["status"] == "converged"
    assert warm["rounds"] < cold["rounds"]
    assert gap(tmp_path / "warm", tmp_path / "cold") < 1e-4


@pytest.mark.parametrize("model", ["linear", "mlp"])
@pytest.mark.parametrize(
    ("before", "after"), [("abc", "abc"), ("ab", "abc"), ("bcd", "bd"), ("", "")]
)
def test_it_starts_as_the_old_model_in_spite_of_new_columns_and_classes(
    tmp_path, model, before, after
):
    overrides = [f"model={model}", *(["family=gaussian"] if not before else [])]
    old = people(classes=before)
    trained(tmp_path / "old", old, *overrides, "max_steps=8")
    new = old[old.year > 1996].assign(extra=lambda table: np.sin(table.year))
    new.loc[new.index[:9], "ward"] = "annex"
    if before:
        new = new[new.y.isin(list(after))].astype({"y": str})
        new.loc[new.index[-9:], "y"] = after[-1]
    new = new[["ward", "y", "extra", "dose", "year"]]
    trained(tmp_path / "new", new, *overrides, f"init={tmp_path}/old/model.npz", "max_steps=0")
    shared = sorted(set(before) & set(after)) or [0]
    found, expected = (logits(tmp_path / name, new)[shared] for name in ("new", "old"))
    if before:
        found, expected = softmax(found, 1), softmax(expected, 1)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_column_that_is_gone_stays_at_its_mean(tmp_path):
    table = people(classes="ab")
    trained(tmp_path / "old", table)
    init = f"init={tmp_path}/old/model.npz"
    trained(tmp_path / "new", table.drop(columns="year"), init, "max_steps=0")
    expected = logits(tmp_path / "old", table.assign(year=table.year.mean()))
    np.testing.assert_allclose(logits(tmp_path / "new", table), expected, atol=1e-8)


def test_a_model_that_is_worse_than_none_is_passed_over(tmp_path, capsys):
    table = people(classes="ab")
    trained(tmp_path / "old", table.assign(dose=table.dose / 1000))
    cold = trained(tmp_path / "cold", table)
    warm = trained(tmp_path / "warm", table, f"init={tmp_path}/old/model.npz")
    assert "worse on these rows than no model" in capsys.readouterr().out
    assert (warm["status"], warm["objective"]) == ("converged", cold["objective"])


def test_a_run_from_its_own_folder_keeps_the_old_model_and_resumes(tmp_path):
    table, run = people(), tmp_path / "run"
    trained(run, table[:300])
    old = (run / "model.npz").read_bytes()
    overrides = ["solver=dhiso", f"init={run}/model.npz"]
    trained(tmp_path / "whole", table, *overrides, "max_steps=12")
    trained(run, table, *overrides, "max_steps=5")
    assert (run / "earlier-1/model.npz").read_bytes() == old
    trained(run, table, *overrides, "max_steps=12", f"resume={run}")
    assert saved_steps(run) == [5, 12]
    np.testing.assert_array_equal(weights_of(run)[0], weights_of(tmp_path / "whole")[0])
    (run / "model.npz").unlink()
    with pytest.raises(InputError, match=r"last one is now .*earlier-1"):
        trained(run, table, *overrides)


def test_a_model_of_another_job_is_refused_before_anything_moves(tmp_path):
    table, run = people(classes="ab"), tmp_path / "run"
    trained(run, table)
    for other, overrides, message in [
        (people(classes=""), ["family=gaussian"], "has family=logistic, and this run gaussian"),
        (people(classes="bc"), [], "has the classes 'a', 'b', and this run 'b', 'c'"),
        (table.set_axis([*"pqry"], axis=1), [], "has none of these features"),
        (table, ["model=mlp"], "is of model=linear, and this run of model=mlp"),
        (table, [f"resume={run}"], "Can't resume another job: init is"),
    ]:
        with pytest.raises(InputError, match=message):
            trained(run, other, f"init={run}/model.npz", *overrides)
    assert not (run / "earlier-1").exists()


@pytest.mark.parametrize("setting", ["init=model.npz", "model=mlp", "model.hidden=[4]"])
def test_a_study_refuses_them_by_name(setting):
    with pytest.raises(InputError, match=f"a study can't set '{setting.partition('=')[0]}'. It"):
        given_settings((setting,))
    assert given_settings(("model=linear", "l2=2")) == {"l2": 2}
