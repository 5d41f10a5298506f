"""The sandwich, the covariance and the joint tests, against statsmodels."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from benchmarking.local_study import LocalStudy, ring
from commands import command_here, train_here
from fitted import SITES, clinic, design_of, fit_sites, site_files, table_of
from local_studies import start_all
from outcomes import assert_same_table, cohort, pooled_fit, robust_fit, with_patients
from scipy import sparse

from torch_hiso import HISOClassifier, HISORegressor
from torch_hiso.errors import InputError

INFER = ("l2=0", "inference=true", "data.use=[age,ward,dose]")
ROBUST = (*INFER, "errors=robust")


def covariance_of(run):
    return pd.read_csv(run / "covariance.csv", index_col="term")


def assert_same_covariance(found, expected):
    errors = np.sqrt(np.diag(expected))
    assert (
        np.abs((np.asarray(found) - np.asarray(expected)) / np.outer(errors, errors)).max() < 1e-5
    )


@pytest.mark.parametrize(("intercepts", "clustered"), [(False, False), (True, True)])
@pytest.mark.parametrize("family", ["logistic", "gaussian", "poisson"])
def test_sites_get_the_sandwich_of_the_repeated_rows(tmp_path, family, intercepts, clustered):
    table = with_patients(cohort(family))
    keys = [f"family={family}", f"site_intercepts={intercepts}", "data.weights=people"]
    keys += ["data.offset=shift"] + ["data.cluster=patient"] * clustered
    result, found = fit_sites(table, tmp_path, *ROBUST, *keys)
    rows = table.loc[table.index.repeat(table.people)].reset_index()
    columns, groups = design_of(rows, intercepts), (rows.site + rows.patient) if clustered else None
    fit = robust_fit(family, rows, columns, rows["shift"], groups)
    assert_same_table(found, fit, columns)
    assert_same_covariance(
        covariance_of(tmp_path / "run").loc[[*columns], [*columns]], fit.cov_params()
    )
    test = fit.wald_test(np.eye(columns.shape[1])[-3:-1], use_f=clustered, scalar=True)
    (ward,) = result["joint_tests"]
    assert (ward["term"], ward["df"]) == ("ward", 2)
    chi2 = test.statistic * (2 if clustered else 1)
    assert [ward["chi2"], ward["p_value"]] == pytest.approx([chi2, test.pvalue], rel=1e-4)
    assert result["clusters"] == (groups.nunique() if clustered else None)


def test_a_linear_models_joint_test_is_fishers(tmp_path):
    table = cohort("gaussian", 60)
    result, _ = fit_sites(table, tmp_path, *INFER, "family=gaussian")
    fit = pooled_fit("gaussian", table, design_of(table))
    assert result["joint_tests"][0]["p_value"] == pytest.approx(fit.f_test(np.eye(5)[2:4]).pvalue)
    assert_same_covariance(covariance_of(tmp_path / "run"), fit.cov_params())


def test_three_classes_are_tested_together(tmp_path):
    table = clinic(classes=3)
    result, _ = fit_sites(table, tmp_path, *ROBUST)
    fit = sm.MNLogit(table.outcome, design_of(table)).fit(disp=0, cov_type="HC0")
    found, covariance = covariance_of(tmp_path / "run"), np.asarray(fit.cov_params())
    assert_same_covariance(found, covariance)
    assert list(found.index[[1, 6]]) == ["age (class 1)", "age (class 2)"] == list(found)[1::5]
    estimates, ward = np.ravel(fit.params.T), [2, 3, 7, 8]
    chi2 = estimates[ward] @ np.linalg.solve(covariance[np.ix_(ward, ward)], estimates[ward])
    assert [(t["term"], t["df"]) for t in result["joint_tests"]] == [
        ("age", 2),
        ("ward", 4),
        ("dose", 2),
    ]
    assert result["joint_tests"][1]["chi2"] == pytest.approx(chi2, rel=1e-5)


def efron_gradient(table, columns, estimates, weights):
    """Straight from the definition, one event time after another."""
    risks, total = weights * np.exp(columns @ estimates), 0
    site, start, days, event = (
        table[name].to_numpy() for name in ("site", "start", "days", "outcome")
    )
    for own, time in set(zip(site[event == 1], days[event == 1], strict=True)):
        at_risk = (site == own) & (start < time) & (days >= time)
        tied = at_risk & (days == time) & (event == 1)
        total += weights[tied] @ columns[tied]
        for gone in np.arange(tied.sum()) / tied.sum():
            left = risks * (at_risk - gone * tied)
            total -= weights[tied].mean() * left @ columns / left.sum()
    return total


def test_cox_with_ties_has_the_infinitesimal_jackknife(tmp_path):
    """statsmodels' robust errors ignore ties, so each cluster's weight is moved by hand."""
    table = with_patients(cohort("cox", 150))
    table["days"] = np.ceil(table.days / 40) * 40
    keys = ["family=cox", "data.time=days", "data.entry=start", "data.cluster=patient"]
    fit_sites(table, tmp_path, *ROBUST, *keys)
    columns, groups = design_of(table).iloc[:, 1:], table.site + table.patient
    fit = pooled_fit("cox", table, columns, strata=table.site.to_numpy())
    moves = 1e-20j * pd.get_dummies(groups).to_numpy().T
    scores = np.imag([efron_gradient(table, columns.to_numpy(), fit.params, 1 + m) for m in moves])
    influence = 1e20 * scores @ fit.cov_params()
    factor = len(influence) / (len(influence) - 1)
    assert_same_covariance(covariance_of(tmp_path / "run"), factor * influence.T @ influence)


@pytest.mark.parametrize("clustered", [False, True])
def test_cox_without_ties_agrees_with_statsmodels(clustered):
    table = with_patients(cohort("cox", 200))
    table["days"] += np.random.default_rng(0).random(len(table))
    columns, groups = design_of(table).iloc[:, 1:], table.patient if clustered else table.index
    fit = sm.PHReg(table.days, columns, table.outcome, ties="efron").fit(groups=np.array(groups))
    model = HISORegressor("cox", np.inf, inference=True, errors="robust")
    model.fit(columns, table[["days", "outcome"]], clusters=groups if clustered else None)
    assert_same_covariance(model.covariance_, fit.cov_params() * (40 / 39 if clustered else 1))


def test_one_file_keeps_each_cluster_whole_and_predicts_without_it(tmp_path):
    table = with_patients(clinic())
    # These ids are all one number in float64.
    table["patient"] = [f"9{int(name[1:]):020d}" for name in table.patient]
    table.loc[:4, "patient"] = None
    table.drop(columns="site").to_csv(tmp_path / "all.csv", index=False)
    table.drop(columns=["site", "patient"]).to_csv(tmp_path / "new.csv", index=False)
    keys = ["data=file", f"data.path={tmp_path}/all.csv", f"data.test_path={tmp_path}/new.csv"]
    keys += ["data.target=outcome", "data.cluster=patient", "l2=0", "inference=true"]
    train_here(tmp_path, *keys, "errors=robust")
    rows = table.dropna()
    fit = robust_fit("logistic", rows, design_of(rows), None, rows.patient)
    assert_same_table(table_of(tmp_path), fit, design_of(rows))
    keys = [f"model={tmp_path}/model.npz", f"data.path={tmp_path}/new.csv"]
    assert command_here("torch_hiso.predict", *keys, f"output={tmp_path}/out.csv") == 0


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_classifier_takes_clusters(form):
    table = with_patients(clinic())
    columns = design_of(table)
    model = HISOClassifier(np.inf, inference=True, errors="robust")
    model.fit(form(columns.iloc[:, 1:].to_numpy()), table.outcome, clusters=table.patient)
    fit = robust_fit("logistic", table, columns, None, table.patient)
    assert_same_covariance(model.covariance_, fit.cov_params())
    with pytest.raises(InputError, match="clusters must be 400"):
        model.fit(columns, table.outcome, clusters=[1, 2])


def test_few_clusters_get_a_warning_and_no_joint_test(tmp_path, capsys):
    table = clinic()
    result, _ = fit_sites(
        table[table.site != "west"].assign(all=1), tmp_path, *ROBUST, "data.cluster=all"
    )
    assert "from 2 clusters are corrected for being few" in capsys.readouterr().err
    assert result["joint_tests"][0]["p_value"] is None


def test_robust_errors_answer_the_warning_of_overdispersion(tmp_path, capsys):
    table = cohort("poisson")
    for errors in ("model", "robust"):
        keys = ["family=poisson", f"errors={errors}"]
        fit_sites(table.assign(outcome=table.outcome**2), tmp_path, *INFER, *keys)
        assert ("overdispersed" in capsys.readouterr().err) == (errors == "model")


@pytest.mark.parametrize(
    ("keys", "told"),
    [
        (["errors=robust"], "Add l2=0 inference=true"),
        (["data.cluster=ward"], "only inference=true"),
    ],
)
def test_a_key_that_would_do_nothing_is_refused(tmp_path, keys, told):
    with pytest.raises(InputError, match=told):
        fit_sites(clinic(), tmp_path, *keys)


@pytest.mark.parametrize("disclose", ["[rows,scores,intercept]", "[]"])
def test_a_study_under_masks_finds_what_one_process_does(tmp_path, disclose):
    table = with_patients(clinic(classes=2 if disclose == "[]" else 3))
    table.loc[:40, "age"] = None
    keys = [*ROBUST, "data.target=outcome", "data.cluster=patient", "site_intercepts=true"]
    fit_sites(table, tmp_path, *keys)
    files = {name: tmp_path / f"{name}.csv" for name in SITES}
    with LocalStudy(tmp_path, files, ring(SITES), [*keys, f"disclose={disclose}"], None) as study:
        start_all(study)
        assert study.ends() == [0, 0, 0], study.outputs()
    alone, south = tmp_path / "run", tmp_path / "south"
    pd.testing.assert_frame_equal(*(pd.read_csv(run / "table1.csv") for run in (alone, south)))
    found = covariance_of(south)
    expected = covariance_of(alone).loc[found.index, found.index]
    # Another site's row would give its columns' means away.
    is_others = found.index.str.match("site=(north|west)")
    assert is_others.any() == (disclose != "[]")
    assert (found.isna() == (is_others[:, None] | is_others) * (1 - np.eye(len(found)))).all(
        axis=None
    )
    assert_same_covariance(found.fillna(expected), expected)
    page = " ".join((south / "report.html").read_text("utf-8").split())
    rounds = re.search(r"traffic +([\d,]+) rounds", study.output("south"))[1]
    assert f"total</th><td>{rounds}<" in page
    assert ("also told its own" in page) == (disclose != "[]")


def test_a_site_with_one_cluster_refuses(tmp_path):
    table = clinic()
    site_files(table.assign(patient=np.where(table.site == "west", 0, table.index)), tmp_path)
    keys = [*ROBUST, "data.target=outcome", "data.cluster=patient"]
    files = {name: tmp_path / f"{name}.csv" for name in SITES}
    with LocalStudy(tmp_path, files, ring(SITES), keys, None) as study:
        study.start("west", "dry_run=true")
        assert study.ends("west") != [0]
    assert "rest on fewer than 3 people (policy.min_count)" in study.output("west")
