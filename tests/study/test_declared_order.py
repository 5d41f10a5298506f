"""Declared orders in a study, where they travel under masks."""

import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from benchmarking.local_study import LocalStudy
from data_helpers import case
from fitted import table_of
from local_studies import NAMES, QUIET, RING, start_all

SMOKING = ["Never", "Former", "Current"]


def test_sites_get_the_declared_model_and_name_no_unused_category(tmp_path):
    codes = pyreadstat.read_dta(case("case_control.dta"))[0].astype(int)
    named = codes.assign(
        smoking=pd.Categorical.from_codes(codes.smoking, [*SMOKING, "Opium"]),
        status=pd.Categorical.from_codes(codes.status, ["Control", "Case", "Withdrawn"]),
    )
    files = {name: tmp_path / f"{name}.rows" for name in NAMES[:3]}
    first, second, third = files.values()
    named[:100].to_stata(first, write_index=False)
    named[100:200].to_parquet(second, index=False)
    named[200:].to_csv(third, index=False)
    settings = [*QUIET, "data.target=status", "l2=0", "solver=tree_newton"]
    with LocalStudy(tmp_path, files, RING[:2], settings) as study:
        start_all(study)
        assert study.ends() == [0] * 3, study.outputs()
    pooled = smf.logit("status ~ C(smoking) + age", codes).fit(disp=0).params.to_numpy()
    for name in files:
        table = table_of(tmp_path / name).set_index("term")
        terms = ["intercept", "smoking=Former", "smoking=Current", "age"]
        assert table.estimate[terms].to_numpy() == pytest.approx(pooled, rel=1e-4)
        assert set(table["class"]) == {"Case"}
        kept = b"".join(path.read_bytes() for path in (tmp_path / name).iterdir() if path.is_file())
        assert b"Former" in kept
        assert b"Opium" not in kept
        assert b"Withdrawn" not in kept
