"""Each file of tests/cases gives the right model, or a refusal that names the cause."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import command_here, train_here

from torch_hiso.errors import HisoError

FOLDER = Path(__file__).parent / "cases"
CASES = json.loads((FOLDER / "cases.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=[case["file"] for case in CASES])
def test_a_case_is_fitted_or_refused(case, tmp_path):
    path = f"data.path={FOLDER / case['file']}"
    overrides = ["data=file", path, "device=cpu", *case["overrides"]]
    if "refuses" in case:
        with pytest.raises(HisoError) as refusal:
            train_here(tmp_path, *overrides)
        message = str(refusal.value).replace(str(FOLDER / case["file"]), "FILE")
        assert [word for word in case["refuses"] if word not in message] == [], message
        assert not (tmp_path / "model.npz").exists()
        return

    result = train_here(tmp_path, *overrides)
    assert result["status"] == "converged"
    table = pd.read_csv(tmp_path / "coefficients.csv", index_col=0)
    for key, column in (("estimates", "estimate"), ("std_errors", "std_error")):
        for term, value in case.get(key, {}).items():
            assert table.loc[term, column] == pytest.approx(value, rel=1e-3)
    if "rows" in case:
        assert result["rows"] == case["rows"]
    if case.get("finite_predictions"):
        files = [f"model={tmp_path / 'model.npz'}", f"output={tmp_path / 'out.csv'}"]
        assert command_here("torch_hiso.predict", path, *files) == 0
        predictions = pd.read_csv(tmp_path / "out.csv").to_numpy(float)
        assert np.isfinite(predictions).all()
        assert np.ptp(predictions[:, -1]) > 0
