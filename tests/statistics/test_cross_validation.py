import warnings

import numpy as np
import pytest
from commands import SMALL, gap, train_here
from oracles import blobs, bundled, model_distance, pooled_fit
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, PredefinedSplit

from torch_hiso import HISOClassifier
from torch_hiso.errors import InputError
from torch_hiso.statistics.cross_validation import assign_folds


@pytest.mark.parametrize(
    ("rows", "layout", "options"),
    [
        (bundled("breast_cancer"), np.asarray, {}),
        (blobs(150, 12, 3), sparse.csr_array, {"curvature": "shared", "Cs": 6, "cv": 3}),
        (blobs(90, 20), np.asarray, {"solver": "dhiso_adaptive", "Cs": [0.01, 0.3, 9], "cv": 2}),
    ],
)
def test_it_picks_what_scikit_learn_picks(rows, layout, options):
    X, y = rows
    model = HISOClassifier("cv", **options).fit(layout(X), y)
    search = GridSearchCV(
        LogisticRegression(solver="newton-cholesky", tol=1e-12),
        {"C": model.Cs_},
        scoring="neg_log_loss",
        cv=PredefinedSplit(model.folds_),
    ).fit(X, y)
    assert pytest.approx(search.best_params_["C"]) == model.C_
    near = np.abs(np.log10(model.Cs_ / model.C_)) < 2
    expected = search.cv_results_["mean_test_score"]
    np.testing.assert_allclose(model.scores_.mean(0)[near], expected[near], rtol=1e-4)
    best = pooled_fit(X, y, 1 / model.C_)
    assert model_distance(model.coef_, model.intercept_, best.coef_, best.intercept_) < 1e-5


@pytest.mark.parametrize("seed", range(5))
def test_each_agent_spreads_each_class_evenly_whatever_the_others_hold(seed):
    labels, owners = np.random.default_rng(seed).integers(0, [[3], [6]], (2, 200))
    folds = assign_folds(labels, owners, 5)
    counts = np.zeros((6, 3, 5))
    np.add.at(counts, (owners, labels, folds), 1)
    assert np.ptp(counts, axis=2).max() == 1
    own = owners == 4
    assert (assign_folds(labels[own], owners[own], 5) == folds[own]).all()


def test_train_records_the_choice_and_its_traffic_and_resumes(tmp_path):
    job = [*SMALL, "l2=cv", "cv_grid=[100,0.1,3]", "checkpoint_every=1"]
    result = train_here(tmp_path / "whole", *job)
    path = result["cross_validation"]
    assert [entry["l2"] for entry in path] == [100, 3, 0.1]
    assert result["l2"] == min(path, key=lambda entry: entry["log_loss"])["l2"]
    parts = [result["traffic"][name]["rounds"] for name in ("cross_validation", "training")]
    assert result["rounds"] == sum(parts)
    train_here(tmp_path / "fixed", *SMALL, f"l2={result['l2']}")
    assert gap(tmp_path / "whole", tmp_path / "fixed") < 1e-5
    max(tmp_path.glob("whole/checkpoints/*")).unlink()
    resumed = train_here(tmp_path / "resumed", *job, f"resume={tmp_path / 'whole'}")
    assert gap(tmp_path / "resumed", tmp_path / "whole") == 0
    assert resumed["rounds"] == result["rounds"]


def test_a_class_of_one_row_is_named():
    X, y = blobs()
    with pytest.raises(InputError, match="all the rows of the class '2'"):
        HISOClassifier("cv").fit(X, np.r_[2, y[1:]])


def test_values_that_do_not_converge_are_not_chosen():
    with pytest.warns(UserWarning, match="l2=cv chose") as caught:
        model = HISOClassifier("cv", Cs=[1e-4, 1e6], max_steps=30).fit(*bundled("breast_cancer"))
    assert "l2=1e-06 did not converge" in str(caught[0].message)
    assert list(model.Cs_) == [model.C_] == [pytest.approx(1e-4)]


@pytest.mark.parametrize(
    ("grid", "end"), [([1e-4, 1e-3], "1e+03"), ([100, 1e4], "0.01"), ([1e-4, 0.3, 1e4], None)]
)
def test_only_a_choice_at_an_end_of_the_grid_gets_a_notice(grid, end):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        HISOClassifier("cv", Cs=grid, cv=2).fit(*blobs(60, 10))
    notices = [str(each.message).partition(", which is at the end") for each in caught]
    chosen = [start for start, found, _ in notices if found]
    assert chosen == ([f"l2=cv chose {end}"] if end else [])


def test_hopeless_values_are_fitted_roughly_and_so_the_path_is_cheap(tmp_path):
    chosen = train_here(tmp_path, "data=breast_cancer", "l2=cv")
    path = chosen["cross_validation"]
    rough = [entry["log_loss"] for entry in path if entry["rough"]]
    assert len(path) == 10
    assert min(rough) > 1.5 * min(entry["log_loss"] for entry in path)
    one_fit = train_here(tmp_path, "data=breast_cancer", f"l2={chosen['l2']}")
    assert chosen["rounds"] < 25 * one_fit["rounds"]
