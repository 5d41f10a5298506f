"""A study that names no solver takes `lazy_newton`, unless its Hessian is too large to send."""

import signal

import numpy as np
import pytest
from benchmarking.local_study import LocalStudy
from commands import weights_of
from local_studies import NAMES, RING, assert_pooled_model, killed_at, small_study, start_all
from oracles import blobs, model_distance, pooled_fit
from sklearn.datasets import dump_svmlight_file

PATH = {"names": NAMES[:3], "links": RING[:2]}


def test_the_root_alone_holds_the_hessian_and_still_rejoins_after_a_kill(tmp_path):
    with small_study(tmp_path, **PATH) as study:
        start_all(study, but=["east"])
        study.start("east", before=killed_at("training", 3))
        assert study.ends("east") == [-signal.SIGKILL], study.outputs()
        study.start("east", "resume=east")
        assert_pooled_model(study)
    result = study.result("north")
    assert (result["solver"], result["traffic"]["stopping"]["rounds"]) == ("lazy_newton", 0)


@pytest.mark.parametrize(("features", "settings"), [(800, []), (5, ["solver.memory=20"])])
def test_a_wide_model_or_a_key_of_the_solver_gets_dhiso_qn(tmp_path, features, settings):
    X, y = blobs(90, features)
    files = {name: tmp_path / f"{name}.libsvm" for name in PATH["names"]}
    for rows, path in zip(np.split(np.arange(90), 3), files.values(), strict=True):
        dump_svmlight_file(X[rows], y[rows], str(path), zero_based=False)
    with LocalStudy(tmp_path, files, PATH["links"], ["report=false", *settings], None) as study:
        start_all(study, "policy.max_weights_per_row=0")
        assert study.ends() == [0] * 3, study.outputs()
    assert study.result("north")["solver"] == "dhiso_qn"
    pooled = pooled_fit(X, y)
    assert model_distance(*weights_of(tmp_path / "north"), pooled.coef_, pooled.intercept_) < 1e-5
