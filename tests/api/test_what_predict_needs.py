"""The estimators need at `predict` what they had at `fit`, and take what PyTorch users have."""

import numpy as np
import pytest
import sklearn
import torch
from oracles import blobs
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch_geometric import EdgeIndex

from torch_hiso import HISOClassifier, HISORegressor

X, Y = blobs(90)
SITES = np.array(["a", "b", "c"])[np.random.default_rng(0).integers(0, 3, 90)]


def test_site_intercepts_need_the_sites_or_their_average():
    model = HISOClassifier(site_intercepts=np.True_).fit(X, Y, sites=SITES)
    for call in (model.predict, model.predict_proba, lambda rows: model.score(rows, Y)):
        with pytest.raises(ValueError, match='or "average"'):
            call(X)
    mean = model.site_intercepts_[np.searchsorted(model.sites_, SITES)].mean()
    np.testing.assert_allclose(model.decision_function(X, "average"), X @ model.coef_[0] + mean)


@pytest.mark.parametrize("name", ["offset", "exposure"])
def test_an_offset_is_needed_again(name):
    model = HISORegressor("poisson").fit(X, Y, **{name: np.full(90, 3.0)})
    for call in (model.predict, lambda rows: model.score(rows, Y)):
        with pytest.raises(ValueError, match=f"fitted with an {name}"):
            call(X)
    assert model.predict(X, **{name: 3}).sum() == pytest.approx(Y.sum())
    assert model.fit(X, Y).predict(X).sum() == pytest.approx(Y.sum())


def test_sites_are_routed_to_the_score():
    with sklearn.config_context(enable_metadata_routing=True):
        model = HISOClassifier(site_intercepts=True).set_fit_request(sites=True)
        pipeline = make_pipeline(
            StandardScaler(with_std=False), model.set_score_request(sites=True)
        )
        folds = KFold(2, shuffle=True, random_state=0)
        found = cross_val_score(pipeline, X, Y, params={"sites": SITES}, cv=folds)
    expected = [
        model.fit(X[a], Y[a], sites=SITES[a]).predict(X[b], SITES[b]) == Y[b]
        for a, b in folds.split(X)
    ]
    np.testing.assert_allclose(found, np.mean(expected, 1))


@pytest.mark.parametrize(
    "change", [torch.Tensor.bfloat16, torch.Tensor.requires_grad_, torch.Tensor.to_sparse]
)
def test_tensors_are_taken_as_they_come(change):
    rows = torch.tensor(X).bfloat16().double()
    expected = LogisticRegression(tol=1e-12).fit(rows.numpy(), Y)
    weights, rows = torch.ones(90, requires_grad=True), change(rows.clone())
    model = HISOClassifier(site_intercepts=np.False_).fit(rows, torch.tensor(Y), weights)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-5)
    assert model.predict_proba(rows).shape == (90, 2)
    assert 0 < HISORegressor().fit(rows, weights * torch.tensor(Y)).score(rows, torch.tensor(Y)) < 1


def test_class_weights_may_name_their_classes_in_text():
    expected = LogisticRegression(tol=1e-12, class_weight={0: 1, 1: 3}).fit(X, Y)
    model = HISOClassifier(class_weight={"0": 1, "1": 3}).fit(X, Y)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-5)


def test_a_node_that_an_edge_index_only_declares_is_not_forgotten():
    edges = [[0, 1], [1, 2]]
    assert HISOClassifier(graph=EdgeIndex(edges, sparse_size=(3, 3))).fit(X, Y).rounds_ > 0
    with pytest.raises(ValueError, match="connected"):
        HISOClassifier(graph=EdgeIndex(edges, sparse_size=(4, 4))).fit(X, Y)


def test_a_refused_fit_leaves_no_model():
    for model in (HISOClassifier(), HISOClassifier().fit(X, Y)):
        with pytest.raises(ValueError, match="one class"):
            model.fit(X, 0 * Y)
        with pytest.raises(NotFittedError):
            model.predict(X)
