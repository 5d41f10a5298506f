"""`warm_start` changes where a fit begins, and never where it ends."""

import numpy as np
import pytest
from oracles import blobs, model_distance, pooled_fit
from sklearn.linear_model import Ridge

from torch_hiso import HISOClassifier, HISORegressor


@pytest.mark.parametrize("solver", ["dhiso_qn", "lazy_newton", "dhiso"])
@pytest.mark.parametrize("classes", [2, 4])
def test_after_more_rows_it_takes_fewer_rounds_to_the_pooled_model(solver, classes):
    X, y = blobs(2040, 15, classes)
    cold = HISOClassifier(solver=solver, tol=1e-6).fit(X, y)
    warm = HISOClassifier(solver=solver, tol=1e-6, warm_start=True).fit(X[:2000], y[:2000])
    warm.fit(X, y)
    best = pooled_fit(X, y)
    assert model_distance(warm.coef_, warm.intercept_, best.coef_, best.intercept_) < 1e-5
    assert warm.rounds_ < cold.rounds_


def test_a_regressor_with_a_far_outcome_starts_in_its_own_units():
    X, _ = blobs(1020, 8)
    y = 5000 + 40 * X.sum(1) + np.random.default_rng(0).normal(size=len(X))
    model = HISORegressor(warm_start=True).fit(X, y)
    assert model.set_params(max_steps=1, tol=1e-6).fit(X, y).coef_ == pytest.approx(
        Ridge().fit(X, y).coef_, rel=1e-6
    )


@pytest.mark.parametrize(("features", "classes"), [(5, 3), (4, 2)])
def test_another_shape_starts_from_nothing(features, classes):
    X, y = blobs(200, features, classes)
    warm = HISOClassifier(warm_start=True).fit(*blobs(200, 4, 3)).fit(X, y)
    assert np.array_equal(warm.coef_, HISOClassifier().fit(X, y).coef_)
