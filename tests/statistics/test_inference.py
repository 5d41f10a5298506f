"""Coefficients and their errors, against statsmodels on the pooled rows."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from commands import train_here, weights_of
from fitted import clinic, design_of, fit_sites, table_of
from oracles import blobs, pooled_fit
from scipy import sparse, special

from torch_hiso import HISOClassifier
from torch_hiso.errors import HisoError, InputError

INFER = ("l2=0", "inference=true")


def assert_like_statsmodels(result, found, columns, outcome):
    kind = sm.Logit if outcome.nunique() == 2 else sm.MNLogit
    fit = kind(outcome.to_numpy(), columns.to_numpy()).fit(disp=0, tol=1e-13)
    assert result["status"] == "converged"
    assert list(found.term) == list(columns) * (outcome.nunique() - 1)
    assert list(found["class"].unique()) == [str(c) for c in sorted(outcome.unique())[1:]]
    low, high = fit.conf_int().reshape(-1, 2).T
    expected = {"estimate": fit.params, "std_error": fit.bse, "z": fit.tvalues}
    expected |= {"p_value": fit.pvalues, "ci_low": low, "ci_high": high}
    for name, values in (expected | {"odds_ratio": np.exp(fit.params)}).items():
        # Far out in the tail, a p-value magnifies the error of z by z².
        rtol = 5e-6 * (1 + found.z.abs().max() ** 2 * (name == "p_value"))
        np.testing.assert_allclose(found[name], values.T.ravel(), rtol=rtol, err_msg=name)
    assert result["log_likelihood"] == pytest.approx(fit.llf, rel=1e-9)
    assert result["aic"] == pytest.approx(fit.aic, rel=1e-9)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "more",
    [
        "",
        "site_intercepts=true",
        "data.standardize=false solver=dhiso_adaptive",
        "solver=nrc tol=1e-3",
    ],
)
def test_the_table_is_that_of_statsmodels(tmp_path, classes, more):
    table = clinic(classes=classes)
    result, found = fit_sites(table, tmp_path, *INFER, *more.split())
    assert_like_statsmodels(result, found, design_of(table, "site" in more), table.outcome)


def test_inference_costs_one_hessian_over_the_tree(tmp_path):
    plain, _ = fit_sites(clinic(), tmp_path, "l2=0", "graph=path")
    result, _ = fit_sites(clinic(), tmp_path, *INFER, "graph=path")
    # Two links, both ways, with f, g and the triangle of H for 6 unknowns.
    assert result["bytes_sent"] - plain["bytes_sent"] == 4 * 8 * (1 + 6 + 21)
    assert result["rounds"] - plain["rounds"] == result["traffic"]["inference"]["rounds"] == 2


def test_constant_and_collinear_columns_are_named_and_left_out(tmp_path, capsys):
    table = clinic()
    extra = {"unit": 7.1, "months": 12 * table.age + 6, "upstairs": 1 * (table.ward == "top")}
    result, found = fit_sites(table.assign(**extra), tmp_path, *INFER, "data.standardize=false")
    assert_like_statsmodels(result, found, design_of(table), table.outcome)
    output = capsys.readouterr().out
    assert "constant: 'unit'" in output
    assert "'months' (from 'age'), 'upstairs' (from 'ward=top')" in output


def test_a_column_far_from_zero_is_not_taken_for_a_constant(tmp_path):
    table = clinic()
    _, found = fit_sites(
        table.assign(age=table.age + 1e8), tmp_path, "l2=0", "data.standardize=false", "max_steps=1"
    )
    assert "age" in list(found.term)


def test_rows_with_no_category_are_not_merged_with_the_reference(tmp_path):
    table = clinic()
    table.loc[::7, "ward"] = None
    result, found = fit_sites(table, tmp_path, *INFER, "data.complete_rows=false")
    columns = design_of(table)
    columns.insert(2, "ward=(missing)", 1.0 * table.ward.isna())
    assert_like_statsmodels(result, found, columns, table.outcome)


@pytest.mark.parametrize("classes", [2, 3])
def test_with_a_penalty_ratios_are_against_a_named_reference(tmp_path, capsys, classes):
    def contrasts(coef, intercept):
        age, east, mid, top, dose = coef.T
        rows = np.c_[intercept + mid, age, east - mid, top - mid, dose]
        return (rows if classes == 2 else rows[1:] - rows[0]).ravel()

    table, key = clinic(classes=classes), "data.reference={ward:mid}"
    result, found = fit_sites(table, tmp_path, key, "data.standardize=false")
    fit = pooled_fit(design_of(table, reference=None).iloc[:, 1:], table.outcome)
    np.testing.assert_allclose(found.estimate, contrasts(fit.coef_, fit.intercept_), atol=1e-5)
    assert list(found.term[:5]) == ["intercept", "age", "ward=east", "ward=top", "dose"]
    assert result["references"] == {"ward": "mid"}
    assert re.search("reference: .*'ward=mid'", capsys.readouterr().out)
    _, found = fit_sites(table, tmp_path, key)
    np.testing.assert_allclose(found.estimate, contrasts(*weights_of(tmp_path / "run")), rtol=1e-9)
    np.testing.assert_allclose(found.odds_ratio, np.exp(found.estimate))
    assert list(found) == ["term", "class", "estimate", "odds_ratio"]


@pytest.mark.parametrize("solver", ["dhiso_qn", "tree_newton"])
@pytest.mark.parametrize(
    ("rule", "named"),
    [
        (lambda t: t.outcome.where(t.ward != "mid", 1), "by 'ward=mid', as when"),
        (lambda t: t.outcome.where(t.ward != "east", 0), "'intercept', 'ward=mid', 'ward=top', as"),
        (lambda t: 1 * (t.age > 60), "(complete separation)"),
    ],
)
def test_separation_is_named_and_gives_no_model(tmp_path, rule, named, solver):
    with pytest.raises(HisoError, match="Set l2 above 0") as refusal:
        fit_sites(clinic().assign(outcome=rule), tmp_path, *INFER, f"solver={solver}")
    assert named in str(refusal.value)
    assert not {"model.npz", "coefficients.csv"} & {p.name for p in (tmp_path / "run").iterdir()}


def test_a_run_that_is_merely_cut_short_is_not_called_separated(tmp_path, capsys):
    fit_sites(clinic(), tmp_path, *INFER, "max_steps=2")
    assert "separation" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("inference=true", "needs l2=0"),
        ("inference=true l2=cv", "needs l2=0"),
        ("inference=true l2=0 class_weight=balanced", "class_weight"),
        ("site_intercepts=true", "needs data=sites"),
        ("cv_grid=[1,2]", "only l2=cv"),
        ("l2=auto", "or to cv"),
        ("inference=true l2=0 data.features=5000", "limit is 4,096"),
    ],
)
def test_what_would_mislead_is_refused(tmp_path, typed, message):
    with pytest.raises(InputError, match=message):
        train_here(tmp_path, "data=gaussians", *typed.split())


def test_names_stay_text_in_the_table(tmp_path):
    table = clinic().rename(columns={"age": "=1+1", "dose": 'a,"b'})
    fit_sites(table.assign(outcome=table.outcome.map({0: "=no", 1: "@yes"})), tmp_path)
    found = table_of(tmp_path / "run")
    assert {"'=1+1", 'a,"b'} < set(found.term)
    assert set(found["class"]) == {"'@yes"}


@pytest.mark.parametrize(
    ("layout", "dtype"), [(np.asarray, "float32"), (sparse.csr_array, "float64")]
)
def test_the_classifier_gives_the_same_table(layout, dtype):
    X, y = blobs(200, 3)
    model = HISOClassifier(np.inf, inference=True, dtype=dtype)
    with pytest.warns(UserWarning, match=r"'x3' \(from 'x0', 'x1'\)"):
        model.fit(layout(np.c_[X, X[:, 0] - X[:, 1]]), y)
    fit, found = sm.Logit(y, sm.add_constant(X)).fit(disp=0), pd.DataFrame(model.coefficients_)
    np.testing.assert_allclose(found.estimate, fit.params, rtol=1e-5)
    np.testing.assert_allclose(found.std_error, fit.bse, rtol=1e-5)
    np.testing.assert_allclose(model.coef_[0], [*fit.params[1:], 0], rtol=1e-5)
    people = np.arange(200) % 4
    fit = sm.Logit(y.repeat(people), sm.add_constant(X.repeat(people, 0))).fit(disp=0)
    found = model.fit(layout(X), y, people).coefficients_
    np.testing.assert_allclose(found["std_error"], fit.bse, rtol=1e-5)
    with pytest.raises(InputError, match="weighted classes"):
        model.set_params(class_weight="balanced").fit(X, y)


def test_the_intervals_cover_the_truth_95_times_in_100():
    random, truth, covered = np.random.default_rng(0), np.array([-0.5, 0.8, 0, -0.4, 0.3]), []
    for _ in range(120):
        X = random.normal(size=(400, 4))
        y = random.random(400) < special.expit(truth[0] + X @ truth[1:])
        model = HISOClassifier(np.inf, 3, solver="tree_newton", inference=True).fit(X, y)
        table = model.coefficients_
        covered.append((table["ci_low"] < truth) & (truth < table["ci_high"]))
    # Three standard errors of a share of 600.
    assert np.mean(covered) == pytest.approx(0.95, abs=0.027)
