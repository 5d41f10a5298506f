"""`data.reference` and `data.complete_rows`."""

import numpy as np
import pytest
import statsmodels.api as sm
from commands import train_here, weights_of
from fitted import clinic, design_of, fit_sites
from sklearn import metrics

from torch_hiso.errors import InputError

INFER = ("l2=0", "inference=true")
COMPLETE = "data.complete_rows=true"


def with_gaps(seed=0):
    """One ward occurs only in incomplete rows, and `note` is nearly empty."""
    table = clinic(seed=seed).astype({"age": object})
    table.loc[::5, "age"] = None
    table.loc[::10, "ward"] = "annex"
    table.loc[1::7, "ward"] = None
    table.loc[3, "age"] = "unsure"
    complete = table.drop(3).dropna().astype({"age": float})
    return table.assign(note=np.where(table.index < 3, 1, None)), complete


@pytest.mark.parametrize("typed", ["{ward:top}", "{WARD:Top}", "{1:top}"])
def test_the_chosen_category_is_the_reference(tmp_path, typed):
    table = clinic()
    _, found = fit_sites(table, tmp_path, *INFER, f"data.reference={typed}")
    fit = sm.Logit(table.outcome, design_of(table, reference="top")).fit(disp=0)
    assert list(found.term) == list(fit.params.index)
    np.testing.assert_allclose(found[["estimate", "std_error"]], np.c_[fit.params, fit.bse], 1e-5)


def test_a_code_can_be_the_reference(tmp_path):
    table = clinic().replace({"east": 1, "mid": 2, "top": 3})
    _, found = fit_sites(table, tmp_path, "l2=0", "data.text=[ward]", "data.reference={ward:2}")
    assert list(found.term[2:4]) == ["ward=1", "ward=3"]


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("data.reference={ward:moon}", "Use one of 'east', 'mid', 'top'"),
        ("l2=0 data.reference={ward:moon}", "Use one of 'east', 'mid', 'top'"),
        ("l2=0 data.reference={age:60}", "the text columns are: 'ward'"),
        ("l2=0 data.reference={wart:top}", "there is none"),
        ("l2=0 data.reference=top", "a category for each column"),
    ],
)
def test_a_reference_that_would_do_nothing_is_refused(tmp_path, typed, message):
    with pytest.raises(InputError, match=message):
        fit_sites(clinic(), tmp_path, *typed.split())


@pytest.mark.parametrize("typed", [COMPLETE, "data.reference={a:b}"])
def test_both_keys_are_for_tables(tmp_path, typed):
    (tmp_path / "rows").write_text("1 1:2\n0 1:3\n")
    for data in (["data=wine"], ["data=file", f"data.path={tmp_path / 'rows'}"]):
        with pytest.raises(InputError, match="does not use it"):
            train_here(tmp_path, *data, "l2=0", typed)


def test_complete_rows_give_the_table_of_statsmodels_and_score_a_test_file(tmp_path, capsys):
    (table, complete), (test, complete_test) = with_gaps(), with_gaps(1)
    test.drop(columns="site").to_csv(tmp_path / "test.csv", index=False)
    more = ["data.drop=[note]", f"data.test_path={tmp_path / 'test.csv'}"]
    result, found = fit_sites(table, tmp_path, *INFER, COMPLETE, *more)
    fit = sm.Logit(complete.outcome, design_of(complete)).fit(disp=0)
    np.testing.assert_allclose(found[["estimate", "std_error"]], np.c_[fit.params, fit.bse], 1e-5)
    loss = metrics.log_loss(complete_test.outcome, fit.predict(design_of(complete_test)))
    assert result["test_log_loss"] == pytest.approx(loss)
    printed = capsys.readouterr().out
    assert f"incomplete rows left out: {400 - len(complete)} of 400" in printed
    assert "too narrow" not in printed


def test_it_is_as_if_the_files_lacked_the_other_rows(tmp_path):
    table, complete = with_gaps()
    fit_sites(complete, tmp_path, "data.test_fraction=0.3")
    expected = weights_of(tmp_path / "run")
    fit_sites(table, tmp_path, "data.test_fraction=0.3", COMPLETE, "data.drop=[note]")
    np.testing.assert_equal(weights_of(tmp_path / "run"), expected)


def test_filled_cells_get_a_notice_only_beside_intervals(tmp_path, capsys):
    table = with_gaps()[0].drop(columns="note")
    fit_sites(table, tmp_path, "l2=0")
    assert "too narrow" not in capsys.readouterr().out
    fit_sites(table, tmp_path, *INFER, "data.complete_rows=false")
    assert "for 81 missing cells as if it were measured" in capsys.readouterr().out


def test_losing_a_whole_site_or_every_row_is_named(tmp_path, capsys):
    table = clinic()
    table.loc[table.site == "south", "dose"] = None
    result, _ = fit_sites(table, tmp_path, COMPLETE)
    assert result["sites"][1]["rows"] == 0
    assert "No row is complete at 'south'" in capsys.readouterr().out
    table.loc[table.site != "south", "age"] = None
    with pytest.raises(InputError, match=r"is complete, as cells are missing in 'age' \(269\)"):
        fit_sites(table, tmp_path, COMPLETE)
