"""Estimators that releases 1 and 2 pickled, with what they predicted then for every tenth iris."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import is_classifier
from sklearn.datasets import load_iris

STORED = Path(__file__).parents[1] / "stored" / "pickles"


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    ("name", "module"),
    [
        ("classifier-1", b"torch_hiso.estimator"),
        ("classifier-2", b"torch_hiso.api.estimator"),
        ("inference-2", b"torch_hiso.api.estimator"),
        ("regressor-2", b"torch_hiso.api.regressor"),
        ("poisson-2", b"torch_hiso.api.regressor"),
    ],
)
def test_a_released_pickle_predicts_as_it_did(name, module):
    stored = (STORED / f"{name}.pickle").read_bytes()
    assert module in stored
    model, X = pickle.loads(stored), load_iris(as_frame=True).data[::10]
    predict = model.predict_proba if is_classifier(model) else model.predict
    found = predict(X, sites="average" if model.site_intercepts else None)
    np.testing.assert_allclose(found, np.load(STORED / f"{name}.npy"), rtol=1e-10)
