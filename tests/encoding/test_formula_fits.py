"""Formulas, filters and `data.site` in `train` and `predict`, against statsmodels."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from commands import command_here, gap, train_here
from formula_cases import FORMULA, assert_same_fit, logit, patients
from outcomes import cohort
from statsmodels.genmod.families import Poisson

from torch_hiso.errors import InputError

FIT = ["l2=0", "inference=true", "solver=tree_newton", "device=cpu"]
STORED = Path(__file__).parents[1] / "stored" / "model_formula.npz"


def fit(folder, table, *overrides):
    table.to_csv(folder / "rows.csv", index=False)
    train_here(folder / "run", "data=file", f"data.path={folder}/rows.csv", *FIT, *overrides)
    return pd.read_csv(folder / "run/coefficients.csv", index_col="term")


def predict(folder, table, *overrides):
    table.to_csv(folder / "new.csv", index=False)
    files = [f"model={folder}/run/model.npz", f"data.path={folder}/new.csv"]
    end = command_here("torch_hiso.predict", *files, f"output={folder}/out.csv", *overrides)
    return end or pd.read_csv(folder / "out.csv").iloc[:, -1]


@pytest.mark.parametrize(
    "formula",
    [
        FORMULA,
        "ill ~ center(age) * scale(np.log(dose)) + I(center(age)**2) + sex:C(ward)",
        'ill ~ C(ward, Treatment(10)) / dose + I(age > 60) + I((sex == "male") * bmi)',
        "ill ~ bs(np.log(dose), df=5, degree=2):sex + bs(age, knots=[50]) + C(ward) + ward:age",
        "ill ~ bs(np.minimum(age, 50) + np.maximum(age, 60), df=7)",  # with knots that coincide
    ],
)
def test_estimates_and_predictions_are_those_of_statsmodels(tmp_path, formula):
    table, dealing = patients(), "agents=3" if formula == FORMULA else "data.site=centre"
    reference = logit(formula, table)
    assert_same_fit(fit(tmp_path, table, f"formula='{formula}'", dealing), reference)
    # These rows have other means, quantiles and categories than training's.
    new = table.query("age > 55 and ward != 2").drop(columns=["ill", "centre"]).iloc[:, ::-1]
    np.testing.assert_allclose(predict(tmp_path, new), reference.predict(new), atol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "cox"])
def test_each_family_takes_a_formula_beside_its_other_columns(tmp_path, family):
    table, terms = cohort(family), "I(age/10) * ward + bs(dose, df=4)"
    if family == "gaussian":
        formula, keys = "np.log(outcome - 4990) ~ I(age/10) * ward", ["data.weights=people"]
        repeated = table.loc[table.index.repeat(table.people)]
        reference = smf.ols(formula, repeated).fit()
    elif family == "poisson":
        formula, keys = f"outcome ~ {terms} + np.log(years)", ["data.exposure=years"]
        reference = smf.glm(formula, table, family=Poisson(), exposure=table.years).fit(tol=1e-13)
    else:
        formula, keys = f"outcome ~ {terms}", ["data.time=days", "data.entry=start"]
        more = {"status": "outcome", "entry": "start", "strata": "site", "ties": "efron"}
        reference = smf.phreg(f"days ~ {terms}", table, **more).fit(tol=1e-12)
    found = fit(
        tmp_path, table, f"family={family}", f"formula='{formula}'", "data.site=site", *keys
    )
    assert_same_fit(found, reference)
    if family == "gaussian":
        new = table.drop(columns="people")
        np.testing.assert_allclose(predict(tmp_path, new), reference.predict(new), rtol=1e-7)


def test_lung_cancer_by_centre(tmp_path, data_dir):
    lung = data_dir / "tables/lung.csv"
    formula = "formula='status ~ I(age/10) * C(sex) + ph.ecog + bs(wt.loss, df=4)'"
    keys = [f"data.path={lung}", "data.site=inst", "family=cox", "data.time=time", formula]
    assert train_here(tmp_path, "data=file", *keys, "l2=0", "inference=true")["agents"] == 18
    rows = pd.read_csv(lung).rename(columns={"ph.ecog": "ecog", "wt.loss": "loss"})
    rows = rows.dropna(subset=["inst", "ecog", "loss"])
    formula = "time ~ I(age/10) * C(sex) + ecog + bs(loss, df=4)"
    reference = smf.phreg(formula, rows, status="status", strata="inst", ties="efron").fit()
    found = pd.read_csv(tmp_path / "coefficients.csv", index_col="term")
    assert_same_fit(
        found.set_axis(found.index.str.replace(r"ph\.|wt\.", "", regex=True)), reference
    )


def test_a_category_keeps_the_order_that_its_file_declares(tmp_path):
    table = patients().astype({"sex": pd.CategoricalDtype(["male", "female"])})
    table.to_parquet(tmp_path / "rows.parquet")
    keys = ["formula='ill ~ sex * age'", "data.site=centre", "data.where='age > 40'"]
    train_here(tmp_path, "data=file", f"data.path={tmp_path}/rows.parquet", *FIT, *keys)
    found = pd.read_csv(tmp_path / "coefficients.csv", index_col="term")
    assert_same_fit(found, logit("ill ~ sex * age", table.query("age > 40")))


def test_the_stored_model_with_a_formula(tmp_path):
    formula = FORMULA + " + scale(np.log(dose)) + I(age > 60)"
    (tmp_path / "run").mkdir()
    (tmp_path / "run/model.npz").write_bytes(STORED.read_bytes())
    expected = logit(formula, patients()).predict()
    np.testing.assert_allclose(predict(tmp_path, patients()), expected, atol=1e-6)


def test_terms_are_named_and_ordered_as_written(tmp_path):
    formula = "formula='ill ~ age:sex + C(ward) + sex + I(age > 60) + age + rcs(bmi, 3)'"
    assert list(fit(tmp_path, patients(), formula, "data.reference={ward:3}").index) == [
        *("intercept", "age:sex=male", "ward=2", "ward=10", "sex=male", "I(age > 60)=True"),
        *("age", "rcs(bmi, 3)[0]", "rcs(bmi, 3)[1]"),
    ]
    stored = json.loads(np.load(tmp_path / "run/model.npz")["encoding"].item())["formula"]
    assert stored["factors"][-1]["knots"] == pytest.approx(patients().bmi.quantile([0.1, 0.5, 0.9]))


def test_data_use_orders_the_table_and_leaves_the_model_as_it_was(tmp_path):
    table, other = patients(), tmp_path / "other"
    other.mkdir()
    found = fit(tmp_path, table, "data.target=ill", "data.use=[dose,sex,1]")
    assert list(found.index) == ["intercept", "dose", "sex=male", "bmi"]
    assert_same_fit(found, logit("ill ~ dose + sex + bmi", table))
    fit(other, table, "data.target=ill", "data.use=[bmi,sex,dose]")
    assert gap(tmp_path / "run", other / "run") == 0


def test_incomplete_rows_are_left_out_and_the_outcome_may_be_an_expression(tmp_path):
    table = patients().assign(grade=lambda t: t.ill * (1 + t.index % 3))
    table.loc[:20, "age"], table.loc[15:40, "sex"], table.loc[50:60, "grade"] = np.nan, None, np.nan
    table.loc[100:300, "dose"] = np.nan  # which the formula does not use
    found = fit(tmp_path, table, "formula='I(grade > 0) ~ age * sex'")
    assert_same_fit(found, logit("ill ~ age * sex", table.dropna(subset="grade")))


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_where_chooses_training_and_test_rows(tmp_path, kind):
    table = patients().assign(seen=pd.date_range("2020-01-01", periods=600))
    table.loc[::9, "dose"] = np.nan
    test = table.assign(ill=table.ill[::-1].to_numpy())
    for name, rows in (("train", table), ("test", test)):
        getattr(rows, f"to_{kind}")(tmp_path / f"{name}.{kind}", index=False)
    where = 'sex == "male" and (dose < 3 or ward in [2, 10]) and seen >= "2020-02-01"'
    files = [f"data.path={tmp_path}/train.{kind}", f"data.test_path={tmp_path}/test.{kind}"]
    keys = [f"data.where='{where}'", "formula='ill ~ center(age) + bmi'"]
    result = train_here(tmp_path, "data=file", *files, *FIT, *keys)
    reference = logit("ill ~ center(age) + bmi", table.query(where))
    assert_same_fit(pd.read_csv(tmp_path / "coefficients.csv", index_col="term"), reference)
    chosen = test.query(where)
    right = np.abs(1 - chosen.ill - reference.predict(chosen))
    assert result["test_log_loss"] == pytest.approx(-np.log(right).mean(), rel=1e-6)


def test_data_site_equals_a_file_for_each_site(tmp_path, capsys):
    table = patients()
    table.loc[7, "centre"] = None
    keys = ["data.target=ill", "site_intercepts=true", "data.by_site={b:{scale:{dose:10}}}"]
    keys.append("data.accept=[dose]")  # the scale sets that site apart on purpose
    found = fit(tmp_path, table.sample(frac=1, random_state=0), "data.site=centre", *keys)
    assert "having no 'centre', which data.site names: 1 row" in capsys.readouterr().out
    assert list(found.index[:3]) == ["site=St. Anne", "site=b", "site=c"]
    for name, (_, rows) in zip("abc", table.groupby("centre"), strict=True):
        rows.drop(columns="centre").to_csv(tmp_path / f"{name}.csv", index=False)
    paths = ",".join(f"{tmp_path}/{name}.csv" for name in "abc")
    train_here(tmp_path / "apart", "data=sites", f"data.paths=[{paths}]", *FIT, *keys)
    assert gap(tmp_path / "run", tmp_path / "apart") < 1e-9


def test_a_site_that_where_empties_takes_no_part(tmp_path, capsys):
    keys = ["data.site=centre", "site_intercepts=true", "data.where='centre != \"b\"'"]
    found = fit(tmp_path, patients(), "formula='ill ~ age'", *keys)
    assert "data.where leaves out the sites 'b'" in capsys.readouterr().out
    reference = logit("ill ~ 0 + centre + age", patients().query("centre != 'b'"))
    np.testing.assert_allclose(found.estimate, reference.params, rtol=1e-6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["formula='ill ~ agee'"], "formula names the column 'agee'.*'age'"),
        (["formula='il ~ age'"], "formula names the column 'il'"),
        (["formula='ill ~ age + log(ill + 1)'"], "'ill' is the outcome"),
        (["formula='ill ~ log(age - 40)'"], r"undefined.*rows.csv, line \d+"),
        (["formula='ill ~ log(sex)'"], "'sex' holds text"),
        (["formula='ill ~ bs(ill_days, df=6)'"], "don't rise"),
        (["formula='ill ~ C(dose) * C(age)'"], "over 4,096 columns"),
        (["formula='ill ~ C(ward, Treatment(4))'"], "no such category.*'2', '3', '10'"),
        (["formula='ill ~ age'", "data.reference={ward:3}"], "no categorical term"),
        (["formula='ill ~ age'", "data.use=[age]"], "the formula names the columns"),
        (["formula='ill ~ age'", "data.drop=[age]"], "data.drop lists"),
        (["formula='ill ~ age'", "data.target=sex"], "Remove data.target"),
        (["formula='ill ~ sex'", "data.where='sex == \"male\"'"], "only one category"),
        (["data.where='age > 200'"], "keeps 0 of 600"),
        (["data.where='age'"], "no condition"),
        (["data.where='age = 50'"], "can't read"),
        (["data.where='sex == male'"], "names the column 'male'"),
        (["data.where='age > \"50\"'"], "without quotes"),
        (["data.site=ill", "data.target=ill"], "names the label's column"),
        (["data.site=center"], "data.site names the column"),
        (["data.site=centre", "agents=4"], "data.site makes 3 sites"),
        (["data.site=centre", "data.by_site={d:{}}"], "not one site"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(tmp_path, keys, message):
    table = patients().assign(ill_days=lambda t: t.index % 2)
    with pytest.raises(InputError, match=message):
        fit(tmp_path, table, *keys)


def test_predict_fills_gaps_and_goes_on_beyond_the_bounds(tmp_path):
    table = patients()
    fit(tmp_path, table, "formula='ill ~ bs(bmi, df=3) + log(dose) + C(ward)'")
    reference = logit("ill ~ bmi + I(bmi**2) + I(bmi**3) + np.log(dose) + C(ward)", table)
    new = pd.DataFrame({"bmi": [5, 60, 25], "dose": [1, 2, np.nan], "ward": [3.0, 10.0, np.nan]})
    filled = new.fillna({"dose": table.dose.mean(), "ward": 2})
    np.testing.assert_allclose(predict(tmp_path, new), reference.predict(filled), atol=1e-6)
    assert "every row" in predict(tmp_path, new, "+data.where='bmi > 9'")
    assert "line 3" in predict(tmp_path, new.assign(dose=[1, 0, 1]))
