"""From files to a table, a model and predictions, against statsmodels on the pooled rows."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import train_here
from fitted import design_of, fit_sites, site_files, table_of
from guides import follow
from outcomes import OTHER_FAMILIES, assert_same_table, cohort, pooled_fit
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import PoissonRegressor, Ridge
from sklearn.metrics import mean_poisson_deviance, r2_score

from torch_hiso.base.settings.job import PredictSettings
from torch_hiso.base.settings.keys import read
from torch_hiso.errors import HisoError, InputError
from torch_hiso.predict import predict

ROLES = {"poisson": ["data.exposure=years"], "cox": ["data.time=days", "data.entry=start"]}
RATIOS = {"logistic": {"odds_ratio"}, "poisson": {"rate_ratio"}, "cox": {"hazard_ratio"}}
INFERENCE = ["l2=0", "inference=true"]


def keys(family):
    return [f"family={family}", "data.use=[age,ward,dose]", *ROLES.get(family, [])]


def reference(family, table, sites=False, offset=0):
    columns = design_of(table, sites).drop(columns=["intercept"] * (family == "cox"))
    offset = offset + (np.log(table.years) if family == "poisson" else 0 * table.age)
    return pooled_fit(family, table, columns, offset, table.site.to_numpy()), columns


def log_likelihood(fit):
    return fit.llf if hasattr(fit, "llf") else fit.model.loglike(fit.params)


def predicted(run, path, **more):
    values = {"model": run / "model.npz", "output": run / "out.csv", "data": {"path": path}}
    lines = predict(read(PredictSettings, values | more))
    return pd.read_csv(run / "out.csv", skip_blank_lines=False), "\n".join(lines)


@pytest.mark.parametrize("solver", ["dhiso_qn", "dhiso_adaptive", "dhiso", "lazy_newton"])
@pytest.mark.parametrize("family", OTHER_FAMILIES)
def test_each_solver_gives_statsmodels_table(tmp_path, family, solver):
    table = cohort(family)
    result, found = fit_sites(table, tmp_path, *keys(family), *INFERENCE, f"solver={solver}")
    fit, columns = reference(family, table)
    assert_same_table(found, fit, columns)
    assert {name for name in found if name.endswith("ratio")} == RATIOS.get(family, set())
    assert result["log_likelihood"] == pytest.approx(log_likelihood(fit), rel=1e-10)
    assert result["aic"] == pytest.approx(2 * len(found) - 2 * log_likelihood(fit), rel=1e-10)


@pytest.mark.parametrize("family", ["logistic", *OTHER_FAMILIES])
def test_weights_are_repeated_rows_beside_offsets_and_site_intercepts(tmp_path, family):
    table, own = cohort(family), family != "cox"
    table["people"] = np.r_[[0, np.nan] * 5, table.people[10:]]
    more = "data.weights=people", "data.offset=shift", f"site_intercepts={own}", "report=true"
    result, found = fit_sites(table, tmp_path, *keys(family), *INFERENCE, *more)
    repeated = table.loc[table.index.repeat(table.people.fillna(0))].reset_index()
    fit, columns = reference(family, repeated, own, repeated["shift"])
    assert_same_table(found, fit, columns)
    assert result["log_likelihood"] == pytest.approx(log_likelihood(fit), rel=1e-10)
    assert result["rows"] == 290
    page = (tmp_path / "run/report.html").read_text("utf-8")
    assert ("odds" in page) == (family == "logistic")
    assert "Calibration" in page

    west = table[table.site == "west"].reset_index()
    linear = design_of(west, own).reindex(columns=columns.columns) @ np.asarray(fit.params)
    linear += west["shift"] + (np.log(west.years) if family == "poisson" else 0)
    name, expected = {
        "logistic": ("1", 1 / (1 + np.exp(-linear.clip(-99, 99)))),
        "gaussian": ("mean", linear),
        "poisson": ("mean", np.exp(linear.clip(-99, 99))),
        "cox": ("relative_hazard", np.exp(linear.clip(-99, 99))),
    }[family]
    out, _ = predicted(tmp_path / "run", tmp_path / "west.csv", site="west" if own else None)
    np.testing.assert_allclose(out[name], expected, rtol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_penalised_fit_of_libsvm_rows_and_its_scores_are_scikit_learns(tmp_path, family):
    table = cohort(family)
    X, y = design_of(table).to_numpy()[:, 1:] * [0.1, 1, 1, 100], table.outcome.to_numpy()
    for name, rows in (("train", slice(200)), ("test", slice(200, None))):
        dump_svmlight_file(X[rows], y[rows], str(tmp_path / name))
    files = "data=file", f"data.path={tmp_path}/train", f"data.test_path={tmp_path}/test"
    result = train_here(tmp_path / "run", *files, f"family={family}", "l2=4", "split=dirichlet")
    theirs = Ridge(4)
    if family == "poisson":
        theirs = PoissonRegressor(alpha=4 / 200, solver="newton-cholesky", tol=1e-12)
    means = theirs.fit(X[:200], y[:200]).predict(X[200:])
    np.testing.assert_allclose(table_of(tmp_path / "run").estimate[1:], theirs.coef_, atol=1e-5)
    name, score = ("r2", r2_score) if family == "gaussian" else ("deviance", mean_poisson_deviance)
    assert result[f"test_{name}"] == pytest.approx(score(y[200:], means), rel=1e-4)
    bins = pd.DataFrame(result["scores"]["test"]["calibration"])
    assert bins.rows @ bins[["predicted", "observed"]].to_numpy() == pytest.approx(
        [means.sum(), y[200:].sum()], rel=1e-5
    )
    assert f"{score(y[200:], means):.4g}" in predicted(tmp_path / "run", tmp_path / "test")[1]


def test_one_files_cox_model_has_no_strata_unless_agents_are_asked_for(tmp_path, capsys):
    table = cohort("cox")
    table.assign(outcome=table.outcome.map({0: "alive", 1: "dead"})).to_csv(tmp_path / "all.csv")
    file = "data=file", f"data.path={tmp_path}/all.csv", "data.target=outcome"
    job = *file, "data.negative=[alive]", *keys("cox"), *INFERENCE
    result = train_here(tmp_path / "run", *job)
    assert_same_table(table_of(tmp_path / "run"), *reference("cox", table.assign(site=0)))
    lines = predicted(tmp_path / "run", tmp_path / "all.csv")[1]
    assert f"C-index {result['train_concordance']:.4g}" in lines
    assert "stratum" not in "".join(capsys.readouterr())
    train_here(tmp_path / "dealt", *job, "agents=3")
    assert "Each of the 3 agents is a stratum" in "".join(capsys.readouterr())


def test_lung_cancer_by_centre(tmp_path, data_dir):
    table = pd.read_csv(data_dir / "tables/lung.csv").rename(columns={"status": "outcome"})
    columns = ["age", "sex", "ph.ecog", "wt.loss"]
    table = table.assign(site=table.inst.fillna(0).astype(int).astype(str), days=table.time)
    job = "family=cox", "data.time=days", f"data.use={columns}", "data.complete_rows=true"
    result, found = fit_sites(table, tmp_path, *job, *INFERENCE)
    table = table.dropna(subset=columns)
    fit = pooled_fit("cox", table, table[columns], strata=table.site.to_numpy())
    assert_same_table(found, fit, columns)
    assert result["log_likelihood"] == pytest.approx(log_likelihood(fit), rel=1e-10)


def test_cox_leaves_out_what_is_constant_within_each_site(tmp_path, capsys):
    table = cohort("cox").assign(beds=lambda t: t.site.map({"north": 70.1, "south": 3, "west": 9}))
    _, found = fit_sites(table, tmp_path, *keys("cox"), *INFERENCE, "data.use=[beds,age,ward,dose]")
    assert_same_table(found, *reference("cox", table))
    assert "constant within each site: 'beds'" in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    "more", [[], ["inference=true"], ["solver=lazy_newton"], ["tol=0.01", "inference=true"]]
)
@pytest.mark.parametrize("family", ["poisson", "cox"])
def test_a_category_without_events_is_named(tmp_path, family, more):
    table = cohort(family)
    table.loc[table.ward == "mid", "outcome"] = 0
    with pytest.raises(HisoError, match="by 'ward=mid', as when a category has no"):
        fit_sites(table, tmp_path, *keys(family), "l2=0", *more)
    assert not (tmp_path / "run/model.npz").exists()


def test_a_saturated_table_of_large_counts_has_its_errors(tmp_path):
    table = pd.DataFrame({"ward": ["a", "b", "c"], "n": [2e9, 3e4, 7]})
    table.to_csv(tmp_path / "t.csv", index=False)
    train_here(tmp_path, "data=file", f"data.path={tmp_path}/t.csv", "family=poisson", *INFERENCE)
    found = table_of(tmp_path)
    np.testing.assert_allclose(found.estimate, np.log(table.n / [1, 2e9, 2e9]), rtol=1e-8)
    np.testing.assert_allclose(found.std_error**2, 1 / table.n + [0, 5e-10, 5e-10], rtol=1e-4)


@pytest.mark.parametrize("shape", [None, 2])
def test_overdispersion_is_told_only_where_it_is(tmp_path, capsys, shape):
    table, random = cohort("poisson"), np.random.default_rng(0)
    if shape:
        table["outcome"] = random.poisson(2 * table.years * random.gamma(shape, 1 / shape, 300))
    fit_sites(table, tmp_path, *keys("poisson"), *INFERENCE, "site_intercepts=true", "errors=model")
    fit, said = reference("poisson", table, True)[0], "".join(capsys.readouterr())
    assert ("overdispersed" in said) == bool(shape)
    assert (f"is {fit.pearson_chi2 / fit.df_resid:.3g} times" in said) == bool(shape)


@pytest.mark.parametrize(
    ("family", "change", "more", "message"),
    [
        ("poisson", {"outcome": -1}, [], r"line 2, column 'outcome': this is '-1'.*not negative"),
        ("poisson", {"years": -2}, [], r"column 'years'.*exposure can't be negative"),
        ("poisson", {"years": 0, "outcome": 3}, [], r"column 'years'.*count in 'outcome' is above"),
        ("gaussian", {"outcome": "<5"}, [], r"column 'outcome'.*must be a number.*data.missing"),
        ("gaussian", {"people": -1}, ["data.weights=people"], r"'people'.*weight can't be neg"),
        ("cox", {"days": -3}, [], r"column 'days'.*time can't be negative"),
        ("cox", {"start": 1e6}, [], r"column 'start'.*after the exit in 'days'"),
        ("cox", {"outcome": 2}, [], r"column 'outcome'.*data.negative"),
        ("cox", {}, ["data.recode={outcome:{1:0}}"], r"No training row has an event.*'outcome'"),
        ("cox", {}, ["data.negative=[alive]"], r"data.negative lists 'alive'"),
        ("cox", {}, ["data.time=null"], r"needs the column.*data.time"),
        ("cox", {}, ["data.time=outcome"], r"data.time names 'outcome', which is the outcome"),
        ("cox", {}, ["site_intercepts=true"], r"own baseline hazard"),
        ("cox", {}, ["family=poisson"], r"data.time is set, but only family=cox"),
        ("gaussian", {}, ["family=logistic"], r"looks continuous.*family=gaussian"),
        ("gaussian", {}, ["metric=test_auc"], r"family=gaussian has no metric"),
        ("gaussian", {}, ["class_weight=balanced"], r"has no classes"),
    ],
)
def test_bad_input_is_refused_with_its_column(tmp_path, family, change, more, message):
    table = cohort(family, 90).astype(object)
    for name, value in change.items():
        table.loc[0, name] = value
    with pytest.raises(InputError, match=message):
        fit_sites(table, tmp_path, *keys(family), *more)


def test_a_site_without_a_count_can_have_no_intercept(tmp_path):
    table = cohort("poisson")
    table.loc[table.site == "south", "outcome"] = 0
    _, found = fit_sites(table, tmp_path, *keys("poisson"), "site_intercepts=true")
    assert list(found.term[:3]) == ["site=north", "site=west", "age"]


def test_predict_needs_the_exposure_and_leaves_a_gap_where_a_row_has_none(tmp_path):
    table = cohort("poisson")
    fit_sites(table, tmp_path, *keys("poisson"))
    new = table[["age", "ward", "dose"]].iloc[[0, 0, 0, 0]]
    new.assign(years=[1, 2, 0, np.nan]).to_csv(tmp_path / "new.csv", index=False)
    out, lines = predicted(tmp_path / "run", tmp_path / "new.csv")
    np.testing.assert_allclose(out["mean"] / out["mean"][0], [1, 2, 0, np.nan])
    assert "1 row without an offset or an exposure" in lines
    new.to_csv(tmp_path / "new.csv", index=False)
    with pytest.raises(InputError, match="lacks the columns 'years'"):
        predicted(tmp_path / "run", tmp_path / "new.csv")


def test_a_resumed_run_refuses_other_weights(tmp_path):
    table = cohort("poisson")
    job = *site_files(table, tmp_path), *keys("poisson"), "checkpoint_every=1"
    train_here(tmp_path / "run", *job, "max_steps=2")
    with pytest.raises(InputError, match="checksum"):
        train_here(tmp_path / "run", *job, f"resume={tmp_path}/run", "data.weights=people")
    assert train_here(tmp_path / "run", *job, f"resume={tmp_path}/run")["status"] == "converged"


def test_a_stored_poisson_model_predicts_as_it_did(tmp_path):
    table = cohort("poisson")
    table[["years", "dose", "ward", "age"]].to_csv(tmp_path / "new.csv", index=False)
    stored = Path(__file__).parents[1] / "stored/model_poisson.npz"
    out, _ = predicted(tmp_path, tmp_path / "new.csv", model=stored)
    np.testing.assert_allclose(out["mean"], reference("poisson", table)[0].mu, rtol=1e-6)


def test_coxs_calibration_sets_relative_hazards_against_those_of_the_events(tmp_path):
    result, _ = fit_sites(cohort("cox", 3000), tmp_path, *keys("cox"))
    bins = pd.DataFrame(result["scores"]["train"]["calibration"])
    # The true predictor has an SD of 0.48, and a bin of about 230 events an error of 7%.
    np.testing.assert_allclose(np.log(bins.predicted[[0, 9]]), [-0.84, 0.84], atol=0.15)
    np.testing.assert_allclose(bins.observed, bins.predicted, rtol=0.21)


def test_the_survival_guide_prints_what_statsmodels_finds(tmp_path, data_dir):
    shutil.copy(data_dir / "tables/lung.csv", tmp_path)
    follow("hospitals.md#survival-at-eighteen-centres", tmp_path)
    table = pd.read_csv(tmp_path / "lung.csv").dropna(subset=["inst", "ph.ecog"])
    table = table.assign(days=table.time, outcome=table.status)
    terms = {"I(age/10)": table.age / 10, "sex=male": 2 - table.sex, "ph.ecog": table["ph.ecog"]}
    fit = pooled_fit("cox", table, pd.DataFrame(terms), strata=table.inst.to_numpy())
    assert_same_table(table_of(tmp_path / "run"), fit, terms)
    hazards = pd.read_csv(tmp_path / "hazards.csv").relative_hazard[table.index]
    np.testing.assert_allclose(hazards, np.exp(pd.DataFrame(terms) @ fit.params), rtol=1e-6)


def test_a_formula_may_change_the_outcome(tmp_path):
    table = cohort("gaussian").drop(columns="shift")
    table["outcome"] = np.exp(table.outcome - 5000)
    job = (
        "family=gaussian",
        "formula='log(outcome) ~ age + ward + dose'",
        "data.weights=people",
        *INFERENCE,
    )
    _, found = fit_sites(table, tmp_path, *job)
    rows = table.loc[table.index.repeat(table.people)].reset_index()
    assert_same_table(found, *reference("gaussian", rows.assign(outcome=np.log(rows.outcome))))
