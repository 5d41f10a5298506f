"""Few rows, no rows, dull columns and very many columns."""

import numpy as np
import pytest
import statsmodels.api as sm
from commands import train_here
from fitted import clinic, design_of, fit_sites, table_of
from oracles import blobs
from scipy import sparse, special
from sklearn import metrics

from torch_hiso import HISOClassifier
from torch_hiso.encoding.agreement.outcomes import hold_out
from torch_hiso.errors import HisoError

INFER = ("l2=0", "inference=true", "report=true")


def assert_like(found, columns, outcome):
    fit = sm.Logit(outcome, columns).fit(disp=0)
    assert list(found.term) == list(columns)
    np.testing.assert_allclose(found[["estimate", "std_error"]], np.c_[fit.params, fit.bse], 1e-5)
    return fit


def test_each_site_scores_its_held_out_rows_with_its_own_intercept(tmp_path):
    table = clinic()
    result, found = fit_sites(
        table, tmp_path, *INFER, "site_intercepts=true", "data.test_fraction=0.25"
    )
    held = table.groupby("site").outcome.transform(lambda y: hold_out(y.to_numpy(), 0.25, 0))
    columns = design_of(table, sites=True)
    fit = assert_like(found, columns[~held], table.outcome[~held])
    test = table[held].assign(chance=fit.predict(columns[held]))
    parts = [test, *(rows for _, rows in test.groupby("site"))]
    for scores, rows in zip([result, *result["sites"]], parts, strict=True):
        auc = metrics.roc_auc_score(rows.outcome, rows.chance)
        assert scores["test_auc"] == pytest.approx(auc, abs=0.002)
        assert scores["test_log_loss"] == pytest.approx(metrics.log_loss(rows.outcome, rows.chance))


def test_a_site_with_no_rows_and_one_with_none_held_out(tmp_path):
    table = clinic()
    table.loc[table.site == "south", "outcome"] = None
    north = table[table.site == "north"]
    table = table.drop(north.index.difference(north.drop_duplicates("outcome").index))
    result, _ = fit_sites(table, tmp_path, *INFER, "data.test_fraction=0.25")
    # North has two rows, which is too few to tell.
    assert [site["rows"] for site in result["sites"]][:2] == [None, 0]
    assert [site["test_auc"] is None for site in result["sites"]] == [True, True, False]
    assert fit_sites(table, tmp_path, "l2=cv", "cv_grid=[1,10]")[0]["status"] == "converged"
    _, found = fit_sites(table, tmp_path, "site_intercepts=true")
    assert list(found.term[:3]) == ["site=north", "site=west", "age"]


def test_no_row_can_be_held_out(tmp_path):
    table = clinic().drop_duplicates(["site", "outcome"])
    result, _ = fit_sites(table, tmp_path, "data.test_fraction=0.4", "report=true")
    assert (result["rows"], result["test_auc"], result["scores"]["test"]) == (6, None, None)


def test_more_agents_than_rows(tmp_path):
    table = clinic(90)
    table.drop(columns="site").to_csv(tmp_path / "rows.csv", index=False)
    train_here(tmp_path, "data=file", f"data.path={tmp_path / 'rows.csv'}", "agents=120", *INFER)
    assert_like(table_of(tmp_path), design_of(table), table.outcome)


def test_a_text_column_of_one_category_is_named_as_constant(tmp_path, capsys):
    table = clinic()
    _, found = fit_sites(table.assign(country="Peru"), tmp_path, *INFER)
    assert_like(found, design_of(table), table.outcome)
    assert "constant: 'country=Peru'" in capsys.readouterr().out


def test_one_category_or_none_is_a_term(tmp_path):
    table = clinic()
    ticked = table.index % 3 == 0
    ticks = table.assign(smokes=np.where(ticked, "yes", None))
    _, found = fit_sites(ticks, tmp_path, *INFER, "data.complete_rows=false")
    assert_like(found, design_of(table).assign(**{"smokes=(missing)": 1 - ticked}), table.outcome)


def test_a_model_of_only_an_intercept(tmp_path):
    table = clinic().assign(unit=3)
    _, found = fit_sites(table, tmp_path, *INFER, "data.use=[unit]")
    assert_like(found, design_of(table)[["intercept"]], table.outcome)


def test_a_sparse_column_far_from_zero_is_not_taken_for_a_constant():
    X, y = blobs(200, 3)
    X = np.c_[X[:, 0] + 1e7, X[:, 1:].clip(0), np.full(200, 5.0)]
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        HISOClassifier(np.inf, max_steps=1).fit(sparse.csr_array(X), y)
    assert str(caught[0].message) == "Left out for being constant: 'x3'."


@pytest.mark.parametrize("tol", [0.3, 0.03])
def test_a_loose_tol_does_not_give_separated_rows_intervals(tmp_path, tol):
    table = clinic()
    table["outcome"] = table.outcome.where(table.ward != "mid", 1)
    with pytest.raises(HisoError, match="by 'ward=mid'"):
        fit_sites(table, tmp_path, *INFER, f"tol={tol}")
    assert not (tmp_path / "run/model.npz").exists()


def test_a_model_too_large_to_check_says_so(tmp_path, capsys):
    table = clinic(4400)
    table["town"] = [f"t{row // 2}" for row in range(4400)]
    table["nurse"] = [f"n{row % 2200}" for row in range(4400)]
    _, found = fit_sites(table, tmp_path, "l2=0", "max_steps=3", "data.text=[town,nurse]")
    assert "may not be unique" in capsys.readouterr().out
    assert {"ward=east", "ward=mid", "town=t0", "town=t1"} & set(found.term) == {
        "ward=mid",
        "town=t1",
    }


def test_a_wide_sparse_model_with_site_intercepts_is_at_its_optimum():
    random = np.random.default_rng(0)
    X = sparse.random_array((600, 20_000), density=0.001, format="csr", rng=random)
    sites = np.arange(600) % 3
    y = random.random(600) < np.array([0.2, 0.5, 0.9])[sites]
    model = HISOClassifier(site_intercepts=True, tol=1e-6).fit(X, y, sites=sites)
    residuals = special.expit(X @ model.coef_[0] + model.site_intercepts_[sites, 0]) - y
    np.testing.assert_allclose(X.T @ residuals, -model.coef_[0], atol=1e-5)
    np.testing.assert_allclose(np.bincount(sites, residuals), 0, atol=1e-4)


def test_a_category_left_out_beside_missing_cells_is_explained(tmp_path, capsys):
    table = clinic()
    table.loc[::7, "ward"] = None
    table.insert(0, "upstairs", 1 * (table.ward == "top"))
    estimates = fit_sites(table, tmp_path, "l2=0")[1].set_index("term").estimate
    assert estimates["ward=top"] == estimates["ward=(missing)"]
    assert "In 'ward', a category that is left out counts as missing" in capsys.readouterr().out
