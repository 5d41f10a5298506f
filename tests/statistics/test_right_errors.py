"""What inference does unasked: for weights, counts, clusters, gaps and rows with no best model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from clinic_study import in_study
from commands import admitted, command_here, result_of, train_here
from fitted import SITES, clinic, design_of, fit_sites, site_files, table_of
from outcomes import assert_same_table, cohort, pooled_fit, robust_fit, with_patients
from scipy import sparse, special

from torch_hiso import HISOClassifier, HISORegressor
from torch_hiso.errors import InputError
from torch_hiso.exchange.catalogue import SANDWICH, Plan

INFER = ("l2=0", "inference=true", "data.use=[age,ward,dose]")
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def sampled(family, scale=1):
    table = cohort(family)
    table["w"] = scale * np.random.default_rng(2).uniform(1, 9, len(table))
    kind = {"logistic": "Binomial", "poisson": "Poisson", "gaussian": "Gaussian"}[family]
    columns, weights = design_of(table), table.w / table.w.mean()
    model = sm.GLM(table.outcome, columns, getattr(sm.families, kind)(), var_weights=weights)
    return table, [f"family={family}", "data.weights=w"], model.fit(tol=1e-13, cov_type="HC0")


def shares(rows=150, spread=0):
    table, random = clinic(rows), np.random.default_rng(3)
    table["n"] = random.integers(5, 30, rows)
    chances = special.expit(0.04 * (table.age - 60) + random.normal(0, spread, rows))
    table["outcome"] = (events := random.binomial(table.n, chances)) / table.n
    model = sm.GLM(np.c_[events, table.n - events], design_of(table), sm.families.Binomial())
    fit = model.fit(tol=1e-13, cov_type="HC0" if spread else "nonrobust")
    return table, ["data.weights=n"], fit


def overdispersed():
    table = cohort("poisson")
    table["outcome"] *= np.random.default_rng(4).integers(0, 5, len(table))
    return table, ["family=poisson"], robust_fit("poisson", table, design_of(table))


def plain_counts():
    table = cohort("poisson")
    table["outcome"] = np.random.default_rng(5).poisson(np.exp(table.age / 60))
    return table, ["family=poisson"], pooled_fit("poisson", table, design_of(table))


def clustered():
    table = with_patients(cohort("gaussian"))
    fit = robust_fit("gaussian", table, design_of(table), None, table.site + table.patient)
    return table, ["family=gaussian", "data.cluster=patient"], fit


def gapped():
    table = clinic()
    table.loc[::5, "age"] = table.loc[::7, "ward"] = None
    rows = table.dropna()
    return table, [], pooled_fit("logistic", rows, design_of(rows))


JOBS = {
    "survey": (lambda: sampled("logistic", 1000), "robust"),
    "weights that sum to 1": (lambda: sampled("gaussian", 1 / 1500), "robust"),
    "weighted counts": (lambda: sampled("poisson"), "robust"),
    "shares": (shares, "model"),
    "overdispersed shares": (lambda: shares(spread=1), "robust"),
    "overdispersed": (overdispersed, "robust"),
    "counts": (plain_counts, "model"),
    "clusters": (clustered, "robust"),
    "gaps": (gapped, "model"),
}


@pytest.mark.parametrize("name", JOBS)
def test_sites_and_a_study_get_the_right_errors_unasked(tmp_path, name):
    (table, keys, fit), errors = JOBS[name][0](), JOBS[name][1]
    result, found = fit_sites(table, tmp_path, *INFER, *keys)
    assert_same_table(found, fit, design_of(table))
    assert (result["errors"], result["rows"]) == (errors, fit.nobs)
    if name == "shares":
        assert result["log_likelihood"] == pytest.approx(fit.llf)
    if name in ("weighted counts", "counts", "shares"):
        return  # the others cover their messages
    assert in_study(tmp_path, *INFER, *keys) == [None] * 3
    assert_same_table(table_of(tmp_path / "west"), fit, design_of(table))


@pytest.mark.parametrize(
    ("keys", "may"),
    [
        ("", False),
        ("family=poisson", True),
        ("family=poisson errors=model", False),
        ("family=gaussian data.weights=w", True),
        ("family=gaussian data.weights=w data.weight_kind=frequency", False),
        ("data.cluster=id", True),
    ],
)
def test_the_sandwich_is_declared_only_where_it_may_be_used(keys, may):
    job = admitted("data=file", "data.path=a.csv", *INFER, *keys.split())[0].job
    assert SANDWICH.applies(Plan(job, frozenset(), False)) == may


def test_whole_sampling_weights_can_be_declared_and_the_models_errors_chosen(tmp_path):
    table, keys, _ = sampled("gaussian")
    table["w"] = table.w.round()
    model, keys = sm.WLS(table.outcome, design_of(table), table.w), [*INFER, *keys]
    _, found = fit_sites(table, tmp_path, *keys, "data.weight_kind=sampling")
    assert_same_table(found, model.fit(cov_type="HC0"), design_of(table))
    _, found = fit_sites(table, tmp_path, *keys, "data.weight_kind=sampling", "errors=model")
    assert_same_table(found, model.fit(), design_of(table))
    ours = HISORegressor(C=np.inf, inference=True, weight_kind="sampling")
    ours.fit(design_of(table).iloc[:, 1:], table.outcome, table.w)
    assert_same_table(ours.coefficients_, model.fit(cov_type="HC0"), design_of(table))


def test_table_one_does_not_depend_on_the_scale_of_sampling_weights(tmp_path):
    table, keys, _ = sampled("gaussian", 1e-4)
    fit_sites(table, tmp_path, *INFER, *keys)
    age = pd.read_csv(tmp_path / "run/table1.csv").query("variable == 'age'").iloc[0]
    variance = np.cov(table.age, aweights=table.w, ddof=0) * len(table) / (len(table) - 1)
    assert age.sd == pytest.approx(variance**0.5)


def test_a_true_null_is_seldom_rejected_with_six_clusters():
    random, rejected = np.random.default_rng(0), 0
    model = HISORegressor(C=np.inf, agents=1, solver="tree_newton", inference=True)
    for _ in range(150):
        groups = np.arange(60) % 6
        x, y = random.normal(size=(2, 6))[:, groups] + random.normal(size=(2, 60))
        with pytest.warns(UserWarning, match="6 clusters"):
            rejected += model.fit(x[:, None], y, clusters=groups).coefficients_["p_value"][1] < 0.05
    assert rejected < 0.12 * 150


def test_classes_between_0_and_1_stay_classes_if_they_are_no_shares(tmp_path):
    table = clinic(classes=3).assign(n=3, outcome=lambda rows: rows.outcome / 2)
    assert fit_sites(table, tmp_path, "data.weights=n")[0]["family"] == "logistic"


def test_a_model_of_shares_predicts_them(tmp_path):
    table, keys, fit = shares()
    fit_sites(table, tmp_path, *INFER, *keys)
    table[["age", "ward", "dose"]].to_csv(tmp_path / "new.csv", index=False)
    files = f"model={tmp_path}/run/model.npz", f"output={tmp_path}/out.csv"
    assert command_here("torch_hiso.predict", *files, f"data.path={tmp_path}/new.csv") == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["mean"], fit.predict(), 1e-6)


@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_a_site_with_no_events_is_left_out(tmp_path, capsys, family):
    table, keys = clinic(), [*INFER, f"family={family}", "site_intercepts=true", "errors=model"]
    table.loc[table.site == "south", "outcome"] = 0
    result, found = fit_sites(table, tmp_path, *keys)
    rows = table[table.site != "south"]
    columns = design_of(rows, True).drop(columns="site=south")
    fit = pooled_fit(family, rows, columns)
    assert_same_table(found, fit, columns)
    assert result["aic"] == pytest.approx(fit.aic)
    assert result["scores"]["train"]["rows"] == len(rows)
    assert "('south')" in capsys.readouterr().out

    # Only two sites are left to add to a total, which takes everybody's consent.
    assert "policy.min_sites" in " ".join(map(str, in_study(tmp_path, *keys)))
    assert in_study(tmp_path, *keys, own=["policy.min_sites=2"]) == [None] * 3
    for site in SITES:
        assert_same_table(table_of(tmp_path / site), fit, columns)
        assert result_of(tmp_path / site)["aic"] == pytest.approx(fit.aic)


def test_a_site_of_a_study_that_has_no_complete_row_gets_no_intercept(tmp_path):
    table = clinic()
    table.loc[table.site == "south", "outcome"] = None
    site_files(table, tmp_path)
    own = ["policy.min_sites=2", "policy.min_rows=0"]
    assert in_study(tmp_path, *INFER, "site_intercepts=true", own=own) == [None] * 3
    columns = design_of(rows := table.dropna(), True).drop(columns="site=south")
    assert_same_table(table_of(tmp_path / "south"), pooled_fit("logistic", rows, columns), columns)


@pytest.mark.parametrize("C", [1, "cv"])
def test_a_penalised_fit_leaves_out_a_site_of_one_class(C):
    table = clinic()
    table.loc[table.site == "south", "outcome"] = 1
    X, kept = table[["age"]] / 10, table.site != "south"
    model = HISOClassifier(C, site_intercepts=True, Cs=[1]).fit(X, table.outcome, sites=table.site)
    without = HISOClassifier(site_intercepts=True)
    without.fit(X[kept], table.outcome[kept], sites=table.site[kept])
    np.testing.assert_allclose(model.coef_, without.coef_, 1e-6)
    np.testing.assert_allclose(model.intercept_, without.intercept_, 1e-6)
    with pytest.raises(InputError, match="out of 'north', 'west', or"):
        model.predict(X, sites="south")


@pytest.mark.parametrize("offset", [-40, 9, 300])
def test_a_large_offset_moves_only_the_intercept(tmp_path, offset):
    table = clinic().assign(o=offset)
    _, found = fit_sites(table, tmp_path, *INFER, "data.offset=o")
    expected = pooled_fit("logistic", table, design_of(table)).params
    np.testing.assert_allclose(
        found.estimate + offset * (found.term == "intercept"), expected, 1e-6
    )


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("intercepts", [False, True])
def test_errors_keep_their_digits_in_a_column_far_from_0(form, intercepts):
    table = cohort("gaussian")
    columns = design_of(table, intercepts).drop(columns=["ward=mid", "ward=top", "dose"])
    model = HISORegressor(C=np.inf, inference=True, site_intercepts=intercepts, tol=1e-6)
    model.fit(form(table[["age"]].to_numpy() + 1e7), table.outcome, sites=table.site)
    fit, moved = sm.OLS(table.outcome, columns).fit(), np.eye(columns.shape[1])
    moved[:-1, -1] = -1e7
    np.testing.assert_allclose(model.coefficients_["estimate"], moved @ fit.params, 1e-6)
    np.testing.assert_allclose(model.covariance_, moved @ fit.cov_params().values @ moved.T, 1e-6)


def test_a_study_of_separated_rows_leaves_no_model(tmp_path):
    table = clinic()
    site_files(table.assign(outcome=table.outcome.where(table.ward != "mid", 1)), tmp_path)
    assert all("by 'ward=mid'" in str(error) for error in in_study(tmp_path, "l2=0"))
    assert not list(tmp_path.glob("*/model.npz"))


def test_absurdly_many_folds_get_a_message(tmp_path):
    with pytest.raises(InputError, match="Lower cv_folds"):
        train_here(tmp_path, "data=wine", "l2=cv", "cv_folds=1000000000")
