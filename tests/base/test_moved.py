import pickle
from importlib import import_module

import pytest
from oracles import blobs

import torch_hiso


def test_a_classifier_pickled_under_its_released_module_name_opens():
    X, y = blobs()
    model = torch_hiso.HISOClassifier(agents=2).fit(X, y)
    released = pickle.dumps(model, 2).replace(b"torch_hiso.api.estimator", b"torch_hiso.estimator")
    assert b"torch_hiso.estimator" in released
    assert (pickle.loads(released).predict_proba(X) == model.predict_proba(X)).all()


def test_released_imports_give_the_same_objects():
    with pytest.raises(import_module("torch_hiso.errors").InputError):
        torch_hiso.solve(None)
    assert import_module("torch_hiso.loop").Solution is torch_hiso.Solution
    assert import_module("torch_hiso.api").solve is torch_hiso.solve
