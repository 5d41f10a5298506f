"""Checkpoints and models of the release that followed no declared order, duration or weight."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from commands import command_here, train_here
from data_helpers import case

STORED = Path(__file__).parents[1] / "stored" / "plain-types"


@pytest.mark.parametrize("kind", ["sav", "csv"])
def test_a_run_goes_on_with_its_rows_through_two_resumes(tmp_path, capsys, kind):
    folder = shutil.copytree(STORED / kind, tmp_path / "run")
    job = ["data=file", f"data.path='{folder}/rows.{kind}'", "data.target=y", "agents=2"]
    job += ["device=cpu", f"resume='{folder}'"]
    train_here(folder, *job, "max_steps=3")
    assert train_here(folder, *job)["status"] == "converged"
    printed = capsys.readouterr().out
    assert "Resuming from step 3" in printed
    assert "started by an earlier release" in printed


@pytest.mark.parametrize(
    "rows",
    [
        STORED / "sav/rows.sav",
        STORED / "models/moji.dta",
        STORED / "models/odd.parquet",
        case("stay.xls"),
        case("day_tddmy.dta"),
    ],
    ids=lambda path: path.name,
)
def test_a_model_predicts_as_it_did(tmp_path, rows):
    stored, output = STORED / "models" / rows.name, tmp_path / "out.csv"
    keys = f"model='{stored}.npz'", f"data.path='{rows}'", f"output='{output}'"
    assert command_here("torch_hiso.predict", *keys) == 0
    expected = pd.read_csv(f"{stored}.csv")
    pd.testing.assert_frame_equal(pd.read_csv(output).head(), expected, rtol=1e-10)
