"""Events, times and filters mean what their author meant, or are refused."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from commands import command_here, result_of, train_here

from torch_hiso import HISORegressor
from torch_hiso.errors import InputError

FIT = ["l2=0", "inference=true", "solver=tree_newton", "device=cpu"]
COX = ["family=cox", "data.time=stop", "formula='status ~ age'"]
LINEAR = ["family=gaussian", "formula='cost ~ age'"]


def people(rows=120):
    random = np.random.default_rng(0)
    age, start = random.integers(40, 80, rows), random.integers(0, 4, rows)
    return pd.DataFrame(
        {
            "age": age,
            "start": start,
            "stop": start + np.ceil(random.exponential(6 * np.exp((60 - age) / 30))).astype(int),
            "status": (random.random(rows) < 0.7).astype(int),
            "smoker": random.random(rows) < 0.4,
            "cost": (age + random.normal(0, 10, rows)).round(1),
            "code": np.resize(["250.1", "250.10", "042", "42"], rows),
            "level": np.resize([5.6, 5.7, 5.8], rows),
            "day": np.resize(["2023-12-14", "2023-12-15"], rows),
        }
    )


def fit(folder, table, *overrides, sites=1):
    paths = [folder / f"site{site}.csv" for site in range(sites)]
    for path, rows in zip(paths, np.array_split(np.arange(len(table)), sites), strict=True):
        table.iloc[rows].to_csv(path, index=False)
    data = ["data=file", f"data.path={paths[0]}"]
    if sites > 1:
        data = ["data=sites", f"data.paths=[{','.join(map(str, paths))}]"]
    train_here(folder / "run", *data, *FIT, *overrides)
    return pd.read_csv(folder / "run/coefficients.csv", index_col="term").estimate


def slope(table, **more):
    return smf.phreg("stop ~ age", table, status="status", ties="efron", **more).fit().params[0]


@pytest.mark.parametrize("rule", ["after", "from"])
def test_the_entry_rule_holds_for_times_with_round_off(tmp_path, rule):
    table = people()
    table.loc[:4, "stop"] = table.start[:5]
    at_risk = table if rule == "from" else table.query("stop > start")
    expected = slope(at_risk, entry=at_risk.start.to_numpy() + (rule == "after") / 2)
    years = {key: (table.age + table[key] / 12) - table.age for key in ("start", "stop")}
    years["start"] = table.start / 12
    found = fit(
        tmp_path, table.assign(**years), *COX, "data.entry=start", f"data.entry_rule={rule}"
    )
    assert found["age"] == pytest.approx(expected, rel=1e-5)
    assert result_of(tmp_path / "run")["rows"] == len(at_risk)


@pytest.mark.parametrize(
    "written",
    [
        lambda days: [f"{n / 2} weeks" for n in days],
        lambda days: pd.to_timedelta(days * 7, "h"),
        lambda days: days + 1_700_000_000,
    ],
)
def test_times_with_a_unit_give_the_same_model(tmp_path, written):
    table = people()
    found = fit(tmp_path, table.assign(stop=written(table.stop)), *COX)
    assert found["age"] == pytest.approx(slope(table), rel=1e-5)


def test_each_site_may_spell_censoring_in_its_own_way(tmp_path):
    table = people()
    words = np.where(table.status, "Dead", np.repeat(["Alive", "ALIVE ", "alive."], 40))
    found = fit(tmp_path, table.assign(status=words), *COX, "data.negative=[Alive]", sites=3)
    assert found["age"] == pytest.approx(slope(table, strata=np.arange(120) // 40), rel=1e-5)


def where(table, column, rows, value):
    return table.assign(**{column: table[column].astype(object).mask(rows, value)})


T = people()
FEW = T.index % 10 == 0


@pytest.mark.parametrize(
    ("table", "overrides", "message"),
    [
        (where(T, "status", FEW, 9), [*COX, "data.negative=[0]"], "'1', '9' would be an event"),
        (where(T, "status", FEW, -1), [*COX, "data.negative=[0]"], "'-1' would be an event"),
        (where(T, "stop", FEW, 9999), COX, r"stop:\[9999"),
        (
            where(T, "level", FEW, 999),
            [*LINEAR, "family=poisson", "formula='start ~ age'", "data.exposure=level"],
            r"level:\[999",
        ),
        (where(T, "start", FEW, 99), [*LINEAR, "data.where='start > 1'"], r"start:\[99"),
        (where(T, "status", T.status == 0, None), COX, "only events"),
        (where(T, "stop", (T.status == 0) & (T.age > 55), None), COX, "censored rows"),
        (where(T, "start", T.start < 2, None), [*COX, "data.entry=start"], "without delay"),
        (where(T, "stop", FEW, "3 months"), COX, "one unit"),
        (where(T, "stop", FEW, "12+"), COX, "plain numbers"),
        (T.assign(stop=T.stop.astype(str) + " weeks"), [*COX, "data.entry=start"], "another unit"),
        (T.assign(is_censored=T.status), [*COX, "formula='is_censored ~ age'"], "negative"),
        (T, [*COX[:2], "data.target=status", "data.use=[age,stop]"], "also a covariate"),
        (T, [*LINEAR, "data.where='day >= 20231215'"], "has dates"),
        (T, [*LINEAR, "formula='cost ~ I(day > 2023 - 12 - 14)'"], "has dates"),
        (T, [*LINEAR, "data.where='smoker != \"yes\"'"], "no cell has that"),
        (T, [*LINEAR, "data.where='code != \"250.100\"'"], "no cell has that"),
        (T, [*LINEAR, "formula='cost ~ I(code == \"250.1\")'"], "data.text"),
        (where(T, "level", FEW, "6+"), [*LINEAR, "data.where='level > 5.6'"], r"takes '6\+'"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_guess_is_refused(tmp_path, table, overrides, message):
    with pytest.raises(InputError, match=message):
        fit(tmp_path, table, *overrides)


def test_a_site_whose_events_are_coded_from_1(tmp_path):
    table, keys = T.assign(status=T.status + (T.index >= 80)), [*COX, "data.negative=[0]"]
    with pytest.raises(InputError, match=r"site2\.csv.*every row would be an event"):
        fit(tmp_path, table, *keys, sites=3)
    found = fit(tmp_path, table, *keys, "data.by_site={site2:{recode:{status:{1:0}}}}", sites=3)
    assert found["age"] == pytest.approx(slope(T, strata=np.arange(120) // 40), rel=1e-5)


DOSES = pd.DataFrame({"dose": range(6), "n": [50, 49, 46, 48, 50, 47], "r": [0, 6, 16, 24, 42, 44]})


@pytest.mark.parametrize("outcome", [DOSES.r, (DOSES.r / DOSES.n).round(1)])
def test_events_or_rough_shares_beside_their_trials_are_no_classes(tmp_path, outcome):
    with pytest.raises(InputError, match="family=binomial"):
        fit(tmp_path, DOSES.assign(r=outcome), "formula='r ~ dose'", "data.weights=n")


def test_a_table_of_counts_keeps_its_classes(tmp_path):
    counts = np.array([[99, 12, 30, 8, 21], [99, 25, 14, 9, 7]])
    table = pd.DataFrame({"x": np.repeat([0, 1], 5), "y": [*range(1, 6)] * 2, "n": counts.ravel()})
    found = fit(tmp_path, table, "formula='y ~ x'", "data.weights=n")
    np.testing.assert_allclose(found["x"], np.log(counts[1, 1:] / counts[0, 1:]), rtol=1e-5)


def test_a_rare_class_beside_large_weights_is_no_count(tmp_path):
    table = T.assign(grade=[6, *np.resize(range(1, 6), 119)], weight=100 * T.age)
    fit(tmp_path, table, "formula='grade ~ age'", "data.weights=weight", "l2=1", "inference=false")
    assert len(pd.read_csv(tmp_path / "run/coefficients.csv")["class"].unique()) == 5


def test_the_end_of_a_trial_is_no_code(tmp_path):
    table = T.assign(stop=T.stop.where(T.status == 1, 730))
    assert fit(tmp_path, table, *COX)["age"] == pytest.approx(slope(table), rel=1e-5)


@pytest.mark.parametrize("condition", ["start < 2", "start > 1 and start != 99", "start == 99"])
def test_a_filter_may_leave_out_a_code_or_name_it(tmp_path, condition):
    table = where(T, "start", FEW, 99)
    fit(tmp_path, table, *LINEAR, f"data.where='{condition}'")
    assert result_of(tmp_path / "run")["rows"] == len(table.query(condition))


def test_gaps_that_fall_on_events_and_censored_rows_alike_are_no_doubt(tmp_path):
    found = fit(tmp_path, where(T, "stop", FEW, None), *COX)
    assert found["age"] == pytest.approx(slope(T[~FEW]), rel=1e-5)


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ('code == "250.10"', 30),
        ('code %in% c("042", "250.1")', 60),
        ("level >= 5.7", 80),
        ("5.8 > level", 80),
        ("level in [5.6, 5.8]", 80),
        ('start == "1"', (T.start == 1).sum()),
    ],
)
def test_a_filter_keeps_the_rows_that_were_meant(tmp_path, condition, rows):
    table = T.assign(level=T.level.astype(np.float32).astype(float), start=T.start * 1.0)
    fit(tmp_path, table, *LINEAR, f"data.where='{condition}'", sites=2)
    assert result_of(tmp_path / "run")["rows"] == rows


def test_logical_columns_and_float32_thresholds_in_a_formula(tmp_path):
    formula = "cost ~ smoker:age + I(level >= 5.7)"
    table = T.assign(level=T.level.astype(np.float32).astype(float)).sort_values("smoker")
    fit(tmp_path, table, "family=gaussian", f"formula='{formula}'", sites=3)
    files = [f"model={tmp_path}/run/model.npz", f"data.path={tmp_path}/site2.csv"]
    assert command_here("torch_hiso.predict", *files, f"output={tmp_path}/out.csv") == 0
    expected = smf.ols(formula, T).fit().predict(T.loc[table.index[80:]])
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["mean"], expected, rtol=1e-6)


@pytest.mark.parametrize(("shift", "factor"), [(1e7, 1), (0, 1e15)])
def test_an_outcome_far_from_zero_has_its_slope_and_its_r2(tmp_path, shift, factor):
    expected, y = smf.ols("cost ~ age", T).fit(), T.cost * factor + shift
    np.savez(path := tmp_path / "rows.npz", X=T[["age"]], y=y)
    train_here(tmp_path / "arrays", "data=file", f"data.path={path}", "family=gaussian", *FIT)
    found = fit(tmp_path, T.assign(cost=y), *LINEAR, sites=2)
    assert found["age"] == pytest.approx(factor * expected.params["age"], rel=1e-6)
    for run in ("run", "arrays"):
        assert result_of(tmp_path / run)["train_r2"] == pytest.approx(expected.rsquared, rel=1e-6)


@pytest.mark.parametrize("rule", ["after", "from"])
def test_the_regressor_follows_the_entry_rule_and_stays_finite_beside_a_year(rule):
    y = np.c_[T.start / 12, (T.age + T.stop / 12) - T.age, T.status]
    years = T[["age"]] + 100_000
    model = HISORegressor("cox", np.inf, entry_rule=rule, device="cpu").fit(years, y)
    expected = slope(T, entry=T.start.to_numpy() + (rule == "after") / 2)
    assert model.coef_[0] == pytest.approx(expected, rel=1e-5)
    hazards = np.exp(expected * (T.age - T.age.mean()))
    np.testing.assert_allclose(model.predict(years), hazards, rtol=1e-4)


def test_hazards_stay_finite_without_standardising(tmp_path):
    table = T.assign(age=T.age + 100_000)
    found = fit(tmp_path, table, *COX, "data.standardize=false")
    files = [f"model={tmp_path}/run/model.npz", f"data.path={tmp_path}/site0.csv"]
    assert command_here("torch_hiso.predict", *files, f"output={tmp_path}/out.csv") == 0
    hazards = pd.read_csv(tmp_path / "out.csv").relative_hazard
    np.testing.assert_allclose(hazards / hazards[0], np.exp(found["age"] * (T.age - T.age[0])))
