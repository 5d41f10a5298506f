"""`HISORegressor`, against scikit-learn and statsmodels, and its intervals against the truth."""

import numpy as np
import pytest
import torch
from fitted import design_of
from outcomes import EFFECTS, OTHER_FAMILIES, assert_same_table, cohort, pooled_fit
from scipy import sparse
from sklearn.linear_model import PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV, PredefinedSplit
from sklearn.utils.estimator_checks import parametrize_with_checks

from torch_hiso import HISORegressor
from torch_hiso.errors import InputError
from torch_hiso.models.curvature.forms import FORMS


def arguments(family, table):
    X = design_of(table).drop(columns="intercept")
    y = table[["start", "days", "outcome"]] if family == "cox" else table.outcome
    return {"X": X, "y": y, "sites": table.site, "exposure": table.get("years")}


def standardised(family):
    table = cohort(family)
    X = design_of(table).to_numpy()[:, 1:]
    return (X - X.mean(0)) / X.std(0), table


@parametrize_with_checks([HISORegressor(agents=3), HISORegressor("poisson", agents=3)])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_it_is_scikit_learns_penalised_model(family, form):
    X, table = standardised(family)
    alpha = 5 / table.people.sum()
    theirs = PoissonRegressor(alpha=alpha, solver="newton-cholesky", tol=1e-12)
    theirs = (Ridge(5) if family == "gaussian" else theirs).fit(X, table.outcome, table.people)
    ours = HISORegressor(family, 0.2, curvature=form, split="sorted")
    ours.fit(sparse.csr_array(X), table.outcome, table.people)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-7)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-7)
    assert ours.score(X, table.outcome) == pytest.approx(theirs.score(X, table.outcome))


@pytest.mark.parametrize("form", FORMS)
def test_a_penalised_cox_model_is_where_statsmodels_score_meets_the_penalty(form):
    X, table = standardised("cox")
    model = HISORegressor("cox", 0.2, curvature=form)
    model.fit(X, table[["start", "days", "outcome"]], sites=table.site)
    score = pooled_fit("cox", table, X, strata=table.site.to_numpy()).model.score(model.coef_)
    np.testing.assert_allclose(score, 5 * model.coef_, atol=1e-6)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("family", OTHER_FAMILIES)
def test_its_table_is_statsmodels_and_no_tensor_takes_the_default_device(family, dtype):
    table = cohort(family)
    model = HISORegressor(family, np.inf, inference=True, dtype=dtype, device="cpu")
    with torch.device("meta"):
        model.fit(**arguments(family, table))
    columns = design_of(table).drop(columns=["intercept"] * (family == "cox"))
    offset = np.log(table.years) if family == "poisson" else None
    fit = pooled_fit(family, table, columns, offset, table.site.to_numpy())
    assert_same_table(model.coefficients_, fit, columns)


def test_cross_validation_has_the_losses_of_a_grid_search():
    X, table = standardised("gaussian")
    y = 100 * table.outcome
    model = HISORegressor(C="cv", Cs=[0.001, 0.1, 10], cv=3, agents=3).fit(X, y)
    folds, score = PredefinedSplit(model.folds_), "neg_mean_squared_error"
    search = GridSearchCV(Ridge(), {"alpha": 1 / model.Cs_}, cv=folds, scoring=score).fit(X, y)
    np.testing.assert_allclose(2 * model.scores_.mean(0), search.cv_results_["mean_test_score"])


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        ("poisson", [1, -1, 0], "y holds -1"),
        ("poisson", [0, 0, 0], "count of 0"),
        ("cox", [1, 2, 3], r"columns \(time, event\)"),
        ("cox", [[1, 1], [2, 2], [3, 0]], "event must be 1"),
        ("cox", [[5, 1, 1], [0, 2, 1], [0, 3, 0]], "entry after its exit"),
        ("logistic", [0, 1, 0], "gaussian"),
    ],
)
def test_bad_outcomes_are_refused(family, y, message):
    with pytest.raises(InputError, match=message):
        HISORegressor(family).fit(np.eye(3), y)


def coverage(family, rows, repeats):
    """[terms]: how often each slope's interval holds its true value, at sites that differ."""
    covered, options = [], {"solver": "tree_newton", "site_intercepts": family != "cox"}
    for seed in range(repeats):
        model = HISORegressor(family, np.inf, inference=True, **options)
        table = model.fit(**arguments(family, cohort(family, rows, seed))).coefficients_
        truth = np.array([EFFECTS.get(term, 0) for term in table["term"][-4:]])
        covered.append((table["ci_low"][-4:] < truth) & (truth < table["ci_high"][-4:]))
    return np.mean(covered, 0)


@pytest.mark.parametrize("family", OTHER_FAMILIES)
def test_the_intervals_cover_the_truth_95_times_in_100(family):
    # Three standard errors of a share of 240.
    assert coverage(family, 200, 60).mean() == pytest.approx(0.95, abs=0.042)


@pytest.mark.parametrize("solver", ["dhiso_qn", "lazy_newton", "tree_newton"])
def test_rounding_does_not_pass_for_the_optimum_of_a_monotone_likelihood(solver):
    table = cohort("cox")
    table.loc[table.ward == "mid", "outcome"] = 0
    given = arguments("cox", table)
    given["X"] = (given["X"] - given["X"].mean()) / given["X"].std()
    with pytest.raises(ValueError, match="told without error by 'ward=mid'"):
        HISORegressor("cox", np.inf, solver=solver, tol=1e-6, max_steps=200).fit(**given)
