"""Each family between sites, under masks."""

import numpy as np
import pytest
from benchmarking.local_study import LocalStudy, ring
from commands import command_here, curves_of, train_here
from fitted import SITES, design_of, site_files, table_of
from local_studies import start_all
from outcomes import OTHER_FAMILIES, assert_same_table, cohort, pooled_fit

from torch_hiso.models.families import FAMILIES

OWN_KEYS = {
    "gaussian": ["site_intercepts=true"],
    "poisson": ["site_intercepts=true", "data.exposure=years"],
    "cox": ["data.time=days", "data.entry=start"],
}


@pytest.mark.parametrize("family", OTHER_FAMILIES)
def test_a_study_gives_statsmodels_table_and_the_scores_of_one_process(tmp_path, family):
    table = cohort(family)
    on_files = site_files(table, tmp_path)
    settings = [f"family={family}", *OWN_KEYS[family], "data.target=outcome", "l2=0"]
    settings += ["inference=true", "data.use=[age,ward,dose]", "data.weights=people"]
    files = {name: tmp_path / f"{name}.csv" for name in SITES}
    with LocalStudy(tmp_path, files, ring(list(SITES)), settings, None) as study:
        start_all(study)
        assert study.ends() == [0, 0, 0], study.outputs()
    rows = table.loc[table.index.repeat(table.people)].reset_index()
    columns = design_of(rows, True).iloc[:, 3 * (family == "cox") :]
    offset = np.log(rows.years) if family == "poisson" else None
    fit = pooled_fit(family, rows, columns, offset, rows.site.to_numpy())
    assert_same_table(table_of(tmp_path / "south"), fit, columns)
    alone, result = train_here(tmp_path / "one", *on_files, *settings), study.result("south")
    for name, _ in FAMILIES[family].headlines:
        for ours, theirs in zip([result, *result["sites"]], [alone, *alone["sites"]], strict=True):
            assert ours[f"train_{name}"] == pytest.approx(theirs[f"train_{name}"], rel=1e-6)
    assert result["log_likelihood"] == pytest.approx(alone["log_likelihood"], rel=1e-10)
    # A site's board has the loss, which the objective tells, and no score before the final ones.
    at_site, in_one = curves_of(tmp_path / "south"), curves_of(tmp_path / "one")
    costs, losses = dict(at_site["convergence/objective"]), dict(at_site["loss/train"])
    share = in_one["loss/train"][-1][1] / alone["objective"]
    assert len(losses) > 1
    assert losses == pytest.approx({step: share * costs[step] for step in losses}, rel=1e-5)
    tag = f"{FAMILIES[family].headlines[0][0]}/train"
    assert at_site[tag] == [(result["steps"], pytest.approx(in_one[tag][-1][1], rel=1e-5))]


@pytest.mark.parametrize(("rows", "digits"), [(900, 0), (45, 3), (900, 3)])
def test_a_site_with_a_measurement_for_a_label_is_told_of_the_families(tmp_path, rows, digits):
    table = cohort("gaussian", rows)
    site_files(table.assign(outcome=(10 * table.outcome).round(digits)), tmp_path)
    files = {name: tmp_path / f"{name}.csv" for name in SITES}
    settings = ["data.target=outcome", "data.use=[age]"]
    study = LocalStudy(tmp_path, files, ring(list(SITES)), settings, None)
    assert "family=gaussian" in command_here(
        "torch_hiso.site", *study.arguments("west"), "dry_run=true"
    )
