"""Sites in processes of their own reach the pooled model, and count what that cost."""

import json
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from commands import gap, started, train_here
from local_studies import (
    NAMES,
    QUIET,
    RING,
    assert_pooled_model,
    pooled_rows,
    small_study,
    start_all,
)
from sklearn.metrics import accuracy_score

from torch_hiso.run.storage.model_file import load_model

ROOT = Path(__file__).parents[2]


def in_one_process(study, *overrides):
    paths = f"data.paths=[{','.join(map(str, study.files.values()))}]"
    return train_here(study.folder / "one", "data=sites", paths, *QUIET, *overrides)


@pytest.mark.parametrize("solver", ["dhiso_qn", "dhiso_adaptive", "tree_newton", "lazy_newton"])
def test_sites_reach_the_pooled_model_and_stop_cheaply(tmp_path, solver):
    with small_study(tmp_path, f"solver={solver}") as study:
        start_all(study)
        assert_pooled_model(study)
    alone, result = in_one_process(study, f"solver={solver}"), study.result("east")
    assert gap(tmp_path / "east", tmp_path / "one") < 1e-5
    traffic = result["traffic"]
    assert traffic["stopping"]["rounds"] <= traffic["training"]["rounds"] / 4
    # A site has no free look at the last point, which takes `lazy_newton` exactly one more step.
    most = alone["rounds"] + 4 if solver == "lazy_newton" else 1.25 * alone["rounds"]
    assert traffic["training"]["rounds"] + traffic["stopping"]["rounds"] <= most
    assert [site["path"] for site in result["sites"]] == NAMES
    bounds = [each["scores"]["train"]["auc_error_bound"] for each in (result, alone)]
    assert abs(result["train_auc"] - alone["train_auc"]) <= sum(bounds) < 0.02

    sent, messages = Counter(), Counter()
    for name in NAMES:
        audit = study.audit(name)
        assert {line["to"] for line in audit} == {e for L in RING if name in L for e in L} - {name}
        assert "private-" not in json.dumps(audit)
        for line in audit:
            sent[line["phase"]] += line["bytes"]
            messages[line["phase"]] += 1
    # The report has every phase, and leaves out nothing but each message's heading.
    assert set(sent) - {"link"} == set(traffic)
    for phases in (["setup"], ["training", "stopping"], ["scores"]):
        counted = sum(traffic[phase]["bytes_sent"] for phase in phases)
        headings = sum(sent[phase] for phase in phases) - counted
        assert 0 < headings < 120 * sum(messages[phase] for phase in phases)


@pytest.mark.parametrize("solver", ["dhiso_qn", "dhiso_adaptive", "lazy_newton"])
def test_inference_with_site_intercepts_matches_statsmodels(tmp_path, solver):
    settings = ["l2=0", "inference=true", "site_intercepts=true", f"solver={solver}"]
    with small_study(tmp_path, *settings, names=NAMES[1:], links=RING[1:3]) as study:
        start_all(study)
        assert study.ends() == [0] * 3, study.outputs()
    rows = pooled_rows(study)
    fit = smf.logit("ill ~ 0 + site + age + dose + ward", rows).fit(disp=0)
    table = pd.read_csv(tmp_path / "west/coefficients.csv", index_col="term")
    for ours, theirs in {
        "site=east": "site[east]",
        "ward=red": "ward[T.red]",
        "age": "age",
    }.items():
        assert table.estimate[ours] == pytest.approx(fit.params[theirs], rel=1e-6)
        assert table.std_error[ours] == pytest.approx(fit.bse[theirs], rel=1e-4)
    result, south = study.result("west"), rows[rows.site == "south"]
    expected = accuracy_score(south.ill, fit.predict(south) > 0.5)
    assert result["sites"][1]["train_accuracy"] == pytest.approx(expected)
    assert load_model(tmp_path / "west/model.npz").at_site("south")
    assert result["traffic"]["stopping"]["rounds"] <= result["traffic"]["training"]["rounds"] / 4


def test_cross_validation_and_a_file_that_is_written_in_its_own_way(tmp_path):
    settings = ["l2=cv", "cv_folds=2", "cv_grid=[0.1,3,100]", "data.test_fraction=0.2"]
    with small_study(tmp_path, *settings, names=NAMES[:2], links=RING[:1]) as study:
        alone = in_one_process(study, *settings)
        table = pd.read_csv(study.files["east"]).rename(columns={"age": "alter"})
        table.assign(dose=table.dose * 1000).to_csv(study.files["east"], sep=";", index=False)
        study.start("north")
        study.start("east", "data.rename={alter:age}", "data.scale={dose:0.001}")
        assert study.ends() == [0, 0], study.outputs()
    result = study.result("east")
    assert result["l2"] == alone["l2"]
    assert gap(tmp_path / "east", tmp_path / "one") < 1e-5
    losses = [[each["log_loss"] for each in r["cross_validation"]] for r in (result, alone)]
    np.testing.assert_allclose(*losses, rtol=1e-5)
    assert result["test_log_loss"] == pytest.approx(alone["test_log_loss"], rel=1e-5)


@pytest.mark.parametrize(
    ("settings", "status", "code"),
    [
        (["solver=dhiso_adaptive", "max_steps=5"], "max_steps", 0),
        (["solver=nids", "solver.step_size=1e9"], "diverged", 1),
    ],
)
def test_a_run_that_falls_short_says_so_at_every_site(tmp_path, settings, status, code):
    with small_study(tmp_path, *settings, names=NAMES[:3], links=RING[:2]) as study:
        start_all(study)
        assert study.ends() == [code] * 3, study.outputs()
    assert {study.result(name)["status"] for name in study.files} == {status}
    assert (tmp_path / "south/model.npz").exists() == (status != "diverged")


def test_only_the_links_need_a_route(tmp_path):
    inside = ["unshare", "--map-root-user", "--net"]
    probe = [*inside, "ip", "link", "add", "name", "one", "type", "veth", "peer", "name", "other"]
    if not (shutil.which("unshare") and shutil.which("ip")) or subprocess.run(probe).returncode:
        pytest.skip("network namespaces are not permitted here")
    worker = [sys.executable, ROOT / "tests/workers/sites_in_namespaces.py", tmp_path]
    done = subprocess.run([*inside, *worker], capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.splitlines() == ["north 2 1", "east 2 1", "south 2 1", "west 2 0"]


def test_the_laptop_script_runs_the_guide(tmp_path):
    with started([ROOT / "scripts/laptop_study.py", "study"], tmp_path) as process:
        assert process.wait(400) == 0, process.output()
    folder = tmp_path / "study"
    assert (folder / "study.yaml").read_text() in (ROOT / "docs/sites.md").read_text("utf-8")
    rows = pd.concat(pd.read_csv(folder / f"{name}.csv") for name in NAMES)
    fit = smf.logit("malignant ~ radius + texture + smoothness", rows).fit(disp=0)
    for name in NAMES:
        table = pd.read_csv(folder / f"runs/{name}/coefficients.csv")
        np.testing.assert_allclose(table.std_error, fit.bse, rtol=1e-4)
        assert "torch_hiso.site" in (folder / f"runs/{name}/report.html").read_text("utf-8")
