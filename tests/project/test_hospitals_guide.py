import re
import shutil

import hospitals
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import yaml
from benchmarking.local_study import LocalStudy
from fitted import table_of
from guides import follow, text_of
from hydra import initialize_config_dir
from local_studies import start_all
from oracles import pooled_fit
from sklearn.metrics import log_loss

from torch_hiso.base.settings.command_line import CONFIG_DIR
from torch_hiso.encoding.agreement.outcomes import hold_out


def test_the_guide_prints_what_statsmodels_finds(tmp_path, data_dir):
    shutil.copytree(data_dir / "tables/heart", tmp_path, dirs_exist_ok=True)
    follow("hospitals.md#four-hospitals", tmp_path)
    rows = pd.concat(
        pd.read_csv(path, na_values="?").assign(site=path.stem) for path in tmp_path.glob("*.data")
    ).reset_index()
    rows["ill"] = 1 * (rows.target > 0)
    terms = "0 + site + age + sex + C(cp, levels=[1, 4, 2, 3]) + thalach + exang + oldpeak"
    fit, found = smf.logit(f"ill ~ {terms}", rows).fit(disp=0), table_of(tmp_path / "run")
    order = [*range(4), 7, 8, 4, 5, 6, 9, 10, 11]  # a formula puts its categories first
    expected = np.c_[fit.params, fit.bse][order]
    np.testing.assert_allclose(found[["estimate", "std_error"]], expected, rtol=1e-5)
    page = text_of("hospitals.md#four-hospitals")
    shown = [float(re.search(rf"^{term}  +(\S+)", page, re.M)[1]) for term in found.term]
    assert shown == expected[:, 0].round(4).tolist()

    # The formula, in one process and as the study. Any basis of the spline gives the other terms.
    study = yaml.safe_load(re.search(r"```yaml\n(.*?)```", page, re.S)[1])
    files = {name: tmp_path / f"{name}.data" for name in study["sites"]}
    with LocalStudy(tmp_path, files, study["links"]) as sites:
        sites.settings = study["settings"] | {"report": False}
        start_all(sites)
        assert sites.ends() == [0] * 4, sites.outputs()
    older = rows.query("age >= 40").dropna(subset=["thalach", "exang", "oldpeak"])
    low, knot, high = older.thalach.quantile([0.1, 0.5, 0.9])
    knots = f"knots=[{knot}], lower_bound={low}, upper_bound={high}"
    spline = f"cr(thalach, {knots}, constraints='center')"
    terms = f"site + I(age/10) * sex + C(cp) + {spline} + exang + oldpeak"
    fit = smf.logit(f"ill ~ {terms}", older).fit(disp=0)
    expected = np.c_[fit.params, fit.bse][fit.params.index.str.contains("age|sex|oldpeak")]
    for folder in ("older", "va"):
        found = table_of(tmp_path / folder)
        found = found[found.term.str.contains("age|sex|oldpeak")]
        np.testing.assert_allclose(found[["estimate", "std_error"]], expected, rtol=1e-5)


def test_the_script_scores_a_hospital_as_scikit_learn_does(data_dir):
    with initialize_config_dir(CONFIG_DIR, version_base="1.3"):
        table = hospitals.measure(data_dir / "tables/heart", 1, ["data.use=[age,sex]"])
    rows = pd.read_csv(data_dir / "tables/heart/va.data")
    held, X, y = hold_out(rows.target.to_numpy(), 0.25, 0), rows[["age", "sex"]], rows.target > 0
    X = (X - X[~held].mean()) / X[~held].std(ddof=0)
    loss = log_loss(y[held], pooled_fit(X[~held], y[~held]).predict_proba(X[held]))
    assert table.loc[("va", 0), ("log_loss", "alone")] == pytest.approx(loss, rel=1e-5)
