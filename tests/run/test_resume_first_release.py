"""A run of the first release goes on with the features that it was started with."""

import shutil
from pathlib import Path

import pandas as pd
from commands import train_here, weights_of
from data_helpers import encoded_by_pandas
from oracles import model_distance
from sklearn.linear_model import LogisticRegression

STORED = Path(__file__).parents[1] / "stored" / "plain-words"


def test_flags_dates_and_limits_stay_categories_through_two_resumes(tmp_path, capsys):
    folder = shutil.copytree(STORED, tmp_path / "run")
    job = ["data=file", f"data.path='{STORED / 'rows.csv'}'", "data.standardize=false"]
    job += ["agents=2", "device=cpu", f"resume='{folder}'"]
    train_here(folder, *job, "max_steps=4")
    assert train_here(folder, *job)["status"] == "converged"
    printed = capsys.readouterr().out
    assert "Resuming from step 4" in printed
    assert "stay words" in printed
    frame = pd.read_csv(STORED / "rows.csv")
    pooled = LogisticRegression(solver="newton-cholesky", tol=1e-12)
    pooled.fit(encoded_by_pandas(frame.iloc[:, :-1]), frame.y)
    assert model_distance(*weights_of(folder), pooled.coef_, pooled.intercept_) < 1e-5
