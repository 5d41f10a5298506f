import json

import numpy as np
import pandas as pd
import pytest
from commands import TRAIN, command, result_of, torchrun, train_here
from fitted import clinic, site_files, table_of
from omegaconf import OmegaConf

JOBS = {
    "errors": {"l2": 0, "inference": True, "site_intercepts": True, "data.complete_rows": True},
    "robust": {"l2": 0, "inference": True, "errors": "robust", "data.cluster": "age"},
    "chosen": {"l2": "cv", "cv_grid": [100, 3, 0.1]},
}


def as_yaml(keys):
    return OmegaConf.to_yaml(OmegaConf.from_dotlist([f"{k}={v}" for k, v in keys.items()]))


def numbers_of(result):
    """Every figure but those at the level of rounding, or of the clock."""
    kept = result | dict.fromkeys(("seconds", "grad_norm", "consensus_error"))
    numbers = []
    json.loads(json.dumps(kept), parse_float=numbers.append, parse_int=numbers.append)
    return np.array(numbers, float)


def test_two_processes_find_what_one_does(tmp_path):
    table = clinic().assign(unit=1)
    table.loc[::9, "age"] = None
    job = [*site_files(table, tmp_path), "data.test_fraction=0.2", "device=cpu"]
    # Only the second process reads this file, and so gives the notice.
    west = tmp_path / "west.csv"
    west.write_text(f"The western ward\n\n{west.read_text()}")
    (tmp_path / "experiment").mkdir()
    for name, keys in JOBS.items():
        (tmp_path / f"experiment/{name}.yaml").write_text(f"# @package _global_\n{as_yaml(keys)}")
    sweep = ["--multirun", "--config-dir=.", f"experiment={','.join(JOBS)}", "hydra.sweep.dir=two"]
    printed = command([*torchrun(2), *TRAIN, *sweep, *job], tmp_path)

    for number, keys in enumerate(JOBS.values()):
        alone, together = tmp_path / f"one-{number}", tmp_path / f"two/{number}"
        one = train_here(alone, *job, *(f"{k}={v}" for k, v in keys.items()), "report=true")
        two = result_of(together)
        assert (two["status"], two["traffic"]) == ("converged", one["traffic"])
        assert numbers_of(two) == pytest.approx(numbers_of(one), rel=1e-6)
        pd.testing.assert_frame_equal(table_of(together), table_of(alone), rtol=1e-5)
        for name in ("table1.csv", "covariance.csv")[: 1 + ("inference" in keys)]:
            pd.testing.assert_frame_equal(*(pd.read_csv(run / name) for run in (alone, together)))
        listed = [
            {
                line
                for line in (run / "report.html").read_text("utf-8").split("\n")
                if "<li>" in line
            }
            for run in (alone, together)
        ]
        assert listed[0] == listed[1]
        assert any("only the terminal showed them" in line for line in listed[1])
    assert "The western ward" in printed
